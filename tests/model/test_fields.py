import dataclasses
import functools
import pickle

import numpy as np
import pytest

import smc
from tests.exact import Pair, Walk, assert_close_on_average


class Child(Walk):
    q = 0.1
    count: int = 3
    table: np.ndarray = np.arange(3.0)
    plain = 2.0

    def __post_init__(self):
        self.twice = 2 * self.rho

    @functools.cached_property
    def thrice(self):
        return 3 * self.rho


def test_fields_are_inherited_replaced_and_fixed():
    model = Child(rho=1, count=4.0)
    assert model.thrice == 3
    changed = model.replace(rho=0.5)
    assert (model.rho, model.twice, model.q, changed.twice, changed.thrice, changed.count) == (1, 2, 0.1, 1, 1.5, 4)
    assert (type(model.rho), type(model.count)) == (float, int)
    assert repr(Walk(r=2)) == "Walk(rho=0.9, q=0.5, r=2.0)"
    with pytest.raises(smc.FieldError, match=r"replace\(rho="):
        model.rho = 0.3
    with pytest.raises(ValueError, match="read-only"):
        model.table[0] = 1


@pytest.mark.parametrize(("fields", "message"), [
    ({"rhoo": 1}, "Did you mean 'rho'"), ({"plain": 1}, "Annotate it"), ({"rho": "0.9"}, "type float"),
    ({"rho": None}, "type float"), ({"rho": [1, 2]}, "type float"), ({"count": 2.5}, "type int"),
    ({"q": np.nan}, "NaN"),
])  # fmt: skip
def test_mistyped_fields(fields, message):
    for build in (Child, Child().replace):
        with pytest.raises(smc.ModelError, match=message):
            build(**fields)


def test_a_required_field_and_a_misspelt_method():
    class Needy(smc.Model):
        size: float

        def initial(self, step): ...

        def transtion(self, x, step): ...

    with pytest.raises(TypeError, match="needs a value for size"):
        Needy()
    with pytest.raises(smc.ModelError, match=r"needs a method transition\. Is 'transtion'"):
        smc.ParticleFilter(Needy(1))


def test_an_init_of_ones_own_and_a_dataclass():
    class Own(Walk):
        def __init__(self, variance, **fields):
            super().__init__(q=np.sqrt(variance), **fields)
            self.method = self.transition

    @dataclasses.dataclass(frozen=True)
    class Decorated(Walk):
        extra: float = 1.0

    model = pickle.loads(pickle.dumps(Own(4, r=3).replace(variance=9, rho=0.1)))
    assert (model.q, model.r, model.rho, model.method.__self__) == (3, 3, 0.1, model)
    assert Decorated(2).replace(rho=0.2).replace(extra=3).parameters == {"extra": 3, "rho": 0.2, "q": 0.5, "r": 0.8}


def test_simulate_follows_the_model():
    times = np.cumsum(np.arange(4000) % 2 * 2.0)
    path = Walk().simulate(4000, times=times, u=np.ones(4000), seed=0)
    x = path.states[:, 0]
    assert np.array_equal(x[2::2], x[1:-1:2])
    assert_close_on_average((x[1::2] - 0.81 * x[::2] - 1) ** 2, 0.5)
    assert_close_on_average((path.observations - path.states) ** 2, 0.64)
    assert np.array_equal(Pair().simulate(3, seed=1).states, Pair().simulate(3, seed=1).states)
    with pytest.raises(smc.ArgumentError, match="n_steps is 3 but times has 2"):
        Walk().simulate(3, times=[0, 1])
