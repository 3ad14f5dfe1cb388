"""How targets move, in continuous time: each part gives the right distribution for any `dt`.

Positions come first in the state. The models are in Li and Jilkov, Survey of maneuvering target tracking (2003).
"""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import arrays
from smc.compiler.ops import Value
from smc.distributions import Distribution, MultivariateNormal
from smc.errors import DataError, ParameterError, spell
from smc.model import Step
from smc.model.fields import Parameters
from smc.model.linear.affine import weighted_sum

Matrix = list[list[Value]]
_AXES = ("x", "y", "z")


class Part(Parameters):
    """A piece of a model. Its annotated attributes are fields, as a model's are."""

    def _require_sizes(self, *names: str, positive: bool = False) -> None:
        for name in names:
            value = getattr(self, name)
            try:
                sizes = np.array(value, float)
            except (TypeError, ValueError):
                sizes = np.array(math.nan)
            if not sizes.size or not np.all(np.isfinite(sizes) & ((sizes > 0) if positive else (sizes >= 0))):
                rule = "positive" if positive else "not negative"
                raise ParameterError(f"{type(self).__name__}'s {name} must be finite and {rule}; got {value!r}.")


class Motion(Part):
    """A subclass names its `states`, positions first, and writes `transition` or, if it is linear, `matrices`."""

    angles: tuple[str, ...] = ()

    @property
    def states(self) -> tuple[str, ...]:
        raise NotImplementedError(f"{type(self).__name__} needs states, the names of its components.")

    @property
    def is_linear(self) -> bool:
        """Whether `matrices` describes the move."""
        return type(self).matrices is not Motion.matrices

    def matrices(self, dt: Value) -> tuple[np.ndarray, np.ndarray]:
        """`F` and `Q`, each `(d, d)`, of a move that takes `dt`."""
        raise NotImplementedError(f"{type(self).__name__} is not linear, so it has no matrices.")

    def transition(self, x: Value, step: Step) -> Distribution:
        """The distribution of the next state."""
        F, Q = self.matrices(step.dt)
        return MultivariateNormal([weighted_sum(row, list(x)) for row in np.asarray(F).tolist()], Q)


def integrator(order: int, dt: Value, intensity: Value) -> tuple[Matrix, Matrix]:
    """`F` and `Q` of a position and its first `order` derivatives, when white noise drives the last of them."""
    span, factorial = range(order + 1), math.factorial
    powers = [1.0, *(dt**k for k in range(1, 2 * order + 2))]
    F = [[powers[j - i] / factorial(j - i) if j >= i else 0.0 for j in span] for i in span]
    Q = [[intensity * powers[i + j + 1] / (factorial(i) * factorial(j) * (i + j + 1)) for j in reversed(span)]
         for i in reversed(span)]  # fmt: skip
    return F, Q


def on_each_axis(block: Matrix, dimensions: int) -> np.ndarray:
    """The matrix that applies `block` along each axis, in the order x, y, vx, vy and so on."""
    axes = range(dimensions)
    return as_array([[entry if a == b else 0.0 for entry in row for b in axes] for row in block for a in axes])


def as_array(matrix: Matrix) -> np.ndarray:
    return np.asarray(arrays.vector([entry for row in matrix for entry in row])).reshape(len(matrix), -1)


class _Polynomial(Motion):
    noise: float
    dimensions: int = 2
    _prefixes: ClassVar[tuple[str, ...]]

    def __post_init__(self) -> None:
        self._require_sizes("noise")
        if self.dimensions not in (1, 2, 3):
            raise ParameterError(f"{type(self).__name__}'s dimensions must be 1, 2 or 3; got {self.dimensions}.")

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(prefix + axis for prefix in self._prefixes for axis in _AXES[: self.dimensions])

    def matrices(self, dt: Value) -> tuple[np.ndarray, np.ndarray]:
        F, Q = integrator(len(self._prefixes) - 1, dt, self.noise * self.noise)
        return on_each_axis(F, self.dimensions), on_each_axis(Q, self.dimensions)


class ConstantVelocity(_Polynomial):
    """States x, y, vx, vy. Each velocity wanders by `noise * sqrt(dt)`. `dimensions` may also be 1 or 3."""

    _prefixes = ("", "v")


class ConstantAcceleration(_Polynomial):
    """States x, y, vx, vy, ax, ay. Each acceleration wanders by `noise * sqrt(dt)`. `dimensions` may also be 1 or 3."""

    _prefixes = ("", "v", "a")


