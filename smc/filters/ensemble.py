"""The ensemble Kalman filter (Evensen, 1994). At each row, for members of equal weight:

forecast   x[i] ~ f(. | x[i])                    as in a particle filter
inflate    x[i] = m + inflation (x[i] - m)       once in a row, before its first update
update     shift and contract the members        by the Kalman gain of their own covariances; `gaussian.ensemble`
"""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc import arguments
from smc.compiler.runtime.frame import allocate, bind
from smc.compiler.runtime.interpreter import PythonKernel, PythonLane
from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine.recipe import BackwardPass, Columns, Layout, Recipe, reweighed, triangle
from smc.engine.registers import SCRATCH, SOURCE, TARGET
from smc.engine.stages import Apply, Plan, Weigh
from smc.errors import ArgumentError, ModelError, ParameterError, UnsupportedError
from smc.filters.base import Filter
from smc.filters.core import checked_count, checked_model
from smc.filters.extended import check_moments
from smc.gaussian import ensemble
from smc.gaussian.step import check_size
from smc.model.base import BaseModel
from smc.model.linear.affine import is_number
from smc.model.step import Step
from smc.timeline import REPEAT, Situation

Localisation = ArrayLike | Mapping[Any, ArrayLike] | None  # `(d, p)`; or one such for each sensor, by name


