"""The operations of the intermediate form.

A program is a list of nodes `(op, args, detail)`, in which `args` are the positions of earlier nodes. A node's value is
a float64 or a boolean for each particle. A branch is no jump: both arms are computed, and SELECT keeps one. Whatever
has an effect or a great cost takes the mask of the particles that it is for.

    loop = LOOP start                  the particles in `start` enter; if there are none, the loop is passed over
        PASS loop                      0, 1, 2, ...
        RUNNING loop                   the particles that are still in it
        x = CARRIED loop, initial      `initial` in the first pass, and after that what NEXT made it
        new = NEXT x, value            `value` where running, else `x`
    END loop, again                    the running particles in `again` take another pass

After END, only the loop's NEXT nodes can be used: each holds the value with which its particle left.
"""

from __future__ import annotations

import enum
from collections.abc import Hashable
from typing import Any

# How often a value changes: once a call, once a pass of a loop, or from particle to particle.
FIXED, COUNTED, VARYING = 0, 1, 2

MOST_PASSES = 10_000_000  # of a loop in a user's code, each time that it is entered

NUMBER, BOOLEAN, EITHER, LOOP, NOTHING = "nbel-"


class Op(enum.StrEnum):
    """Each member is given as its name, the types of its arguments, and the type of its value."""

    takes: str  # a final * repeats the type before it
    gives: str

    def __new__(cls, name: str, takes: str = "n", gives: str = NUMBER) -> Op:
        member = str.__new__(cls, name)
        member._value_, member.takes, member.gives = name, takes, gives
        return member

    def __repr__(self) -> str:
        return self._value_

    # Inputs and outputs. The comment gives the detail.
    CONSTANT = "constant", ""  # its place among the kernel's constants
    LITERAL = "literal", ""  # the number
    INDEX = "index", ""
    READ = "read", ""  # (port, row)
    SHARED = "shared", ""  # (port, column, whether the row is that of the particle's block)
    GATHER = "gather", "nn"  # (port, row); of an index and the row's length
    LOOKUP = "lookup"  # (offset, size) of a table that follows the constants
    DRAW = "draw", "nnb"  # "normal" or "uniform"; of the draw's number, the pass, and the particles that need it
    WRITE = "write", "n", NOTHING  # (port, row)
    TOTAL = "total", "n", NOTHING  # (port, column)
    TOP = "top", "n", NOTHING  # (port, column)
    CHECK = "check", "bn", NOTHING  # the check's number; of the particles that fail it, and the value to show

    LOOP = "loop", "b", LOOP
    PASS = "pass", "l"
    RUNNING = "running", "l", BOOLEAN
    CARRIED = "carried", "le", EITHER
    NEXT = "next", "ee", EITHER  # True if all particles take the same passes, so that none need keep `x`
    END = "end", "lb", NOTHING  # for a user's loop, the number of the check that fails after MOST_PASSES

    SPECIAL = "special", "n*"  # the name of a function in scipy.special
    CALL = "call", "bn*"  # its place among the tape's Python functions; of the particles that need it, and the inputs
    OUTPUT = "output"  # which of a CALL's numbers
    VARIABLE = "variable"  # a copy, with respect to which derivatives are taken
    DROPPED = "dropped", "", NOTHING  # what is left of a node that the tracer took back

    SELECT = "select", "bee", EITHER
    FLOAT = "float", "b"
    AND = "and", "bb", BOOLEAN
    OR = "or", "bb", BOOLEAN
    XOR = "xor", "bb", BOOLEAN
    NOT = "not", "b", BOOLEAN
    LT = "lt", "nn", BOOLEAN
    LE = "le", "nn", BOOLEAN
    GT = "gt", "nn", BOOLEAN
    GE = "ge", "nn", BOOLEAN
    EQ = "eq", "nn", BOOLEAN
    NE = "ne", "nn", BOOLEAN

    # Arithmetic, as NumPy's function of the same name does it.
    ADD = "add", "nn"
    SUBTRACT = "subtract", "nn"
    MULTIPLY = "multiply", "nn"  # True if it must be rounded before it is added to anything
    DIVIDE = "divide", "nn"
    REMAINDER = "remainder", "nn"
    FMOD = "fmod", "nn"
    POWER = "power", "nn"
    MINIMUM = "minimum", "nn"
    MAXIMUM = "maximum", "nn"
    COPYSIGN = "copysign", "nn"
    HYPOT = "hypot", "nn"
    ARCTAN2 = "arctan2", "nn"
    BITWISE_AND = "bitwise_and", "nn"
    BITWISE_OR = "bitwise_or", "nn"
    BITWISE_XOR = "bitwise_xor", "nn"
    FLOAT32 = "float32"
    NEGATIVE = "negative"
    ABSOLUTE = "absolute"
    FLOOR = "floor"
    CEIL = "ceil"
    RINT = "rint"
    TRUNC = "trunc"
    SQRT = "sqrt"
    CBRT = "cbrt"
    EXP = "exp"
    EXP2 = "exp2"
    EXPM1 = "expm1"
    LOG = "log"
    LOG2 = "log2"
    LOG10 = "log10"
    LOG1P = "log1p"
    SIN = "sin"
    COS = "cos"
    SINH = "sinh"
    COSH = "cosh"
    TANH = "tanh"
    ARCSINH = "arcsinh"
    ARCCOSH = "arccosh"
    ARCTANH = "arctanh"
    ERF = "erf"
    ERFC = "erfc"
    GAMMALN = "gammaln"


Node = tuple[Op, tuple[int, ...], Any]  # the detail is hashable, and of the type that the comment on its `Op` gives
Detail = Hashable

_EFFECTS = {Op.WRITE, Op.CHECK, Op.TOTAL, Op.TOP, Op.END, Op.CALL}  # a call checks the shape of its result


def live_nodes(nodes: list[Node]) -> list[int]:
    """The positions of the nodes that have an effect, or that one depends on."""
    following = {args[0]: k for k, (op, args, _) in enumerate(nodes) if op is Op.NEXT}
    waiting = [k for k, (op, _, _) in enumerate(nodes) if op in _EFFECTS]
    live = set(waiting)
    while waiting:
        k = waiting.pop()
        for needed in (*nodes[k][1], following[k]) if k in following else nodes[k][1]:
            if needed not in live:
                live.add(needed)
                waiting.append(needed)
    return sorted(live)


def carried_by_loop(nodes: list[Node], live: list[int]) -> dict[int, list[tuple[int, int]]]:
    """For each LOOP, the positions of its CARRIED nodes, each with that of its NEXT."""
    found: dict[int, list[tuple[int, int]]] = {k: [] for k in live if nodes[k][0] is Op.LOOP}
    for k in live:
        if nodes[k][0] is Op.NEXT:
            carried = nodes[k][1][0]
            found[nodes[carried][1][0]].append((carried, k))
    return found
