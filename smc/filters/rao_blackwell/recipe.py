"""What the recipes with a Kalman filter in each particle share: the layout, and the summaries of a mixture."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.engine import registers as at
from smc.engine.recipe import BackwardPass, Columns, Layout, Recipe, triangle, weighted_quantiles
from smc.gaussian.maps import ModelMaps
from smc.gaussian.storage import Slots
from smc.model.linear import LinearGaussian

_MOST_UNROLLED = 12_000  # operations; more take too long to compile, and spill from the registers


def is_small(size: int, observed: int, repeats: int = 1) -> bool:
    """Whether the step is worth unrolling, for a state and an observation of those sizes."""
    return 5 * size**3 + repeats * (4 * observed * size**2 + 4 * observed**2 * size) + observed**3 <= _MOST_UNROLLED


@functools.cache
def _live_cov(slots: Slots) -> Callable[[Any], list[Value]]:
    """One object for equal slots, by which the kernel that is made from it is found again."""
    return slots.live_cov


class KalmanRecipe(Recipe):
    """A particle is a Gaussian over the linear states, beside a mode or sampled states. `slots` says where."""

    slots: Slots
    diffuse = False  # whether an infinite variance has been met
    has_gaussians = True

    def _layout(self, slots: Slots, names: tuple[str, ...], angles: Sequence[bool], capacity: int) -> Layout:
        self.slots, derived = slots, None if slots.stores_cov else _live_cov(slots)
        modes = slots.mode_row if slots.has_mode else 0, self.model.internals.mode_names
        return Layout(names, tuple(angles), slots.n_rows, len(names) + slots.packed, capacity, *modes, derived=derived)

    @property
    def is_exact(self) -> bool:  # type: ignore[override]
        return isinstance(self.model, LinearGaussian)

    @property
    def state_size(self) -> int:
        """The number of leading cloud rows that are the recipe's own."""
        return self.slots.n_rows

    def draw_state(self, lane: Any, model: Any, rows: Sequence[Value]) -> list[Value]:
        """A particle's state as a plain particle filter has it, with the linear part drawn from its Gaussian."""
        mean, lower, scales = self.slots.read(rows.__getitem__)
        x = mean + lower @ np.array([lane.normal() * np.sqrt(scale) for scale in scales], object)
        return [*rows[: self.slots.sampled], *x, *rows[self.slots.mode_row : self.slots.n_rows]]

    @property
    def backward_pass(self) -> BackwardPass:  # type: ignore[override]
        if self.is_exact:
            return BackwardPass.KALMAN
        return BackwardPass.SWITCHING if self.model.internals.mode_names else BackwardPass.MARGINALISED

    def linearisation(self) -> ModelMaps:
        """The maps that the Kalman smoother goes back over."""
        return ModelMaps(self.model, self.slots.size, compile=self.builder.compile)

    def describe(self, reports: np.ndarray, layout: Layout) -> Columns:
        """The mixture's covariance is that of the means, plus the mean of the covariances."""
        found, first = super().describe(reports, layout), self.slots.sampled
        found["cov"][:, first:, first:] += reports[:, at.MEANS + layout.size + triangle(self.slots.size)]
        return found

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
        return np.transpose(found)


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
