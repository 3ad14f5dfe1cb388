"""Each of Python's ways to branch, loop and change things in place, compiled against plain."""

import os
import signal
import textwrap
import threading

import numpy as np
import pytest

import smc
from smc.compiler.backend import jit
from smc.compiler.ir.operations import Op, live_nodes
from smc.compiler.ir.tape import Untraceable
from smc.compiler.runtime.interpreter import interpret
from smc.compiler.runtime.kernel import trace
from tests.compiler.programs import body_of, both_ways, compiled_kernel, defined
from tests.support import run_body

POINTS = np.random.default_rng(0).normal(size=(2, 45)) * 1.5

SAME = {
    "words": """
        weather = "sun" if a > 0 else "rain" if b > 0 else "snow"
        for _ in range(int(abs(b) * 2)):
            weather = {"sun": "rain", "rain": "snow", "snow": "sun"}[weather]
        return [{"sun": 1, "rain": 2, "snow": 3}[weather], weather in ("sun", "snow")]""",
    "None until found": """
        best = None
        for k in range(int(abs(a) * 3)):
            if best is None or math.sin(k * b) > best:
                best = math.sin(k * b)
        return [best is None, 0 if best is None else best]""",
    "set in the loop only": """
        while True:
            new = step.draw(Normal(a, 1))
            if new > a:
                break
        return [new, step.draw(Uniform(0, 1))]""",
    "from the pass before": """
        total = 0
        for k in range(int(abs(a) * 3)):
            if k > 0:
                total += earlier
            earlier = b * k
        return [total, 0]""",
    "for else": """
        for k in range(400):
            if k * k * abs(a) > 9e4:
                break
        else:
            k = -1
        return [k, b]""",
    "return from two loops": """
        for i in range(int(abs(a) * 3)):
            while (u := step.draw(Uniform(0, 1))) < 0.7:
                if u < 0.1:
                    return np.array([i, u])
        return [-1, b]""",
    "whole arrays": """
        n, flags = np.zeros(2, int), np.zeros(2, bool)
        n[0], flags[0] = 2.7 * a, b
        n[1] += 3
        return [n.sum() + flags.sum(), (a > 0) + (b > 0) + ~int(a) + np.diff(x > 0)[0]]""",
    "views": """
        grid = np.zeros((3, 2))
        row = grid[1]
        if a > 0:
            row += b
        grid[int(abs(b)) % 3][0] -= 1
        for line in grid:
            line[1] += a
        return [row[0], grid.sum()]""",
    "masks": """
        v = np.array([a, b, a * b])
        v[v < 0] *= -2
        return [v[v > 1].sum(), len(v[v > 1])]""",
    "helper that writes": """
        def kick(v, by=2.0):
            nonlocal b
            if v[0] > 0:
                v[1], b = by, -b
        v = np.ones(2) * a
        kick(v)
        return [v[1], b]""",
    "objects": """
        state = Pair(a, b)
        while state.size > 0.5:
            state = state.shrunk()
        state.first += 1
        return [state.first, state.second]""",
    "dicts and lists": """
        counts, queue = {"up": 0, "down": 0}, [0, 0, 0]
        for _ in range(step.draw(Poisson(4))):
            counts["up" if step.draw(Bernoulli(0.5)) else "down"] += 1
            queue[counts["up"] % 3] += 1
        return [counts["up"] - counts["down"], queue[1] + [[1, 2], [3, 4]][int(a > 0)][int(b > 0)]]""",
    "sums and lists": """
        jumps = sum(step.draw(Normal(a, 1)) for _ in range(step.draw(Poisson(2))))
        steps = [halvings(a * k) for k in range(1, 7)]
        return [jumps + sum(v for v in x if v > 0), np.dot(steps, np.arange(6))]""",
    "zip and enumerate": """
        total = 0.0
        for k, (u, v) in enumerate(zip(np.linspace(0, 1, 300), reversed(range(300))), 1):
            total += math.sin(a * u + v) / k
        return [total, k]""",
    "any, all and sorted": """
        hit = any(step.draw(Uniform(0, 1)) < 0.3 for _ in range(3))
        hit += 2 * all(v > -1 for v in x)
        return [hit + step.draw(Uniform(0, 1)), sorted([a, b, 0.2])[1] + max(x, key=abs)]""",
    "caught errors": """
        try:
            value = FLOATS[int(a * 4)] + math.sqrt(b) + 1 // int(b)
        except IndexError:
            value = -1
        except (ValueError, ZeroDivisionError):
            value = -2
        return [value, b]""",
    "errors not reached": """
        if a > 99:
            raise ValueError("never")
        assert b < 99
        i = int(a * 4)
        return [FLOATS[i] if 0 <= i < 5 else 0, math.log(b) if b > 0 else 1 / 0 if b < -99 else 0]""",
    "one of several objects": """
        queues, pairs, rows = [{"n": a}, {"n": b}], [Pair(0, 1), Pair(2, 3)], [np.zeros(2), np.ones(2)]
        min(queues, key=lambda queue: queue["n"])["n"] += 1
        pairs[int(a > 0)].first += 5
        row = rows[int(b > 0)]
        row += a
        return [queues[0]["n"] + pairs[0].first, rows[1][0]]""",
    "lists of different lengths": """
        near = [v for v in (a, b, a + b) if v > 0]
        total = sum(v * v for v in near) + next((k for k in range(4) if k > a), -1)
        for v in near:
            total += step.draw(Normal(v, 1))
        least = min(near) + np.mean(near) if near else -1
        least += any(v > 1 for v in x if v < 2) + max((v for v in x if v < 0), default=3)
        return [len(near) + total, least]""",
    "enums": """
        season = Season(int(abs(a)) % 2)
        season = Season.WET if b > 1 else season
        return [season.value + (season is Season.DRY), {Season.DRY: 1.5, Season.WET: 4}[season]]""",
    "complex numbers": """
        z = np.exp(2j * x) / (1 + 1j * a)
        spectrum = np.fft.rfft([a, b, 1.0], 8)
        power = abs(z.sum()) ** 2 + np.fft.irfft(spectrum * spectrum.conj())[1] + (z[0] ** 2).imag
        return [power, np.angle(z[1]) + np.abs(spectrum).sum() + z.real[0]]""",
    "formulas": """
        v = np.array([a, b, a * b, 0.3])
        counts = np.bincount((v > 0).astype(int), minlength=2)[1] + np.histogram(v, [-1, 0, 0.3])[0][1]
        curves = np.poly1d([1, 2, 3])(a) + np.polynomial.Polynomial([1, 2], [0, 4])(b) + np.percentile(v, 30)
        curves += np.interp(0.2, np.sort(v), v) + np.piecewise(x, [x < 0], [1, lambda t: b * t])[0]
        counts += bisect.bisect([0, 1], a)
        return [counts + np.convolve(v, x, "same")[1] + np.average(v, weights=[1, 2, 3, 4]), curves]""",
    "match": """
        match int(a):
            case 0 | 1:
                return x
            case -1 if b > 0:
                return [1, 1]
            case _:
                return -x""",
    "a constant beside a symbol": """
        return np.array([a, np.array(2.0)]) + [max(0, math.nan * a), np.argmin([a, math.nan])]""",
    "where and out": """
        ratio = np.divide(1.0, x, out=np.zeros(2), where=x > 0)
        root, turned = np.ones(2), np.zeros(2)
        np.sqrt(FLOATS[:2] ** 2, where=x < 0, out=(root,))
        np.dot(np.ones((2, 2)), x, out=turned)
        return ratio + root + turned + np.sum(x, where=x > 0) + np.max(x, where=x < 1, initial=-0.5)""",
    "counts at computed places": """
        counts = np.zeros(3)
        np.add.at(counts, (abs(x) > 1) + (x > 0) * 1, x)
        np.maximum.at(counts, [0, 0], x)
        return [counts[0], counts[1] - counts[2]]""",
    "what is a view and what a copy": """
        v = x.copy()
        for view in v.real, np.real(v), v.conj(), np.array(v, copy=None), np.float64(v):
            view += 1
        high = 9e9 if np.__version__.startswith("2.0.") else None
        for copy in np.clip(v, None, high), np.asarray(v, copy=True), np.conj(v), np.float32(v):
            copy += 10
        return v""",
    "rounding near a half": """
        near = float(int(a * 4000) * 10 + 5)
        return [round(near / 1000, 2) + round(near / 1e4, 3) + round(near * 1e300, 9) / 1e304, round(near, -1)]""",
    "tuples in order": """
        gap, nearest = min((int(abs(a - v)), -k) for k, v in enumerate([0.0, 0.3, b]))
        queue = [(int(b), a), (0, 0.1), (int(a), b)]
        queue.sort(reverse=True)
        return [gap + 10 * nearest + ((int(a), b) <= (0, 0.2)), queue[1][1] + [a, b, 0].index(max(a, b, 0))]""",
}

