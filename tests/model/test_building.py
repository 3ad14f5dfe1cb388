"""What users write is compiled where it can be, and gives the numbers of plain Python either way."""

import bisect
import heapq
import math
import numbers
import random
import runpy
import statistics
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, linalg, ndimage, special, stats

import smc
from smc.compiler.backend import jit
from smc.distributions import Normal
from tests.exact import Pair, Walk

GRID, HEIGHTS = np.linspace(-3, 3, 7), np.arange(49.0).reshape(7, 7) ** 0.5
A = np.array([[0.5, 0.2], [-0.1, 0.7]])
SCALE, LISTED = 1.0, [1, 2, 3]


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def filled(x, step):
    new = np.zeros(2)
    for k in range(2):
        new[k] += x[1 - k] * 0.5
    return new


def in_place(x, step):
    new = x.copy()
    new[0] += step.dt * x[1]
    new *= 0.5
    return new


def cell(x, step):
    i, j = (int(np.clip(v + 3, 0, 6)) for v in x)
    return [HEIGHTS[i, j] / 7, LISTED[int(abs(x[0]) > 1)]]


def masked(x, step):
    new = x.copy()
    new[new < 0] = 0.25
    return new


EXTENDED = interpolate.interp1d(0.1 * GRID, np.sin(GRID), fill_value="extrapolate")
PADDED = interpolate.interp1d(-0.1 * GRID, np.sin(GRID), bounds_error=False, fill_value=(1, 2))
BOUNDED = interpolate.interp1d(9 * GRID, np.sin(GRID))

TRACEABLE = {
    "interp1d": lambda x, step: EXTENDED(x) / 9 + PADDED(x[0]) + BOUNDED([x[1], 0.5]),
    "mask": masked,
    "gaps": lambda x, step: np.nan_to_num(np.sqrt(x), nan=-1) + np.nansum(np.log(x)) / 9 + np.nan_to_num(x[0]) / 9,
    "order": lambda x, step: np.sort(x) / 2 + np.median([x[0], 0.1, x[1], -x[0]]) + np.count_nonzero(x > 0) / 9,
    "periodic": lambda x, step: np.interp(3 * x, [2, -1, 0.5], [1, 2, 0], period=2.5),
    "type tests": lambda x, step: x / 2 if np.isscalar(x[0]) and isinstance(x[1], float) else -x,
    "abstract type": lambda x, step: x / 2 if isinstance(x[1], numbers.Real) and not np.isscalar(x) else -x,
    "matrices": lambda x, step: A @ x + x @ A + np.dot(A, x) / 9 + A.T.dot(x) / 9,
    "helper": lambda x, step: rotation(x[0] * step.dt) @ x,
    "where": lambda x, step: np.where((x > 0) & ~(x > 1), x**2, -(np.abs(x) ** 1.5) / 3),
    "clip": lambda x, step: np.clip([x[0], x[1]], -1, [0.5, 2]),
    "interp": lambda x, step: np.interp(x, GRID, np.sin(GRID)),
    "norms": lambda x, step: [np.linalg.norm(x - GRID[:2]) / 3, np.sqrt((x**2).sum()) - x.mean()],
    "joining": lambda x, step: np.concatenate([x[1:], np.stack([x[0]])]) + np.hstack([x[0], 1]) / 4,
    "solve": lambda x, step: np.linalg.solve(np.eye(2) + np.outer(x, x), x),
    "builtins": lambda x, step: [max(x[0], x[1], 0), min(abs(x[0]), 1) + sum(x) / 9],
    "extremes": lambda x, step: [np.max(x), np.argmin(x) + np.sign(x).prod()],
    "scipy": lambda x, step: special.expit(x) + x % 0.7 + np.round(x, 1) / 9,
    "inputs": lambda x, step: x / 2 + step.u * np.sin(step.time) + GRID[step.index],
    "filled": filled,
    "in place": in_place,
    "table": cell,
    "branch": lambda x, step: x if x[0] > 0 and not x[1] > 1 else -x,
    "math": lambda x, step: [math.sin(x[0]) + math.hypot(*x) / 9, math.log(1 + float(x[1]) ** 2, 10) + math.erf(x[0])],
    "special": lambda x, step: special.log_ndtr(x) / 3 + special.j0(x) + special.softmax(x) + special.logsumexp(x) / 9,
    "stats": lambda x, step: stats.norm.cdf(x) + stats.gamma(2, scale=3).pdf(abs(x[0])) + stats.t.ppf(0.3, 4, x) / 9,
    "branch on the step": lambda x, step: x if step.index % 2 else -x * math.sqrt(step.dt),
    "scipy on the step": lambda x, step: linalg.expm(-A * step.dt) @ x,
}


