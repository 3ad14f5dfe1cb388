"""Elementary functions as vector instructions: within a few ulp everywhere, and right at zero, infinity and NaN."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

from smc.compiler.backend.vectors import Vector

ROUNDER = 1.5 * 2**52  # adding it leaves the nearest integer in the low bits
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)  # the first part times an exponent is exact
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF0000000000000

# name: (the kth Taylor coefficient, the interval it is used on, the degree that double precision needs there)
_SERIES: dict[str, tuple[Callable[[int], Fraction], float, float, int]] = {
    "exp": (lambda k: Fraction(1, math.factorial(k + 2)), -0.347, 0.347, 9),
    "expm1": (lambda k: Fraction(1, math.factorial(k + 2)), -0.7, 0.7, 12),
    "log": (lambda k: Fraction(2, 2 * k + 3), 0.0, 0.02944, 6),
    "sin": (lambda k: Fraction((-1) ** (k + 1), math.factorial(2 * k + 3)), 0.0, 0.617, 5),
    "cos": (lambda k: Fraction((-1) ** (k + 1), math.factorial(2 * k + 2)), 0.0, 0.617, 6),
    "arctan": (lambda k: Fraction((-1) ** (k + 1), 2 * k + 3), 0.0, 0.1716, 10),
}
_ROUGH_DEGREE = 3  # errors under 1e-9 in log, sin and cos, which no sample of random draws could show


@functools.cache
def _coefficients(name: str, rough: bool) -> list[float]:
    """A long Taylor series, shortened by Chebyshev economisation in exact arithmetic."""
    term, low, high, degree = _SERIES[name]
    degree = _ROUGH_DEGREE if rough else degree
    ends = Fraction(low).limit_denominator(10**5), Fraction(high).limit_denominator(10**5)
    line = [-(ends[1] + ends[0]) / (ends[1] - ends[0]), 2 / (ends[1] - ends[0])]
    series = [term(k) for k in range(2 * degree + 4)]
    chebyshev = [[Fraction(1)], line]
    while len(chebyshev) < len(series):
        older, last = chebyshev[-2:]
        columns: Any = zip([*last, 0], [0, *last], [*older, 0, 0], strict=True)
        chebyshev.append([2 * (line[0] * a + line[1] * b) - c for a, b, c in columns])
    for top in range(len(series) - 1, degree, -1):
        share = series[top] / chebyshev[top][top]
        series = [a - share * b for a, b in zip(series[:top], chebyshev[top], strict=False)]
    return [float(c) for c in series]


def _series(name: str, x: Vector, rough: bool = False) -> Vector:
    """Horner's rule in x squared on pairs of terms, which halves the chain of dependent operations."""
    c, square = _coefficients(name, rough), x * x
    pairs = [x.muladd(c[k + 1], c[k]) if k + 1 < len(c) else x.like(c[k]) for k in range(0, len(c), 2)]
    return functools.reduce(lambda value, pair: value.muladd(square, pair), reversed(pairs))


def exp(x: Vector) -> Vector:
    x = x.at_least(-746.0).at_most(710.0)
    shifted = x.muladd(1 / math.log(2), ROUNDER + 2046)  # its low bits hold k and two exponents' biases
    k = shifted - (ROUNDER + 2046)
    r = k.muladd(-_LN2[1], k.muladd(-_LN2[0], x))
    # The power of two comes in halves, so that overflow and subnormals round as they should.
    half = (shifted.bits() << 51) & (0x7FF << 52)
    value = _series("exp", r).muladd(r * r, r).muladd(half.as_float(), half.as_float())
    return value * ((shifted.bits() << 52) - half).as_float()


def expm1(x: Vector) -> Vector:
    small = _series("expm1", x).muladd(x * x, x).intrinsic("copysign", x)
    return (abs(x) < 0.7).select(small, exp(x) - 1.0)


def tanh(x: Vector) -> Vector:
    grown = expm1((abs(x) * 2.0).at_most(40.0))
    return (grown / (grown + 2.0)).intrinsic("copysign", x)


def log_of_ordinary(x: Vector, scaled_by: Vector | None = None, *, rough: bool = False) -> Vector:
    """The logarithm of a positive, finite, normal number, less `scaled_by` times log 2."""
    shifted = x.bits() + (_ONE_BITS - _SQRT_HALF_BITS)
    k = ((shifted >> 52) | 0x4330000000000000).as_float() - (2.0**52 + 1023)
    k = k if scaled_by is None else k - scaled_by
    f = ((shifted & (2**52 - 1)) + _SQRT_HALF_BITS).as_float() - 1.0
    s = f / (f + 2.0)
    z = s * s
    return k.muladd(_LN2[0], s.muladd(_series("log", z, rough).muladd(z, -f), k.muladd(_LN2[1], f)))


