"""Work on every pair of particles in neighbouring rows, in memory linear in their number."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np

from smc import arguments
from smc.compiler.ops import Value
from smc.compiler.runtime.frame import PAD, allocate
from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine.recipe import Columns
from smc.errors import SMCError, UnsupportedError, at_step, spell
from smc.filters.internals import FilterInternals
from smc.model.base import BaseModel
from smc.model.laws import Law
from smc.model.step import ROW, Step
from smc.progress import Pace, Progress
from smc.smoothing.densities import no_density
from smc.smoothing.options import Options
from smc.smoothing.replay import Replay
from smc.smoothing.results import Smoothed
from smc.timeline import Rows

# Ports: a row's recorded cloud; the particles of the row after it, with a value each as their last row; the results.
EARLIER, LATER, OUT = 0, 1, 3
_PAIRS_PER_CALL = 2_000_000  # at first; then as many as take _CALL_SECONDS
_CALL_SECONDS = 0.1


class Pairs(ABC):
    """Goes back over a replay. `later` holds the particles that the rows seen so far have left, and their values."""

    def __init__(self, replay: Replay, pool: Executor, threads: int, progress: Progress) -> None:
        self.replay, self.rows, self.layout = replay, replay.rows, replay.layout
        self.n, self.size = self.layout.capacity, self.layout.size + bool(self.layout.mode_names)
        self.later, self.out = allocate(self.size + 1, self.n), allocate(3, self.n)
        self.singular = np.zeros(len(self.rows))
        self._pool, self._threads, self._progress = pool, threads, progress
        self._kernels: dict[tuple[str, int], Kernel] = {}
        self._pace = Pace(_CALL_SECONDS, first=int(_PAIRS_PER_CALL / self.n))

    @classmethod
    def smooth(cls, core: FilterInternals, rows: Rows, options: Options) -> Smoothed:
        replay, threads = Replay(core, rows, options.memory), core.threads or arguments.cores()
        with Progress(len(rows), "smoothing") as progress, ThreadPoolExecutor(threads) as pool:
            filtered = replay.forward()
            pairs = cls(replay, pool, threads, progress)
            return Smoothed(filtered, options.method, pairs.columns(), pairs.singular)

    @abstractmethod
    def columns(self) -> Columns:
        """Go back, and give each row's moments and `ess`."""

    def clouds(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each row's number and cloud, from the last."""
        following = len(self.rows)
        for start, _, record in self.replay.segments():
            for t in range(following - 1, start - 1, -1):
                yield t, record.clouds[t - start]
                self._progress.advance()
            following = start

    def take(self, cloud: np.ndarray, values: np.ndarray) -> None:
        self.later[: self.size], self.later[-1, : self.n] = cloud[: self.size], values

    def run(self, body: Callable[[Lane, BaseModel, Step], None], t: int, cloud: np.ndarray) -> np.ndarray:
        """What `body` writes for every particle, on the step of row `t`. It is run in parts, for threads and Ctrl-C."""
        ports, name = {EARLIER: cloud, LATER: self.later, ROW: self.rows.table[t], OUT: self.out}, body.__name__
        try:
            if (kernel := self._kernels.get((name, self.rows.kinds[t]))) is None:
                kernel = self.replay.core.recipe.builder.build(body, self.rows.situation(t))
                self._kernels[name, self.rows.kinds[t]] = kernel
            if kernel.is_python or self.n < 256:
                kernel.run(self.n, ports)
            else:
                self._in_parts(lambda start, stop: kernel.run(stop, ports, start=start))
        except SMCError as error:
            raise at_step(error, t) from error.__cause__
        return self.out[:, : self.n]

    def _in_parts(self, work: Callable[[int, int], None]) -> None:
        done = 0
        while done < self.n:
            width = PAD * math.ceil(min(self._pace.begin(), self.n / self._threads) / PAD)
            starts = range(done, min(done + width * self._threads, self.n), width)
            others = [self._pool.submit(work, start, min(start + width, self.n)) for start in starts[1:]]
            work(done, min(done + width, self.n))
            for other in others:
                other.result()
            self._pace.end(width)
            done = starts[-1] + width

    def own(self, lane: Lane, port: int) -> tuple[list[Value], Value]:
        """A lane's state and its log-weight or value."""
        last = self.layout.n_rows if port == EARLIER else self.size
        return [lane.read(port, k) for k in range(self.size)], lane.read(port, last)

    def over(self, lane: Lane, port: int, active: Value, state: Sequence[Value],
             fold: Callable[[Value, list[Value], Value, list[Value]], Sequence[Value]]) -> list[Value]:  # fmt: skip
        """`state = fold(place, x, value, state)` over the particles at a port, but for those of value -inf."""
        count, last = lane.lift(float(self.n)), self.layout.n_rows if port == EARLIER else self.size

        def one(place: Value, state: list[Value]) -> tuple[Sequence[Value], Value]:
            *x, value = (lane.gather(port, row, place, count) for row in (*range(self.size), last))
            return lane.guard(value > -math.inf, lambda: fold(place, x, value, state), state), place + 1.0 < count

        return lane.guard(active, lambda: lane.loop(one, state), state)  # type: ignore[no-any-return]

    def orphaned(self, t: int, method: str) -> UnsupportedError:
        error = UnsupportedError(
            "particles have no possible ancestor among those of the step before, as happens when a move"
            f" is followed by a transition without noise. {spell(method=method)} needs one;"
            f" use {spell(method='backward')}."
        )
        return at_step(error, t)


def transition_law(model: BaseModel, x: list[Value], step: Step) -> Law:
    if not (law := model.internals.transition(x, step)).has_density:
        raise no_density(model)
    return law
