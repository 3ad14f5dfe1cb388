"""Filters that are cloned, reset, given new parameter values or subclassed do what new ones would."""

import copy
import functools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smc
from smc.distributions import Normal
from smc.model.building import KernelBuilder
from smc.online import tables

pytestmark = pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning")

SHIFT = [0.0]
TABLE = np.array([0.5, 1.0])


class Drifting(smc.Model):
    pull: float = 0.8
    variance: float = 1.0
    power: int = 1
    gains: np.ndarray = (1.0, 1.0)

    def __post_init__(self):
        self.sd = math.sqrt(self.variance)

    @functools.cached_property
    def spread(self):
        return self.sd / np.sqrt(1 - self.pull**2)

    def initial(self, step):
        return Normal(0, self.spread)

    def transition(self, x, step):
        return Normal(self.pull**self.power * x + SHIFT[0], self.sd)

    def observation(self, x, step):
        return Normal(self.gains[0] * x, self.gains[1])


class NeedsNumbers(Drifting):
    def transition(self, x, step):
        return Normal(float(f"{self.pull:.1f}") * x, self.sd)


class Adapted(Drifting):
    def transition(self, x, step):
        return Normal(self.damped(x), self.sd)

    def damped(self, x):
        return self.pull * x * TABLE[np.where(x > 0, 1, 0)]


class Boxed(Drifting):
    """Its copies share a list, which each of them rewrites."""

    def __post_init__(self):
        super().__post_init__()
        vars(self).setdefault("box", [0.0])[0] = self.pull

    def transition(self, x, step):
        return Normal(self.box[0] * x, self.sd)


Y = Drifting().simulate(12, seed=1).observations[:, 0]
LEVEL = smc.LinearGaussian(0.8, 1.0, 1.0, 1.0, 0.0, 2.0)
MAKERS = {
    "bootstrap": lambda seed=3: smc.ParticleFilter(Drifting(), 60, seed=seed),
    "moves": lambda seed=3: smc.ParticleFilter(Drifting(), 60, move=smc.Metropolis(lag=2), diagnostics=True, seed=seed),
    "plain": lambda seed=3: smc.ParticleFilter(Drifting(), 9, compile=False, seed=seed),
    "kalman": lambda seed=3: smc.KalmanFilter(LEVEL, seed=seed),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_a_clone_goes_on_apart_and_a_reset_starts_again(make):
    whole, pf = make().run(Y), make()
    pf.run(Y[:5])
    for other in (pf.clone(), copy.copy(pf), pf):
        assert np.array_equal(other.run(Y[5:]).mean, whole.mean[5:])
    runner = pf.internals.runner
    assert (pf.reset().n_steps, pf.log_likelihood) == (0, 0.0)
    assert np.array_equal(pf.run(Y).mean, whole.mean)
    assert pf.reset(seed=8).run(Y[::-1]).log_likelihood == make(8).run(Y[::-1]).log_likelihood
    assert pf.internals.runner is runner


def test_a_clone_with_a_seed_keeps_the_particles_and_draws_its_own_numbers():
    pf = smc.ParticleFilter(Drifting(), 60, proposal="extended", seed=1)
    pf.run(Y[:3])
    pf.predict()
    other = pf.clone(seed=2)
    assert np.array_equal(other.particles, pf.particles)
    assert other.update(0.5).mean != pf.update(0.5).mean


CHANGES = st.fixed_dictionaries(
    {},
    optional={
        "pull": st.floats(-0.9, 0.9),
        "variance": st.sampled_from([0.0, 0.3, 1.0, 4.0]),
        "power": st.integers(1, 2),
        "gains": st.sampled_from([(1.0, 1.0), (2.0, 0.7)]),
    },
)


@pytest.mark.parametrize("kind", [Drifting, NeedsNumbers, Adapted, Boxed])
@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.lists(CHANGES, min_size=1, max_size=4))
def test_a_rebound_filter_is_a_new_one(kind, changes):
    pf = smc.ParticleFilter(kind(), 60, seed=3)
    for change in changes:
        found = pf.reset().rebind(**change).run(Y)
        assert all(np.array_equal(getattr(pf.model, name), value) for name, value in change.items())
        expected = smc.ParticleFilter(pf.model, 60, seed=3).run(Y)
        assert found.mean == pytest.approx(expected.mean, abs=1e-10)
        assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-10)


class Long(Drifting):
    def transition(self, x, step):
        return Normal(self.pull * x + np.sin(np.arange(1200.0) * x).mean(), self.sd)


class ScalesATable(Drifting):
    def transition(self, x, step):
        return Normal((self.pull * np.linspace(-3, 3, 1200))[int(np.clip(200 * x + 600, 0, 1199))], self.sd)


def test_a_table_that_a_float_scales_is_left_to_numpy():
    pf = smc.ParticleFilter(ScalesATable(), 60, seed=3).rebind(pull=0.1)
    found = pf.run(Y).log_likelihood
    assert not pf.internals.has_parametric_plans
    assert found == pytest.approx(smc.ParticleFilter(pf.model, 60, seed=3).run(Y).log_likelihood)


@pytest.mark.parametrize("kind", [Drifting, Long])
def test_new_floats_are_not_traced(kind, monkeypatch):
    pf = smc.ParticleFilter(kind(), 60, seed=3).rebind(pull=0.1)
    before = pf.run(Y).log_likelihood
    monkeypatch.delattr(KernelBuilder, "build")
    assert pf.reset().rebind(pull=0.7, variance=2.0).run(Y).log_likelihood != before
    assert pf.reset().rebind(pull=0.1, variance=1.0).run(Y).log_likelihood == before