def run(mean, **options):
    model = type("Trial", (Pair,), {"transition": lambda self, x, step: Normal(mean(x, step), 0.5)})()
    record = {"times": [0, 1, 1.5, 3.5], "u": np.arange(8).reshape(4, 2) / 9}
    return smc.ParticleFilter(model, 19, seed=0, **options).run(np.zeros((4, 2)), **record).mean


@pytest.mark.parametrize("name", TRACEABLE)
@pytest.mark.filterwarnings("error")
def test_usual_numpy_is_compiled(name):
    assert np.allclose(run(TRACEABLE[name]), run(TRACEABLE[name], compile=False), rtol=1e-9)


def grows(x, step):
    kept = []
    while len(kept) < 1 + 3 * abs(x[0]) and x[1] < 9:
        kept.append(x[1] / 9)
    return [sum(kept), x[1]]


def from_a_generator(x, step):
    def halves():
        yield from (v / 2 if v > 0 else v for v in x)

    return list(halves())


CURVE = interpolate.CubicSpline(GRID, np.sin(GRID))
sourceless = eval("lambda x, step: x if x[0] > 0 else -x")


@pytest.mark.parametrize(("mean", "mend"), [
    (grows, r"plain Python.*line \d+ of .*test_building.py.*list grows"),
    (lambda x, step: [x[: 1 + int(x[0] > 0)].sum(), 0], r"plain Python.*x\[: 1 \+.*keep shapes fixed"),
    (from_a_generator, "plain Python.*yield"),
    (sourceless, "plain Python.*source of <lambda> cannot be found"),
    (lambda x, step: CURVE(x) if x[0] > -1 else x, r"NumPy arrays.*line \d+.*CURVE\(x\).*CubicSpline has no compiled"),
    (lambda x, step: np.linalg.eigvalsh(np.outer(x, x) + A @ A.T) / 9, "NumPy arrays.*eigvalsh"),
    (lambda x, step: [stats.rice.cdf(abs(x[0]), 1), statistics.pstdev(x.tolist())], "NumPy arrays.*cdf"),
])  # fmt: skip
def test_other_code_runs_with_one_warning(mean, mend):
    with pytest.warns(smc.SlowModelWarning, match=mend) as caught:
        found = run(mean)
    assert len(caught) == 1
    assert np.allclose(found, run(mean, compile=False), rtol=1e-9)


def smoothed_in_place(x, step):
    out = np.zeros(2)
    ndimage.uniform_filter1d(x, 2, output=out)
    return out


def cleaned_in_place(x, step):
    v = np.where(x > 1, np.nan, x)
    np.nan_to_num(v, copy=False)
    return v


def through_a_heap(x, step):
    waiting = [0.0, 0.5]
    heapq.heappush(waiting, x[0])
    bisect.insort(waiting, x[1])
    return [heapq.heappop(waiting), waiting[0]]


SURFACE = interpolate.RegularGridInterpolator((GRID, GRID), np.outer(np.sin(GRID), GRID) / 9, bounds_error=False,
                                              fill_value=0.0)  # fmt: skip
NARROW = interpolate.interp1d([-30, -10], [[0.0, 1.0], [1.0, 0.0]])  # which no trial value lies within


