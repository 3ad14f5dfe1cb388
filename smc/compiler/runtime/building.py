"""From a body that calls users' code to a kernel, or to the reason why there is none."""

from __future__ import annotations

import numpy as np

from smc.compiler.ir.tape import LARGEST_TAPE, Untraceable
from smc.compiler.runtime.kernel import Body, Kernel, from_trace, trace

_repeatable: set[int] = set()  # of tapes that have been seen to come out the same twice


def traced_kernel(body: Body, largest: int = LARGEST_TAPE) -> tuple[Kernel, Exception | None]:
    """The kernel; and, if it runs on NumPy's arrays, why it is not compiled. What stops the trace is raised."""
    lane = trace(body)
    tape, why = lane.tape, None
    if tape.size > largest:
        raise Untraceable(f"it comes to over {largest:,} operations")
    if (structure := hash(tuple(tape.nodes))) not in _repeatable:
        again = trace(body).tape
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
