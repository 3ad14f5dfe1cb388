"""Scans: any number of returns a step, of which at most one is the target's."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.interpreter import GeneratorSource
from smc.compiler.runtime.lanes import Source
from smc.distributions import Distribution
from smc.distributions.base import Direct
from smc.distributions.internals import Flags, Moments
from smc.errors import DataError, ParameterError, UnsupportedError
from smc.model import Step
from smc.model.step import Observation
from smc.tracking.sensors import Sensor, State


class Scan(Sensor):
    """`sensor`'s report with probability `detection`, among a Poisson number of false returns with mean `clutter`.

    False returns are uniform over `region`, a `(low, high)` for each component of a report. A row's `y` is `(m, p)`:
    an empty scan is evidence, and None is not. Returns that hold NaN are padding. The likelihood sums over which
    return is the target's, as in probabilistic data association (Bar-Shalom and Tse, 1975), with no gate.
    """

    sensor: Sensor
    detection: float
    clutter: float
    region: np.ndarray

    def __post_init__(self) -> None:
        if not isinstance(self.sensor, Sensor) or isinstance(self.sensor, Scan):
            raise ParameterError(f"Scan's sensor must be one such as Position(5); got {self.sensor!r:.80}.")
        if not 0 <= self.detection <= 1:
            raise ParameterError(f"Scan's detection must be a probability; got {self.detection}.")
        self._require_sizes("clutter")
        box = self._box
        if box.ndim != 2 or box.shape[1] != 2 or not np.all(np.isfinite(box)) or np.any(box[:, 0] >= box[:, 1]):
            raise ParameterError(f"Scan's region must list a (low, high) for each component; got {box.tolist()}.")

    @property
    def _box(self) -> np.ndarray:
        return np.array(self.region, float, ndmin=2)

    def observation(self, state: State, step: Step) -> Distribution:
        return Cluttered(self.sensor.observation(state, step), self.detection, self.clutter, self._box)

    def _locate(self, report: Sequence[Value], step: Step) -> tuple[Value, Value, Value] | None:
        return self.sensor._locate(report, step)


class Returns:
    """A row's observation as reports of `width` components. Their number is no part of a kernel's code."""

    def __init__(self, y: Observation, width: int) -> None:
        if y.size and (len(y.shape) > 2 or (y.shape[-1:] != (width,) and (width > 1 or len(y.shape) == 2))):
            raise DataError(f"y has shape {y.shape} but a scan must have shape (m, {width}), a row for each return")
        self._y = y
        self._width = width
        self.count = y.lane.lift(float(y.size // width))

    def report(self, number: Value) -> tuple[list[Value], Value]:
        """A report, and whether it is a real one; if not, it holds zeros."""
        if not self._y.size:
            return [0.0] * self._width, False
        number = np.minimum(number, self.count - 1.0)
        values = [self._y.at(number * self._width + k) for k in range(self._width)]
        real = ops.is_finite(ops.total(values))
        return [ops.where(real, value, 0.0) for value in values], real

    def log_sum(self, term: Callable[[list[Value]], Value]) -> tuple[Value, Value]:
        """The log of the sum of `exp(term(report))` over the real reports, and how many those are."""

        def add(number: Value, state: list[Value]) -> tuple[list[Value], Value]:
            top, total, found = state
            report, real = self.report(number)
            new = ops.where(real, term(report), -math.inf)
            ratio = np.exp(-abs(new - top))
            total = ops.where(new > top, total * ratio + 1.0, total + ratio)
            return [np.maximum(top, new), total, found + ops.where(real, 1.0, 0.0)], number + 1.0 < self.count

        if not self._y.size:
            return -math.inf, 0.0
        top, total, found = self._y.lane.loop(add, [-1e300, 0.0, 0.0])
        return top + np.log(total), found


class Cluttered(Direct):
    """The distribution of a scan, given that of the target's own report.

    For returns y_1..y_m, a report's density f, and false returns of intensity c = clutter / the region's volume,

        p(y | x) = exp(-clutter) [(1 - detection) c^m + detection c^(m - 1) sum_j f(y_j | x)]
    """

    shown = ("report", "detection", "clutter")
    has_fixed_size = False

    def __init__(self, report: Distribution, detection: float, clutter: float, box: np.ndarray) -> None:
        size = report.internals.size
        if len(box) != size:
            raise ParameterError(f"Scan's region has {len(box)} (low, high) pairs but a report has size {size}")
        self.report = report
        self.detection = detection
        self.clutter = clutter
        self.size = size
        self._box = box

    def log_likelihood(self, y: Observation) -> Value:  # type: ignore[override]
        log_reports, count = Returns(y, self.size).log_sum(self.report.internals.log_density)
        with np.errstate(divide="ignore"):
            log_false = float(np.log(self.clutter) - np.log(np.diff(self._box)).sum())
            log_hit, log_miss = float(np.log(self.detection)), float(np.log1p(-self.detection))
        all_false, others_false = (ops.where(n > 0, n * log_false, 0.0) for n in (count, count - 1.0))
        return ops.log_sum_exp([all_false + log_miss, others_false + log_reports + log_hit]) - self.clutter

    def simulate(self, source: GeneratorSource) -> np.ndarray:
        generator = source.generator
        scan = generator.uniform(self._box[:, 0], self._box[:, 1], (generator.poisson(self.clutter), self.size))
        if generator.random() < self.detection:
            scan = np.vstack([scan, np.ravel(self.report.internals.draw(GeneratorSource(generator, None)))])
        return generator.permutation(scan)

    def _refuse(self) -> NoReturn:
        raise UnsupportedError("a scan has no fixed size, mean or covariance; use the bootstrap or the guided proposal")

    def draw(self, source: Source) -> list[Value]:
        self._refuse()

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        self._refuse()

    def moments(self) -> Moments:
        self._refuse()
