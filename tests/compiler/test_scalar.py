"""Loops of scalars, taken straight to LLVM, give what Python and numba give; anything else is left to numba."""

import importlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smc
from smc.compiler.backend import philox
from smc.compiler.backend.scalar import linking
from smc.compiler.runtime import native
from smc.compiler.runtime.frame import address
from smc.compiler.runtime.kernel import SIGNATURE
from smc.compiler.runtime.native import floats, positions, words
from smc.engine import loop
from smc.filters import adaptive_count
from smc.filters.quasi import ordering

STEPS = (3, -2.5)


@native.jit(inner=True)
def pair(a, b):
    if a > b:
        return b, a / 2
    return a, float(b)


def everything(memory, a, b, _):
    x, y = floats(memory)[0], floats(memory)[1]
    out = floats(memory + 16)
    out[0], out[1] = a // b if b else 0, a % b if b else 0
    out[2] = (a >> 2) + ((a << 3) ^ (b | 5) & a) - -b
    out[3], out[4], out[5] = min(x, y), max(x, a, y), abs(x) + abs(a)
    out[6] = (x < y) + 2 * (x != y) + 4 * (a <= x < b) + 8 * (not x) + 16 * ((a > 0) & (b > 0))
    out[7], out[8] = (a and b) or 7, x if a > b else b
    out[9] = math.ceil(a / 7) + int(a / 3) + math.floor(b / 3) + np.rint(a / 2) + x**2 * 2.0**-3
    a, b = b, a
    low, out[10] = pair(a, b)
    total = count = 0
    for i in range(low + 9, low - 3, -2):
        if i % 3 == 0:
            continue
        for j in range(i % 5):
            total += i * j
            if j == 2:
                break
    while True:
        count += 1
        if count * STEPS[0] > a:
            break
    out[11] = total * STEPS[1] + count
    out[11] += math.sqrt(abs(b))
    positions(memory)[28] = a
    words(memory)[15] = positions(memory)[28] + 1
    return total


def run(function, *numbers):
    memory = np.array([*numbers[2:], *[0.0] * 14])
    return function(address(memory), *numbers[:2], 0), memory


@pytest.fixture(scope="module")
def both():
    return SIGNATURE(linking.address_of(everything)), SIGNATURE(native.numba_address(everything))


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.integers(-50, 50), st.integers(-50, 50), *[st.floats(-60, 60) | st.sampled_from([0.0, math.inf])] * 2)
def test_it_agrees_with_numba(both, a, b, x, y):
    (one, memory), (other, expected) = (run(function, a, b, x, y) for function in both)
    assert one == other
    assert memory.tobytes() == expected.tobytes()
    assert memory[2:4].tolist() == (list(divmod(a, b)) if b else [0, 0])


def drawing(memory, key, step, _):
    floats(memory)[0] = philox.uniform_at(key, step, 2**40)
    return philox.subkey(key, step, 1)


def test_unsigned_words_agree_with_numba():
    ours, numbas = (
        run(SIGNATURE(way(drawing)), 2**63 - 5, 3, 0, 0) for way in (linking.address_of, native.numba_address)
    )
    assert ours[0] == numbas[0] > 0
    assert ours[1][0] == numbas[1][0]


def with_an_array(a, b, c, d):
    return len(np.zeros(a))


def with_a_changing_kind(a, b, c, d):
    a = a / 2
    return int(4 * a)


@pytest.mark.parametrize(("function", "answer"), [(with_an_array, 3), (with_a_changing_kind, 6)])
def test_anything_else_is_left_to_numba(function, answer):
    assert linking.address_of(function) is None
    assert SIGNATURE(native.callable_address(function))(3, 0, 0, 0) == answer


def test_a_source_that_was_edited_after_its_import_is_not_trusted(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "soon_edited.py").write_text("def add(a, b, c, d):\n    return a + 41\n")
    add = importlib.import_module("soon_edited").add
    (tmp_path / "soon_edited.py").write_text("def add(a, b, c, d):\n    return a - 41\n")
    assert SIGNATURE(native.callable_address(add))(1, 0, 0, 0) == 42


def test_the_filter_loop_needs_no_numba():
    """Or else the first run after installing would take several times as long."""
    hooks = adaptive_count.choose_count, ordering.by_value, ordering.along_curve
    assert all(map(linking.address_of, (loop.run_rows, loop.task, loop.each_block, loop.resample, loop.record, *hooks)))


@pytest.mark.slow
def test_the_filter_loop_gives_the_same_numbers_under_numba(monkeypatch):
    def filtered():
        return smc.ParticleFilter(smc.models.StochasticVolatility(), 700, ess_threshold=1, seed=0).run([0.5, -1, 3])

    ours = filtered()
    monkeypatch.setattr(native, "callable_address", native.numba_address)
    assert np.array_equal(filtered().mean, ours.mean)