def test_a_model_with_the_same_floats_is_traced_again(monkeypatch):
    pf = smc.ParticleFilter(Drifting(), 60, seed=3).rebind(Drifting())
    before = pf.run(Y).log_likelihood
    monkeypatch.setitem(globals(), "SHIFT", [2.0])
    assert pf.reset().rebind(Drifting()).run(Y).log_likelihood < before - 1


def test_copies_of_a_rebound_filter_give_its_very_numbers():
    pf = smc.ParticleFilter(Drifting(), 60, seed=3).rebind(variance=0.37)
    pf.run(Y[:5])
    found = [one.run(Y[5:]).mean.tolist() for one in (pf.clone(), pickle.loads(pickle.dumps(pf)), pf)]
    assert found[0] == found[1] == found[2]


def test_rebinding_in_mid_run_is_a_model_that_changes_with_time():
    changing = LEVEL.replace(R=lambda step: np.where(step.index < 5, 1.0, 9.0))
    kf = smc.KalmanFilter(LEVEL)
    kf.run(Y[:5])
    found, expected = kf.rebind(R=9.0).run(Y[5:]), smc.KalmanFilter(changing).run(Y)
    assert found.mean == pytest.approx(expected.mean[5:])
    assert found.log_likelihood == pytest.approx(expected.log_likelihood)


def test_what_cannot_be_rebound_changes_nothing():
    pf, wider = MAKERS["bootstrap"](), smc.models.BearingsOnly()
    pf.run(Y[:5])
    with pytest.raises(smc.ArgumentError, match="reset"):
        pf.rebind(wider)
    with pytest.raises(smc.ModelError):
        pf.rebind(pul=0.5)
    with pytest.raises(smc.UnsupportedError):
        pf.rebind({"pull": 0.5})
    assert pf.run(Y[5:]).log_likelihood == MAKERS["bootstrap"]().run(Y).log_likelihood
    assert pf.reset().rebind(wider).particles.shape == (60, 4)


def test_a_bad_value_is_refused_as_a_new_filter_refuses_it():
    class Noisy(Drifting):
        noise: float = 1.0

        def observation(self, x, step):
            return Normal(x, self.noise)

    pf = smc.ParticleFilter(Noisy(), 60).rebind(noise=2.0)
    pf.run(Y)
    with pytest.raises(smc.ParameterError, match="-3"):
        pf.reset().rebind(noise=-3.0).run(Y)


def test_a_checkpoint_is_of_the_new_values(tmp_path):
    pf = MAKERS["bootstrap"]()
    for pull in (0.5, 0.6):
        pf.rebind(pull=pull).step(0.0)
        pf.save(tmp_path / "state.npz")
    smc.ParticleFilter(Drifting(pull=0.6), 60).restore(tmp_path / "state.npz")
    with pytest.raises(smc.CheckpointError):
        smc.ParticleFilter(Drifting(pull=0.5), 60).restore(tmp_path / "state.npz")


class Logging(smc.ParticleFilter):
    def __init__(self, label, *, variance):
        super().__init__(Drifting(variance=variance), 60, seed=3)
        self.label, self.lengths = label, []

    def run(self, y, **options):
        self.lengths.append(len(y))
        return super().run(y, **options)

    def reset(self):
        raise AssertionError("a subclass may have had a method of this name")


def test_a_subclass_with_its_own_constructor_works_everywhere():
    own, plain = Logging("mine", variance=1.0), MAKERS["bootstrap"]()
    assert np.array_equal(smc.smooth(own, Y).mean, smc.smooth(plain, Y).mean)
    found, expected = (smc.run_many(pf, [Y, Y[:4]], 1) for pf in (own, plain))
    assert [one.log_likelihood for one in found] == [one.log_likelihood for one in expected]
    assert own.lengths == []
    own.run(Y[:5])
    revived = pickle.loads(pickle.dumps(own))
    assert (type(revived), revived.label, revived.lengths) == (Logging, "mine", [5])
    result = revived.run(Y[5:])
    assert result.log_likelihood == plain.run(Y).log_likelihood
    assert "Logging on Drifting" in result.summary()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::smc.SMCWarning")
def test_a_subclass_with_its_own_constructor_can_be_fitted():
    filters = Logging("mine", variance=1.0), MAKERS["bootstrap"]()
    own, plain = (smc.fit(pf, Y, parameters={"pull": (0.0, 0.9)}) for pf in filters)
    assert own.model.pull == plain.model.pull


def test_a_filter_says_what_it_can_do():
    particles, kalman = MAKERS["bootstrap"]().internals, MAKERS["kalman"]().internals
    assert (particles.recipe.is_exact, particles.recipe.has_gaussians, particles.bias) == (False, False, None)
    assert (kalman.recipe.is_exact, kalman.recipe.has_gaussians) == (True, True)


@pytest.mark.parametrize("states", [("time", "ess"), ("x", "x_sd"), ("log_likelihood_increment", "group")])
def test_a_state_keeps_its_name_and_no_column_is_doubled(states):
    model = smc.LinearGaussian(np.eye(2), np.eye(2), [[1.0, 2.0]], 1.0, [0.0, 0.0], np.eye(2), states=states)
    result = smc.ParticleFilter(model, 60, seed=1).run(Y)
    for frame in (result.to_dataframe().reset_index(), tables.grouped_table({"a": result})):
        assert frame.columns.is_unique
        assert np.array_equal(frame[list(states)], result.mean)
        assert np.array_equal(frame["ess_" if "ess" in states else "ess"], result.ess)
        assert np.array_equal(frame["time_" if "time" in states else "time"], result.times)
