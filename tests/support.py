"""Helpers that tests in several folders use."""

import numpy as np

from smc.compiler.runtime.frame import allocate
from smc.compiler.runtime.kernel import compile_kernel


def run_body(body, columns, n_outputs=1, *, n=None, make=compile_kernel, key=0, step=0):
    """Run a kernel whose port 0 holds `columns`, and give the rows that it wrote to port 1."""
    n = len(columns[0]) if n is None else n
    source, target = allocate(max(len(columns), 1), n), allocate(n_outputs, n)
    source[: len(columns), :n] = np.reshape(columns, (len(columns), n))
    make(body).run(n, {0: source, 1: target}, key=key, step=step)
    return target[:, :n]


def compiled(function, *columns):
    """`function` of scalars, compiled and applied down the columns."""
    return run_body(lambda lane: lane.write(1, 0, function(*(lane.read(0, k) for k in range(len(columns))))), columns)[
        0
    ]


def draws_of(build, n=40_000, size=1, **options):
    """`(size, n)` compiled draws from the distribution `build(lane)`."""

    def body(lane):
        for k, value in enumerate(build(lane).internals.draw(lane)):
            lane.write(1, k, value)

    return run_body(body, [np.zeros(n)], size, key=7, **options)
