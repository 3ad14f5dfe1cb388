"""Normal distributions."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc.compiler import ops
from smc.compiler.frontend import arrays, linalg
from smc.compiler.ir.tape import Symbol
from smc.compiler.ops import Value, where
from smc.compiler.runtime.lanes import Source
from smc.distributions.base import Distribution, components, parameter
from smc.distributions.elementwise import Elementwise
from smc.distributions.internals import DistributionInternals, Flags, Moments, count
from smc.distributions.special import HALF_LOG_TAU, log_normal_density, log_wrapped_normal_density
from smc.errors import ParameterError

_SPARSE_ABOVE = 6  # components; below it, zeros stay in the code, so that no parameter value changes it


class Normal(Elementwise):
    """Normal components with standard deviation `sd`. An sd of 0 gives the mean itself."""

    mean: Value
    sd: Value
    _is_normal = True

    def __init__(self, mean: ArrayLike, sd: ArrayLike) -> None:
        super().__init__(mean=mean, sd=sd)

    def _check(self, mean: Value, sd: Value) -> None:
        self._finite(mean, "mean")
        self._positive(sd, "sd", or_zero=True)

    def _draw_one(self, source: Source, mean: Value, sd: Value) -> Value:
        return source.normal() * sd + mean

    def _log_density(self, value: Value, mean: Value, sd: Value) -> Value:
        return log_normal_density(value, mean, sd)

    def _log_wrapped_density(self, value: Value, mean: Value, sd: Value) -> Value:
        return log_wrapped_normal_density(value, mean, sd)

    def _mean_and_variance(self, mean: Value, sd: Value) -> tuple[Value, Value]:
        return mean, sd * sd

    def _is_point(self, mean: Value, sd: Value) -> Value:
        return sd == 0


class MultivariateNormal(Distribution):
    """A normal vector with covariance `cov`, `(d, d)`. Where that is singular, the density is within its subspace."""

    _names = ("mean", "cov")

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        self.mean = parameter(mean, self, "mean")
        self.cov = covariance(cov, "MultivariateNormal's cov")
        self.size = len(self.cov)
        is_vector = isinstance(self.mean, np.ndarray)
        centre = components(self.mean) if is_vector else [self.mean] * self.size
        if len(centre) != self.size:
            raise ParameterError(f"MultivariateNormal's mean has size {len(centre)} but cov is {self.cov.shape}")
        for entry in centre:
            if type(entry) is not Symbol:
                ops.require(math.isfinite(entry), entry, ParameterError, "MultivariateNormal's mean holds {value}")
        self._internals = NormalInternals(centre, self.cov.tolist(), scalar=self.size == 1 and not is_vector)


class NormalInternals(DistributionInternals):
    """`centre + factor @ z` for standard normal `z`, where `factor @ factor.T` is `covariance`."""

    is_normal = True

    def __init__(self, centre: list[Value], covariance: linalg.Matrix, scalar: bool = False) -> None:
        self.centre = centre
        self.covariance = covariance
        self.size = len(centre)
        self.scalar = scalar

    @functools.cached_property
    def factor(self) -> list[list[Value]]:
        return _checked_factor(self.covariance)

    def _combine(self, row: Sequence[Value], noise: Sequence[Value]) -> list[Value]:
        sparse = self.size > _SPARSE_ABOVE
        return [z * a for a, z in zip(row, noise, strict=False) if not (sparse and isinstance(a, float) and a == 0)]

    def draw(self, source: Source) -> list[Value]:
        noise = [source.normal() for _ in range(self.size)]
        return [ops.total([m, *self._combine(self.factor[i], noise[: i + 1])]) for i, m in enumerate(self.centre)]

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        gaps = [value - mean for value, mean in zip(values, self.centre, strict=True)]
        gaps = [ops.wrap(gap) if angles and angles[k] else gap for k, gap in enumerate(gaps)]
        factor = self.factor
        if present is not None:
            # A missing component becomes an independent standard normal at its mean, whose constant is left out.
            gaps = [where(there, gap, 0.0) for there, gap in zip(present, gaps, strict=True)]
            seen = [
                [where(a & b, self.covariance[i][j], float(i == j)) for j, b in enumerate(present)]
                for i, a in enumerate(present)
            ]
            factor = linalg.cholesky(seen)
        noise, rests = self._whiten(factor, gaps)
        density = -_log_volume(factor)
        for i, rest in enumerate(rests):
            term, flat = -0.5 * noise[i] * noise[i] - HALF_LOG_TAU, factor[i][i] == 0
            if type(flat) is Symbol or flat:
                slack = 1e-6 * np.sqrt(self.covariance[i][i]) + 1e-11 * abs(self.centre[i]) + 1e-14
                term = where(flat, where(abs(rest) <= slack, 0.0, -math.inf), term)
            density = density + (term if present is None else where(present[i], term, 0.0))
        gains = [self._log_turns(factor, noise, k, present) for k, angle in enumerate(angles or ()) if angle]
        if len(gains) > 1:  # each holds the nearest image, and images that turn two angles at once are left out
            whole = ops.log_sum_exp(gains)
            return density + whole + np.log1p((1 - len(gains)) * np.exp(-whole))
        return ops.total([density, *gains])

    def _whiten(self, factor: linalg.Matrix, gaps: Sequence[Value]) -> tuple[list[Value], list[Value]]:
        """`factor^-1 @ gaps`, with 0 where there is no spread; and what the earlier components leave of each gap."""
        noise: list[Value] = []
        rests = []
        for i, gap in enumerate(gaps):
            rests.append(gap - ops.total(self._combine(factor[i], noise)))
            noise.append(where(factor[i][i] == 0, 0.0, rests[i] * ops.reciprocal(factor[i][i])))
        return noise, rests

    def _log_turns(self, factor: linalg.Matrix, noise: list[Value], k: int, present: Flags) -> Value:
        """The log of the density summed over all turns of the angle `k`, less that of the nearest image.

        Given the other components, the angle is normal, with precision `u @ u` for `u = factor^-1 @ e_k`.
        """
        u, rests = self._whiten(factor, [float(i == k) for i in range(self.size)])
        precision = ops.total(entry * entry for entry in u[k:])
        gap = ops.total(a * z for a, z in zip(u[k:], noise[k:], strict=True)) * ops.reciprocal(precision)
        sd = ops.reciprocal(np.sqrt(precision))
        gain = log_wrapped_normal_density(gap, 0.0, sd) - log_normal_density(gap, 0.0, sd)
        for i in range(k, self.size):  # a turn that leaves the subspace has no mass
            gain = where((factor[i][i] == 0) & (abs(rests[i]) > 1e-9), 0.0, gain)
        return gain if present is None else where(present[k], gain, 0.0)

    def moments(self) -> Moments:
        return list(self.centre), [list(row) for row in self.covariance]

    @property
    def singular(self) -> Value:
        return _any_flat(self.factor)

    def flat_directions(self, values: Sequence[Value], angles: Flags = None) -> Value:
        return count([row[k] == 0 for k, row in enumerate(self.factor)])


def _any_flat(factor: linalg.Matrix) -> Value:
    return functools.reduce(operator.or_, [row[i] == 0 for i, row in enumerate(factor)])


def _log_volume(factor: linalg.Matrix) -> Value:
    """Half the logarithm of the product of the covariance's non-zero eigenvalues."""
    size, singular = len(factor), _any_flat(factor)
    volume = ops.total(np.log(factor[i][i]) for i in range(size))
    if type(singular) is not Symbol and not singular:
        return volume
    gram = [[ops.total(factor[k][i] * factor[k][j] for k in range(max(i, j), size)) for j in range(size)]
            for i in range(size)]  # fmt: skip
    for i in range(size):
        gram[i][i] = where(factor[i][i] == 0, 1.0, gram[i][i])
    return where(singular, ops.total(np.log(row[i]) for i, row in enumerate(linalg.cholesky(gram))), volume)


