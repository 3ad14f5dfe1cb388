"""The top of a noisy log-likelihood, its curvature and their errors, by local regression on many evaluations.

This is response surface methodology (Box and Wilson, 1951). The noise is averaged away instead of being held fixed,
as a particle filter's estimate is not smooth in the parameters even with one seed.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from typing import NamedTuple

import numpy as np

from smc.learning.likelihood import noise_of
from smc.learning.optimise import Objective, Spent

_PRECISION = 0.04  # the Monte Carlo error to aim for, as a share of the standard error
_LEAST_RADIUS, _MOST_RADIUS = 0.02, 2.0  # of the design, in standard errors
_LONGEST = 1.2  # the design's spread along a logarithm or a logit
_MOST_ROUNDS = 60


class Quadratic(NamedTuple):
    """A surface about its centre, in the units of the design."""

    height: float
    slope: np.ndarray
    curvature: np.ndarray  # the negative of the Hessian
    slope_cov: np.ndarray
    curvature_error: float
    scatter: float  # of the values about it
    n_points: int


def _features(u: np.ndarray) -> np.ndarray:
    """A quadratic's terms, and cubic ones, without which a skewed hill would tilt the slope."""
    d = u.shape[1]
    i, j = np.triu_indices(d)
    if d <= 3:
        cubic = u[:, list(itertools.combinations_with_replacement(range(d), 3))].prod(-1)
    else:
        cubic = np.hstack([u**3, u * (u * u).sum(1, keepdims=True)])
    return np.hstack([np.ones((len(u), 1)), u, u[:, i] * u[:, j], cubic])


def regress(u: np.ndarray, values: np.ndarray) -> Quadratic:
    """Huber's regression, since the logarithm of an estimate has a long lower tail."""
    (n, d), x, level = u.shape, _features(u), float(np.median(values))
    weights = np.ones(n)
    for _ in range(6):
        solver = np.linalg.pinv((x.T * weights) @ x, hermitian=True) @ (x.T * weights)
        found = solver @ (values - level)
        residuals = values - level - x @ found
        limit = 3.5 * np.median(abs(residuals)) + 1e-12
        weights = limit / np.maximum(abs(residuals), limit)
    effects = solver * residuals / np.maximum(1 - np.einsum("ij,ji->i", x, solver), 0.05) ** 0.5
    cov, (i, j) = effects @ effects.T, np.triu_indices(d)
    upper, slope, square = np.zeros((d, d)), slice(1, 1 + d), slice(1 + d, 1 + d + len(i))
    upper[i, j] = found[square]
    error = 2 * math.sqrt(np.diag(cov)[square][i == j].mean())
    scatter = 1.48 * float(np.median(abs(residuals))) * math.sqrt(n / (n - x.shape[1]))
    return Quadratic(level + found[0], found[slope], -(upper + upper.T), cov[slope, slope], error, scatter, n)


