"""A new filter takes over an earlier one's plans only where a new trace would give the same."""

import math
import types

import numpy as np
import pytest

import smc
from smc.distributions import Normal
from smc.engine import remembering

SD, OFFSETS, SETTINGS, SPACE = 1.0, np.zeros(2), {"sd": [1.0]}, types.SimpleNamespace(sd=1.0)


class Settings:
    sd = 1.0


def scaled(sd=1.0):
    return SD * sd


class Seen(smc.Model):
    """The state is 0, so that the likelihood is exact."""

    gain: float = 1.0

    def initial(self, step):
        return Normal(0, 0)

    def transition(self, x, step):
        return Normal(x, 0)

    def observation(self, x, step):
        return Normal(x + OFFSETS.sum(), self.gain * scaled() * SETTINGS["sd"][0] * math.sqrt(1))


class ByClass(Seen):
    def observation(self, x, step):
        return Normal(x, Settings.sd)


class ByObject(Seen):
    def observation(self, x, step):
        return Normal(x, SPACE.sd)


class ByAttribute(Seen):
    sd = 1.0

    def observation(self, x, step):
        return Normal(x, self.sd)


def likelihood(model, **options):
    return smc.ParticleFilter(model, 20, seed=0, **options).run([0.5, 0.5]).log_likelihood


def kernel_of(model, **options):
    pf = smc.ParticleFilter(model, 20, **options)
    pf.step(0.5)
    (program,) = pf.internals.runner.programs.values()
    return program.kernels[-2 if options else 0]


def test_equal_models_share_their_plans():
    assert kernel_of(Seen()) is kernel_of(Seen(gain=1))
    assert kernel_of(Seen()) is not kernel_of(Seen(gain=2))
    assert kernel_of(Seen()) is not kernel_of(Seen(), quasi=True)


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        (Seen, lambda patch: patch.setitem(globals(), "SD", 2.0)),
        (Seen, lambda patch: patch.setitem(globals(), "scaled", lambda: 3.0)),
        (Seen, lambda patch: patch.setattr(scaled, "__defaults__", (4.0,))),
        (Seen, lambda patch: patch.setitem(SETTINGS, "sd", [5.0])),
        (Seen, lambda patch: OFFSETS.fill(1.0)),
        (Seen, lambda patch: patch.setattr(Seen, "observation", lambda self, x, step: Normal(x, 6))),
        (ByClass, lambda patch: patch.setattr(Settings, "sd", 7.0)),
        (ByObject, lambda patch: patch.setattr(SPACE, "sd", 8.0)),
        (ByAttribute, lambda patch: patch.setattr(ByAttribute, "sd", 9.0)),
    ],
)
def test_a_new_filter_sees_whatever_has_changed(kind, change, monkeypatch):
    monkeypatch.setitem(globals(), "OFFSETS", np.zeros(2))
    before = likelihood(kind())
    change(monkeypatch)
    assert likelihood(kind()) == pytest.approx(likelihood(kind(), compile=False)) != before


def test_a_running_filter_still_follows_a_global(monkeypatch):
    likelihood(Seen())
    pf = smc.ParticleFilter(Seen(), 20)
    pf.run([0.0, 0.0])
    monkeypatch.setitem(globals(), "SD", 2.0)
    assert pf.step(0.0).log_likelihood_increment == pytest.approx(-math.log(2 * math.sqrt(math.tau)))


def test_only_so_many_are_kept():
    for gain in range(1, 50):
        likelihood(Seen(gain=gain))
    assert 0 < len(remembering._plans) <= 64