def log(x: Vector) -> Vector:
    tiny = x < 2.0**-1022
    value = log_of_ordinary(tiny.select(x * 2.0**54, x), tiny.select(54.0, 0.0))
    special = x.equals(0.0).select(-math.inf, (x < 0.0).select(math.nan, x))
    return ((x > 0.0) & (x < math.inf)).select(value, special)


def log1p(x: Vector) -> Vector:
    u = x + 1.0
    lost = ((u > 0.0) & (u < math.inf)).select((x - (u - 1.0)) / u, 0.0)
    return u.equals(1.0).select(x, log(u) + lost)


def sincos_of_quadrant(r: Vector, quadrant: Vector, *, rough: bool = False) -> list[Vector]:
    """The sine and cosine of `r` plus `quadrant` right angles, for `r` within pi / 4 of zero."""
    z = r * r
    s, c = _series("sin", z, rough).muladd(z * r, r), _series("cos", z, rough).muladd(z, 1.0)
    odd = (quadrant & 1).differs(0)
    sine, cosine = odd.select(c, s).bits(), odd.select(s, c).bits()
    return [(sine ^ ((quadrant << 62) & 2**63)).as_float(), (cosine ^ (((quadrant + 1) << 62) & 2**63)).as_float()]


def sincos(x: Vector) -> Sequence[Vector]:
    shifted = x.muladd(2 / math.pi, ROUNDER)
    k, r = shifted - ROUNDER, x
    for part in _HALF_PI:
        r = k.fma(-part, r)
    sine, cosine = sincos_of_quadrant(r, shifted.bits())
    usual = x.equals(0.0).select(x, sine), cosine
    return (abs(x) > 1e11).patch(usual, lambda: (x.library("sin"), x.library("cos")))


def arctan2(y: Vector, x: Vector) -> Vector:
    steep = abs(y) > abs(x)
    small, big = steep.select(abs(x), abs(y)), steep.select(abs(y), abs(x))
    scale = (big > 1e300).select(0.25, (big < 1e-290).select(2.0**100, 1.0))
    small, big = small * scale, big * scale
    far = small > big * math.tan(math.pi / 8)
    t = far.select(small - big, small) / far.select(small + big, big)
    z = t * t
    angle = _series("arctan", z).muladd(z * t, t) + far.select(math.pi / 4, 0.0)
    angle = small.equals(big).select(big.equals(0.0).select(0.0, math.pi / 4), angle)
    angle = steep.select(math.pi / 2 - angle, angle)
    return (x.bits() < 0).select(math.pi - angle, angle).intrinsic("copysign", y)


def hypot(x: Vector, y: Vector) -> Vector:
    a, b = abs(x), abs(y)
    huge, tiny = a + b > 1e150, a + b < 1e-150
    scale = huge.select(2.0**-600, tiny.select(2.0**600, 1.0))
    p, q = a * scale, b * scale
    length = p.muladd(p, q * q).intrinsic("sqrt") * huge.select(2.0**600, tiny.select(2.0**-600, 1.0))
    return (a.equals(math.inf) | b.equals(math.inf)).select(math.inf, length)


def remainder(a: Vector, b: Vector) -> Vector:
    """Python's `a % b`, exactly."""
    quotient = (a / b).intrinsic("trunc")
    ordinary = (abs(quotient) < 2.0**50) & (abs(b) < math.inf)
    rest = (-quotient).fma(b, a)
    # The quotient may have been rounded up to a whole number, which leaves the rest on the wrong side of zero.
    overshot = rest.differs(0.0) & ((rest.bits() ^ a.bits()) < 0)
    rest = overshot.select(rest + b.intrinsic("copysign", a), rest)
    (rest,) = (~ordinary).patch([rest], lambda: [a.library("fmod", b)])
    rest = ((rest.bits() ^ b.bits()) < 0).select(rest.equals(0.0).select(-rest, rest + b), rest)
    return rest


def minimum(a: Vector, b: Vector) -> Vector:
    return b.differs(b).select(b, a.at_most(b))


def maximum(a: Vector, b: Vector) -> Vector:
    return b.differs(b).select(b, a.at_least(b))
