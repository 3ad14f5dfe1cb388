"""What the recipes with a Kalman filter in each particle share: the layout, and the summaries of a mixture."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime import native
from smc.compiler.runtime.lanes import Lane
from smc.engine import loop
from smc.engine import registers as at
from smc.engine.extension import native_kernel
from smc.engine.recipe import BackwardPass, Columns, Layout, Recipe, reweighed, triangle, weighted_quantiles
from smc.engine.stages import Hook, Stage, Weigh
from smc.errors import ModelError, SMCError
from smc.gaussian import factored
from smc.gaussian.maps import ApproximateMaps, ModelMaps
from smc.gaussian.step import NOT_FINITE, Beliefs, Evidence, InfiniteVarianceError, KalmanStep
from smc.gaussian.storage import Slots
from smc.model.base import BaseModel
from smc.model.linear import LinearGaussian
from smc.model.linear.affine import FINITE_BELOW
from smc.timeline import Situation


@functools.cache
def _live_cov(slots: Slots) -> Callable[[Lane], list[Value]]:
    """One object for equal slots, by which the kernel that is made from it is found again."""
    return slots.live_cov


def keep_least_diffuse(machine: int, _: int, __: int, ___: int) -> int:
    """A hook. In the limit, only the particles that met the fewest infinite innovations keep any weight."""
    m = native.words(machine)
    log_weights = native.floats(loop.log_weights_of(machine))
    counts = native.floats(m[at.SCRATCH_AT])
    least = math.inf
    for i in range(m[at.COUNT]):
        if log_weights[i] > -math.inf:
            least = min(least, counts[i])
    for i in range(m[at.COUNT]):
        if counts[i] > least:
            log_weights[i] = -math.inf
    return 0


class KalmanRecipe(Recipe):
    """A particle is a Gaussian over the linear states, beside a mode or sampled states. `slots` says where."""

    slots: Slots
    angles: Sequence[bool]  # of the linear states
    diffuse = False  # whether the slower, diffuse step is needed: once an infinite variance is met, it stays so
    has_gaussians = True

    def _layout(
        self, slots: Slots, names: tuple[str, ...], angles: Sequence[bool], capacity: int, n_notes: int = 0
    ) -> Layout:
        """Scratch row 0 counts a particle's infinite innovations, and one more follows for each note."""
        self.slots = slots
        self.state_size = slots.n_rows
        self.angles = list(angles[slots.sampled :])
        return Layout(
            names,
            tuple(angles),
            n_rows=slots.n_rows,
            n_averaged=len(names) + slots.packed,
            capacity=capacity,
            mode_row=slots.mode_row if slots.has_mode else 0,
            mode_names=self.model.internals.mode_names,
            derived=None if slots.stores_cov else _live_cov(slots),
            n_scratch=1 + n_notes,
            n_notes=n_notes,
        )

    def recover(self, error: SMCError) -> bool:
        if self.diffuse or not isinstance(error, InfiniteVarianceError):
            return False
        self.diffuse = True
        return True

    def _write(self, layout: Layout, kalman: KalmanStep[Beliefs], belief: Beliefs, log_weight: Value,
               evidence: Evidence, idle: Value = False) -> None:  # fmt: skip
        """Store a particle's belief and its new weight. An `idle` one has none, and keeps it so."""
        lane = kalman.lane
        if kalman.maps.sensors:
            log_weight = ops.where(idle, log_weight, reweighed(lane, log_weight, evidence.log_density))
        lane.require(log_weight < math.inf, log_weight, ModelError, NOT_FINITE)
        kalman.write(at.TARGET, belief)
        lane.write(at.TARGET, layout.n_rows, log_weight)
        if self.diffuse:
            lane.write(at.SCRATCH, 0, evidence.n_infinite)

    def _weighing(self, situation: Situation, layout: Layout) -> list[Stage]:
        observed = situation.y_shape is not None
        if observed and self.diffuse and layout.capacity > 1:
            return [Hook(native_kernel(keep_least_diffuse)), Weigh()]
        return [Weigh(observed)]

    @property
    def is_exact(self) -> bool:  # type: ignore[override]
        return isinstance(self.model, LinearGaussian)

    def draw_state(self, lane: Lane, model: BaseModel, rows: Sequence[Value]) -> list[Value]:
        """A particle's state as a plain particle filter has it, with the linear part drawn from its Gaussian."""
        mean, lower, scales = self.slots.read(rows.__getitem__)
        x = mean + lower @ np.array([lane.normal() * np.sqrt(scale) for scale in scales], object)
        return [*rows[: self.slots.sampled], *x, *rows[self.slots.mode_row : self.slots.n_rows]]

    @property
    def backward_pass(self) -> BackwardPass:  # type: ignore[override]
        if self.is_exact:
            return BackwardPass.KALMAN
        return BackwardPass.SWITCHING if self.model.internals.mode_names else BackwardPass.MARGINALISED

    def linearisation(self) -> ModelMaps | ApproximateMaps:
        """The maps that the Kalman smoother goes back over."""
        return ModelMaps(cast(LinearGaussian, self.model), self.slots.size, compile=self.builder.compile)

    def describe(self, reports: np.ndarray, layout: Layout) -> Columns:
        """The mixture's covariance is that of the means, plus the mean of the covariances."""
        found, first = super().describe(reports, layout), self.slots.sampled
        found["cov"][:, first:, first:] += reports[:, at.MEANS + layout.size + triangle(self.slots.size)]
        if self.diffuse:
            found["cov"] = factored.reported(found["cov"])
        return found

    def spreads(self, cloud: np.ndarray) -> np.ndarray:
        first = self.slots.sampled
        return np.pad(self.slots.covariances(cloud), ((0, 0), (first, 0), (first, 0)))

    def quantiles(self, cloud: np.ndarray, weights: np.ndarray, levels: np.ndarray, layout: Layout) -> np.ndarray:
        """Those of the mixture of the particles' Gaussians."""
        cloud, weights, first = cloud[:, weights > 0], weights[weights > 0], self.slots.sampled
        lower, scales = self.slots.factors(cloud)
        spreads = np.sqrt(np.einsum("nij,nij,nj->in", lower, lower, scales))
        found = [*weighted_quantiles(cloud[:first], weights, levels, layout.angles).T]
        for means, sds, angle in zip(cloud[first : layout.size], spreads, layout.angles[first:], strict=True):
            if angle:
                centre = np.angle(weights @ np.exp(1j * means))
                around = mixture_quantiles(ops.wrap(means - centre), sds, weights, levels)
                found.append(ops.wrap(centre + np.clip(around, -np.pi, np.pi)))
            else:
                found.append(mixture_quantiles(means, sds, weights, levels))
        levels_first = np.transpose(found)
        return np.where(abs(levels_first) > math.sqrt(FINITE_BELOW), np.copysign(np.inf, levels_first), levels_first)


