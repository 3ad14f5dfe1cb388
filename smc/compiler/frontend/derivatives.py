"""Derivatives of traced code, by walking the tape backwards; central differences serve everything else."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from smc.compiler.ir.tape import Symbol, Tape
from smc.compiler.ops import Value, log_gamma, where
from smc.compiler.runtime.lanes import Lane, TracedLane

_STEP = 6e-6  # near the cube root of the machine epsilon, where a central difference is most exact
_FLAT = {"floor", "ceil", "rint", "trunc", "float", "lookup", "gather", "sincos"}


def _digamma(x: Value) -> Value:
    return (log_gamma(x * (1 + _STEP)) - log_gamma(x * (1 - _STEP))) / (2 * _STEP * x)


# op: (result, arguments) -> the partial derivative for each argument
_PARTIALS: dict[str, Callable[..., Sequence[Value]]] = {
    "multiply": lambda r, a, b: (b, a),
    "divide": lambda r, a, b: (1.0 / b, -r / b),
    "absolute": lambda r, a: (np.sign(a),),
    "copysign": lambda r, a, b: (np.sign(a) * np.copysign(1.0, b), 0.0),
    "sqrt": lambda r, a: (0.5 / r,),
    "cbrt": lambda r, a: (1.0 / (3.0 * r * r),),
    "exp": lambda r, a: (r,),
    "exp2": lambda r, a: (r * math.log(2),),
    "expm1": lambda r, a: (r + 1.0,),
    "log": lambda r, a: (1.0 / a,),
    "log2": lambda r, a: (1 / math.log(2) / a,),
    "log10": lambda r, a: (1 / math.log(10) / a,),
    "log1p": lambda r, a: (1.0 / (1.0 + a),),
    "pow": lambda r, a, b: (b * a ** (b - 1.0), r * np.log(a)),
    "tanh": lambda r, a: (1.0 - r * r,),
    "sinh": lambda r, a: (np.cosh(a),),
    "cosh": lambda r, a: (np.sinh(a),),
    "asinh": lambda r, a: (1.0 / np.hypot(a, 1.0),),
    "acosh": lambda r, a: (1.0 / np.sqrt(a * a - 1.0),),
    "atanh": lambda r, a: (1.0 / (1.0 - a * a),),
    "arctan2": lambda r, y, x: (x / (x * x + y * y), -y / (x * x + y * y)),
    "hypot": lambda r, a, b: (a / r, b / r),
    "remainder": lambda r, a, b: (1.0, (r - a) / b),
    "fmod": lambda r, a, b: (1.0, (r - a) / b),
    "minimum": lambda r, a, b: (a <= b, a > b),
    "maximum": lambda r, a, b: (a >= b, a < b),
    "erf": lambda r, a: (2 / math.sqrt(math.pi) * np.exp(-a * a),),
    "erfc": lambda r, a: (-2 / math.sqrt(math.pi) * np.exp(-a * a),),
    "lgamma": lambda r, a: (_digamma(a),),
    "tgamma": lambda r, a: (r * _digamma(a),),
}


def jacobian(
    lane: Lane, function: Callable[[list[Value]], Sequence[Value]], point: Sequence[Value]
) -> tuple[list[Value], list[list[Value]]]:
    """`function(point)` and its derivatives, one row for each output. `function` must not draw random numbers.

    When traced, an output that does not depend on an input has the plain float 0.0 there.
    """
    if not isinstance(lane, TracedLane):
        return list(function(list(point))), _differences(function, point)
    tape = lane.tape
    inputs = [tape.emit("variable", (tape.number(value),), merge=False) for value in point]
    first = inputs[0].id
    outputs = list(function(list(inputs)))
    if any(op == "loop" for op, _, _ in tape.nodes[first:]):
        return outputs, _differences(function, point)
    moving = {symbol.id for symbol in inputs}
    for k in range(first, len(tape.nodes)):
        if not tape.symbols[k].logical and any(arg in moving for arg in tape.nodes[k][1]):
            moving.add(k)
    return outputs, [_gradient(tape, output, inputs, moving) for output in outputs]


def _gradient(tape: Tape, output: Value, inputs: list[Symbol], moving: set[int]) -> list[Value]:
    if type(output) is not Symbol or output.id not in moving:
        return [0.0] * len(inputs)
    adjoints: dict[int, Value] = {output.id: tape.literal(1.0)}
    gated: set[int] = set()
    for k in range(output.id, inputs[-1].id, -1):
        if k not in adjoints:
            continue
        for arg, share in _shares(tape, k, adjoints[k], k in gated):
            if arg in moving:
                adjoints[arg] = adjoints[arg] + share if arg in adjoints else share
                if k in gated or tape.nodes[k][0] in ("select", "minimum", "maximum"):
                    gated.add(arg)
    return [adjoints.get(symbol.id, 0.0) for symbol in inputs]


def _shares(tape: Tape, k: int, adjoint: Value, gated: bool) -> list[tuple[int, Value]]:
    """What node `k` passes back to each of its arguments."""
    op, ids, detail = tape.nodes[k]
    args = [tape.symbols[arg] for arg in ids]
    if op in _FLAT:
        return []
    if op in ("add", "variable"):
        return [(arg, adjoint) for arg in ids]
    if op in ("subtract", "negative"):
        return [(ids[-1], -adjoint), *[(arg, adjoint) for arg in ids[:-1]]]
    if op == "select":
        return [(ids[1], where(args[0], adjoint, 0.0)), (ids[2], where(args[0], 0.0, adjoint))]
    if op == "pick":
        other = tape.emit("pick", (args[0],), 1 - detail)
        ids, partials = tape.nodes[ids[0]][1], [-other if detail else other]
    else:
        partials = list(_PARTIALS[op](tape.symbols[k], *args))
    shares = [adjoint * partial for partial in partials]
    if gated:  # the branch of a `where` that was not taken may have an infinite slope
        shares = [where(adjoint == 0.0, 0.0, share) for share in shares]
    return list(zip(ids, shares, strict=True))


def _differences(function: Callable[[list[Value]], Sequence[Value]], point: Sequence[Value]) -> list[list[Value]]:
    columns = []
    for k, value in enumerate(point):
        step = _STEP * (1.0 + abs(value))
        above, below = (function([*point[:k], moved, *point[k + 1 :]]) for moved in (value + step, value - step))
        columns.append([(a - b) / (2.0 * step) for a, b in zip(above, below, strict=True)])
    return [list(row) for row in zip(*columns, strict=True)]
