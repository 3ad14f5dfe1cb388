import numpy as np
import pytest
from scipy import special, stats

from smc.compiler.backend import jit, philox
from smc.compiler.frontend.derivatives import jacobian
from smc.compiler.runtime.frame import allocate
from smc.compiler.runtime.interpreter import interpret
from smc.compiler.runtime.kernel import compile_kernel
from tests.support import run_body


def test_philox_gives_the_published_answers():
    """The known-answer vectors of the Random123 library."""

    def words(key, counter):
        return [int(word) for word in philox.philox(np.uint64(key), *map(np.uint64, counter))]

    assert words(0, [0] * 4) == [0x6627E8D5E169C58D, 0xBC57AC4C9B00DBD8]
    digits = [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344]
    assert words(0x299F31D0A4093822, digits) == [0xD16CFE0994FDCCEB, 0x5001E42024126EA1]


def draws(lane):
    for row, kind in enumerate([lane.normal, lane.normal, lane.uniform]):
        lane.write(1, row, kind())


def test_draws_are_independent_across_particles_draws_steps_and_keys():
    n = 100_000
    streams = np.vstack([run_body(draws, [], 3, n=n, key=key, step=step) for key, step in ((0, 0), (0, 1), (1, 0))])
    streams[2::3] = special.ndtri(streams[2::3])
    assert min(stats.kstest(stream, "norm").pvalue for stream in streams) > 1e-4
    streams = np.vstack([streams, *(np.roll(streams[0], k) for k in (1, 4, 8, 12))])
    for values in (streams, streams**2):
        assert abs(np.corrcoef(values) - np.eye(len(values))).max() < 5 / np.sqrt(n)


def test_a_draw_depends_only_on_its_place():
    whole, part = run_body(draws, [], 3, n=1000), allocate(3, 1000)
    compile_kernel(draws).run(777, {1: part}, start=96)
    assert np.array_equal(part[:, 96:777], whole[:, 96:777])
    assert np.array_equal(run_body(draws, [], 3, n=20, make=interpret), whole[:, :20])


def test_many_draws():
    def body(lane):
        lane.write(1, 0, sum(lane.uniform() for _ in range(60)))

    assert np.allclose(run_body(body, [], n=300), run_body(body, [], n=300, make=lambda b: interpret(b, batch=True)))


@pytest.mark.parametrize("function", [
    lambda a, b: a * b / (1 + a) - np.sqrt(b) + a**b + abs(-a),
    lambda a, b: np.exp(a) * np.log(b) + np.tanh(a) * np.log1p(b) + np.expm1(a),
    lambda a, b: np.sin(a) * np.cos(a * b) + np.arctan2(a, -b) + np.hypot(a, b) + np.tan(a / 3),
    lambda a, b: np.where(a > b, np.sqrt(a - b), b * b) + np.maximum(a, b) + a % 0.7,
    lambda a, b: special.gammaln(a + b) + special.erf(a) + np.interp(a, [0, 1, 3], [2, 0, 5]),
])  # fmt: skip
def test_derivatives_match_differences(function):
    def body(lane):
        for row, slope in enumerate(jacobian(lane, lambda p: [function(*p)], [lane.read(0, 0), lane.read(0, 1)])[1][0]):
            lane.write(1, row, slope)

    points = np.random.default_rng(0).uniform(0.2, 2, (2, 20))
    assert np.allclose(run_body(body, points, 2), run_body(body, points, 2, make=interpret), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("widths", [(4, 16), (16, 32), (32, 64)])
def test_draws_are_the_same_at_any_vector_width(widths, monkeypatch):
    usual, (*tools, version) = run_body(draws, [], 3, n=300), jit._toolchain()
    monkeypatch.setattr(jit, "_widths", lambda tape: widths)
    monkeypatch.setattr(jit, "_toolchain", lambda: (*tools, f"{version}{widths}"))
    monkeypatch.setattr(jit, "_addresses", {})
    assert np.array_equal(run_body(draws, [], 3, n=300), usual)


def test_normals_are_the_box_muller_pairs_of_their_bits():
    found = run_body(lambda lane: lane.write(1, 0, lane.normal()), [], n=1600, key=5, step=3)[0].reshape(100, 2, 8)
    with np.errstate(over="ignore"):
        blocks = [philox.philox(*map(np.uint64, (5, block, 3, 3, 0))) for block in range(400)]
    words = np.array(blocks).reshape(100, 4, 2).transpose(0, 2, 1).reshape(100, 8)
    radius = np.sqrt(-2 * np.log(((words >> 24) + 0.5) / 2**40))
    angle = np.pi / 2 * ((words & 3) + ((words >> 2 & 2**22 - 1) + 0.5) / 2**22 - 0.5)
    np.testing.assert_allclose(found, np.stack([radius * np.sin(angle), radius * np.cos(angle)], 1), atol=1e-8)
