"""Every proposal and move against quadrature, on sensors that wrap, fold or clip, wherever the reading lies."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import smc
from smc.distributions import Normal, StudentT, VonMises, WrappedNormal

pytestmark = pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning")

GRID, SD = np.linspace(-14, 14, 1401), 0.3
CURVES = {
    "abs": np.abs,
    "square": lambda x: 0.3 * x * x,
    "range": lambda x: np.hypot(x - 0.5, 0.4),
    "clip": lambda x: np.clip(x, -1.5, 2.0),
    "hinge": lambda x: np.maximum(x, -0.75),
    "dead zone": lambda x: np.where(abs(x) < 0.51, 0.0, x),
    "sawtooth": lambda x: (x + 3.01) % 6 - 3,
    "sine": lambda x: 2 * np.sin(x),
}
LAWS = {"wrapped": lambda x: WrappedNormal(x, SD), "von Mises": lambda x: VonMises(x, SD**-2)}
SENSORS = [*CURVES, *LAWS]


def density(sensor, y):
    """Over the grid, without the library's distributions."""
    if sensor == "wrapped":
        return sum(stats.norm.pdf(y + 2 * np.pi * turn, GRID, SD) for turn in range(-3, 4))
    if sensor == "von Mises":
        return stats.vonmises.pdf(y, SD**-2, GRID)
    return stats.norm.pdf(y, CURVES[sensor](GRID), SD)


class Seen(smc.Model):
    sensor: str = "abs"
    start: float = 0.0

    def initial(self, step):
        return Normal(self.start, 1.6)

    def transition(self, x, step):
        return Normal(0.5 * x, 1.5)

    def observation(self, x, step):
        return LAWS[self.sensor](x) if self.sensor in LAWS else Normal(CURVES[self.sensor](x), SD)

    def proposal(self, x, y, step):
        return StudentT(4, 0.25 * x + 0.3 * y, 1.8)


@functools.cache
def moves():
    return stats.norm.pdf(GRID, 0.5 * GRID[:, None], 1.5) * (GRID[1] - GRID[0])


def exact(model, y):
    mass, total = stats.norm.pdf(GRID, model.start, 1.6) * (GRID[1] - GRID[0]), 0.0
    for t, value in enumerate(y):
        mass = (mass @ moves() if t else mass) * density(model.sensor, value)
        total += np.log(mass.sum())
        mass /= mass.sum()
    return SimpleNamespace(log_likelihood=total, mean=mass @ GRID)


def cases(sensor):
    """Readings of states far out either way, and then seeded ones."""
    rng = np.random.default_rng(0)
    for start, states in [(0.0, [-2.8, 2.8]), (0.0, [2.8, -2.8]), (0.7, [-2.0, -2.5]), (-0.7, [2.0, 2.5])] + [
        (rng.uniform(-2, 2), rng.uniform(-3, 3, 2)) for _ in range(2)
    ]:
        yield Seen(sensor=sensor, start=start), CURVES.get(sensor, np.array)(np.array(states))


def worst_error(sensor, n=20_000, **options):
    """In the runs' own standard errors, which must be small."""
    errors = []
    for seed, (model, y) in enumerate(cases(sensor)):
        found, right = smc.ParticleFilter(model, n, diagnostics=True, seed=seed, **options).run(y), exact(model, y)
        assert found.log_likelihood_se[-1] < 0.2 and found.mean_se[-1, 0] < 0.3
        errors += [
            (found.log_likelihood - right.log_likelihood) / found.log_likelihood_se[-1],
            (found.mean[-1, 0] - right.mean) / found.mean_se[-1, 0],
        ]
    return np.abs(errors).max()


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("proposal", ["extended", "unscented"])
def test_linearised_proposals_are_unbiased(proposal, sensor):
    assert worst_error(sensor, proposal=proposal) < 4.5


@pytest.mark.parametrize("sensor", ["abs", "clip", "wrapped"])
@pytest.mark.parametrize(
    "options",
    [
        {"proposal": "guided"},
        {"auxiliary": True},
        {"proposal": "extended", "auxiliary": True},
        {"move": smc.Metropolis(3, proposal="walk", scale=1.0)},
        {"move": smc.Hamiltonian(scale=0.5)},
    ],
    ids=["guided", "auxiliary", "extended-auxiliary", "walk", "hamiltonian"],
)
def test_the_others_are_unbiased(options, sensor):
    assert worst_error(sensor, ess_threshold=1, **options) < 4.5


