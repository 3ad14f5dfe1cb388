"""Bad input gets an error that names the step and the cause, and leaves the filter as it was."""

import os
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest

import smc
from smc.distributions import Dirac, Normal, Uniform
from smc.engine import weighing
from tests.exact import Pair, Walk, assert_matches, walk_exact

both_ways = pytest.mark.parametrize("compile", [True, False])


class Boxed(smc.BatchModel):
    def sample_initial(self, n, step, rng):
        return rng.normal(0, 2, (n, 1))

    def sample_transition(self, x, step, rng):
        x *= 0.9
        return x + rng.normal(0, 0.5, x.shape)

    def log_observation(self, y, x, step):
        return Normal(0, 0.8).logpdf(y - x[:, 0])


def assert_unchanged_by(pf, action, error, message):
    before = pf.particles, pf.weights, pf.log_likelihood, pf.n_steps
    with pytest.raises(error, match=message):
        action()
    assert all(map(np.array_equal, before, (pf.particles, pf.weights, pf.log_likelihood, pf.n_steps)))


def test_a_batch_model_matches_kalman():
    y = Walk().simulate(8, seed=1).observations
    assert_matches([smc.ParticleFilter(Boxed(), 2000, seed=seed).run(y) for seed in range(30)], walk_exact(Walk(), y))


def test_very_low_log_weights():
    class Two(Boxed):
        def sample_initial(self, n, step, rng):
            return np.arange(n)

        def log_observation(self, y, x, step):
            return -1000 - x[:, 0]

    pf = smc.ParticleFilter(Two(), 2, ess_threshold=0)
    estimate = pf.step(0)
    assert pf.weights == pytest.approx([0.7311, 0.2689], abs=1e-4)
    assert (estimate.mean[0], estimate.cov[0, 0], estimate.ess) == pytest.approx((0.2689, 0.1966, 1.648), abs=1e-3)
    assert pf.log_likelihood == pytest.approx(-1000 + np.log((1 + np.exp(-1)) / 2))
    assert pf.quantiles([0.73, 0.74]).tolist() == [[0], [1]]


def test_one_nan_density_in_a_batch():
    class Spoilt(Boxed):
        def log_observation(self, y, x, step):
            return np.where((np.arange(len(x)) == 7) & (y > 5), np.nan, 0.0)

    pf = smc.ParticleFilter(Spoilt(), 20)
    pf.step(0)
    assert_unchanged_by(pf, lambda: pf.step(6), smc.ModelError, "step 1, in Spoilt.log_observation.*nan")


@both_ways
@pytest.mark.parametrize(("method", "code", "error", "message"), [
    ("observation", lambda x, u: Normal(np.sqrt(x + u), 1), smc.ModelError, "nan"),
    ("observation", lambda x, u: Normal(x, x + u), smc.ParameterError, "sd must be finite and not negative; got -"),
    ("transition", lambda x, u: Normal(np.log(x + u), 1), smc.ModelError, "nan"),
    ("transition", lambda x, u: 1 + np.abs(x) / u, smc.ModelError, "inf"),
])  # fmt: skip
def test_bad_numbers_name_the_step_and_the_method(compile, method, code, error, message):
    model = type("Broken", (Walk,), {"transition": lambda _, x, step: Normal(x, 1),
                                     method: lambda _, x, step: code(x, step.u)})()  # fmt: skip
    pf = smc.ParticleFilter(model, 19, seed=0, ess_threshold=0, compile=compile)
    pf.run([9, 9], u=[99, 99])
    u = 0 if message == "inf" else -np.sort(pf.particles[:, 0])[8]
    assert_unchanged_by(pf, lambda: pf.step(1, u=u), error, f"At step 2, in Broken.{method}, .*{message}")


class Bounded(Walk):
    def observation(self, x, step):
        return Uniform(x - 1, x + 1)


@both_ways
def test_an_impossible_observation_can_be_passed_over(compile):
    pf, other = (smc.ParticleFilter(Bounded(), 60, seed=0, compile=compile) for _ in range(2))
    with pytest.raises(smc.ImpossibleObservationError, match="step 2"):
        pf.run([0, 0.5, 99, 0])
    assert pf.n_steps == 2
    assert_unchanged_by(pf, lambda: pf.step(99), smc.ImpossibleObservationError, "step 2")
    assert pf.run([None, 0]).log_likelihood == other.run([0, 0.5, None, 0]).log_likelihood


