"""A tape as text, for reading what a model became."""

from __future__ import annotations

from smc.compiler.ir.operations import NOTHING, Op, live_nodes
from smc.compiler.ir.tape import Tape


def show(tape: Tape) -> str:
    """One line for each live node, as in `%7 = add %3 %6`, with loops indented."""
    lines = []
    depth = 0
    for k in live_nodes(tape.nodes):
        op, args, detail = tape.nodes[k]
        words = [op.value, *(f"%{arg}" for arg in args)]
        if op is Op.CONSTANT:
            words.append(repr(tape.constants[detail]))
        elif op is Op.CHECK:
            words.append(tape.checks[detail].error.__name__)
        elif detail is not None and op not in (Op.MULTIPLY, Op.END):
            words.append(str(detail))
        depth -= op is Op.END
        lines.append("    " * depth + ("" if op.gives == NOTHING else f"%{k} = ") + " ".join(words))
        depth += op is Op.LOOP
    return "\n".join(lines)
