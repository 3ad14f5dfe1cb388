"""How a kernel is called: `code = kernel(frame, constants, start, stop)` works on particles `start` to `stop`.

The frame is an int64 array. A *port* in it is the address and row length of a block of float64, in which row r of
particle i lies at `r * stride + i`. A kernel works on whole vectors, so `start` is a multiple of `PAD` and rows
are padded to one. The code is 0, or says which check failed, counting from 1, or is one of the two below.
"""

from __future__ import annotations

import ctypes

import numpy as np

KEY, STEP, FAULT_VALUE, RECEIPT, PORTS = range(5)
N_PORTS = 22
FRAME_SIZE = PORTS + 2 * N_PORTS

INTERRUPTED, OUT_OF_MEMORY = 1 << 40, 1 << 41

PAD = 32
BLOCK = 512  # particles summed together; fixed, so that sums do not depend on the number of threads


def padded(n: int) -> int:
    """The row length for `n` particles. The extra cache line keeps rows from competing for one cache set."""
    return -(-n // PAD) * PAD + 8


def allocate(rows: int, n: int) -> np.ndarray:
    """Zeros of shape `(rows, padded(n))`, aligned for vector loads."""
    size = rows * padded(n)
    raw = np.zeros(size + 8)
    skip = -address(raw) % 64 // 8
    return raw[skip : skip + size].reshape(rows, padded(n))


def address(array: np.ndarray) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # the quick way takes only what is writable, contiguous and not empty
        return array.ctypes.data


def bind(frame: np.ndarray, port: int, array: np.ndarray) -> None:
    """Point a port at a float64 array with contiguous rows, which the caller must keep alive."""
    frame[PORTS + 2 * port] = address(array)
    frame[PORTS + 2 * port + 1] = array.strides[0] // 8 if array.ndim > 1 else 0
