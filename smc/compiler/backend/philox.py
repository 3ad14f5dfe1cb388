"""Counter-based random numbers: each draw depends only on a key and on where it is used.

The generator is Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). Its four counter words are the particles'
place, the step, the draw's number and the pass of an inner loop. A block of 128 bits gives two uniforms of 52 bits,
or four normals: each Box-Muller pair spends 40 bits on its radius, which so reaches 7.5, and 24 on its angle.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

from smc.compiler.backend import maths
from smc.compiler.backend.vectors import Vector

_LOW, _HALF = np.uint64(0xFFFFFFFF), np.uint64(32)
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)
_RADIUS_BITS = 40

GROUP = 16  # particles whose draws are made together, so that they are the same at any vector width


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


def _fraction(word: Vector, n_bits: int) -> Vector:
    """The middle of one of `2 ** n_bits` equal parts of (0, 1), picked by the word's top bits."""
    kept = word >> 12 if n_bits == 52 else (word >> (64 - n_bits)) << (52 - n_bits)
    return (kept | 0x3FF0000000000000).as_float() - (1 - 2.0 ** -(n_bits + 1))


def _in_turns(a: Vector, b: Vector, run: int) -> Vector:
    """`run` lanes of `a`, then as many of `b`, and so on."""
    return a.shuffle(b, [i // (2 * run) * run + i % run + (a.width if i & run else 0) for i in range(2 * a.width)])


def draw(kind: str, key: Vector, first: Vector, step: Vector, number: Vector, repeat: Vector, width: int) -> Vector:
    """Standard normals, or uniforms in (0, 1), for `width` particles from `first` on. Both are multiples of GROUP."""
    return from_bits(kind, bits(kind, key, first, step, number, repeat, width))


def bits(kind: str, key: Vector, first: Vector, step: Vector, number: Vector, repeat: Vector, width: int) -> Vector:
    """The first half of `draw`: its 64-bit words, of which each gives one uniform or two normals."""
    normal = kind == "normal"
    size = width // (4 if normal else 2)
    block = (first >> (2 if normal else 1)).widen(size) + first.code.ramp(size)
    counters = step, number * 2 + int(normal), repeat
    words = philox(key.widen(size), block, *(counter.widen(size) for counter in counters))
    return _in_turns(*words, GROUP // (4 if normal else 2))


def from_bits(kind: str, words: Vector) -> Vector:
    """The second half, for the words of any number of whole groups."""
    return _in_turns(*_box_muller(words), GROUP // 2) if kind == "normal" else _fraction(words, 52)


def draw_each(kind: str, key: Vector, first: Vector, step: Vector, numbers: Vector, repeat: Vector) -> Vector:
    """What `draw` gives each lane, where each has a number of its own. So each needs a block of its own."""
    normal, width = kind == "normal", numbers.width
    share = GROUP // (4 if normal else 2)  # the blocks of a group
    lane = first.code.ramp(width)
    block = (
        (first >> (2 if normal else 1)).widen(width) + ((lane & -GROUP) >> (2 if normal else 1)) + (lane & share - 1)
    )
    words = philox(key.widen(width), block, step.widen(width), numbers * 2 + int(normal), repeat.widen(width))
    word = (lane & share).equals(0).select(*words)
    return (lane & GROUP // 2).equals(0).select(*_box_muller(word)) if normal else _fraction(word, 52)


def _box_muller(word: Vector) -> tuple[Vector, Vector]:
    radius = (maths.log_of_ordinary(_fraction(word, _RADIUS_BITS), rough=True) * -2.0).intrinsic("sqrt")
    # The lowest two bits are the quadrant, and the next ones the angle within it.
    within = (word & (2 ** (64 - _RADIUS_BITS) - 4) | 0x4330000000000000).as_float() - (
        2.0**52 + 2.0 ** (63 - _RADIUS_BITS) - 2
    )
    sine, cosine = maths.sincos_of_quadrant(within * (math.pi / 2 ** (65 - _RADIUS_BITS)), word, rough=True)
    return radius * sine, radius * cosine