@pytest.mark.parametrize("sensor", ["abs", "wrapped"])
def test_taking_such_a_sensor_for_linear_would_be_caught(sensor, monkeypatch):
    monkeypatch.setattr("smc.filters.proposals.linearised.is_linear_gaussian", lambda *_: True)
    errors = [
        smc.ParticleFilter(model, 20_000, proposal="extended", seed=0).run(y).log_likelihood
        - exact(model, y).log_likelihood
        for model, y in cases(sensor)
    ]
    assert min(errors) < -0.3


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("proposal", ["extended", "unscented"])
def test_plain_python_gives_the_compiled_numbers(proposal, sensor):
    model, y = list(cases(sensor))[-1]
    fast, slow = (
        smc.ParticleFilter(model, 30, proposal=proposal, seed=0, compile=flag).run(y) for flag in (True, False)
    )
    np.testing.assert_allclose(slow.log_likelihood_increments, fast.log_likelihood_increments, atol=1e-5)


class Straight(Seen):
    def transition(self, x, step):
        return Normal(np.sin(x), 1 + x * x)

    def observation(self, x, step):
        return Normal([(3 - x) / 2 + np.cos(step.time), np.where(step.time > 4, x, -2 * x)], np.exp(-step.time))


@pytest.mark.parametrize("compile", [True, False])
def test_a_linear_sensor_loses_no_particle_to_the_defence(compile):
    found = smc.ParticleFilter(Straight(), 50, proposal="extended", seed=0, compile=compile).step([1.0, 2.0])
    assert found.ess == pytest.approx(50)


class Compass(smc.Model):
    """Only its distributions say that the state is an angle."""

    def initial(self, step):
        return VonMises(3.0, 0.5)

    def transition(self, x, step):
        return VonMises(x, 1.0)

    def observation(self, x, step):
        return VonMises(x, 2.0)

    def initial_proposal(self, y, step):
        return Normal(y, 3.0)

    def proposal(self, x, y, step):
        return Normal(y, 3.0)


def test_a_guide_on_the_line_is_wrapped_for_a_state_on_the_circle():
    pf = smc.ParticleFilter(Compass(), 20_000, proposal="guided", ess_threshold=1, diagnostics=True, seed=0)
    found, circle = pf.step(-2.8), np.linspace(-np.pi, np.pi, 200, endpoint=False)
    right = np.log(2 * np.pi * np.mean(stats.vonmises.pdf(circle, 0.5, 3.0) * stats.vonmises.pdf(-2.8, 2.0, circle)))
    assert abs(found.log_likelihood_increment - right) < 4 * found.log_likelihood_se < 0.05


def test_a_moves_proposal_is_wrapped_too():
    move = smc.Metropolis(3, proposal=lambda x, step: Normal(x, 3.0))
    pf = smc.ParticleFilter(Compass(), 200, ess_threshold=1, move=move, seed=0)
    pf.run([-2.8, 3.0])
    assert abs(pf.particles).max() <= np.pi


class Circling(Seen):
    def proposal(self, x, y, step):
        return WrappedNormal(y, 1.0)


@pytest.mark.parametrize(
    "options", [{"proposal": "guided"}, {"move": smc.Metropolis(proposal=lambda x, step: VonMises(x, 1.0))}]
)
def test_a_guide_on_the_circle_is_refused_for_a_state_on_the_line(options):
    with pytest.raises(smc.ModelError, match="circle"):
        smc.ParticleFilter(Circling(), 20, **options).run([0.0, 1.0])


@pytest.mark.parametrize("proposal", ["optimal", "prior"])
@pytest.mark.parametrize("side", [-1, 1])
def test_mode_proposals_are_unbiased_across_the_cut(proposal, side):
    turns, switch, y = (0.0, 0.5 * side), np.array([[0.8, 0.2], [0.3, 0.7]]), side * np.array([3.0, -2.9, 3.1, -2.5])
    common = {"F": 1, "Q": 0.04, "H": 1, "R": SD**2, "initial_mean": 3.0 * side, "initial_cov": 0.09}
    modes = [smc.LinearGaussian(**common, transition_offset=turn) for turn in turns]
    model = smc.SwitchingLinear(modes, switch, initial_probabilities=[0.5, 0.5], states=["a"], angles=["a"])
    mass = np.outer([0.5, 0.5], stats.norm.pdf(GRID, 3.0 * side, 0.3)) * (GRID[1] - GRID[0])
    kernels = [stats.norm.pdf(GRID[600:801] - turn, 0, 0.2) * (GRID[1] - GRID[0]) for turn in turns]
    for t, value in enumerate(y):
        if t:
            mass = np.array([np.convolve(*pair, "same") for pair in zip(switch.T @ mass, kernels, strict=True)])
        mass = mass * density("wrapped", value)
    found = smc.RaoBlackwellFilter(model, 20_000, proposal=proposal, diagnostics=True, seed=0).run(y)
    assert abs(found.log_likelihood - np.log(mass.sum())) < 4 * found.log_likelihood_se[-1] < 0.05
