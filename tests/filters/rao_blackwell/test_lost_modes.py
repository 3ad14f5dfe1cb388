import warnings

import numpy as np
import pytest

import smc

PROPOSALS = pytest.mark.parametrize("proposal", ["prior", "optimal", "enumerate"])
FOR_GOOD = [[0.99, 0.01], [0, 1]]

pytestmark = pytest.mark.filterwarnings("error::smc.SMCWarning")


def faulty(shift=10, switch=FOR_GOOD):
    modes = {
        name: smc.LinearGaussian(F=0, Q=0, H=0, R=1, observation_offset=offset, initial_mean=0, initial_cov=0)
        for name, offset in (("healthy", 0), ("broken", shift))
    }
    return smc.SwitchingLinear(modes, switch, [1, 0])


@pytest.mark.parametrize("proposal", ["prior", "optimal"])
@pytest.mark.parametrize("compile", [True, False])
def test_one_glitch_that_looks_like_a_lasting_fault(proposal, compile):
    rb = smc.RaoBlackwellFilter(faulty(), 1000, proposal=proposal, seed=0, compile=compile)
    with pytest.warns(smc.DegeneracyWarning, match="step 3.*mode 'healthy'"):
        result = rb.run([0, 0, 10, 0, 0, 0])
    assert "left for good" in result.summary()


def test_enumeration_recovers_while_it_holds_the_mode_and_warns_when_it_does_not():
    result = smc.RaoBlackwellFilter(faulty(), 10, proposal="enumerate").run([0, 0, 10, 0, 0, 0])
    assert result.log_likelihood == pytest.approx(5 * np.log(0.99) - 3 * np.log(2 * np.pi) - 50)
    with pytest.warns(smc.DegeneracyWarning, match="mode 'healthy'"):
        smc.RaoBlackwellFilter(faulty(), 1, proposal="enumerate", seed=0).run([0, 0, 10, 0, 0, 0])


def test_weak_evidence_adds_up_across_steps_and_gaps_under_a_switch_that_follows_the_step():
    model = faulty(2, lambda step: [[0.99**step.dt, 1 - 0.99**step.dt], [0, 1]])
    rb = smc.RaoBlackwellFilter(model, 200, seed=0)
    for y in [0, 15, *[0, None] * 7]:
        rb.step(y)
    with pytest.warns(smc.DegeneracyWarning, match="step 16"):
        rb.step(0)


@PROPOSALS
def test_a_real_fault_raises_no_alarm(proposal):
    y = np.random.default_rng(0).normal(size=3000) + 1.5 * (np.arange(3000) > 30)
    result = smc.RaoBlackwellFilter(faulty(1.5), 300, proposal=proposal, seed=0).run(y)
    assert result.mode_probabilities[-1, 0] < 1e-100


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        smc.models.FaultDiagnosis(),
        smc.models.FaultDiagnosis(repair_probability=0),
        smc.models.ChangePoints(),
        smc.models.ManeuveringTarget(),
    ],
    ids=repr,
)
def test_ready_models_raise_no_alarm(model):
    for seed in range(5):
        with warnings.catch_warnings(action="ignore"):
            result = smc.RaoBlackwellFilter(model, 300, seed=seed).run(model.simulate(300, seed=seed))
        assert "left for good" not in result.summary()
