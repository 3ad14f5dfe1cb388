"""From a body that calls users' code to a kernel, or to the reason why there is none."""

from __future__ import annotations

import contextlib

import numpy as np

from smc.compiler.frontend.outside import GeneratorMoved
from smc.compiler.ir.tape import LARGEST_TAPE, Untraceable
from smc.compiler.runtime.kernel import Body, Kernel, from_trace, trace
from smc.compiler.runtime.lanes import TracedLane

_RETRIES = 4
_repeatable: set[int] = set()  # of tapes that have been seen to come out the same twice


def _undisturbed(body: Body) -> TracedLane:
    """Code that draws does so every time, whereas another thread seldom does so twice running."""
    for _ in range(_RETRIES):
        with contextlib.suppress(GeneratorMoved):
            return trace(body)
    return trace(body)


def traced_kernel(
    body: Body, largest: int = LARGEST_TAPE, *, repeatable: bool = False
) -> tuple[Kernel, Exception | None]:
    """The kernel; and, if it runs on NumPy's arrays, why it is not compiled. What stops the trace is raised.

    Unless the body is known to be `repeatable`, a tape of a new form is traced twice, to see that it is.
    """
    lane = _undisturbed(body)
    tape, why = lane.tape, None
    if tape.size > largest:
        raise Untraceable(f"it comes to over {largest:,} operations")
    if not repeatable and (structure := hash(tuple(tape.nodes))) not in _repeatable:
        again = _undisturbed(body).tape
        if again.nodes != tape.nodes or not np.array_equal(again.numbers(), tape.numbers(), equal_nan=True):
            raise Untraceable(
                "it gives other numbers each time that it is called; keep all that changes in the state, and take"
                " random numbers from step.draw"
            )
        _repeatable.add(structure)
    if tape.calls:
        from smc.compiler.runtime.evaluator import evaluate  # which imports scipy.special

        kernel, why = evaluate(tape), tape.calls[0].why
    else:
        kernel = from_trace(lane)
    kernel.watch = lane.outside.watch() or None
    return kernel, why
