"""The extended and the unscented Kalman filter: the Kalman step, on maps that are linearised at each row.

    predict:  x' ~ F x + b + N(0, Q),  fitted to the transition about the last belief
    update:   y  ~ H x + c + N(0, R),  fitted to the observation about the predicted belief

Of the model's distributions only the means and covariances are used. `gaussian.linearise` has the two rules.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smc.compiler.runtime.interpreter import PythonLane, interpret
from smc.compiler.runtime.lanes import Lane
from smc.engine.recipe import BackwardPass, Layout
from smc.engine.registers import SOURCE
from smc.engine.stages import Apply, Plan
from smc.errors import UnsupportedError, spell
from smc.filters.core import checked_model
from smc.filters.kalman import GaussianFilter, own_methods
from smc.filters.rao_blackwell.recipe import KalmanRecipe
from smc.filters.rao_blackwell.switching import SwitchingRecipe
from smc.gaussian.approximate import LawOf, Lineariser, Rule, about, first_map, observation_of, transition_of
from smc.gaussian.factored import Belief
from smc.gaussian.looped import Columns, Looped
from smc.gaussian.maps import ApproximateMaps
from smc.gaussian.step import Beliefs, KalmanStep, RowMaps, unrolls
from smc.gaussian.storage import Slots
from smc.gaussian.unrolled import NOTHING, Unrolled
from smc.model.base import BaseModel
from smc.model.laws import DirectLane
from smc.model.linear import LinearGaussian
from smc.model.linear.affine import Affine
from smc.model.step import Step
from smc.timeline import FIRST, MOVE, Situation


def check_moments(model: BaseModel, name: str) -> None:
    """Refuse the kinds of model that no single Gaussian can follow."""
    if model.internals.batched:
        raise UnsupportedError(
            f"{name} needs the means and covariances of a model's distributions, and a BatchModel has none; write an"
            f" smc.Model, or use {spell('smc.ParticleFilter')}."
        )
    if model.internals.mode_names:
        raise UnsupportedError(f"{name} cannot follow a switch between modes; use {spell('smc.RaoBlackwellFilter')}.")


class LinearisedRecipe(KalmanRecipe):
    """One Gaussian. Its step is unrolled into one kernel if the state is small, and is otherwise looped."""

    backward_pass = BackwardPass.KALMAN
    is_exact = False
    can_collapse = False
    bias = "it is that of a Gaussian approximation"

    def __init__(self, model: BaseModel, rule: Rule, *, compile: bool = True) -> None:
        super().__init__(model, 1, compile=compile)
        self.rule = rule

    def layout(self, situation: Situation, row: Sequence[float]) -> Layout:
        model = self.model.internals
        size = model.state_size(situation, row)
        self._linearisers: dict[LawOf, Lineariser] = {
            law_of: Lineariser(self.builder, self.rule, law_of, size) for law_of in (transition_of, observation_of)
        }
        slots = Slots(size, stores_cov=not unrolls(size))
        return self._layout(slots, model.state_names(size), model.angle_flags(size), 1)

    def linearisation(self) -> ApproximateMaps:
        return ApproximateMaps(*self._linearisers.values())

    def plan(self, situation: Situation, layout: Layout) -> Plan:
        if not self.slots.stores_cov and unrolls(self.slots.size, situation, diffuse=self.diffuse):
            kernel = self.builder.build(functools.partial(self._unrolled, layout), situation)
        else:
            kernel = interpret(functools.partial(self._looped, layout, situation), batch=True)
        return Plan([Apply(kernel), *self._weighing(situation, layout)])

    def _step(self, layout: Layout, kind: type[KalmanStep[Beliefs]], step: Step, belief: Beliefs,
              start: Callable[[], Affine], linearised: Callable[[LawOf, Beliefs], Affine]) -> None:  # fmt: skip
        """Predict, then update about the prediction."""
        situation = step.internals.situation
        moves = [linearised(transition_of, belief)] if situation.kind == MOVE else []
        maps = RowMaps([start()] if situation.kind == FIRST else moves)
        kalman = kind(step, maps, self.slots, self.angles, self.diffuse)
        belief, evidence = kalman.advance(belief)
        if situation.y_shape is not None:
            maps = RowMaps(sensors=[linearised(observation_of, belief)])
            kalman = kind(step, maps, self.slots, self.angles, self.diffuse)
            belief, evidence = kalman.advance(belief)
        self._write(layout, kalman, belief, kalman.lane.read(SOURCE, layout.n_rows), evidence)

    def _unrolled(self, layout: Layout, lane: Lane, model: BaseModel, step: Step) -> None:
        def linearised(law_of: LawOf, belief: Belief) -> Affine:
            return about(self.rule, lambda x: law_of(model, x, step), belief, lane)

        is_first = step.internals.situation.kind == FIRST
        belief = NOTHING if is_first else self.slots.read(functools.partial(lane.read, SOURCE))
        self._step(layout, Unrolled, step, belief, lambda: first_map(model.internals.initial(step)), linearised)

    def _looped(self, layout: Layout, situation: Situation, lane: PythonLane) -> None:
        step, size = Step(lane, situation), self.slots.size
        row = np.array([step.internals.entry(column) for column in range(situation.y_start)])

        def start() -> Affine:
            return first_map(self.model.internals.initial(DirectLane(lane.generator, row).step(situation)))

        def linearised(law_of: LawOf, belief: Columns) -> Affine:
            cloud, is_move = belief.cloud[:, :1], law_of is transition_of
            count = size if is_move else math.prod(situation.y_shape or ())
            mean = cloud[:size].T
            found = self._linearisers[law_of](situation, row[None], count, mean, *self.slots.factors(cloud))
            label = f"the covariance of {self.model.internals.name}.{'transition' if is_move else 'observation'}"
            return Affine(found.slopes[0], found.offsets(mean)[0], found.covs[0], label, tuple(found.angles[0]))

        belief = Looped(step, RowMaps(), self.slots, self.angles).read(SOURCE)
        self._step(layout, Looped, step, belief, start, linearised)


def _recipe(model: BaseModel, rule: Rule, compile: bool) -> KalmanRecipe:
    """Either rule would give a linear model its own matrices back, so those are used, infinite variances and all."""
    check_moments(checked_model(model), f"The {rule} Kalman filter")
    if isinstance(model, LinearGaussian) and not own_methods(model):
        return SwitchingRecipe(model, 1, "prior", compile=compile)
    return LinearisedRecipe(model, rule, compile=compile)


class ExtendedKalmanFilter(GaussianFilter):
    """The Kalman filter of a model that is expanded to first order about the current mean (Jazwinski, 1970).

    It takes the `Model` that a particle filter does, and finds the Jacobians itself: exactly for a small model that
    compiles, and otherwise by central differences. `seed` serves only what is built on it, such as sampled paths.
    """

    def __init__(self, model: BaseModel, *, seed: Any = None, compile: bool = True) -> None:
        super().__init__(_recipe(model, "extended", compile), {"compile": compile}, seed=seed)


class UnscentedKalmanFilter(GaussianFilter):
    """The Kalman filter of a model that is regressed on 2d + 1 sigma points (Julier and Uhlmann, 1997).

    The points lie sqrt(3) standard deviations out, and the covariances take the form that cannot go negative
    (Norgaard, Poulsen and Ravn, 2000), so there is nothing to tune. The arguments are as for `ExtendedKalmanFilter`.
    """

    def __init__(self, model: BaseModel, *, seed: Any = None, compile: bool = True) -> None:
        super().__init__(_recipe(model, "unscented", compile), {"compile": compile}, seed=seed)