class CoordinatedTurn(Motion):
    """A turn at constant speed, anticlockwise for a positive rate. Each velocity wanders by `noise * sqrt(dt)`.

    The states are x, y, vx, vy and turn_rate, which wanders by `turn_noise * sqrt(dt)`. Given a fixed `rate` instead,
    the part is linear and has the four states of `ConstantVelocity`.
    """

    noise: float
    turn_noise: float = 0.0
    rate: float | None = None

    def __post_init__(self) -> None:
        self._require_sizes("noise", "turn_noise")
        if self.rate is not None and self.turn_noise:
            raise ParameterError("CoordinatedTurn takes a fixed rate or a turn_noise, not both.")

    @property
    def states(self) -> tuple[str, ...]:
        return ("x", "y", "vx", "vy") if self.is_linear else ("x", "y", "vx", "vy", "turn_rate")

    @property
    def is_linear(self) -> bool:
        return self.rate is not None

    def matrices(self, dt: Value) -> tuple[np.ndarray, np.ndarray]:
        if self.rate is None:
            return super().matrices(dt)
        F, Q = _turn(self.rate, dt, self.noise * self.noise)
        return as_array(F), as_array(Q)

    def transition(self, x: Value, step: Step) -> Distribution:
        if self.is_linear:
            return super().transition(x, step)
        *rest, rate = x
        F, Q = _turn(rate, step.dt, self.noise * self.noise)
        mean = [*(weighted_sum(row, rest) for row in F), rate]
        # To first order, the rate's wandering within the step pushes the target across its course.
        _, bend = integrator(2, step.dt, self.turn_noise * self.turn_noise)
        push = [-mean[3], mean[2], -mean[3], mean[2], 1.0]
        Q = [[*row, 0.0] for row in Q] + [[0.0] * 5]
        return MultivariateNormal(mean, [[Q[i][j] + bend[i // 2][j // 2] * (push[i] * push[j]) for j in range(5)]
                                         for i in range(5)])  # fmt: skip


def _sinc(angle: Value) -> Value:
    small = abs(angle) < 1e-8
    return ops.where(small, 1.0, np.sin(angle) / ops.where(small, 1.0, angle))


def _turn(rate: Value, dt: Value, intensity: Value) -> tuple[Matrix, Matrix]:
    """The exact `F` and `Q` of a turn, in forms that lose no digits as the rate goes to zero."""
    angle = rate * dt
    sin, cos, square, small = np.sin(angle), np.cos(angle), angle * angle, abs(angle) < 0.03
    second = 0.5 * _sinc(0.5 * angle) ** 2  # (1 - cos a) / a^2
    series = 1 / 6 - square / 120 + square * square / 5040
    third = ops.where(small, series, (angle - sin) / ops.where(small, 1.0, square * angle))  # (a - sin a) / a^3
    ahead, aside = dt * _sinc(angle), dt * angle * second
    F = [[1.0, 0.0, ahead, -aside], [0.0, 1.0, aside, ahead], [0.0, 0.0, cos, -sin], [0.0, 0.0, sin, cos]]
    vv = intensity * dt
    pp, pv, skew = 2 * vv * dt * dt * third, vv * dt * second, vv * dt * angle * third
    return F, [[pp, 0.0, pv, skew], [0.0, pp, -skew, pv], [pv, -skew, vv, 0.0], [skew, pv, 0.0, vv]]


def wrong_inputs(needs: str, step: Step) -> DataError:
    """The error for a row whose `u` is absent, or is not what a motion `needs`."""
    mend = f"give {spell(u=...)}" if step.u is None else f"this row's u has shape {np.shape(step.u)}"
    return DataError(f"{needs}; {mend}")


class Odometry(Motion):
    """A wheeled robot with states x, y, heading, driven along an arc by the inputs `u = (speed, turn rate)`.

    With `increments`, `u` is the distance and the turn since the row before. The position's variance grows by
    `noise**2` a second and `slip**2` a unit of distance; the heading's by `turn_noise**2` a second and
    `turn_slip**2` a radian.
    """

    noise: float
    turn_noise: float
    slip: float = 0.0
    turn_slip: float = 0.0
    increments: bool = False
    states = ("x", "y", "heading")
    angles = ("heading",)

    def __post_init__(self) -> None:
        self._require_sizes("noise", "turn_noise", "slip", "turn_slip")

    def transition(self, x: Value, step: Step) -> Distribution:
        if np.shape(step.u) != (2,):
            needs = "the distance and the turn" if self.increments else "the speed and the turn rate"
            raise wrong_inputs(f"Odometry needs two inputs at every row, {needs}", step)
        distance, turn = step.u if self.increments else step.u * step.dt
        chord, course = distance * _sinc(0.5 * turn), x[2] + 0.5 * turn
        dx, dy = chord * np.cos(course), chord * np.sin(course)
        spread = self.noise**2 * step.dt + self.slip**2 * abs(distance)
        swing = self.turn_noise**2 * step.dt + self.turn_slip**2 * abs(turn)
        # The heading wanders along the way, which moves the end of the chord sideways.
        xy, xh, yh = -dx * dy * (swing / 3), -dy * (swing / 2), dx * (swing / 2)
        cov = [[spread + dy * dy * (swing / 3), xy, xh], [xy, spread + dx * dx * (swing / 3), yh], [xh, yh, swing]]
        return MultivariateNormal([x[0] + dx, x[1] + dy, x[2] + turn], cov)
