"""Counter-based random numbers: each draw depends only on a key and on where it is used.

The generator is Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). Its four counter words are the particle
pair, the step, the draw's number and the pass of an inner loop. One block of 128 bits serves two particles.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

from smc.compiler import maths
from smc.compiler.vectors import Vector

_LOW, _HALF = np.uint64(0xFFFFFFFF), np.uint64(32)
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)
_BELOW_ONE = 1 - 2.0**-53


@register_jitable
def philox(key: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    """Two 64-bit words from a 64-bit key and four 32-bit counters: `Vector`s, or `uint64`s under numba."""
    k0, k1 = key, key >> _HALF
    for _ in range(10):
        # Only the low halves matter, and they are cut out where they are used.
        p, q = (a & _LOW) * _MULTIPLIERS[0], (c & _LOW) * _MULTIPLIERS[1]
        a, b, c, d = (q >> _HALF) ^ b ^ k0, q, (p >> _HALF) ^ d ^ k1, p
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return (a << _HALF) | (b & _LOW), (c << _HALF) | (d & _LOW)


@register_jitable
def uniform_at(key: int, step: int, position: int) -> float:
    """For numba code: a uniform in (0, 1)."""
    word = philox(np.uint64(key), np.uint64(position), np.uint64(step), _LOW, np.uint64(position >> 32))[0]
    return (np.int64(word >> np.uint64(12)) + 0.5) * 2.0**-52  # type: ignore[return-value]


@register_jitable
def subkey(key: int, purpose: int, repeat: int) -> int:
    """For numba code: the key of a stream that is independent of `key`'s and of every other purpose's."""
    word = philox(np.uint64(key), np.uint64(purpose), np.uint64(repeat), _LOW, _LOW)[0]
    return np.int64(word >> np.uint64(1))  # type: ignore[return-value]


def _from_one_to_two(word: Vector) -> Vector:
    return ((word >> 12) | 0x3FF0000000000000).as_float()


def draw(kind: str, key: Vector, first: Vector, step: Vector, number: Vector, repeat: Vector, width: int) -> Vector:
    """Standard normals, or uniforms in (0, 1), for `width` particles from `first` on."""
    half = width // 2
    pair = (first >> 1).widen(half) + first.code.ramp(half)
    number = number * 2 + int(kind == "normal")
    words = philox(key.widen(half), pair, step.widen(half), number.widen(half), repeat.widen(half))
    a, b = (_from_one_to_two(word) - _BELOW_ONE for word in words)
    if kind == "normal":
        radius = (maths.log_of_ordinary(a) * -2.0).intrinsic("sqrt")
        shifted = b.muladd(4.0, maths.ROUNDER)
        angle = b.muladd(4.0, maths.ROUNDER - shifted) * (math.pi / 2)
        a, b = (radius * side for side in maths.sincos_of_quadrant(angle, shifted.bits()))
    # Particles i and i + 8 of each sixteen are a pair, whatever the width.
    return a.shuffle(b, [i // 16 * 8 + i % 8 + (half if i & 8 else 0) for i in range(width)])