@both_ways
def test_particles_of_weight_zero_cannot_fail_a_step(compile):
    class Positive(smc.Model):
        def initial(self, step):
            return Uniform(-1, 3)

        def transition(self, x, step):
            return Dirac(np.sqrt(x))

        def observation(self, x, step):
            return Uniform(x - 4, x)

    assert np.isfinite(smc.ParticleFilter(Positive(), 50, seed=0, compile=compile).run([0, 0]).mean).all()


def test_shapes_of_y():
    totals = {smc.ParticleFilter(Pair(), 50, seed=0).step(y).log_likelihood_increment
              for y in ([0, 1], (0.0, 1), np.array([[0], [1]]), np.float32([0, 1]))}  # fmt: skip
    assert len(totals) == 1
    pf = smc.ParticleFilter(Pair(), 50, seed=0)
    pf.step([0, 1])
    assert_unchanged_by(pf, lambda: pf.step([1, 2, 3]), smc.DataError, "step 1.*size 3.*size 2")
    assert_unchanged_by(pf, lambda: pf.step([]), smc.DataError, "size 0")
    assert_unchanged_by(pf, lambda: pf.step([1, np.inf]), smc.DataError, "infinite")
    assert_unchanged_by(pf, lambda: pf.step("1, 2"), smc.DataError, "step 1, y must be a number")
    assert_unchanged_by(pf, lambda: pf.step([0, 1], time=-3), smc.DataError, r"-3\.0 is earlier.*0\.0")


def test_sizes_are_checked_for_each_sensor():
    class Two(Pair):
        def observation(self, x, step):
            return {"both": Normal(x, 1), "one": Normal(x[0], 1)}[step.sensor]

    pf = smc.ParticleFilter(Two(), 50, seed=0)
    assert len(pf.run([[0, 1], 0.5, None, [1, None]], sensors=["both", "one", "other", "both"])) == 4
    assert_unchanged_by(pf, lambda: pf.step([1, 2], sensor="one"), smc.DataError, "size 2.*size 1")
    assert_unchanged_by(pf, lambda: pf.step(1, sensor="typo"), smc.ModelError, "step 4, in Two.observation.*typo")


def test_one_noise_draw_for_all_particles_is_caught():
    class Shared(Boxed):
        def sample_transition(self, x, step, rng):
            return x + rng.normal()

    with pytest.raises(smc.ModelError, match=r"step 1.*same noise.*size=x.shape"):
        smc.ParticleFilter(Shared(), 10).run([0, 0])


@pytest.mark.parametrize(("method", "code", "message"), [
    ("sample_initial", lambda _, n, step, rng: rng.normal(size=(2, n)), r"shape \(2, 30\)"),
    ("sample_transition", lambda _, x, step, rng: x + rng.normal(size=len(x)), r"shape \(30, 30\).*\(30, 1\)"),
    ("log_observation", lambda _, y, x, step: 0.0, r"shape \(\).*\(30,\)"),
])  # fmt: skip
def test_wrong_shapes_from_a_batch_model(method, code, message):
    with pytest.raises(smc.ModelError, match=f"{method}.*{message}"):
        smc.ParticleFilter(type("Wrong", (Boxed,), {method: code})(), 30).run([0, 0])


@pytest.mark.parametrize(("members", "message"), [
    ({"transition": lambda _, x, step: Normal([x, x], 1)}, "size 2 but the state has size 1"),
    ({"transition": lambda _, x, step: None}, "nothing was returned"),
    ({"observation": lambda _, x, step: x}, "return a distribution"),
    ({"observation": lambda _, x, step: Normal(step.draw(Normal(x, 1)), 1)}, "step.draw is for initial and transition"),
    ({"initial": lambda _, step: [Normal(0, 1), Normal(0, 1)]}, "Independent"),
    ({"transition": lambda _, x: x}, "transition.*positional argument"),
    ({"states": ("a", "b")}, "2 names"),
    ({"states": ("heading",), "angles": ("headng",)}, "Did you mean 'heading'"),
    ({"transition": lambda _, x, step: Normal(x * 1e160, 1)}, "overflowed"),
])  # fmt: skip
def test_mistakes_in_a_model(members, message):
    with pytest.raises(smc.ModelError, match=message):
        smc.ParticleFilter(type("Wrong", (Walk,), members)(), 10).run([0, None])


