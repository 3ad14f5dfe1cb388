"""The intermediate form: its printer and its verifier."""

import pytest

from smc.compiler.ir.operations import VARYING, Op
from smc.compiler.ir.printer import show
from smc.compiler.ir.tape import Loop
from smc.compiler.ir.verifier import Malformed, verify
from smc.compiler.runtime.kernel import trace


def halving(lane):
    lane.write(1, 0, lane.loop(lambda _, state: ([state[0] / 2], state[0] > 1), [lane.read(0, 0)])[0])
    lane.read(0, 1) + 5  # which nothing uses


def test_the_printer_shows_live_nodes_with_loops_indented():
    lines = show(trace(halving).tape).splitlines()
    words = [line.split(" = ")[-1].split()[0] for line in lines]
    assert words == "read constant literal ne loop carried constant divide constant gt next end write".split()  # noqa: SIM905
    assert [word for word, line in zip(words, lines, strict=True) if line[0] == " "] == words[5:-2]
    assert lines[0] == "%0 = read (0, 0)" and lines[6].endswith("constant 2.0")


def escapes(lane):
    kept = []
    lane.loop(lambda _, state: (kept.append(state[0] * 2) or state, False), [lane.read(0, 0)])
    lane.write(1, 0, kept[0])


def writes_in_a_loop(lane):
    lane.loop(lambda _, state: (lane.write(1, 0, state[0]) or state, False), [0.0])


def adds_a_boolean(lane):
    x = lane.read(0, 0)
    lane.write(1, 0, lane.tape.emit(Op.ADD, (x, x > 0)))


def keeps_what_was_taken_back(lane):
    mark, x = lane.tape.mark(), lane.read(0, 0)
    lane.tape.rewind(mark)
    lane.write(1, 0, x)


def never_ends(lane):
    loop = Loop(lane.tape, True)
    lane.tape.emit(Op.CHECK, (lane.tape.active, loop.number), 0, level=VARYING)


@pytest.mark.parametrize(("body", "fault"), [
    (escapes, "out of scope"),
    (writes_in_a_loop, "writes within a loop"),
    (adds_a_boolean, "is add of the types 'nb'"),
    (keeps_what_was_taken_back, "was taken back"),
    (never_ends, "no end"),
])  # fmt: skip
def test_the_verifier_names_what_is_wrong(body, fault):
    verify(trace(halving).tape)
    with pytest.raises(Malformed, match=fault):
        verify(trace(body).tape)
