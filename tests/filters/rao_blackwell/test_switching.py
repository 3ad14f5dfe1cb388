import pickle

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import smc
from smc.compiler.backend import jit
from smc.filters.base import fresh
from smc.filters.rao_blackwell.recipe import mixture_quantiles
from tests.model.linear.exact import assert_exact, assert_within_error, over_all_paths, random_parts, switching

pytestmark = pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning", "error::smc.SlowModelWarning")

PROPOSALS = pytest.mark.parametrize("proposal", ["prior", "optimal", "enumerate"])
SWITCH, START = np.array([[0.7, 0.2, 0.1], [0.3, 0.6, 0.1], [0.25, 0.25, 0.5]]), np.array([0.2, 0.5, 0.3])
TIMES = np.array([0, 1, 2, 2, 3, 4, 5.0])


def problem(seed=0, size=2):
    """Three modes that differ in everything, and rows that are missing, partly missing and at an equal time."""
    rng = np.random.default_rng(seed)
    modes = [random_parts(rng, size) for _ in range(3)]
    model = switching(modes, SWITCH, START)
    y = model.simulate(7, times=TIMES, seed=seed).observations
    y[1] = y[4, 0] = np.nan
    return model, y, over_all_paths(modes, SWITCH, START, y, TIMES)


def level(**changes):
    return smc.LinearGaussian(**{"F": 1, "Q": 1, "H": 1, "R": 1, "initial_mean": 0, "initial_cov": 1} | changes)


@pytest.mark.parametrize(("size", "compile"), [(2, True), (2, False), (16, True)])
def test_enumerate_equals_the_sum_over_all_paths(size, compile):
    model, y, exact = problem(size=size)
    rb = smc.RaoBlackwellFilter(model, 3**6, proposal="enumerate", compile=compile)
    result = rb.run(y, times=TIMES)
    assert_exact(result, exact)
    assert not result.resampled.any()
    np.testing.assert_allclose(rb.weights @ rb.particles, exact.mean[-1])
    np.testing.assert_allclose(np.bincount(rb.modes, rb.weights), exact.mode_probabilities[-1])
    spread = np.cov(rb.particles.T, aweights=rb.weights, ddof=0) + np.tensordot(rb.weights, rb.covariances, 1)
    np.testing.assert_allclose(spread, exact.cov[-1], atol=1e-9)


@pytest.mark.parametrize(("proposal", "n"), [("prior", 20_000), ("optimal", 5000), ("enumerate", 60)])
def test_sampled_modes_match_the_sum_over_all_paths(proposal, n):
    model, y, exact = problem()
    filters = [smc.RaoBlackwellFilter(model, n, proposal=proposal, ess_threshold=0.9, seed=k) for k in range(16)]
    results = [rb.run(y, times=TIMES) for rb in filters]
    assert results[0].resampled.any()
    assert_within_error(results, exact)


def test_a_plain_particle_filter_matches_too():
    rng = np.random.default_rng(1)
    modes = [random_parts(rng, 2, R=np.array([[2.0 + k, 1], [1, 3]])) for k in range(3)]
    model = switching(modes, SWITCH, START)
    y = model.simulate(5, seed=1).observations
    results = [smc.ParticleFilter(model, 20_000, seed=k).run(y) for k in range(16)]
    assert_within_error(results, over_all_paths(modes, SWITCH, START, y))


@PROPOSALS
def test_the_likelihood_is_unbiased_with_few_particles(proposal):
    modes = [{k: np.array(v, float) for k, v in {"F": [[f]], "Q": [[q]], "H": [[1]], "R": [[1]], "initial_mean": [0],
              "initial_cov": [[1]]}.items()} for f, q in ((0.9, 0.1), (0.2, 1), (-0.5, 4))]  # fmt: skip
    y = np.array([[0.5], [2], [2.5], [-1], [0]])
    rb, exact = smc.RaoBlackwellFilter(switching(modes, SWITCH, START), 3, proposal=proposal), []
    for seed in range(250):
        exact.append(fresh(rb, seed=seed).run(y).log_likelihood)
    ratios = np.exp(exact - over_all_paths(modes, SWITCH, START, y).log_likelihood)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios)) < 0.25


@PROPOSALS
def test_loops_give_the_numbers_of_the_unrolled_step(proposal):
    model, y, _ = problem()
    a, b = (
        smc.RaoBlackwellFilter(model, 150, proposal=proposal, seed=1, compile=c).run(y, times=TIMES) for c in (1, 0)
    )
    assert_exact(a, b)