@pytest.mark.parametrize(
    "options",
    [
        {"n_particles": 0},
        {"n_particles": 2.5},
        {"resampling": "systematc"},
        {"ess_threshold": 500},
        {"seed": -1},
        {"threads": 0},
        {"proposal": "best"},
    ],
)
def test_bad_options(options):
    with pytest.raises(smc.ArgumentError, match=next(iter(options))):
        smc.ParticleFilter(Walk(), **options)


def test_what_cannot_fit_is_refused_with_its_size():
    with pytest.raises(smc.MemoryLimitError, match=r"44,000\.0 GB"):
        smc.ParticleFilter(Walk(), 10**12)
    with pytest.raises(smc.MemoryLimitError, match=r"history.*GB"):
        smc.ParticleFilter(Walk(), 10**6).run(np.zeros(10**6), history=True)


def test_a_class_is_not_a_model():
    with pytest.raises(TypeError, match=r"Walk\(\)"):
        smc.ParticleFilter(Walk)


def test_collapse_warns_once():
    pf = smc.ParticleFilter(Walk(), 1000, seed=0)
    with pytest.warns(smc.DegeneracyWarning, match="At step 2.*Try") as caught:
        result = pf.run([0, 0, 30, -30])
        pf.step(40)
    assert [w.filename for w in caught] == [__file__]
    assert "collapsed" in result.summary()


def test_ctrl_c_keeps_the_finished_steps():
    class Impatient(Boxed):
        def log_observation(self, y, x, step):
            if step.index == 3:
                raise KeyboardInterrupt
            return super().log_observation(y, x, step)

    pf = smc.ParticleFilter(Impatient(), 50, seed=0)
    with pytest.raises(KeyboardInterrupt):
        pf.run(np.zeros(9))
    assert pf.log_likelihood == smc.ParticleFilter(Boxed(), 50, seed=0).run(np.zeros(3)).log_likelihood


@pytest.mark.slow
def test_it_runs_with_nowhere_to_cache_and_loads_nothing_heavy():
    script = """if True:
        import sys, smc
        assert "numba" not in sys.modules
        from smc.distributions import Normal
        law = lambda self, *args: Normal(0, 1)
        model = type("M", (smc.Model,), dict(initial=law, transition=law, observation=law))()
        print(smc.ParticleFilter(model).run([0.0, 0.0]).log_likelihood)
        assert not {"pandas", "matplotlib", "filterpy", "dask", "tqdm"} & set(sys.modules)
    """
    nowhere = {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull, "SMC_CACHE_DIR": ""}
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | nowhere, cwd=Path(__file__).parents[2],
                          capture_output=True, text=True)  # fmt: skip
    assert float(done.stdout or "nan") == pytest.approx(-np.log(2 * np.pi)), done.stderr
    assert not done.stderr


def test_a_filter_holds_the_kernels_that_it_points_to(monkeypatch):
    """When two threads build the first filter at once, the cache drops the kernels of one."""
    made, build = [], weighing.weighing_kernels.__wrapped__

    def uncached(*args):
        kernels = build(*args)
        made.extend(map(weakref.ref, kernels))
        return kernels

    monkeypatch.setattr("smc.engine.weighing.weighing_kernels", uncached)
    pf = smc.ParticleFilter(Walk(), 100, seed=0)
    pf.step(0.0)
    assert made and all(kernel() is not None for kernel in made)


def test_options_are_read_and_not_set():
    pf = smc.ParticleFilter(Walk(), ess_threshold=0.3)
    with pytest.raises(AttributeError, match="build another"):
        pf.ess_threshold = 0
    assert (pf.ess_threshold, pf.proposal, pf.move) == (0.3, "bootstrap", None)


def test_a_result_is_not_data():
    pf = smc.ParticleFilter(Walk(), seed=0)
    with pytest.raises(smc.DataError, match="an entry for each row"):
        pf.run(pf.run([0.0, 0.0]))


def test_a_forecast_after_dates_asks_for_times():
    pf = smc.ParticleFilter(Walk(), seed=0)
    pf.step(0.0, time=np.datetime64("2024-01-01"))
    with pytest.warns(smc.DataWarning, match="one second apart"):
        pf.forecast(2)
