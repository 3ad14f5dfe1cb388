"""Threads that share numbered tasks within compiled code.

Each thread starts on its own range of tasks, which keeps that data in its cache, and then takes what is left of the
others'. The calling thread never waits for one that has not begun, and no thread outlives the `with` block.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator

import numpy as np

from smc.compiler.runtime import native
from smc.compiler.runtime.frame import FRAME_SIZE, address
from smc.compiler.runtime.kernel import SIGNATURE
from smc.compiler.runtime.native import atomic_add, atomic_load, atomic_swap, call, give_way, words

# Words of a team; those that threads contend for have a cache line each.
_SIZE, _FUNCTION, _ARGUMENT, _ROUND, _DONE, _MEMBERS = 0, 1, 2, 16, 32, 48
_PRIVATE = 16 + -(-FRAME_SIZE // 16) * 16  # words for each thread: its ticket, then room for a frame
_SPINS = 2000


@native.jit(inner=True, allocates=False)
def private_frame(team: int, thread: int) -> int:
    """The address of room for a frame, which only this thread uses."""
    return team + 8 * (_MEMBERS + _PRIVATE * thread + 16)


@native.jit(inner=True, allocates=False)
def _work(team: int, thread: int) -> None:
    t, done = words(team), 0
    for turn in range(t[_SIZE]):
        ticket = team + 8 * (_MEMBERS + _PRIVATE * ((thread + turn) % t[_SIZE]))
        while True:
            drawn = atomic_add(ticket, 1)  # the end of the range above, the next task below
            if drawn & 0xFFFFFFFF >= drawn >> 32:
                break
            call(t[_FUNCTION], t[_ARGUMENT], drawn & 0xFFFFFFFF, thread, team)
            done += 1
    atomic_add(team + 8 * _DONE, done)


@native.jit(inner=True, allocates=False)
def share(team: int, function: int, argument: int, n_tasks: int) -> None:
    """Call `function(argument, task, thread, team)`, an address, for every task, and wait for them all."""
    t = words(team)
    if t[_SIZE] == 1:
        for task in range(n_tasks):
            call(function, argument, task, 0, team)
        return
    t[_FUNCTION], t[_ARGUMENT], t[_DONE] = function, argument, 0
    for k in range(t[_SIZE]):
        atomic_swap(
            team + 8 * (_MEMBERS + _PRIVATE * k), (n_tasks * (k + 1) // t[_SIZE] << 32) + n_tasks * k // t[_SIZE]
        )
    atomic_add(team + 8 * _ROUND, 1)
    _work(team, 0)
    spins = 0
    while atomic_load(team + 8 * _DONE) < n_tasks:
        spins += 1
        if spins > _SPINS:
            give_way()


def _serve(team: int, thread: int, _: int, __: int) -> int:
    seen = spins = 0
    while True:
        current, spins = atomic_load(team + 8 * _ROUND), spins + 1
        if current < 0:
            return 0
        if current != seen:
            seen, spins = current, 0
            _work(team, thread)
        elif spins > _SPINS:
            give_way()


def alone() -> np.ndarray:
    """A team of the calling thread only, which needs no `with`. Its address is what `share` takes."""
    return _team(1)


def _team(size: int) -> np.ndarray:
    team = np.zeros(_MEMBERS + _PRIVATE * size, np.int64)
    team[_SIZE] = size
    return team


@contextlib.contextmanager
def assemble(size: int) -> Iterator[int]:
    """The address of a team of `size` threads, the caller's among them. They spin while idle, so keep it short."""
    team, started = _team(size), []
    try:
        for k in range(1, size):
            serve = SIGNATURE(native.callable_address(_serve))
            thread = threading.Thread(target=lambda k=k, serve=serve: serve(address(team), k, 0, 0), daemon=True)
            with contextlib.suppress(RuntimeError):  # no more threads can start; the others take its share
                thread.start()
                started.append(thread)
        yield address(team)
    finally:
        team[_ROUND] = -1
        for thread in started:
            thread.join()
