"""Joins a motion and its sensors into a model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Source
from smc.distributions import Distribution, Mixture, Normal
from smc.distributions.base import Direct
from smc.distributions.internals import DistributionInternals, Flags, Moments
from smc.errors import DataError, ParameterError, spell, suggestion
from smc.model import Model, Step
from smc.model.internals import ParticleInternals
from smc.model.linear import LinearGaussian
from smc.tracking.motion import Motion, Part
from smc.tracking.scans import Returns, Scan
from smc.tracking.sensors import Position, Sensor

Sensors = Sensor | Mapping[Any, Sensor]  # one, or several by name

_SEARCHING = 0.15  # the share of particles that the guided proposal puts on each row's reports


class Reacquire(Part):
    """Lets a filter find a lost target: `rate` times a second, on average, it turns up anew at `Normal(mean, sd)`.

    `mean` and `sd` have an entry for each state. Give the filter `proposal="guided"`, which looks for the target
    where the reports point; a rate as small as 1e-4 a scan is then enough.
    """

    rate: float
    mean: ArrayLike
    sd: ArrayLike

    def __post_init__(self) -> None:
        self._require_sizes("rate", "sd", positive=True)


def compose(motion: Motion, sensors: Sensors, *, initial_mean: ArrayLike, initial_sd: ArrayLike,
            reacquire: Reacquire | None = None) -> Model:  # fmt: skip
    """The model of a target that moves by `motion` and is seen by one sensor, or by several in a dict by name.

    `initial_mean` and `initial_sd` are one number, or one for each of `motion.states`. With a linear motion and
    normal `Position` sensors the model is a `LinearGaussian`, fit for `KalmanFilter` and `SwitchingLinear` too.
    """
    general = Target(motion, sensors, initial_mean, initial_sd, reacquire)
    plain = all(type(sensor) is Position and sensor.df is None for sensor in general._all_sensors)
    if motion.is_linear and plain and reacquire is None:
        return LinearTarget(motion=motion, sensors=sensors, start_mean=initial_mean, start_sd=initial_sd)
    return general


def _per_state(value: ArrayLike, states: Sequence[str], name: str) -> np.ndarray:
    try:
        vector = np.broadcast_to(np.array(value, float), len(states))
    except (TypeError, ValueError):
        vector = np.array(math.nan)
    if not np.isfinite(vector).all() or (name.endswith("sd") and (vector < 0).any()):
        kind = "size" if name.endswith("sd") else "number"
        raise ParameterError(
            f"{name} must be one finite {kind}, or one for each of {', '.join(states)}; got {value!r}."
        )
    return vector


def _sensor_of(sensors: Sensors, step: Step) -> Sensor:
    if not isinstance(sensors, Mapping):
        return sensors
    if step.sensor is None and len(sensors) == 1:
        return next(iter(sensors.values()))
    if step.sensor is None:
        names = ", ".join(map(repr, sensors))
        raise DataError(f"the row names no sensor; give {spell(sensors=...)}, with one of {names} for each")
    if step.sensor not in sensors:
        raise DataError(f"there is no sensor {step.sensor!r}. {suggestion(step.sensor, map(str, sensors))}")
    return sensors[step.sensor]


class Target(Model):
    """What `compose` gives for any parts."""

    motion: Motion
    sensors: Sensors
    initial_mean: ArrayLike
    initial_sd: ArrayLike
    reacquire: Reacquire | None = None

    @property
    def internals(self) -> ParticleInternals[Target]:
        return _TargetInternals(self)

    def __post_init__(self) -> None:
        if not isinstance(self.motion, Motion):
            raise ParameterError(f"motion must be one such as ConstantVelocity(0.5); got {self.motion!r:.80}.")
        if not self._all_sensors or not all(isinstance(sensor, Sensor) for sensor in self._all_sensors):
            raise ParameterError(
                f"sensors must be one such as Position(5), or a dict of them; got {self.sensors!r:.80}."
            )
        if not isinstance(self.reacquire, Reacquire | None):
            raise ParameterError(f"reacquire must be a Reacquire(rate, mean, sd); got {self.reacquire!r:.80}.")
        self.states = states = self.motion.states
        self.angles = self.motion.angles
        self._first = [_per_state(getattr(self, name), states, name) for name in ("initial_mean", "initial_sd")]
        if self.reacquire is not None:
            self._anew = [_per_state(getattr(self.reacquire, n), states, f"Reacquire's {n}") for n in ("mean", "sd")]

    @property
    def _all_sensors(self) -> list[Sensor]:
        return list(self.sensors.values()) if isinstance(self.sensors, Mapping) else [self.sensors]

    def initial(self, step: Step) -> Distribution:
        return Normal(*self._first)

    def transition(self, x: Any, step: Step) -> Distribution:
        move = self.motion.transition(x, step)
        if self.reacquire is None:
            return move
        lost = -np.expm1(-self.reacquire.rate * step.dt)
        return Mixture([1.0 - lost, lost], [move, Normal(*self._anew)])

    def observation(self, x: Any, step: Step) -> Distribution:
        state = dict(zip(self.motion.states, np.ravel(x).tolist(), strict=True))
        return _sensor_of(self.sensors, step).observation(state, step)

    def initial_proposal(self, y: Any, step: Step) -> Distribution:
        """Half of the particles start where the first reports point."""
        return self._searching(self.initial(step), self._first, 0.5, step)

    def proposal(self, x: Any, y: Any, step: Step) -> Distribution:
        """The transition; with `reacquire`, some particles start anew where the reports point."""
        move = self.transition(x, step)
        return move if self.reacquire is None else self._searching(move, self._anew, _SEARCHING, step)

    def _searching(self, usual: Distribution, prior: list[np.ndarray], share: float, step: Step) -> Distribution:
        sensor, y = _sensor_of(self.sensors, step), step.internals.y
        width = len(sensor._box) if isinstance(sensor, Scan) else y.size
        if not y.size or not prior[1].all() or sensor._locate([0.0] * width, step) is None:
            return usual
        return Mixture([1.0 - share, share], [usual, _AtReports(Returns(y, width), sensor, prior, step)])


class _TargetInternals(ParticleInternals[Target]):
    proposal_reads_row = True


class _AtReports(Direct):
    """x and y near one of the row's reports, and the rest from a normal `prior`, which stands in for padding."""

    def __init__(self, returns: Returns, sensor: Sensor, prior: list[np.ndarray], step: Step) -> None:
        mean, sd = prior
        self._returns = returns
        self._sensor = sensor
        self._step = step
        self.size = len(mean)
        self._prior = Normal(mean, sd).internals
        self._plane = Normal(mean[:2], sd[:2]).internals
        self._rest = Normal(mean[2:], sd[2:]).internals if self.size > 2 else None

    def _near(self, report: list[Value]) -> DistributionInternals:
        x, y, spread = self._sensor._locate(report, self._step)  # type: ignore[misc]
        return Normal([x, y], spread).internals

    def draw(self, source: Source) -> list[Value]:
        report, real = self._returns.report(np.floor(source.uniform() * self._returns.count))
        pairs = zip(self._near(report).draw(source), self._plane.draw(source), strict=True)
        return [ops.where(real, near, far) for near, far in pairs] + (self._rest.draw(source) if self._rest else [])

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        near, found = self._returns.log_sum(lambda report: self._near(report).log_density(values[:2]))
        far = self._plane.log_density(values[:2]) + np.log(self._returns.count - found)
        rest = self._rest.log_density(values[2:], None, angles and angles[2:]) if self._rest else 0.0
        return ops.log_sum_exp([near, far]) - np.log(self._returns.count) + rest

    def moments(self) -> Moments:
        return self._prior.moments()


class LinearTarget(LinearGaussian):
    """What `compose` gives for a linear motion and normal `Position` sensors."""

    motion: Motion
    sensors: Sensors
    start_mean: ArrayLike
    start_sd: ArrayLike

    def __post_init__(self) -> None:
        self.states = self.motion.states
        vars(self)["angles"] = self.motion.angles

    @property
    def initial_mean(self) -> np.ndarray:
        return _per_state(self.start_mean, self.motion.states, "start_mean")

    @property
    def initial_cov(self) -> np.ndarray:
        return np.diag(_per_state(self.start_sd, self.motion.states, "start_sd") ** 2)

    def F(self, step: Step) -> Any:
        return self.motion.matrices(step.dt)[0]

    def Q(self, step: Step) -> Any:
        return self.motion.matrices(step.dt)[1]

    @property
    def H(self) -> np.ndarray:
        states = self.motion.states
        return np.eye(len(states))[[states.index(axis) for axis in "xyz" if axis in states]]

    def R(self, step: Step) -> np.ndarray:
        sds, _ = cast("Position", _sensor_of(self.sensors, step))._noises(len(self.H))
        return np.diag(np.square(sds))
