"""Plain Monte Carlo: integrals, draws by inversion, and how many draws an accuracy needs."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc.arguments import require_memory, whole
from smc.distributions import Uniform
from smc.errors import ArgumentError, ModelError
from smc.mcmc.support import Support
from smc.sampling.estimates import Estimate, Sample
from smc.sampling.functions import AnyDistribution, Vectorised, generator

_BATCH = 1 << 16


def expectation(function: Callable[[Any], Any], distribution: Any, *, n: int = 100_000, seed: Any = None) -> Estimate:
    """The mean of `function(x)`, a number or an array, over `n` draws from `distribution`. Memory is constant."""
    law, rng, n = AnyDistribution(distribution, "distribution"), generator(seed), whole(n, "n", 2)
    evaluate = None
    mean: Any = 0.0
    squares: Any = 0.0
    for done in range(0, n, _BATCH):
        points = law.sample(rng, size := min(_BATCH, n - done))
        evaluate = evaluate or Vectorised(function, points, "the function")
        values = evaluate(points)
        shift = values.mean(axis=0) - mean
        mean = mean + shift * size / (done + size)
        squares = squares + size * values.var(axis=0) + shift**2 * (done * size / (done + size))
    return Estimate(mean, np.sqrt(squares / (n - 1) / n))


def integrate(
    function: Callable[[Any], Any], low: ArrayLike, high: ArrayLike, *, n: int = 100_000, seed: Any = None
) -> Estimate:
    """The integral of `function` over the interval, or the box, from `low` to `high`, from `n` uniform draws."""
    box = Support(low, high)
    volume = np.prod(box.high - box.low)
    if volume == math.inf:
        raise ArgumentError("integrate needs finite limits; over an unbounded range use expectation or importance.")
    mean = expectation(function, Uniform(low, high), n=n, seed=seed)
    return Estimate(volume * mean.value, volume * mean.standard_error)


def inverse_transform(quantile: Callable[[Any], Any] | None = None, *, cdf: Callable[[Any], Any] | None = None,
                      bounds: tuple[float | None, float | None] = (None, None), n: int = 10_000,
                      seed: Any = None) -> Sample:  # fmt: skip
    """`n` draws `quantile(u)` for uniform `u`. Given `cdf` instead, inverts it by bisection within `bounds`."""
    if (quantile is None) == (cdf is None):
        raise ArgumentError("Give inverse_transform either a quantile function or cdf=, and not both.")
    require_memory(100 * (n := whole(n, "n")), f"{n:,} draws", "ask for fewer")
    u = Uniform(0, 1).sample(generator(seed), n)
    if cdf is not None:
        return Sample(_invert(cdf, u, Support.from_bounds(bounds, 1)))
    return Sample(Vectorised(quantile, u, "the quantile function")(u))  # type: ignore[arg-type]


def _invert(cdf: Callable[[Any], Any], u: np.ndarray, support: Support) -> np.ndarray:
    """The least `x` with `cdf(x) >= u`, for each `u`."""
    low, high = (support.from_line(np.array([z])) for z in (-1.0, 1.0))
    evaluate = Vectorised(cdf, np.concatenate([low, high]), "cdf")
    for reach in 2.0 ** np.arange(1, 1000):
        short = evaluate(low)[0] >= u.min(), evaluate(high)[0] < u.max()
        low = support.from_line(np.array([-reach])) if short[0] else low
        high = support.from_line(np.array([reach])) if short[1] else high
        if not any(short):
            break
    ends = evaluate(np.concatenate([low, high]))
    at_edge = np.isfinite(support.low[0])  # a point mass may sit there
    if ends[1] < u.max() or not -1e-9 <= ends[0] <= ends[1] <= 1 + 1e-9 or (short[0] and not at_edge):
        raise ModelError(f"cdf must rise from 0 to 1 within the bounds; it goes from {ends[0]:.6g} to {ends[1]:.6g}.")
    below, above = np.full(len(u), low[0]), np.full(len(u), high[0])
    unsettled = np.flatnonzero(u > ends[0])
    while len(unsettled):
        middle = below[unsettled] / 2 + above[unsettled] / 2
        splits = (below[unsettled] < middle) & (middle < above[unsettled])
        unsettled, middle = unsettled[splits], middle[splits]
        enough = evaluate(middle) >= u[unsettled]
        above[unsettled[enough]], below[unsettled[~enough]] = middle[enough], middle[~enough]
    return np.where(u > ends[0], above, support.low[0])


def hoeffding_sample_size(error: float, delta: float, *, low: float = 0.0, high: float = 1.0) -> int:
    """Draws enough that a mean of values from `low` to `high` misses by `error` with probability at most `delta`.

    That is `(high - low)^2 log(2 / delta) / (2 error^2)` (Hoeffding, 1963).
    """
    ratio = _positive(high - low, "high - low") / _positive(error, "error")
    return math.ceil(ratio**2 * math.log(2 / _positive(delta, "delta", 1)) / 2)


def chernoff_sample_size(relative_error: float, delta: float, probability: float) -> int:
    """Draws enough that an event's frequency misses by the share `relative_error` with probability at most `delta`.

    That is `3 log(2 / delta) / (probability relative_error^2)` (Chernoff, 1952), for an event at least that probable.
    """
    scale = _positive(probability, "probability", 1) * _positive(relative_error, "relative_error", 1) ** 2
    return math.ceil(3 * math.log(2 / _positive(delta, "delta", 1)) / scale)


def _positive(value: Any, name: str, most: float = 1e100) -> float:
    if not isinstance(value, numbers.Real) or not 1e-100 <= float(value) <= most:
        raise ArgumentError(f"{name} must be a positive number{', at most 1' if most == 1 else ''}; got {value!r}.")
    return float(value)
