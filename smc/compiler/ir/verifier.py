"""Checks that a tape is a well-formed program, before any code is made from it."""

from __future__ import annotations

from smc.compiler.ir.operations import BOOLEAN, EITHER, FIXED, NUMBER, Op, live_nodes
from smc.compiler.ir.tape import Tape, Untraceable


class Malformed(Untraceable):
    """A rule of the intermediate form is broken, as when a value gets out of a loop by a route that was not traced."""

    def __init__(self, position: int, fault: str) -> None:
        super().__init__(f"the compiler cannot follow it (node {position} {fault}); keep values in plain variables")
        self.position, self.fault = position, fault


def verify(tape: Tape) -> None:
    """Raise `Malformed` unless every live node has arguments of the right types, which are in scope where it stands."""
    types: dict[int, str] = {}  # of the nodes in scope
    loops: list[tuple[int, list[int]]] = []  # each open loop, with the nodes that go out of scope at its end
    unfinished: set[int] = set()  # CARRIED nodes that have had no NEXT
    for k in live_nodes(tape.nodes):
        op, args, _ = tape.nodes[k]
        if op is Op.DROPPED:
            raise Malformed(k, "was taken back")
        if not all(arg in types for arg in args):
            raise Malformed(k, "uses a value that is out of scope")
        types[k] = _type_of(k, op, [types[arg] for arg in args])
        if op in (Op.PASS, Op.RUNNING, Op.CARRIED, Op.END) and args[0] != loops[-1][0]:
            raise Malformed(k, "belongs to an outer loop")
        if op in (Op.WRITE, Op.TOTAL, Op.TOP) and loops:
            raise Malformed(k, "writes within a loop")
        if op is Op.CARRIED:
            if args[1] > args[0] and tape.symbols[args[1]].level != FIXED:
                raise Malformed(k, "starts from a value of its own loop")
            unfinished.add(k)
        if op is Op.NEXT:
            if args[0] not in unfinished or tape.nodes[args[0]][1][0] != loops[-1][0]:
                raise Malformed(k, "follows nothing that this loop carries")
            unfinished.remove(args[0])

        if op is Op.LOOP:
            loops.append((k, [k]))
        elif op is Op.END:
            for inner in loops.pop()[1]:
                del types[inner]
                if inner in unfinished:
                    raise Malformed(inner, "has no next value")
        elif tape.symbols[k].level != FIXED and len(scopes := loops[:-1] if op is Op.NEXT else loops):
            scopes[-1][1].append(k)
    if loops:
        raise Malformed(loops[-1][0], "is a loop with no end")


def _type_of(k: int, op: Op, given: list[str]) -> str:
    wanted = op.takes
    if wanted.endswith("*"):
        wanted = wanted[:-2] + wanted[-2] * (len(given) - len(wanted) + 2)
    common = BOOLEAN if given[-1:] == [BOOLEAN] else NUMBER
    if "".join(given) != wanted.replace(EITHER, common):
        raise Malformed(k, f"is {op} of the types {''.join(given)!r}, not {op.takes!r}")
    return op.gives.replace(EITHER, common)
