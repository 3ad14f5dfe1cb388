"""Derivatives of traced code, by walking the tape backwards; central differences serve everything else."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from smc.compiler.ir.operations import Op
from smc.compiler.ir.tape import Symbol, Tape
from smc.compiler.ops import Value, where
from smc.compiler.runtime.lanes import Lane, TracedLane

_STEP = 6e-6  # near the cube root of the machine epsilon, where a central difference is most exact
_FLAT = {Op.FLOOR, Op.CEIL, Op.RINT, Op.TRUNC, Op.FLOAT, Op.LOOKUP, Op.GATHER}
_FLAT |= {Op.BITWISE_AND, Op.BITWISE_OR, Op.BITWISE_XOR}


def _by_differences(tape: Tape, k: int) -> list[Value]:
    """The partial derivatives of a special function."""
    op, ids, detail = tape.nodes[k]
    args, partials = [tape.symbols[arg] for arg in ids], []
    for position, value in enumerate(args):
        step = _STEP * where(value == 0, 1.0, abs(value))
        above, below = (
            tape.emit(op, (*args[:position], moved, *args[position + 1 :]), detail)
            for moved in (value + step, value - step)
        )
        partials.append((above - below) / (2.0 * step))
    return partials


# op: (result, arguments) -> the partial derivative for each argument
_PARTIALS: dict[Op, Callable[..., Sequence[Value]]] = {
    Op.MULTIPLY: lambda r, a, b: (b, a),
    Op.DIVIDE: lambda r, a, b: (1.0 / b, -r / b),
    Op.ABSOLUTE: lambda r, a: (np.sign(a),),
    Op.COPYSIGN: lambda r, a, b: (np.sign(a) * np.copysign(1.0, b), 0.0),
    Op.SQRT: lambda r, a: (0.5 / r,),
    Op.CBRT: lambda r, a: (1.0 / (3.0 * r * r),),
    Op.EXP: lambda r, a: (r,),
    Op.EXP2: lambda r, a: (r * math.log(2),),
    Op.EXPM1: lambda r, a: (r + 1.0,),
    Op.LOG: lambda r, a: (1.0 / a,),
    Op.LOG2: lambda r, a: (1 / math.log(2) / a,),
    Op.LOG10: lambda r, a: (1 / math.log(10) / a,),
    Op.LOG1P: lambda r, a: (1.0 / (1.0 + a),),
    Op.POWER: lambda r, a, b: (b * a ** (b - 1.0), r * np.log(a)),
    Op.TANH: lambda r, a: (1.0 - r * r,),
    Op.SINH: lambda r, a: (np.cosh(a),),
    Op.COSH: lambda r, a: (np.sinh(a),),
    Op.ARCSINH: lambda r, a: (1.0 / np.hypot(a, 1.0),),
    Op.ARCCOSH: lambda r, a: (1.0 / np.sqrt(a * a - 1.0),),
    Op.ARCTANH: lambda r, a: (1.0 / (1.0 - a * a),),
    Op.ARCTAN2: lambda r, y, x: (x / (x * x + y * y), -y / (x * x + y * y)),
    Op.HYPOT: lambda r, a, b: (a / r, b / r),
    Op.REMAINDER: lambda r, a, b: (1.0, (r - a) / b),
    Op.FMOD: lambda r, a, b: (1.0, (r - a) / b),
    Op.MINIMUM: lambda r, a, b: (a <= b, a > b),
    Op.MAXIMUM: lambda r, a, b: (a >= b, a < b),
    Op.ERF: lambda r, a: (2 / math.sqrt(math.pi) * np.exp(-a * a),),
    Op.ERFC: lambda r, a: (-2 / math.sqrt(math.pi) * np.exp(-a * a),),
    Op.SIN: lambda r, a: (np.cos(a),),
    Op.COS: lambda r, a: (-np.sin(a),),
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
    inputs = [tape.emit(Op.VARIABLE, (tape.number(value),), merge=False) for value in point]
    first = inputs[0].id
    outputs = list(function(list(inputs)))
    if any(op in (Op.LOOP, Op.CALL) for op, _, _ in tape.nodes[first:]):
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
                if k in gated or tape.nodes[k][0] in (Op.SELECT, Op.MINIMUM, Op.MAXIMUM):
                    gated.add(arg)
    return [adjoints.get(symbol.id, 0.0) for symbol in inputs]


def _shares(tape: Tape, k: int, adjoint: Value, gated: bool) -> list[tuple[int, Value]]:
    """What node `k` passes back to each of its arguments."""
    op, ids, _ = tape.nodes[k]
    args = [tape.symbols[arg] for arg in ids]
    if op in _FLAT:
        return []
    if op in (Op.ADD, Op.VARIABLE, Op.FLOAT32):
        return [(arg, adjoint) for arg in ids]
    if op in (Op.SUBTRACT, Op.NEGATIVE):
        return [(ids[-1], -adjoint), *[(arg, adjoint) for arg in ids[:-1]]]
    if op is Op.SELECT:
        return [(ids[1], where(args[0], adjoint, 0.0)), (ids[2], where(args[0], 0.0, adjoint))]
    partials = _by_differences(tape, k) if op in (Op.SPECIAL, Op.GAMMALN) else _PARTIALS[op](tape.symbols[k], *args)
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
