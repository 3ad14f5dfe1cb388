import pickle

import numpy as np
import pytest
import scipy.stats

import smc
from smc.model.laws import DirectLane
from smc.timeline import HEADER, MOVE, Situation
from tests.model.linear.exact import random_parts, switching

PLANE = {"F": np.eye(2), "Q": np.eye(2), "H": [1, 0], "R": 1, "initial_mean": [0, 0], "initial_cov": np.eye(2)}
EVEN = [[0.5, 0.5], [0.5, 0.5]]


def plane(**changes):
    return smc.LinearGaussian(**PLANE | changes)


class Level(smc.LinearGaussian):
    sd: float = 1.0
    F = H = R = initial_cov = 1

    def Q(self, step):
        return self.sd**2 * step.dt

    @property
    def initial_mean(self):
        return 10 * self.sd


def test_a_subclass_with_fields():
    model = pickle.loads(pickle.dumps(Level().replace(sd=2)))
    assert model.parameters == {"sd": 2.0}
    result = smc.KalmanFilter(model).run([None, None], times=[0, 3])
    assert (result.mean[1, 0], result.cov[1, 0, 0]) == (20, 13)
    with pytest.raises(smc.FieldError, match="Did you mean 'sd'"):
        Level(sds=1)


def test_parts_are_fixed_and_replaced():
    Q = np.eye(2)
    model = plane(Q=Q)
    Q *= 5
    assert smc.KalmanFilter(model).run([None, None]).cov[1, 0, 0] == 2
    assert smc.KalmanFilter(model.replace(F=2 * np.eye(2))).run([None, None]).cov[1, 0, 0] == 5
    with pytest.raises(smc.FieldError, match="replace"):
        model.Q = Q


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": [[1, 2], [2, 1]]}, "Q of LinearGaussian is not positive semi-definite"),
        ({"initial_cov": [[1, 0.5], [0, 1]]}, "initial_cov of LinearGaussian is not symmetric"),
        ({"R": -1}, "R of LinearGaussian is not positive"),
        ({"Q": 1}, r"Q .* single number .* np\.eye\(2\)"),
        ({"Q": [1, 1]}, r"np\.diag"),
        ({"F": np.eye(3)}, r"F .* \(3, 3\) but must have shape \(2, 2\)"),
        ({"H": np.eye(2)}, r"R .* as H has 2 rows"),
        ({"H": [1, 0, 0], "R": lambda step: 1}, r"H .* \(3,\)"),
        ({"transition_offset": [1, 2, 3]}, "transition_offset .* size 2"),
        ({"F": [[1, np.nan], [0, 1]]}, "F .* finite"),
        ({"F": "eye"}, "F .* array of numbers"),
        ({"R": None}, "needs a value for R"),
        ({"states": ["a"]}, "1 names"),
        ({"observed_angles": [1]}, "positions in y"),
    ],
)
def test_bad_linear_models(changes, message):
    with pytest.raises(smc.ModelError, match=message):
        plane(**changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"a": plane(), "b": plane()}, [[0.5, 0.5], [0.5, 0.4]]), r"row 1 of switch \(from mode 'b'\).*sum is 0\.9"),
        (([plane()] * 2, [[1.5, -0.5], [0.5, 0.5]]), r"row 0 of switch \(from mode 0\) must not be negative"),
        (([plane()] * 3, EVEN), r"switch has shape \(2, 2\) but must have shape \(3, 3\)"),
        (({"a": plane(), "b": Level()}, EVEN), "state has size 2 in mode 'a' but 1 in mode 'b'; F"),
        (([plane(), plane(H=np.eye(2), R=np.eye(2))], EVEN), "observation has size 1 in mode 0 but 2 in mode 1; H"),
        (([plane()] * 2, np.eye(2)), "give initial_probabilities"),
        (([plane()] * 2, lambda step: EVEN), "give initial_probabilities"),
        (([plane()] * 2, EVEN, [0.5, 0.6]), "initial_probabilities must sum to 1"),
        (([plane(), np.eye(2)], EVEN), "mode 1 must be an smc.LinearGaussian"),
        (([], []), "one or more"),
        (([plane(states=["a", "b"]), plane(states=["b", "a"])], EVEN), "states of mode 1"),
    ],
)
def test_bad_switching_models(arguments, message):
    with pytest.raises(smc.ModelError, match=message):
        smc.SwitchingLinear(*arguments)


def test_a_covariance_that_goes_wrong_at_some_step_names_the_mode():
    model = smc.SwitchingLinear({"a": plane(), "b": plane(Q=lambda step: [[1, step.dt], [step.dt, 1]])}, EVEN)
    with pytest.raises(smc.ParameterError, match=r"At step 2.*Q of mode 'b' is not positive semi-definite"):
        smc.RaoBlackwellFilter(model, 200).run([0, 0, 0], times=[0, 0.5, 3])


def test_the_first_mode_follows_the_stationary_law():
    switch = np.array([[0, 1, 0], [0, 0.5, 0.5], [1e-12, 0, 1 - 1e-12]])
    rb = smc.RaoBlackwellFilter(smc.SwitchingLinear([plane()] * 3, switch), 3, proposal="enumerate")
    np.testing.assert_allclose(rb.step(None).mode_probabilities, [1e-12, 2e-12, 1], rtol=1e-9)


def test_a_simulation_has_the_models_switch_and_noise():
    modes = {"calm": plane(F=np.zeros((2, 2))), "wild": plane(F=np.zeros((2, 2)), Q=9 * np.eye(2), R=4)}
    path = smc.SwitchingLinear(modes, [[0.9, 0.1], [0.3, 0.7]]).simulate(3000, seed=0)
    assert (path.states.shape, path.observations.shape) == ((3000, 2), (3000, 1))
    for mode, leave, state_sd, noise_sd in ((0, 0.1, 1, 1), (1, 0.3, 3, 2)):
        rows = np.flatnonzero(path.modes[:-1] == mode)[1:]
        assert scipy.stats.binomtest((path.modes[rows + 1] != mode).sum(), len(rows), leave).pvalue > 1e-3
        assert scipy.stats.kstest(path.states[rows, 1] / state_sd, "norm").pvalue > 1e-3
        assert scipy.stats.kstest((path.observations - path.states)[rows, 0] / noise_sd, "norm").pvalue > 1e-3


def test_the_transition_density_of_a_switching_model():
    rng = np.random.default_rng(0)
    modes, x, new = [random_parts(rng) for _ in range(2)], rng.normal(size=3), rng.normal(size=3)
    step = DirectLane(rng, np.ones(HEADER)).step(Situation(MOVE))
    density = (
        switching(modes, [[0.9, 0.1], [0.3, 0.7]], None).internals.transition([*x, 0.0], step).log_density([*new, 1.0])
    )
    law = scipy.stats.multivariate_normal(modes[1]["F"] @ x + modes[1]["transition_offset"], modes[1]["Q"])
    assert density == pytest.approx(np.log(0.1) + law.logpdf(new))
