"""Proposals and moves that are written outside the library."""

import pickle

import numpy as np
import pytest

import smc
from smc.distributions import Normal, StudentT
from smc.filters.moves.metropolis import LocalMove
from smc.filters.proposals.base import BaseProposal, weighted
from tests.filters.quadrature import Boxed, Simulated, assert_exact, level, problem


class Halfway(smc.Proposal):
    def __init__(self, sd):
        self.sd = sd

    def transition(self, model, x, y, step):
        return StudentT(5, 0.5 * (x + y), self.sd)


class FromTheStart(Halfway):
    def initial(self, model, y, step):
        return Normal(y, 1.0)


@pytest.mark.parametrize("name", ["level", "bent"])
@pytest.mark.parametrize("options", [{"proposal": Halfway(0.9)}, {"proposal": FromTheStart(0.9), "auxiliary": True}])
def test_a_users_proposal_is_exact(name, options):
    assert_exact(name, **options)


def test_it_gives_the_numbers_of_the_same_methods_on_the_model():
    class Borrowed(smc.Proposal):
        def initial(self, model, y, step):
            return model.initial_proposal(y, step)

        def transition(self, model, x, y, step):
            return model.proposal(x, y, step)

    model, data, _ = problem("bent")
    expected = smc.ParticleFilter(model, 20, proposal="guided", seed=0).run(data).mean
    for compile in (True, False):
        found = smc.ParticleFilter(model, 20, proposal=Borrowed(), seed=0, compile=compile).run(data)
        np.testing.assert_allclose(found.mean, expected, atol=1e-9)


def test_it_survives_pickles_clones_and_checkpoints(tmp_path):
    pf = smc.ParticleFilter(level(), 100, proposal=Halfway(0.9), seed=0)
    pf.step(1.0)
    pf.save(tmp_path / "state.npz")
    restored, copied = pf.clone(), pickle.loads(pickle.dumps(pf))
    restored.restore(tmp_path / "state.npz")
    assert copied.proposal.sd == 0.9
    assert pf.step(2.0).mean == copied.step(2.0).mean == restored.step(2.0).mean


class Forgetful(smc.Proposal):
    def transition(self, model, x, y, step):
        Normal(y, 1)


class TooLong(smc.Proposal):
    def transition(self, model, x, y, step):
        return Normal([y, y], 1)


@pytest.mark.parametrize(
    ("model", "proposal", "reason"),
    [
        (level(), Forgetful(), r"Forgetful\.transition.*return a distribution"),
        (level(), TooLong(), r"TooLong\.transition.*size 2"),
        (level(), Halfway(-1.0), r"Halfway\.transition.*positive"),
        (level(), Halfway, r"Halfway\(\)"),
        (level(), lambda x, y, step: Normal(y, 1), r"smc\.Proposal"),
        (Simulated(), Halfway(1.0), "no density"),
        (Boxed(), Halfway(1.0), "black boxes"),
    ],
)
def test_a_mistake_is_named(model, proposal, reason):
    with pytest.raises(smc.SMCError, match=reason):
        smc.ParticleFilter(model, 20, proposal=proposal).run([0.0, 1.0])


class AtTheReading(BaseProposal):
    def sampler(self, model, situation, state_size):
        def sample(model, x, step):
            noise = step.internals.lane.normal()
            new = [step.internals.y.values[0] + noise]
            log_q = -0.5 * noise**2 - 0.5 * np.log(2 * np.pi)
            return weighted(model, new, model.internals.prior(x, step).log_density(new) - log_q, step)

        return sample


class Reflection(LocalMove):
    name = "Reflection"

    def proposed(self, space, model, x, prior, step):
        return [-value for value in x], 0.0


def test_new_kinds_of_proposal_and_move_take_one_method():
    assert_exact("level", proposal=AtTheReading())
    assert assert_exact("level", move=Reflection()).acceptance_rate.mean() > 0.05
