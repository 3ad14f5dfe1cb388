"""Runs a tape on whole NumPy arrays. That is for tapes that hold calls which only Python can make."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from smc.compiler.ir.operations import MOST_PASSES, Op, carried_by_loop, live_nodes
from smc.compiler.ir.tape import Tape
from smc.compiler.ir.verifier import verify
from smc.compiler.ops import Value
from smc.compiler.runtime.interpreter import PythonKernel, PythonLane, naming
from smc.compiler.runtime.kernel import Kernel, failed


def _on_bits(join: np.ufunc) -> Callable[..., Value]:
    return lambda a, b: join(np.int64(a), np.int64(b)) * 1.0


_FUNCTIONS: dict[Op, Callable[..., Value]] = {
    **{op: function for op in Op if isinstance(function := getattr(np, op, getattr(special, op, None)), np.ufunc)},
    **{op: getattr(operator, op) for op in (Op.LT, Op.LE, Op.GT, Op.GE, Op.EQ, Op.NE)},
    **{op: getattr(np, f"logical_{op}") for op in (Op.AND, Op.OR, Op.XOR, Op.NOT)},
    **{op: _on_bits(getattr(np, op)) for op in (Op.BITWISE_AND, Op.BITWISE_OR, Op.BITWISE_XOR)},
    Op.SELECT: np.where,
    Op.FLOAT: lambda test: test * 1.0,
    Op.FLOAT32: lambda a: np.float64(np.float32(a)),
    Op.VARIABLE: lambda a: a,
}


def evaluate(tape: Tape) -> Kernel:
    """A kernel that does what `tape` says, to all its particles at once. It has no sums over particles."""
    verify(tape)
    live = live_nodes(tape.nodes)
    carried, numbers = carried_by_loop(tape.nodes, live), tape.numbers()
    ends = {tape.nodes[k][1][0]: position for position, k in enumerate(live) if tape.nodes[k][0] is Op.END}

    def work(frame: np.ndarray, start: int, stop: int) -> None:
        lane = PythonLane(frame, stop)
        lane.move_to(slice(start, stop))
        _Evaluation(tape, numbers, lane, stop - start, live, carried, ends).run(0, len(live))

    return PythonKernel(work)


class _Evaluation:
    def __init__(self, tape: Tape, numbers: np.ndarray, lane: PythonLane, n: int, live: list[int],
                 carried: dict[int, list[tuple[int, int]]], ends: dict[int, int]) -> None:  # fmt: skip
        self.tape, self.numbers, self.lane, self.n = tape, numbers, lane, n
        self.live, self.carried, self.ends = live, carried, ends
        self.values: dict[int, Any] = {}  # a LOOP's is its pass's number and the particles that are running
        for k in live:
            if not tape.symbols[k].level:
                self._node(k)

    def run(self, position: int, end: int) -> None:
        while position < end:
            k = self.live[position]
            if self.tape.nodes[k][0] is Op.LOOP:
                self._loop(k, position)
                position = self.ends[k]
            elif self.tape.symbols[k].level:
                self._node(k)
            position += 1

    def _loop(self, k: int, position: int) -> None:
        nodes, values = self.tape.nodes, self.values
        _, (_, again), cap = nodes[self.live[self.ends[k]]]
        running, number = values[nodes[k][1][0]], 0.0
        values.update({following: values[nodes[carried][1][1]] for carried, following in self.carried[k]})
        while np.any(running):
            if cap is not None and number >= MOST_PASSES:
                raise failed(self.tape.checks[cap], 0.0)
            values.update({carried: values[following] for carried, following in self.carried[k]})
            values[k] = np.float64(number), running
            self.run(position + 1, self.ends[k])
            running, number = running & values[again], number + 1

    def _node(self, k: int) -> None:
        op, ids, detail = self.tape.nodes[k]
        if op is Op.CARRIED:
            return
        args = [self.values[arg] for arg in ids]
        if op is Op.NEXT:
            self.values[k] = np.where(self.values[self.tape.nodes[ids[0]][1][0]][1], args[1], args[0])
        else:
            self.values[k] = _FUNCTIONS[op](*args) if op in _FUNCTIONS else self._other(op, detail, *args)

    def _other(self, op: Op, detail: Any, *args: Any) -> Any:
        match op:
            case Op.CONSTANT | Op.LITERAL:
                return self.numbers[detail] if op is Op.CONSTANT else np.float64(detail)
            case Op.PASS | Op.RUNNING:
                return args[0][op is Op.RUNNING]
            case Op.INDEX:
                return self.lane.index
            case Op.READ | Op.WRITE | Op.GATHER | Op.SHARED:
                return getattr(self.lane, op)(*detail[:2], *args)
            case Op.LOOKUP:
                table = self.numbers[len(self.tape.constants) + detail[0] :][: detail[1]]
                return table.take(np.asarray(args[0]).astype(int), mode="clip")
            case Op.DRAW:
                return self.lane.draw_numbered(detail, args[0], args[1])
            case Op.SPECIAL:
                return getattr(special, detail)(*args)
            case Op.OUTPUT:
                return args[0][:, detail]
            case Op.CALL:
                return self._call(detail, *(np.broadcast_to(arg, self.n) for arg in args))
        bad, value = (np.broadcast_to(arg, self.n) for arg in args)
        if bad.any():
            raise failed(self.tape.checks[detail], value[bad][0])
        return None

    def _call(self, number: int, needed: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
        function, n_outputs, _, context = self.tape.calls[number]
        results = np.zeros((self.n, n_outputs))
        if needed.any():
            with naming(context):
                results[needed] = function(np.column_stack(inputs)[needed])
        return results
