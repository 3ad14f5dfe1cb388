"""Exact samplers that need a loop. All particles run it together, until the last has its draw."""

from __future__ import annotations

import math

import numpy as np

from smc.compiler.ops import Value, where
from smc.compiler.runtime.lanes import Source
from smc.distributions.saddle_point import log_binomial, log_poisson

Pass = tuple[list[Value], Value]

_SEARCH_BELOW = 10.0  # the mean count under which a search from zero is used; the rejection bounds hold above it
_SEARCH_LIMIT = 100.0  # round-off could keep a search going; the chance of a true count this high is under 1e-60


def log_of_gamma(source: Source, shape: Value) -> Value:
    """A Gamma(shape, 1) draw by Marsaglia and Tsang (2000), as its logarithm, which cannot underflow."""
    shape = source.lift(shape)
    d = where(shape < 1.0, shape + 1.0, shape) - 1 / 3
    c = 1.0 / np.sqrt(9.0 * d)

    def attempt(_: Value, state: list[Value]) -> Pass:
        root = 1.0 + c * source.normal()
        w, log_root = root - 1.0, np.log(root)
        # The paper's z^2 / 2 + d (1 - v + log v), for v = root^3, with its terms of the size of d cancelled.
        rest = where(abs(w) < 1e-4, -0.25 * (w * w) * (w * w), log_root - w * (1.0 - w * (0.5 - w * (1 / 3))))
        return [3.0 * log_root], (root <= 0.0) | (np.log(source.uniform()) > 3.0 * d * rest)

    (log_v,) = source.loop(attempt, [0.0])
    return log_v + np.log(d) + where(shape < 1.0, np.log(source.uniform()) / shape, 0.0)


def _search(source: Source, mass: Value, top: Value, slope: Value, start: Value) -> Value:
    """Inversion, for counts whose masses follow `mass[k + 1] = mass[k] * (top - slope * k) / (k + 1)`."""

    def advance(k: Value, state: list[Value]) -> Pass:
        rest, mass = state[1] - state[2], state[2] * ((top - slope * k) * (1.0 / (k + 1.0)))
        return [k + 1.0, rest, mass], (rest > mass) & (k < _SEARCH_LIMIT)

    u = source.uniform()
    return source.loop(advance, [0.0, u, mass], start & (u > mass))[0]


def poisson(source: Source, rate: Value) -> Value:
    """A search for small rates, and Hoermann's (1993) transformed rejection for the others."""
    rate = source.lift(rate)
    is_small = rate < _SEARCH_BELOW

    def by_rejection() -> list[Value]:
        b = 0.931 + 2.53 * np.sqrt(rate)
        a, scale, log_rate = -0.059 + 0.02483 * b, 1.1239 + 1.1328 / (b - 3.4), np.log(rate)

        def attempt(_: Value, state: list[Value]) -> Pass:
            k, log_height = _under_hat(source, a, b, rate + 0.43, scale)
            return [k], (k < 0.0) | (log_height > log_poisson(k, rate, log_rate))

        return source.loop(attempt, [rate], rate >= _SEARCH_BELOW)

    few = source.when(is_small, lambda: [_search(source, np.exp(-rate), rate, 0.0, is_small)], [rate])
    return source.when(rate >= _SEARCH_BELOW, by_rejection, few)[0]


def binomial(source: Source, n: Value, p: Value) -> Value:
    """As `poisson`, with Hoermann's (1993) constants for the binomial."""
    n, p = source.lift(n), source.lift(p)
    rare = np.minimum(p, 1.0 - p)
    mean, log_common = n * rare, np.log1p(-rare)

    def by_search() -> list[Value]:
        odds = rare / (1.0 - rare)
        return [np.minimum(_search(source, np.exp(n * log_common), n * odds, odds, mean < _SEARCH_BELOW), n)]

    def by_rejection() -> list[Value]:
        sd = np.sqrt(mean * (1.0 - rare))
        b = 1.15 + 2.53 * sd
        a, scale = -0.0873 + 0.0248 * b + 0.01 * rare, (2.83 + 5.1 / b) * sd
        chances = rare, np.log(rare), 1.0 - rare, log_common
        mode = np.floor(mean + rare)
        at_mode = log_binomial(mode, n - mode, *chances)

        def attempt(_: Value, state: list[Value]) -> Pass:
            k, log_height = _under_hat(source, a, b, mean + 0.5, scale)
            return [k], (k < 0.0) | (k > n) | (log_height > log_binomial(k, n - k, *chances) - at_mode)

        return source.loop(attempt, [mean], mean >= _SEARCH_BELOW)

    (count,) = source.when(mean >= _SEARCH_BELOW, by_rejection, source.when(mean < _SEARCH_BELOW, by_search, [mean]))
    return where(p > 0.5, n - count, count)


def _under_hat(source: Source, a: Value, b: Value, centre: Value, scale: Value) -> tuple[Value, Value]:
    """A candidate count, and the logarithm of a uniform height under the hat above it."""
    u = source.uniform() - 0.5
    edge = 0.5 - abs(u)
    return np.floor((2.0 * a / edge + b) * u + centre), np.log(source.uniform() * scale / (a / (edge * edge) + b))


def von_mises(source: Source, kappa: Value) -> Value:
    """An angle about 0, by rejection from a wrapped Cauchy (Best and Fisher, 1979), in a form exact at any kappa."""
    kappa = source.lift(kappa)
    # With t = tan(angle / 2), the target is exp(-2 kappa t^2 / (1 + t^2)) and the proposal is t = width * Cauchy.
    c0 = 1.0 / (2.0 * kappa + np.hypot(2.0 * kappa, 1.0))
    width, low = np.sqrt(c0), 0.5 * (1.0 + c0)

    def attempt(_: Value, state: list[Value]) -> Pass:
        t = width * np.tan(math.pi * (source.uniform() - 0.5))
        c = low + 2.0 * kappa * t * t / (1.0 + t * t)
        return [t], np.log(c / source.uniform()) + 1.0 - c < 0.0

    return 2.0 * np.arctan(source.loop(attempt, [0.0])[0])
