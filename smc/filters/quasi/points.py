"""Noise that is spread evenly over the particles: a shifted and folded Kronecker sequence.

The kth draw of particle i is made from

    v = 1 - |2 frac(i a_k + s_k) - 1|,

where a_k is irrational, and s_k is a uniform shift that all particles share, new at each row. The shift makes each
particle's draws independent uniforms. The fold (Hickernell, 2002) lets the points integrate functions that are not
periodic. Unlike a net, the sequence is even for any number of particles.
"""

from __future__ import annotations

import functools
import math
import statistics
from collections.abc import Callable

import numpy as np

from smc.compiler import ops
from smc.compiler.backend import philox
from smc.compiler.ir.symbol import Symbol
from smc.compiler.ops import Value
from smc.compiler.runtime import frame
from smc.compiler.runtime.lanes import Lane
from smc.compiler.runtime.native import floats, words
from smc.engine import registers as at

MOST = 32  # draws of a particle at one row; any more are independent ones

_EDGE = 2.0**-53  # no point comes nearer to 0 or 1
_JUDGED = 2**13  # points, at most, by which a step is judged
_IMPORTANCE = 0.1  # of each coordinate; a small one favours evenness in pairs over evenness in all at once
_CANDIDATES = [math.sqrt(p) % 1 for p in range(2, 720) if p != 5 and all(p % q for q in range(2, math.isqrt(p) + 1))]
_DEGREE, _OFFSET = 28, 4.0  # of the normal's quantile function


def draw_shifts(machine: int, _: int, count: int, __: int) -> int:
    """A hook: put the row's first `count` shifts in scratch row 0."""
    m = words(machine)
    for k in range(count):
        floats(m[at.SCRATCH_AT])[k] = philox.uniform_at(m[frame.KEY], m[frame.STEP], k)
    return 0


@functools.lru_cache(1024)
def steps(n: int, count: int) -> tuple[float, ...]:
    """The first `count` of the a_k, for `n` points: the golden ratio, then square roots of primes.

    Each is chosen given the earlier ones, for the least mean squared error over shifts (Sloan, Kuo and Joe, 2002).
    """
    if count == 1:
        return ((math.sqrt(5) - 1) / 2,)
    earlier, n = steps(n, count - 1), min(n, _JUDGED)
    gaps = np.arange(n)

    def kernel(step: float) -> np.ndarray:
        x = gaps * step
        x -= np.floor(x)
        return 1 + _IMPORTANCE * 2 * math.pi**2 * (x * (x - 1) + 1 / 6)

    so_far = (n - gaps) * math.prod(map(kernel, (1 / n, *earlier)))
    return (
        *earlier,
        min((step for step in _CANDIDATES if step not in earlier), key=lambda a: (so_far * kernel(a)).sum()),
    )


@functools.cache
def _quantile_series() -> tuple[float, float, list[float]]:
    """The normal's quantile over 2 v - 1 is smooth in t = sqrt(c - log(4 v (1 - v))), as Giles (2011) noted.

    Gives the middle and half-width of the range of t, and the coefficients of a polynomial on it, highest first.
    """
    low, high = math.sqrt(_OFFSET), math.sqrt(_OFFSET - math.log(4 * _EDGE))
    middle, half = (high + low) / 2, (high - low) / 2

    def ratio(place: float) -> float:
        w = (middle + half * place) ** 2 - _OFFSET
        gap = math.sqrt(-math.expm1(-w))
        return -statistics.NormalDist().inv_cdf(math.exp(-w) / (2 + 2 * gap)) / gap

    series = np.polynomial.chebyshev.chebinterpolate(np.vectorize(ratio), _DEGREE)
    return middle, half, np.polynomial.chebyshev.cheb2poly(series).tolist()[::-1]


def normal_quantile(v: Value) -> Value:
    """Within 1e-9, for v from 2^-53 to 1 - 2^-53."""
    middle, half, coefficients = _quantile_series()
    place = (np.sqrt(_OFFSET - np.log(4.0 * v * (1.0 - v))) - middle) * (1 / half)
    return functools.reduce(lambda value, c: value * place + c, coefficients) * (2.0 * v - 1.0)


class EvenNoise:
    """A lane's `supply`. `n_used` is the most draws that it may have made for a particle."""

    def __init__(self, lane: Lane, n_particles: int) -> None:
        self._lane, self._n_particles = lane, n_particles
        self.n_used = 0

    def __call__(self, kind: str, number: Value, usual: Callable[[], Value]) -> Value:
        lane = self._lane
        if isinstance(number, Symbol):  # the model's branches or loops have made it differ between particles
            self.n_used = MOST
            step = number.tape.lookup(np.array(steps(self._n_particles, MOST)), number - 1.0)
            shift = lane.gather(at.SCRATCH, 0, number - 1.0, lane.lift(float(MOST)))
            return ops.where(number > MOST, usual(), self._even(kind, step, shift))
        if (count := int(number)) > MOST:
            return usual()
        self.n_used = max(self.n_used, count)
        return self._even(kind, steps(self._n_particles, count)[-1], lane.shared(at.SCRATCH, count - 1))

    def _even(self, kind: str, step: Value, shift: Value) -> Value:
        place = self._lane.index * step
        place = (place - np.floor(place)) + shift
        v = 2.0 * abs(place - np.rint(place))
        v = ops.where(v < _EDGE, _EDGE, ops.where(v > 1 - _EDGE, 1 - _EDGE, v))
        return normal_quantile(v) if kind == "normal" else v
