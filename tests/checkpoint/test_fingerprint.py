"""Which models a checkpoint fits: values count, and code does not."""

import dataclasses
import enum
import functools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

import smc
from smc.distributions import Normal

LEVEL = {"F": 1, "Q": 1, "H": 1, "R": 1, "initial_mean": 0, "initial_cov": 1}
SWITCH = [[0.9, 0.1], [0.2, 0.8]]


class Holder(smc.Model):
    held: object = None

    def initial(self, step):
        return Normal(0, 1)

    def transition(self, x, step):
        return Normal(x, 1)

    def observation(self, x, step):
        return Normal(x, 1)


@dataclasses.dataclass
class Settings:
    gain: float


class Simulator:
    def __init__(self, gain):
        self.gain, self.itself, self._cache = gain, self, object()


def scaled(gain):
    calls = [object()]
    return lambda x: calls and gain * x


def level(q):
    return smc.LinearGaussian(**LEVEL | {"Q": q})


def kalman(q):
    kf = KalmanFilter(1, 1)
    kf.H, kf.Q = np.ones((1, 1)), q * np.ones((1, 1))
    return kf


def unscented(q):
    ukf = UnscentedKalmanFilter(1, 1, 1.0, lambda x: x, lambda x, dt: x, MerweScaledSigmaPoints(1, 1, 2, 1))
    ukf.Q = q * np.ones((1, 1))
    return ukf


def carry(path, saved, restored):
    smc.ParticleFilter(saved, 10).save(path)
    smc.ParticleFilter(restored, 10).restore(path)


@pytest.mark.parametrize(("build", "named"), [
    (lambda k: Holder(k / 2), r"Holder's held was 0\.5, and here is 1\.0"),
    (lambda k: Holder(1 + 2e-16 * (k - 1)), "held was 1.0, and here is 1.0000000000000002"),
    (lambda k: Holder(f"mode {k}"), "held was 'mode 1'"),
    (lambda k: Holder(np.array([[np.nan, k]])), r"held had 1\.0 at \[0, 1\], and here has 2\.0"),
    (lambda k: Holder(np.ones(k)), r"shape \(1,\), and here is an array of shape \(2,\)"),
    (lambda k: Holder(np.r_[np.zeros(5000), k, np.zeros(5000)]), "held had other values"),
    (lambda k: Holder([[1], [2, k]]), r"held\[1\] had"),
    (lambda k: Holder({"a": 0, (k, "b"): 0}), r"held\[\(2, 'b'\)\] was absent"),
    (lambda k: Holder({"a", "b", k}), "held was a set"),
    (lambda k: Holder(Holder(Holder(k))), r"held\.held\.held was 1"),
    (lambda k: Holder(Settings(k)), r"held\.gain was 1"),
    (lambda k: Holder(Simulator(k)), r"held\.gain was 1"),
    (lambda k: Holder(Normal(0, k)), r"held\.sd"),
    (lambda k: Holder(pd.DataFrame({"name": ["a"], "x": [k]})), "held"),
    (lambda k: Holder(scaled(k)), r"held\.gain was 1"),
    (lambda k: Holder(lambda x, gain=k: x), r"held\.gain was 1"),
    (lambda k: Holder(functools.partial(np.multiply, k)), r"held\.argument0"),
    (lambda k: Holder(np.sin if k == 1 else 0.5), "was a function, and here is 0.5"),
    (lambda k: smc.SwitchingLinear({"calm": level(1), "wild": level(k)}, SWITCH), r"modes\['wild'\]\.Q was 1"),
    (lambda k: smc.SwitchingLinear([kalman(1), kalman(k)], SWITCH), r"modes\[1\]\.Q had 1\.0"),
    (lambda k: smc.SwitchingLinear([kalman(1), unscented(k)], SWITCH), r"modes\[1\]\.Q had 1\.0"),
])  # fmt: skip
def test_equal_values_fit_and_a_difference_is_named(tmp_path, build, named):
    carry(tmp_path / "c", build(1), build(1))
    with pytest.raises(smc.CheckpointError, match=named):
        carry(tmp_path / "c", build(1), build(2))


@pytest.mark.parametrize(("saved", "restored"), [
    (1, 1.0),
    (np.float32(0.5), 0.5),
    ([[1, 0], [0, 1]], np.eye(2)),
    (np.zeros(1000), -np.zeros(1000)),
    (np.array([0.1 + 0.2]), np.array([0.3])),
    ({"a": 1, "b": 2}, {"b": 2, "a": 1}),
    (lambda x: x + x, scaled(2)),
    (object(), object()),
])  # fmt: skip
def test_spelling_and_code_play_no_part(tmp_path, saved, restored):
    carry(tmp_path / "c", Holder(saved), Holder(restored))


def test_the_class_counts_by_its_name(tmp_path):
    carry(tmp_path / "c", Holder(), type("Holder", (Holder,), {})())
    with pytest.raises(smc.CheckpointError, match="the model Holder, and this model is Other"):
        carry(tmp_path / "c", Holder(), type("Other", (Holder,), {})())


def test_a_field_gained_since_fits_at_its_default(tmp_path):
    later = type("Holder", (Holder,), {"__annotations__": {"drift": float}, "drift": 0.0})
    carry(tmp_path / "c", Holder(), later())
    with pytest.raises(smc.CheckpointError, match="drift was absent"):
        carry(tmp_path / "c", Holder(), later(drift=1.0))


def test_a_filterpy_filter_may_move_on_once_the_model_is_built(tmp_path):
    modes = [kalman(1), unscented(2)]
    model = smc.SwitchingLinear(modes, SWITCH)
    for mode in modes:
        mode.predict()
    carry(tmp_path / "c", model, smc.SwitchingLinear([kalman(1), unscented(2)], SWITCH))


SCRIPT = """
import enum, sys, smc
class Sensor(enum.Enum):
    GPS = 1
model = smc.LinearGaussian(F=1, Q=lambda step: step.dt, H=1, R=1, initial_mean=0, initial_cov=1)
pf = smc.ParticleFilter(model, 50, seed=1)
pf.step(0.3, sensor=Sensor.GPS)
pf.save(sys.argv[1])
assert "pandas" not in sys.modules
print(repr(pf.run([0.1, 0.2], times=[2, 5]).log_likelihood))
"""


def test_it_fits_in_another_process(tmp_path):
    printed = subprocess.run([sys.executable, "-c", SCRIPT, tmp_path / "c"], capture_output=True, check=True).stdout
    _sensor = enum.Enum("Sensor", ["GPS"])
    pf = smc.ParticleFilter(smc.LinearGaussian(**LEVEL | {"Q": lambda row: row.dt}), 50)
    pf.restore(tmp_path / "c")
    assert pf.run([0.1, 0.2], times=[2, 5]).log_likelihood == float(printed)