@pytest.mark.parametrize("mean", [
    lambda x, step: [len(np.flatnonzero(x > 0)), 0],
    lambda x, step: [np.unique(np.round(x)).size, len(np.argwhere(x < 0))],
    lambda x, step: [len(np.trim_zeros(np.floor(x))), np.setdiff1d(np.round(x), [0.0]).sum()],
    lambda x, step: [SURFACE((x[0], x[1])), SURFACE([x[1], x[0]])[0]],
    lambda x, step: NARROW(np.tanh(x[0]) - 20) * [1, 2],
    smoothed_in_place, cleaned_in_place, through_a_heap,
])  # fmt: skip
def test_a_library_call_may_change_its_length_or_write_to_its_arguments(mean):
    with pytest.warns(smc.SlowModelWarning) as caught:
        found = run(mean)
    assert len(caught) == 1
    assert np.allclose(found, run(mean, compile=False), rtol=1e-9)


def test_a_function_with_no_compiled_form_is_given_all_the_particles_at_once():
    spy = mock.Mock(side_effect=CURVE)
    model = type("Curved", (Walk,), {"transition": lambda self, x, step: Normal(spy(x), 1)})()
    with pytest.warns(smc.SlowModelWarning, match="NumPy arrays"):
        smc.ParticleFilter(model, 5000, seed=0).run([0.0, 0.0])
    assert spy.call_count < 20


@pytest.mark.filterwarnings("error")
def test_straight_code_is_compiled_without_its_source():
    mean = eval("lambda x, step: [HEIGHTS[int(min(abs(x[0]), 6)), 1] / 7, math.sin(np.clip([x[1]], 0, 1)[0])]")
    assert np.allclose(run(mean), run(mean, compile=False), rtol=1e-9)


def test_a_file_edited_after_import_is_not_what_is_compiled(tmp_path):
    path = tmp_path / "edited.py"
    path.write_text("def mean(x, step):\n    return x / 2 if x[0] > 0 else x\n")
    mean = runpy.run_path(str(path))["mean"]
    path.write_text("def mean(x, step):\n    return x * 2 if x[0] > 0 else x\n")
    with pytest.warns(smc.SlowModelWarning, match="has been edited"):
        assert np.allclose(run(mean), run(mean, compile=False), rtol=1e-9)


OWN = np.random.default_rng(0)


@pytest.mark.parametrize("is_rare", [
    lambda: np.random.rand() < 0.02,  # noqa: NPY002
    lambda: random.random() < 0.02,
    lambda: OWN.random() < 0.02,
    lambda: np.random.default_rng().random() < 0.02,
    lambda: stats.bernoulli.rvs(0.02),
    eval("lambda: np.random.rand() < 0.02"),
    eval("lambda: OWN.random() < 0.02"),
    eval("lambda: np.random.default_rng().random() < 0.02"),
])  # fmt: skip
def test_a_rare_jump_of_the_models_own_is_not_compiled_away(is_rare):
    class Jumps(Walk):
        def transition(self, x, step):
            return 100.0 if is_rare() else 0.0

    with pytest.warns(smc.SlowModelWarning, match="random numbers of its own; use step.draw"):
        assert smc.ParticleFilter(Jumps(), 1000).run([None, None]).mean[1, 0] > 0  # fails once in 6e8 runs


