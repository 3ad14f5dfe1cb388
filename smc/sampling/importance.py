"""Importance sampling, and sampling-importance-resampling."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from smc.arguments import whole
from smc.errors import ArgumentError, DegeneracyWarning
from smc.sampling.estimates import Estimate, Sample, average, warn_if_few
from smc.sampling.functions import AnyDistribution, LogDensity, generator


class ImportanceSample(Sample):
    """A sample with `log_weights`, the target's log density less the proposal's, and their tail's `pareto_k`."""

    def __init__(self, samples: np.ndarray, log_weights: np.ndarray) -> None:
        super().__init__(samples, log_weights)
        self.log_weights, self.pareto_k = log_weights, _tail_shape(self.weights)

    def expectation(self, function: Callable[[Any], Any], *, self_normalised: bool = True) -> Estimate:
        """The target's mean of `function(x)`.

        Unless `self_normalised`, it is the plain mean of weight times value: unbiased for the integral of the function
        times the target as it was given, and so an expectation only if the target integrates to 1.
        """
        if self_normalised:
            return super().expectation(function)
        return average((self._values(function).T * np.exp(self.log_weights)).T)


def importance(
    log_density: Callable[[Any], Any], proposal: Any, *, n: int = 100_000, seed: Any = None
) -> ImportanceSample:
    """`n` draws from `proposal`, weighted towards the target. Warns if the weights' variance looks infinite.

    With target p and proposal q the weights are w = p(x) / q(x), and a mean of f is sum(w f(x)) / sum(w).
    """
    return _weighted(log_density, proposal, whole(n, "n", 2), generator(seed))


def importance_resampling(log_density: Callable[[Any], Any], proposal: Any, *, n: int = 10_000,
                          n_proposals: int | None = None, seed: Any = None) -> Sample:  # fmt: skip
    """`n` equally weighted draws, resampled from `n_proposals` (by default `10 n`) weighted ones (Rubin, 1987)."""
    rng, n = generator(seed), whole(n, "n")
    n_proposals = 10 * n if n_proposals is None else whole(n_proposals, "n_proposals", 2)
    return _weighted(log_density, proposal, n_proposals, rng).resample(n, seed=rng)


def _weighted(log_density: Callable[[Any], Any], proposal: Any, n: int, rng: np.random.Generator) -> ImportanceSample:
    law = AnyDistribution(proposal, "proposal")
    points = law.sample(rng, n)
    target = LogDensity(log_density, points, "log_density")
    log_weights = target(points) - law.logpdf(points)
    if not math.isfinite(log_weights.max()):
        raise ArgumentError(
            f"The target has zero density at all {n:,} draws{target.refusal}, or the proposal at one of them; use a "
            "proposal that covers the target."
        )
    sample, mend = ImportanceSample(points, log_weights), "use a proposal nearer the target, with heavier tails"
    if sample.pareto_k > 0.5:
        warnings.warn(
            f"The weights are heavy-tailed (Pareto k = {sample.pareto_k:.2f}, above 0.5), so estimates converge slowly "
            f"and their standard errors are too small; {mend}.",
            DegeneracyWarning,
            stacklevel=3,
        )
    else:
        warn_if_few(sample.ess, mend, 4)
    return sample


def _tail_shape(weights: np.ndarray) -> float:
    """The shape k of a generalised Pareto law for the largest weights, of which `1 / k` moments exist.

    The tail is that of Vehtari, Simpson, Gelman, Yao and Gabry (2024), and the fit Zhang and Stephens's (2009).
    """
    n = len(weights)
    largest = np.sort(weights)[-1 - math.ceil(min(n / 5, 3 * math.sqrt(n))) :]
    excess = largest[largest > largest[0] * (1 + 1e-6) + 1e-200] - largest[0]
    if len(np.unique(excess)) < 10:  # a few distinct weights make no tail
        return -math.inf
    size = 30 + math.isqrt(len(excess))
    rates = 1 / excess[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * excess[(len(excess) - 2) // 4])
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    profile = len(excess) * (np.log(-rates / shapes) - shapes)
    rate = np.average(rates, weights=np.exp(profile - profile.max()))
    return float(np.log1p(-rate * excess).mean())