class Summit:
    """Newton's method on local surfaces. Each round's design is normal about `centre`, with covariance
    `design @ design.T`: that of the estimate, times `radius` squared. The less noise, the smaller the radius.
    """

    def __init__(self, objective: Objective, centre: np.ndarray, widths: np.ndarray, bounded: np.ndarray,
                 rng: np.random.Generator) -> None:  # fmt: skip
        self._objective, self._bounded, self._rng, d = objective, bounded, rng, len(centre)
        self.centre, self.converged = centre.copy(), False
        self._design, self._radius, self._share = np.diag(widths), 1.0, 1.0
        self._longest = np.where(bounded, _LONGEST, 1000 * widths)
        self._n_terms = _features(np.zeros((1, d))).shape[1]
        self._points, self._values = np.empty((0, d)), np.empty(0)
        self._noises: list[float] = []
        self._latest: tuple[Quadratic, np.ndarray] | None = None

    def run(self) -> None:
        best = -math.inf, self.centre
        with contextlib.suppress(Spent):
            for _ in range(_MOST_ROUNDS):
                values = self._objective.repeated(self.centre, 6)
                self._noises.append(noise_of(values))
                noise, height = math.sqrt(np.mean(np.square(self._noises[-4:]))), float(np.median(values))
                if height < best[0] - 0.1 * self._radius**2 - 3 * noise:
                    self.centre, self._design = best[1], self._design / 2
                    best = best[0] - noise, best[1]
                else:
                    best = height, self.centre
                if self._round(noise):
                    self.converged = True
                    return

    def _round(self, noise: float) -> bool:
        """Evaluate a design and take a step. Says whether the top has been found."""
        d = len(self.centre)
        local = self._survey(max(self._n_terms, 15 if noise else 6))
        if local is None:
            self._design = self._design / 2
            return False
        self._latest = local, self._design
        wanted = self._wanted_radius(local, noise)
        step, shape = self._newton(local)
        gain, chance = local.slope @ step / 2, np.trace(shape.T @ local.slope_cov @ shape) / self._radius**2 / 2
        stretch = np.linalg.svd(shape, compute_uv=False)
        steady = gain < 0.02 * self._radius**2 + 3 * chance and stretch[0] < 1.6 and stretch[-1] > 0.6
        self.centre = self.centre + self._design @ step * min(1.0, 2 / (float(np.linalg.norm(step)) + 1e-300))
        if not steady or self._radius < 1.3 * wanted:
            radius = wanted if self._radius < wanted / 1.2 else self._radius
        else:
            radius, steady = max(wanted, self._radius / 8), False
        self._design, self._radius = self._design @ shape * (radius / self._radius), radius
        precise = 2 * chance / d < _PRECISION**2 and local.curvature_error < 0.1 * radius**2
        return bool(steady and (precise or not noise or local.n_points > 150 + 60 * d + 2 * self._n_terms))

    def _wanted_radius(self, local: Quadratic, noise: float) -> float:
        """Wide enough for the curvature to show through the noise, and narrower if the surface then does not fit."""
        usual = min(1.2 * math.sqrt(noise), _MOST_RADIUS)
        if local.scatter > 2 * noise and len(self._noises) > 1 and self._radius < 1.3 * self._share * usual:
            self._share = max(0.75 * self._share, 0.5)
        return max(self._share * usual, _LEAST_RADIUS)

    def _survey(self, n_pairs: int) -> Quadratic | None:
        """Add mirrored pairs of points, and fit to all that are near. None if too many of those are impossible."""
        d = len(self.centre)
        reach = math.sqrt(d) + 1.6
        u = self._rng.standard_normal((n_pairs, d))
        u *= np.minimum(1, (reach - 0.3) / np.linalg.norm(u, axis=1, keepdims=True))
        points = self.centre + np.vstack([u, -u]) @ self._design.T
        self._values = np.append(self._values, [self._objective(point) for point in points])
        self._points = np.vstack([self._points, points])
        u = np.linalg.solve(self._design, (self._points - self.centre).T).T
        near = (np.linalg.norm(u, axis=1) < reach) & (self._values > -math.inf)
        return regress(u[near], self._values[near]) if near.sum() >= 1.5 * self._n_terms else None

    def _newton(self, local: Quadratic) -> tuple[np.ndarray, np.ndarray]:
        """The step to the top, and the change of design that would make the curvature `radius` squared all round."""
        scaled = self._design / self._longest[:, None]
        values, vectors = np.linalg.eigh(local.curvature / self._radius**2)
        # Where the surface is flat, as toward a bound, the limit on the design's spread stands in for curvature.
        values, vectors = np.linalg.eigh((vectors * np.maximum(values, 0)) @ vectors.T + scaled.T @ scaled)
        shape = vectors / np.sqrt(np.clip(values, 1 / 6, 100))
        return shape @ shape.T @ local.slope / self._radius**2, shape

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Along each axis, the standard error and the Monte Carlo error of the top; NaN where there is no clear top."""
        if self._latest is None:
            return np.full(len(self.centre), math.nan), np.full(len(self.centre), math.nan)
        local, design = self._latest
        values, vectors = np.linalg.eigh(local.curvature)
        floor = max(2.5 * local.curvature_error, 1e-4 * self._radius**2)
        axes, flat, values = design @ vectors, values < floor, np.maximum(values, floor)
        variances = axes**2 / values
        spread = np.sqrt(variances.sum(1))
        clear = (variances[:, flat].sum(1) < 0.5 * spread**2) & ~(self._bounded & (spread > 5))
        response = (axes / values) @ vectors.T
        noise = np.sqrt(np.einsum("ij,jk,ik->i", response, local.slope_cov, response)) * bool(self._noises[-1])
        return np.where(clear, spread, math.nan), np.where(clear, noise, math.nan)