@PROPOSALS
def test_one_seed_gives_the_same_numbers_however_it_is_run(proposal):
    model, y, _ = problem()
    whole = smc.RaoBlackwellFilter(model, 12_000, proposal=proposal, seed=2, threads=2).run(y, times=TIMES)
    rb = smc.RaoBlackwellFilter(model, 12_000, proposal=proposal, seed=2, threads=1)
    rb.run(y[:3], times=TIMES[:3])
    rb.forecast(2, times=[8, 9])
    rb = pickle.loads(pickle.dumps(rb))
    means = [rb.step(row, time=time).mean for row, time in zip(y[3:], TIMES[3:], strict=True)]
    assert (means == whole.mean[3:]).all()
    assert rb.log_likelihood == whole.log_likelihood


@pytest.mark.parametrize("proposal", ["optimal", "enumerate"])
def test_predict_then_update_is_a_step(proposal):
    model, y, _ = problem()
    a, b = (smc.RaoBlackwellFilter(model, 20, proposal=proposal, seed=3) for _ in range(2))
    for row in y:
        a.predict()
        assert (a.update(row).mean == b.step(row).mean).all()


@pytest.mark.parametrize("proposal", ["optimal", "enumerate"])
def test_a_switch_and_matrices_that_follow_the_step(proposal):
    def parts(dt, k):
        return {"F": np.array([[np.exp(-k * dt)]]), "Q": np.array([[dt + k]]), "H": np.eye(1), "R": np.eye(1),
                "initial_mean": np.zeros(1), "initial_cov": np.eye(1)}  # fmt: skip

    def switch(dt):
        return [[np.exp(-dt), 1 - np.exp(-dt)], [0.4, 0.6]]

    modes = [level(**{name: lambda s, k=k, name=name: parts(s.dt, k)[name] for name in "FQ"}) for k in (0, 1)]
    model = smc.SwitchingLinear(modes, lambda step: switch(step.dt), [0.5, 0.5])
    times, y = [0, 0.1, 1.5, 2, 5], np.array([[0.0], [1], [3], [2], [-2]])
    exact = over_all_paths(lambda t, dt: [parts(dt, 0), parts(dt, 1)], lambda t, dt: switch(dt), [0.5, 0.5], y, times)
    runs = [smc.RaoBlackwellFilter(model, 4000, proposal=proposal, seed=k).run(y, times=times) for k in range(12)]
    assert_within_error(runs, exact)


@PROPOSALS
def test_an_unreachable_mode_gets_zero_and_cannot_fail_a_row(proposal):
    broken = level(Q=0, H=0, R=0)
    model = smc.SwitchingLinear([level(), broken, level(Q=4)], [[0.9, 0, 0.1], [0, 1, 0], [0, 0, 1]], [1, 0, 0])
    result = smc.RaoBlackwellFilter(model, 200, proposal=proposal, seed=0).run([0, 1, 5, 2])
    assert result.mode_probabilities[0].tolist() == [1, 0, 0]
    assert (result.mode_probabilities[:, 1] == 0).all()
    assert np.isfinite(result.cov).all()


@PROPOSALS
@pytest.mark.parametrize("compile", [True, False])
def test_a_singular_innovation_names_the_mode(proposal, compile):
    model = smc.SwitchingLinear({"fine": level(), "dead": level(H=0, R=0)}, [[0.5, 0.5], [0.5, 0.5]], [1, 0])
    rb = smc.RaoBlackwellFilter(model, 50, proposal=proposal, seed=0, compile=compile)
    with pytest.raises(smc.ParameterError, match=r"At step 1.*singular.*R of mode 'dead'"):
        rb.run([1, 2])
    assert rb.n_steps == 1
    assert np.isfinite(rb.step(None).mean).all()


@PROPOSALS
def test_wild_observations(proposal):
    model = smc.SwitchingLinear([level(), level(R=2)], [[0.5, 0.5], [0.5, 0.5]])
    rb = smc.RaoBlackwellFilter(model, 50, proposal=proposal, seed=0)
    with pytest.raises(smc.ImpossibleObservationError):
        rb.step(1e200)
    assert rb.step(1e6).mode_probabilities.tolist() == [0, 1]
    assert rb.log_likelihood == pytest.approx(scipy.stats.norm.logpdf(1e6, 0, np.sqrt(3)))


def test_a_switch_that_goes_wrong_at_some_step():
    model = smc.SwitchingLinear({"a": level(), "b": level(Q=2)}, lambda s: [[0.5, 0.5], [s.dt / 2, 0.5]], [0.5, 0.5])
    with pytest.raises(smc.ParameterError, match=r"At step 2.*row 1 of switch \(from mode 'b'\) must sum to 1.*1\.5"):
        smc.RaoBlackwellFilter(model, 200).run([0, 0, 0], times=[0, 1, 3])


