"""The hooks that algorithms use stay out of the way of what users name."""

import copy
import pickle

import numpy as np
import pytest

import smc
from smc.compiler.frontend.adapting import adapt
from smc.distributions import Dirac, Independent, Mixture, MultivariateNormal, Normal, Poisson, StudentT
from smc.distributions.internals import DistributionInternals
from smc.errors import FieldError, ModelError
from smc.model.internals import ParticleInternals

Y = [0.3, None, -0.2]


class Walk(smc.Model):
    sd: float = 1.0

    def initial(self, step):
        return Normal(0, 1)

    def transition(self, x, step):
        return Normal(x, self.sd)

    def observation(self, x, step):
        return Normal(x, 1)


def plain_names(kind):
    return {name for name in (*dir(kind), "model", "size", "lane") if not name.startswith("_")}


def log_likelihood(model):
    return smc.ParticleFilter(model, 32, seed=0).run(Y).log_likelihood


def test_a_field_may_have_the_name_of_any_hook():
    names = plain_names(ParticleInternals) - set(dir(Walk))
    crowded = type("Crowded", (Walk,), {"__annotations__": dict.fromkeys(names, float), **dict.fromkeys(names, 2.0)})
    assert "log_likelihood" in crowded().parameters
    assert log_likelihood(crowded()) == log_likelihood(Walk())


def test_a_distribution_may_have_an_attribute_with_the_name_of_any_hook():
    crowded = type("Crowded", (Normal,), dict.fromkeys(plain_names(DistributionInternals) - {"size"}))

    class Seen(Walk):
        def observation(self, x, step):
            return crowded(x, 1)

    assert log_likelihood(Seen()) == log_likelihood(Walk())


@pytest.mark.parametrize("body", [{"internals": 1.0}, {"__annotations__": {"internals": float}}])
def test_the_one_reserved_name_is_refused(body):
    with pytest.raises(FieldError, match="internals"):
        type("Own", (Walk,), body)


@pytest.mark.parametrize("twin_of", [copy.copy, copy.deepcopy, adapt, lambda m: pickle.loads(pickle.dumps(m))])
def test_the_internals_of_a_copy_are_its_own(twin_of):
    model = Walk(sd=2)
    assert model.internals.model is model
    twin = twin_of(model)
    assert twin.internals.model is twin


def test_a_misspelt_method_is_named():
    class Slip(smc.Model):
        initial, transition, observaton = Walk.initial, Walk.transition, Walk.observation

    with pytest.raises(ModelError, match=r"observation.*'observaton'"):
        smc.ParticleFilter(Slip())


SPIKE = Mixture([0.5, 0.5], [Dirac(0), Normal(0, 1)])


@pytest.mark.parametrize(
    ("distribution", "at", "is_normal", "is_certain", "has_atoms", "flat"),
    [
        (Normal([0, 0], [1, 0]), [3, 0], True, False, True, 1),
        (MultivariateNormal([0, 0, 0], np.ones((3, 3))), [1, 1, 1], True, False, True, 2),
        (Independent(Dirac(1), Dirac(2)), [1, 2], True, True, True, 2),
        (Independent(Poisson(1), StudentT(3, 0, 1)), [1, 2], False, False, False, 0),
        (SPIKE, [0], False, False, True, 1),
        (SPIKE, [1], False, False, True, 0),
        (Mixture([0.5, 0.5], [Poisson(1), Normal(0, 1)]), [2], False, False, True, 1),
    ],
)
def test_a_distribution_says_what_it_is(distribution, at, is_normal, is_certain, has_atoms, flat):
    own = distribution.internals
    assert (own.is_normal, own.is_certain, own.has_atoms) == (is_normal, is_certain, has_atoms)
    assert own.flat_directions([float(value) for value in at]) == flat