HELPERS = """
import bisect
import enum

class Season(enum.IntEnum):
    DRY, WET = 0, 1

class Pair:
    def __init__(self, first, second):
        self.first, self.second = first, second

    @property
    def size(self):
        return abs(self.first) if abs(self.first) > abs(self.second) else abs(self.second)

    def shrunk(self):
        return Pair(self.second / 2, self.first)

def halvings(v):
    n = 0
    while abs(v) > 0.1:
        v, n = v / 2, n + 1
    return n
"""


def function(text):
    return defined(f"def f(x, step):\n    a, b = x\n{textwrap.indent(textwrap.dedent(text), '    ')}\n{HELPERS}")


@pytest.mark.parametrize("name", SAME)
def test_compiled_equals_plain(name):
    compiled, plain = both_ways(function(SAME[name]), POINTS, 2)
    np.testing.assert_allclose(compiled, plain, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("text", [
    "u, v = x.copy(), -x\nw = u if a > 0 else v\nw[0] = 7\nreturn u",
    "u, v = [a, b], [b, a]\nw = u if a > 0 else v\nu.append(1)\nreturn [len(w), 0]",
    "grid = np.zeros((2, 2))\nrow = grid[int(a > 0)]\nrow[0] = 1\nreturn grid[0]",
    "return [{'k1': 1}.get(f'k{int(a)}', 0), 0]",
    "return x * np.ma.masked_array([1.0, 2.0], [True, False])",
    "items = iter([1, 2])\nif a > 0:\n    next(items)\nreturn [next(items), 0]",
    "if a > 0:\n    FLOATS[0] = 0.5\nreturn x",
    "kept = []\nif a > 0:\n    kept.append(b)\nreturn [len(kept), 0]",
    "n = np.array([1, 2]) if a > 0 else x * 1\nn[0] = 2.5\nreturn n",
])  # fmt: skip
def test_what_cannot_be_followed_is_refused(text):
    with pytest.raises((Untraceable, ValueError)):
        compiled_kernel(body_of(function(text), 2, 2))


@pytest.mark.parametrize(("text", "message"), [
    ("return [FLOATS[int(a * 4)] if a > 0 else 0, 0]", "IndexError was raised"),
    ("if a > 2:\n    raise ValueError(f'too fast: {a}')\nreturn x", r"ValueError was raised: too fast: 2\.\d+"),
    ("return [int(a) // int(b), 0]", "ZeroDivisionError was raised"),
    ("return [math.sqrt(a), 0]", "math domain error"),
    ("if a > 0:\n    c = 1\nreturn [c, 0]", "UnboundLocalError was raised"),
    ("return [step.draw(Normal(0, -1)) if a > 0 else 0, 0]", "sd must be finite and not negative"),
])  # fmt: skip
def test_an_error_on_a_branch_that_is_taken_is_raised_both_ways(text, message):
    body = body_of(function(text), 2, 2)
    for make in (compiled_kernel, interpret):
        with pytest.raises(smc.ModelError, match=message):
            run_body(body, POINTS, 2, make=make)


def test_the_code_does_not_grow_with_the_trip_count():
    def nodes(count):
        text = f"for k in range({count}):\n    a, b = a + step.draw(Poisson(3)), math.sin(b + k)\nreturn [a, b]"
        tape = trace(body_of(function(text), 2, 2)).tape
        return [tape.nodes[k][0] for k in live_nodes(tape.nodes)]

    assert nodes(20) == nodes(20_000) and Op.PASS in nodes(20)


def test_a_long_vector_needs_no_more_machine_code_than_a_shorter_one(monkeypatch):
    monkeypatch.setattr(jit, "_MOST_COMPILED", 2000)
    text = "def f(x, step):\n    x[int(abs(x[0]) * 9)] += 1\n"
    text += "    return np.sin(x) * np.roll(x, 1) + step.draw(Normal(x, 1))"
    functions = set()
    for size in (80, 120):
        points = np.random.default_rng(size).normal(size=(size, 5))
        np.testing.assert_allclose(*both_ways(defined(text), points, size), rtol=1e-10)
        functions.add(compiled_kernel(body_of(defined(text), size, size)).words[0])
    assert len(functions) == 1


@pytest.mark.parametrize("widths", [(4, 16), (32, 64)])
def test_draws_in_branches_and_loops_are_the_same_at_any_width(widths, monkeypatch):
    body = body_of(function(SAME["return from two loops"].replace("-1, b", "step.draw(Normal(0, 1)), b")), 2, 2)
    usual = run_body(body, POINTS, 2, make=compiled_kernel)
    monkeypatch.setattr(jit, "_widths", lambda tape: widths)
    monkeypatch.setattr(jit, "_addresses", {})
    assert np.array_equal(run_body(body, POINTS, 2, make=compiled_kernel), usual)


@pytest.mark.parametrize("text", ["while a < 99:\n    b += 1\nreturn [a, b]", "while True:\n    b += 1"])
def test_a_loop_that_never_ends_is_stopped_by_the_cap(text):
    with pytest.raises(smc.ModelError, match=r"the loop at line 3 of <cell \d+> took over 10,000,000 passes"):
        run_body(body_of(function(text), 2, 2), POINTS, 2, make=compiled_kernel)


@pytest.mark.skipif(os.name == "nt", reason="a process cannot send itself Ctrl-C there")
def test_ctrl_c_stops_a_long_loop():
    text = "for _ in range(10**6):\n    for _ in range(10**6):\n        a = math.sin(a + b)\nreturn [a, b]"
    kernel = compiled_kernel(body := body_of(function(text), 2, 2))
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        run_body(body, POINTS, 2, make=lambda _: kernel)
    compiled, plain = both_ways(function("for _ in range(20000):\n    a = a / 2 + b\nreturn [a, b]"), POINTS[:, :2], 2)
    assert np.allclose(compiled, plain)