def mixture_quantiles(means: np.ndarray, sds: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Of a mixture of normals, some of which may be points: by Newton's method, held within a shrinking bracket."""
    from scipy.special import ndtr, ndtri

    if not sds.any():
        return weighted_quantiles(means[None], weights, levels, [False])[:, 0]
    inner = (levels > 0) & (levels < 1)
    found, levels = np.where(levels > 0, np.inf, -np.inf), levels[inner]
    own = means + sds * ndtri(levels)[:, None]
    low, high, x = own.min(1), own.max(1), own @ weights
    sds, scale = np.maximum(sds, 1e-150), weights @ (sds + abs(means - weights @ means))
    for number in range(100):
        if not (unsettled := high - low > 1e-12 * scale).any():
            break
        z = np.clip((x[:, None] - means) / sds, -37, 37)
        excess = ndtr(z) @ weights - levels
        if not (unsettled := unsettled & (abs(excess) > 1e-11 * np.minimum(levels, 1 - levels))).any():
            break
        low, high = np.where(excess < 0, x, low), np.where(excess < 0, high, x)
        with np.errstate(all="ignore"):
            newton = x - excess / (np.exp(-0.5 * z * z) @ (weights / sds)) * np.sqrt(2 * np.pi)
        trusted = (newton > low) & (newton < high) & (number < 20)
        x = np.where(unsettled, np.where(trusted, newton, (low + high) / 2), x)
    found[inner] = x
    return found