@pytest.mark.parametrize("edit", ["entry", "summary", "list", "global", "attribute", "class", "dict", "series"])
@pytest.mark.parametrize("verb", ["step", "run"])
def test_what_is_edited_between_steps_is_seen(edit, verb, monkeypatch):
    found = []
    for compile in (True, False):
        large, small, listed = np.zeros((40, 40)), np.zeros(3), [0.0]
        monkeypatch.setitem(globals(), "SCALE", 1.0)

        series = pd.Series({"a": 0.0})

        class Settings:
            gain = 0.0

        class Mapped(Walk):
            offset = 0.0

            def transition(self, x, step, large=large, small=small, listed=listed, settings=Settings, series=series):
                more = settings.gain + self.named["a"] + series["a"]
                return Normal(large[int(abs(x)) % 40, 0] + small.sum() + listed[0] + SCALE + self.offset + more, 1)

        pf = smc.ParticleFilter(model := Mapped(), 20, seed=0, compile=compile)
        model.named = {"a": 0.0}
        pf.run([0.0] if edit == "dict" else [0.0, 0.0])  # one edit comes before the transition is first traced
        if edit == "class":
            Settings.gain = 5.0
        if edit in ("dict", "series"):
            (model.named if edit == "dict" else series)["a"] = 5.0
        large[:] += 5 * (edit == "entry")
        small[1] += 5 * (edit == "summary")
        if edit == "list":
            listed[0] = 5.0
        if edit == "global":
            monkeypatch.setitem(globals(), "SCALE", 6.0)
        if edit == "attribute":
            model.offset = 5.0
        found.append((pf.step(None) if verb == "step" else pf.run([None])).mean.item())
    assert found[0] == pytest.approx(found[1], rel=1e-9) and found[0] > 4


def test_a_real_mistake_is_an_error_and_no_warning():
    with warnings.catch_warnings(action="error"), pytest.raises(smc.ModelError, match=r"transition.*IndexError"):
        run(lambda x, step: x[5])


def test_new_values_do_not_recompile():
    smc.ParticleFilter(Walk(), 10).run([0, 1])
    before = jit.counts.total()
    for fields in ({"rho": 0.5, "q": 0.5, "r": 0.5}, {"rho": 1, "q": 2, "r": 1}, {"rho": 0.0}):
        smc.ParticleFilter(Walk(**fields), 700).run([0, 1])
    assert jit.counts.total() == before


def test_a_changed_global_or_closure_reaches_a_new_filter(monkeypatch):
    shift = np.zeros(2)
    first = run(mean := lambda x, step: x * SCALE + shift)
    monkeypatch.setitem(globals(), "SCALE", 0.5)
    second = run(mean)
    shift[:] = 1
    assert not np.allclose(first, second)
    assert np.array_equal(run(mean), run(lambda x, step: x * 0.5 + np.ones(2)))


def test_an_index_out_of_range_is_an_error():
    with pytest.raises(smc.ModelError, match="not a position in a table of 7"):
        run(lambda x, step: [GRID[int(x[0] * 100)], 0])


def test_integers_become_floats():
    class Whole(Pair):
        def initial(self, step):
            return np.array([1, 2])

        def transition(self, x, step):
            return x + 0.5

    pf = smc.ParticleFilter(Whole(), 4)
    assert pf.run([None, None]).mean.tolist() == [[1, 2], [1.5, 2.5]]
    assert pf.particles.dtype == np.float64


def test_a_refusal_that_the_model_catches_still_counts():
    def careful(x, step):
        try:
            return [x[: int(x[0] > 0)].sum(), x[1]]
        except Exception:
            return [0, 0]

    with pytest.warns(smc.SlowModelWarning, match="plain integer"):
        assert np.allclose(run(careful), run(careful, compile=False), rtol=1e-9)


@pytest.mark.parametrize(
    ("transition", "mend"),
    [
        (lambda self, x, step: Normal(x + step.u, 1), "give u="),
        (lambda self, x, step: Normal(x[0], 1), r"not x\[0\]"),
        (lambda self, x, step: x + Normal(0, 1), "step.draw"),
        (lambda self, x, step: Normal(x, {"gps": 1}[step.sensor]), "step.sensor is None"),
    ],
)
def test_usual_slips_get_their_mend(transition, mend):
    with pytest.raises(smc.ModelError, match=f"At step 1.*{mend}"):
        smc.ParticleFilter(type("Slip", (Walk,), {"transition": transition})(), 9, seed=0).run([0.0, 0.0])