class _Predictions:
    """Finds the mean and the noise of each member's observation, in one situation."""

    def __init__(self, recipe: EnsembleRecipe, situation: Situation) -> None:
        self._size, self._count = recipe.state_size, math.prod(situation.y_shape or ())
        # Rows of covariances that are known to be 0 are never touched, and so take up no memory.
        self._table = allocate(2 * self._count + self._count * (self._count + 1) // 2, recipe.n_particles)
        self._correlated = False
        self.angles = np.zeros(self._count, bool)
        self._kernel = recipe.builder.build(self._write, situation)

    def _write(self, lane: Lane, model: BaseModel, step: Step) -> None:
        law = model.internals.observation([lane.read(TARGET, k) for k in range(self._size)], step)
        with lane.within(law.context):
            mean, cov = law.distribution.moments()
            check_size(step.internals.y, len(mean))
        self.angles[:] = law.circular
        for i in range(self._count):
            lane.write(SCRATCH, i, mean[i])
            lane.write(SCRATCH, self._count + i, cov[i][i])
            for j in range(i):
                if not is_number(cov[i][j], 0):
                    self._correlated = True
                    lane.write(SCRATCH, 2 * self._count + i * (i + 1) // 2 + j, cov[i][j])

    def __call__(self, frame: np.ndarray, n: int, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the components that were `seen`: the means, `(p, N)`, and the mean of R, or of its diagonal."""
        own, count = frame.copy(), self._count
        bind(own, SCRATCH, self._table)
        if self._correlated:
            self._table[2 * count :] = 0.0
        self._kernel.run_frame(own, 0, n)
        means, variances = self._table[:count, :n], self._table[count : 2 * count, :n].mean(1)
        if not self._correlated:
            return means[seen], variances[seen]
        noise = self._table[2 * count :, :n].mean(1)[triangle(count)] + np.diag(variances)
        return means[seen], noise[np.ix_(seen, seen)]


class EnsembleRecipe(Recipe):
    """A column holds a member, and under it what that member was before the row's updates, for the smoother."""

    backward_pass = BackwardPass.ENSEMBLE
    can_collapse = False
    bias = "it is that of a Gaussian approximation"

    def __init__(self, model: BaseModel, n_members: int, inflation: float, localisation: Localisation, *,
                 compile: bool = True) -> None:  # fmt: skip
        super().__init__(model, n_members, compile=compile)
        self.inflation = inflation
        self.localisation = localisation

    def layout(self, situation: Situation, row: Sequence[float]) -> Layout:
        model = self.model.internals
        self.state_size = size = model.state_size(situation, row)
        return Layout(model.state_names(size), tuple(model.angle_flags(size)), 2 * size, size, self.n_particles)

    def plan(self, situation: Situation, layout: Layout) -> Plan:
        forecast = self.builder.build(self._forecast, situation)
        if situation.y_shape is None:
            return Plan([Apply(forecast), Weigh(False)])
        parts = situation, np.array(layout.angles), forecast, _Predictions(self, situation), self._taper(situation)
        return Plan([Apply(PythonKernel(functools.partial(self._assimilate, *parts))), Weigh()])

    def _forecast(self, lane: Lane, model: BaseModel, step: Step) -> None:
        size = self.state_size
        new = model.internals.next_state([lane.read(SOURCE, k) for k in range(size)], step)
        for row, value in enumerate([*new, *new, lane.read(SOURCE, 2 * size)]):
            lane.write(TARGET, row, value)

    def _assimilate(self, situation: Situation, angles: np.ndarray, forecast: Kernel, predictions: _Predictions,
                    taper: np.ndarray | None, frame: np.ndarray, _: int, n: int) -> None:  # fmt: skip
        forecast.run_frame(frame, 0, n)
        lane, size = PythonLane(frame, n), self.state_size
        step, cloud = Step(lane, situation).internals, lane.rows(TARGET, 2 * size + 1)[:, :n]
        mean, deviations = ensemble.centred(cloud[:size], angles)
        if self.inflation != 1 and not step.entry(REPEAT):
            deviations *= self.inflation
            cloud[:size] = cloud[size:-1] = ensemble.wrapped(mean + deviations, angles)

        y = np.array(step.y.values)
        seen = y == y
        predicted, noise = predictions(frame, n, seen)
        name, circular = f"{self.model.internals.name}.observation", predictions.angles[seen]
        if not math.isfinite(predicted.sum() + noise.sum()):
            raise ModelError(f"the mean or the variance of {name} is not finite for a member; check the arithmetic")
        if taper is not None and noise.ndim == 2 and np.count_nonzero(noise) > len(noise):
            raise UnsupportedError(f"localisation needs independent noises, and those of {name} are correlated")
        expected, spread = ensemble.centred(predicted, circular)
        try:
            whitened = ensemble.whitened(spread, ensemble.wrapped(y[seen, None] - expected, circular)[:, 0], noise)
        except np.linalg.LinAlgError:
            raise ParameterError(f"an ensemble needs noise in every component of {name}; give a small sd") from None
        updated, log_density = ensemble.analysis(deviations, whitened, None if taper is None else taper[:, seen])
        cloud[:size] = ensemble.wrapped(mean + updated, angles)
        cloud[-1] = reweighed(lane, cloud[-1], log_density)

    def _taper(self, situation: Situation) -> np.ndarray | None:
        given = self.localisation
        taper = given.get(situation.sensor) if isinstance(given, Mapping) else given
        if taper is None:
            return None
        if np.shape(taper) != (shape := (self.state_size, math.prod(situation.y_shape or ()))):
            raise ArgumentError(
                f"localisation has shape {np.shape(taper)} but must have shape {shape}: a row for each state, and a"
                " column for each component of y"
            )
        return np.asarray(taper)

    def describe(self, reports: np.ndarray, layout: Layout) -> Columns:
        """The covariance is the unbiased one, which the update uses."""
        found = super().describe(reports, layout)
        found["cov"] *= self.n_particles / (self.n_particles - 1)
        return found


def _checked_taper(given: ArrayLike) -> np.ndarray:
    try:
        taper = np.array(given, float)
    except (TypeError, ValueError):
        taper = np.zeros(0)
    if taper.ndim != 2 or not ((taper >= 0) & (taper <= 1)).all():
        raise ArgumentError(
            "localisation must be a matrix of weights from 0 to 1, with a row for each state and a column for each"
            f" component of y; got {given!r:.80}."
        )
    return taper


class EnsembleKalmanFilter(Filter):
    """The square-root ensemble Kalman filter, for states too large for particles. The transition may be a simulation.

    `inflation`, such as 1.02, multiplies the members' deviations before each row's update, to make up for the spread
    that a small ensemble loses. `localisation`, `(d, p)`, weighs from 0 to 1 how far each component of `y` may move
    each state; with several sensors it is a dict of such. `particles` are the members.
    """

    def __init__(self, model: BaseModel, n_members: int = 40, *, inflation: float = 1.0,
                 localisation: Localisation = None, seed: Any = None, compile: bool = True) -> None:  # fmt: skip
        check_moments(checked_model(model), "The ensemble Kalman filter")
        n = checked_count(arguments.whole(n_members, "n_members", 2))
        if not isinstance(inflation, numbers.Real) or not 1 <= float(inflation) < math.inf:
            raise ArgumentError(f"inflation must be a number from 1 up, such as 1.02; got {inflation!r:.80}.")
        if isinstance(localisation, Mapping):
            localisation = {sensor: _checked_taper(taper) for sensor, taper in localisation.items()}
        elif localisation is not None:
            localisation = _checked_taper(localisation)
        recipe = EnsembleRecipe(model, n, float(inflation), localisation, compile=compile)
        options = {"n_members": n, "inflation": inflation, "localisation": localisation, "compile": compile}
        super().__init__(recipe, options, seed=seed)
