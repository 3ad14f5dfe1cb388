"""An observation that no particle can give is put down to an sd of 0 where that is the cause, and only there."""

import pytest

import smc
from smc.distributions import Bernoulli, Dirac, Normal, Uniform

LAWS = {
    "tag": lambda x: Normal(x, 1),
    "capture": lambda x: Normal(x, 0),
    "point": Dirac,
    "gate": lambda x: Uniform(x - 1, x + 1),
}


class Animal(smc.Model):
    def initial(self, step):
        return Dirac(0.0)

    def transition(self, x, step):
        return Normal(x, 1)

    def observation(self, x, step):
        return LAWS[step.sensor](x)


@pytest.mark.parametrize("options", [{}, {"compile": False}, {"proposal": "extended", "auxiliary": True}])
@pytest.mark.parametrize("last", ["capture", "point", "gate"])
def test_an_sd_of_0_is_named(last, options):
    pf = smc.ParticleFilter(Animal(), 15, seed=0, **options)
    with pytest.raises(smc.ImpossibleObservationError) as in_run:
        pf.run([0, 1, 30], sensors=["capture", "tag", last])
    with pytest.raises(smc.ImpossibleObservationError) as in_step:
        pf.step(30, sensor=last)
    for error in (in_run.value, in_step.value):
        assert error.step == 2 and ("sd of 0" in str(error)) == (last != "gate")


def test_a_discrete_state_can_be_seen_exactly():
    class Coin(Animal):
        def transition(self, x, step):
            return Bernoulli(0.5)

    assert smc.ParticleFilter(Coin(), 100, seed=0).run([0, 1], sensors=["capture"] * 2).mean[-1, 0] == pytest.approx(1)
