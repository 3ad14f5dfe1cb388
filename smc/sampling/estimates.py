"""Estimates with their standard errors, and weighted samples that give them."""

from __future__ import annotations

import dataclasses
import functools
import math
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from smc import resampling
from smc.arguments import fraction, require_memory, whole
from smc.errors import ArgumentError, DegeneracyWarning
from smc.sampling.functions import Vectorised, generator

FEWEST_EFFECTIVE = 10
_ROUND_OFF = 1e-12


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A Monte Carlo estimate: floats, or arrays of one shape."""

    value: Any
    standard_error: Any

    @classmethod
    def exact(cls, value: float) -> Estimate:
        """A value whose only error is round-off."""
        return cls(value, _ROUND_OFF * max(abs(value), 1.0))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The confidence interval that the central limit theorem gives."""
        if fraction(level, "level") == 1:
            raise ArgumentError("level must be below 1, such as 0.95.")
        half = statistics.NormalDist().inv_cdf(0.5 + level / 2) * self.standard_error
        return self.value - half, self.value + half

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        pairs = zip(np.ravel(self.value), np.ravel(self.standard_error), strict=True)
        text = ", ".join(_rounded(value, error) for value, error in pairs)
        return f"[{text}]" if np.ndim(self.value) else text


def _rounded(value: float, error: float) -> str:
    """The value, to the place of the error's second digit."""
    if not (value and 0 < error < math.inf):
        return f"{value:.6g} +/- {error:.2g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{f'{value:#.{min(max(digits, 2), 15)}g}'.rstrip('.')} +/- {f'{error:#.2g}'.rstrip('.')}"


def average(values: np.ndarray) -> Estimate:
    """The mean of independent values, along the first axis."""
    return Estimate(values.mean(axis=0), values.std(axis=0, ddof=1) / math.sqrt(len(values)))


class Sample:
    """Draws `samples`, `(n,)` or `(n, d)`, whose `weights` sum to 1.

    `log_evidence` estimates the log of the integral of the target as it was given, where the method can tell. Draws
    that descend from one ancestor share a number in `families`, and standard errors count each family as one
    independent draw (Chan and Lai, 2013).
    """

    acceptance_rate: float  # from the rejection samplers
    temperatures: np.ndarray  # from `tempered`

    def __init__(self, samples: np.ndarray, log_weights: np.ndarray | None = None, *,
                 families: np.ndarray | None = None, **facts: Any) -> None:  # fmt: skip
        n = len(samples)
        self.samples, self._families = samples, np.arange(n) if families is None else families
        self.weights = np.full(n, 1 / n)
        self.log_evidence: Any = None
        if log_weights is not None:
            scaled = np.exp(log_weights - log_weights.max())
            self.weights = scaled / scaled.sum()
            shares = average(np.bincount(self._families, self.weights))
            level = log_weights.max() + math.log(scaled.mean())
            self.log_evidence = Estimate(level, shares.standard_error / shares.value)
        vars(self).update(facts)

    @functools.cached_property
    def ess(self) -> float:
        """The effective sample size of the weights: 1 over the sum of their squares."""
        return float(1 / (self.weights @ self.weights))

    @property
    def mean(self) -> Any:
        return self.weights @ self.samples

    @property
    def std(self) -> Any:
        return np.sqrt(self.weights @ (self.samples - self.mean) ** 2)

    @property
    def standard_error(self) -> Any:
        """Of `mean`."""
        return self._estimate(self.samples).standard_error

    def expectation(self, function: Callable[[Any], Any]) -> Estimate:
        """The target's mean of `function(x)`, a number or an array. Weights are self-normalised."""
        return self._estimate(self._values(function))

    def _values(self, function: Callable[[Any], Any]) -> np.ndarray:
        """The function is not asked about draws of no weight, where it need not be defined."""
        live = self.weights > 0
        found = Vectorised(function, self.samples[live], "the function")(self.samples[live])
        values = np.zeros((len(live), *found.shape[1:]))
        values[live] = found
        return values

    def _estimate(self, values: np.ndarray) -> Estimate:
        mean = np.tensordot(self.weights, values, 1)
        count = np.count_nonzero(np.bincount(self._families, self.weights))
        columns = (values - mean).reshape(len(values), -1).T
        squares = np.array([(np.bincount(self._families, self.weights * column) ** 2).sum() for column in columns])
        variance = squares * count / (count - 1) if count > 1 else squares + math.inf
        return Estimate(mean[()], np.sqrt(variance).reshape(mean.shape)[()])

    def resample(self, n: int | None = None, *, seed: Any = None) -> Sample:
        """`n` equally weighted draws from these, in random order; by default as many as there are."""
        rng, n = generator(seed), len(self.samples) if n is None else whole(n, "n")
        require_memory(8 * n * (self.samples[0].size + 4), f"{n:,} draws", "ask for fewer")
        parents = rng.permutation(resampling.systematic(self.weights, rng, n))
        return Sample(self.samples[parents], families=self._families[parents], log_evidence=self.log_evidence)

    def __repr__(self) -> str:
        size = f"{len(self.samples):,} draws" + (f" (ESS {self.ess:,.0f})" if np.ptp(self.weights) else "")
        evidence = "" if self.log_evidence is None else f", log evidence {self.log_evidence}"
        return f"{type(self).__name__}: {size}, mean {self._estimate(self.samples)}{evidence}"


def warn_if_few(ess: float, mend: str, stacklevel: int = 3) -> None:
    if ess < FEWEST_EFFECTIVE:
        message = f"The estimate rests on about {ess:.0f} draws, too few for it or its standard error; {mend}."
        warnings.warn(message, DegeneracyWarning, stacklevel=stacklevel)
