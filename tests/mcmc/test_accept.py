import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from smc import mcmc
from smc.mcmc.accept import acceptance_probability
from tests.support import compiled, run_body

RATIOS = np.array([-np.inf, np.nan, -1.0, -1.0, 0.0, 800.0, np.inf])
UNIFORMS = np.array([0.0, 0.1, 0.36, 0.37, 0.999, 0.999, 0.999])


def quartic(x):
    return -(x[0] ** 4) / 4 - (x[1] - x[0]) ** 2 / 2, [-(x[0] ** 3) + x[1] - x[0], x[0] - x[1]]


def travel(state, size, n_steps=1):
    x, p = list(state[:2]), list(state[2:])
    g = quartic(x)[1]
    for _ in range(n_steps):
        x, p, g, _ = mcmc.leapfrog(quartic, x, p, g, size)
    return [*x, *p]


def test_the_accept_rule_is_the_same_on_floats_arrays_and_symbols():
    expected = [False, False, True, False, True, True, True]
    assert [mcmc.accepts(r, u) for r, u in zip(RATIOS, UNIFORMS, strict=True)] == expected
    assert mcmc.accepts(RATIOS, UNIFORMS).tolist() == expected
    chosen = compiled(lambda r, u: mcmc.select(mcmc.accepts(r, u), [1.0], [0.0])[0], RATIOS, UNIFORMS)
    assert chosen.tolist() == expected


def test_acceptance_probability():
    expected = [0, 0, np.exp(-1), np.exp(-1), 1, 1, 1]
    np.testing.assert_allclose(acceptance_probability(RATIOS), expected)
    np.testing.assert_allclose(compiled(acceptance_probability, RATIOS), expected)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.floats(-2, 2), min_size=4, max_size=4), st.floats(0.01, 0.2))
def test_leapfrog_is_reversible_and_keeps_volume(state, size):
    flip, state = np.array([1, 1, -1, -1]), np.array(state)
    np.testing.assert_allclose(flip * travel(flip * travel(state, size, 5), size, 5), state, atol=1e-10)
    slopes = [np.subtract(travel(state + h, size), travel(state - h, size)) / 2e-5 for h in 1e-5 * np.eye(4)]
    assert abs(np.linalg.det(slopes) - 1) < 1e-7


def test_the_energy_error_is_of_second_order():
    def energy(state):
        return mcmc.kinetic_energy(state[2:]) - quartic(state[:2])[0]

    start = [1.0, -0.5, 0.3, 0.8]
    coarse, fine = (energy(travel(start, 1 / n, n)) - energy(start) for n in (50, 100))
    assert abs(coarse / fine - 4) < 0.01


def test_leapfrog_traced_matches_arrays():
    def body(lane):
        for k, value in enumerate(travel([lane.read(0, k) for k in range(4)], 0.1, 3)):
            lane.write(1, k, value)

    states = np.random.default_rng(0).normal(size=(4, 20))
    np.testing.assert_allclose(run_body(body, states, 4), travel(states, 0.1, 3), atol=1e-12)


def test_a_traced_step_can_be_barred_or_forced():
    def end(ratio, allowed, forced):
        return mcmc.metropolis_step(ratio, 0.5, [1.0], [0.0], allowed=allowed > 0, forced=forced > 0)[1][0]

    cases = np.array([[0, 1, 0], [-9, 1, 0], [0, 0, 0], [np.nan, 0, 1]]).T
    assert compiled(end, *cases).tolist() == end(*cases).tolist() == [1, 0, 0, 1]