def test_headings_in_a_mixture():
    modes = [level(initial_mean=np.radians(at), initial_cov=0) for at in (179, -179)]
    model = smc.SwitchingLinear(modes, [[0.5, 0.5], [0.5, 0.5]], states=["heading"], angles=["heading"])
    estimate = smc.RaoBlackwellFilter(model, 2, proposal="enumerate").step(np.pi)
    np.testing.assert_allclose(np.degrees([abs(estimate.mean[0]), estimate.std[0]]), [180, 1])
    np.testing.assert_allclose(estimate.mode_probabilities, 0.5)


def test_quantiles_are_the_mixtures():
    modes = [level(initial_mean=-3), level(initial_mean=4, initial_cov=4)]
    rb = smc.RaoBlackwellFilter(smc.SwitchingLinear(modes, np.eye(2), [0.3, 0.7]), 5, proposal="enumerate")
    x = rb.run([None], quantiles=[0.01, 0.3, 0.9]).quantiles[0, :, 0]
    np.testing.assert_allclose(scipy.stats.norm.cdf(x[:, None], [-3, 4], [1, 2]) @ [0.3, 0.7], [0.01, 0.3, 0.9])


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.tuples(st.floats(-100, 100), st.sampled_from([0, 1e-3, 1, 30])), min_size=1, max_size=5),
       st.floats(0.001, 0.999))  # fmt: skip
def test_a_mixtures_quantile_has_its_level_between_the_masses_either_side(parts, share):
    means, sds = np.array(parts, float).T
    (x,) = mixture_quantiles(means, sds, np.full(len(parts), 1 / len(parts)), np.array([share]))
    below, above = (scipy.stats.norm.cdf(x + side, means, sds + 1e-30).mean() for side in (-1e-8, 1e-8))
    assert below - 1e-9 <= share <= above + 1e-9


def test_the_history_of_enumerate_links_children_to_parents():
    modes = [level(Q=0, initial_cov=0, transition_offset=k, R=50) for k in (1, 10)]
    rb = smc.RaoBlackwellFilter(smc.SwitchingLinear(modes, np.full((2, 2), 0.5)), 5, proposal="enumerate", seed=0)
    history = rb.run(np.arange(8) * 5, history=True).history
    for t in range(1, 8):
        gained = history.particles[t, :, 0] - history.particles[t - 1, history.ancestors[t], 0]
        live = history.weights[t] > 0
        assert (gained[live] == 1 + 9 * history.modes[t, live]).all()


def test_new_values_do_not_compile_again():
    model, y, _ = problem()
    smc.RaoBlackwellFilter(model).run(y)
    before = jit.counts.total()
    smc.RaoBlackwellFilter(problem(1)[0]).run(y)
    assert jit.counts.total() == before


def test_a_kernel_that_is_used_again_has_the_new_values():
    """Each model differs from the one before in one entry, which becomes 0, 1, its neighbour's, or another number."""
    rng, y = np.random.default_rng(0), np.array([[0.5], [2], [-1]])
    modes = [random_parts(rng, 1, 1) for _ in range(2)]
    for name in modes[0]:
        for value in (0.0, 1.0, modes[0][name].item(), 0.37):
            modes[1][name] = np.full_like(modes[1][name], value)
            switch = [[0.37, 0.63], [value % 1, 1 - value % 1]]
            result = smc.RaoBlackwellFilter(switching(modes, switch, [0.4, 0.6]), 8, proposal="enumerate").run(y)
            assert_exact(result, over_all_paths(modes, switch, [0.4, 0.6], y))


def test_bad_options():
    with pytest.raises(smc.ArgumentError, match="Did you mean 'optimal'"):
        smc.RaoBlackwellFilter(problem()[0], proposal="optimum")
    with pytest.raises(smc.UnsupportedError, match=r"use smc\.ParticleFilter"):
        smc.RaoBlackwellFilter(smc.models.Growth())
    with pytest.raises(smc.MemoryLimitError):
        smc.RaoBlackwellFilter(problem(size=40)[0], 10**8, proposal="enumerate").step([0, 0])


@PROPOSALS
def test_a_checkpoint_resumes_exactly(proposal, tmp_path):
    model, y, _ = problem()
    a, b = (smc.RaoBlackwellFilter(model, 50, proposal=proposal, seed=seed) for seed in (1, 2))
    a.run(y[:3])
    a.save(tmp_path / "filter.npz")
    b.restore(tmp_path / "filter.npz")
    assert_exact(b.run(y[3:]), a.run(y[3:]), 0)