def _checked_factor(cov: linalg.Matrix) -> list[list[Value]]:
    with np.errstate(all="ignore"):
        factor = linalg.cholesky(cov)
    trace = ops.total(row[i] for i, row in enumerate(factor))
    ops.require(trace < math.inf, trace, ParameterError, "MultivariateNormal's cov is not positive semi-definite")
    return factor


def covariance(value: Any, name: str) -> np.ndarray:
    """`value` as a square matrix of floats or symbols, checked as far as it is known to be a covariance."""
    traced = arrays.holds_symbols(value)
    try:
        matrix = np.array(value, dtype=object if traced else float, ndmin=2)
    except (TypeError, ValueError):
        raise ParameterError(f"{name} must be a square matrix of numbers; got {value!r}") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ParameterError(f"{name} must be square; got shape {np.shape(value)} (np.diag makes one from variances)")
    if traced:
        for i, j in zip(*np.tril_indices(len(matrix), -1), strict=True):
            gap = abs(matrix[i, j] - matrix[j, i])
            ops.require(gap <= 1e-8 * abs(matrix[i, i] + matrix[j, j]), gap, ParameterError, f"{name} is not symmetric")
        return matrix
    if not np.isfinite(matrix).all():
        raise ParameterError(f"{name} must be finite; got {matrix.tolist()}")
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal() > 0):  # a diagonal one, the commonest
        return matrix
    # Judged as correlations, so that a large variance does not hide a fault among the small ones.
    scale = np.sqrt(abs(matrix.diagonal()))
    scale[scale == 0] = 1e-8 * scale.max() or 1.0
    scaled = matrix / scale / scale[:, None]
    if abs(scaled - scaled.T).max() > 1e-8:
        raise ParameterError(f"{name} is not symmetric; got {matrix.tolist()}")
    if np.linalg.eigvalsh(scaled)[0] < -1e-8:
        lowest = np.linalg.eigvalsh(matrix)[0]
        raise ParameterError(f"{name} is not positive semi-definite: it has the eigenvalue {lowest:.6g}")
    return matrix
