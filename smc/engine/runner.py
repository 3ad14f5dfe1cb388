"""The memory of one running filter, and the calls into the compiled loop."""

from __future__ import annotations

import functools
import math
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from smc import arguments
from smc.compiler.frontend.outside import Watch
from smc.compiler.runtime import native
from smc.compiler.runtime.frame import BLOCK, address, allocate, bind, padded
from smc.compiler.runtime.interpreter import PythonKernel
from smc.compiler.runtime.kernel import SIGNATURE
from smc.engine import loop, moments
from smc.engine import registers as at
from smc.engine import threads as team
from smc.engine.assembly import Program
from smc.engine.recipe import Layout
from smc.engine.stages import Apply, Plan
from smc.engine.weighing import stored_means, weighing_for
from smc.errors import ImpossibleObservationError, ModelError, spell
from smc.timeline import Situation

PastRow = tuple[tuple[Any, ...], list[float]]  # the fields of its situation, and its floats

_MOST_PLANS = 512
_WORTH_THREADS = 400_000  # entries of clouds, over all rows of a call, that repay starting them


class Record(NamedTuple):
    """Each row's cloud as it was reported, `(T, rows + 1, stride)`, with log-weights that are not normalised, and
    where each particle's ancestor lies in the cloud before, `(T, stride)`."""

    clouds: np.ndarray
    ancestors: np.ndarray


def check_cloud_fits(n: int, n_rows: int, n_clouds: int = 2, n_scratch: int = 0) -> None:
    size = 8 * n * (n_clouds * (n_rows + 1) + n_scratch + 1.5)
    arguments.require_memory(size, f"A cloud of {n:,} particles", "use fewer particles")


class Runner:
    """Clouds, and the machine that points to them. Call `follow` and `clear` before the first row."""

    def __init__(self, layout: Layout, n: int, n_clouds: int, scheme: int, threads: int | None) -> None:
        check_cloud_fits(layout.capacity, layout.n_rows, n_clouds, layout.n_scratch)
        self.layout, self._scheme = layout, scheme
        self.programs: dict[tuple[Any, ...], Program] = {}
        self.watches: list[Watch] = []  # on the globals and arrays that the programs' numbers came from
        self.report_width = layout.notes_column + layout.n_notes
        n_blocks = -(-layout.capacity // BLOCK)
        self._threads = max(1, min(threads, n_blocks) if threads else min(arguments.cores(), n_blocks // 8))
        angle_rows = tuple(row for row, flag in enumerate(layout.angles) if flag)
        angle_column = at.SUMS + layout.notes_column - at.MEANS
        self.state = np.zeros(at.STATE_SIZE)
        clouds = [allocate(layout.n_rows + 1, layout.capacity) for _ in range(n_clouds)]
        self._clouds = {address(cloud): cloud for cloud in clouds}
        self._ports = {
            at.SOURCE: clouds[0],
            at.TARGET: clouds[0],
            at.STATE: self.state,
            at.WEIGHTS: allocate(1, layout.capacity),
            at.BLOCKS: np.zeros((n_blocks + 1, -(-(angle_column + 2 * len(angle_rows)) // 8) * 8)),
            at.SCRATCH: allocate(max(layout.n_scratch, 1), layout.capacity),
        }
        self.machine = m = np.zeros(at.MACHINE_SIZE, np.int64)
        for port, array in self._ports.items():
            bind(m, port, array)
        self.parents, self._is_angle = np.zeros(layout.capacity, np.uint32), np.array(layout.angles, np.int64)
        self._alone = team.alone()
        # Held here, since the cache keeps only one of the kernels that two threads make at once.
        top, weights, means, spread = self._weighing = weighing_for(layout)
        for place, value in {
            at.N_PARTICLES: n, at.COUNT: n, at.N_ROWS: layout.n_rows, at.PARENTS: address(self.parents),
            at.SIZE: layout.size, at.N_AVERAGED: layout.n_averaged, at.REPORT_WIDTH: self.report_width,
            at.N_STORED: stored_means(layout), at.MODE_ROW: layout.mode_row, at.N_MODES: len(layout.mode_names),
            at.N_ANGLES: len(angle_rows), at.IS_ANGLE: address(self._is_angle), at.TEAM: address(self._alone),
            at.TOP_KERNEL: top.words[0], at.TOP_CONSTANTS: top.words[1],
            at.WEIGHTS_KERNEL: weights.words[0], at.WEIGHTS_CONSTANTS: weights.words[1],
            at.MEANS_KERNEL: means.words[0] if means else 0,
            at.SPREAD_KERNEL: spread.words[0], at.SPREAD_CONSTANTS: spread.words[1],
            at.MERGE_ANGLES: native.callable_address(moments.merge_angles) if angle_rows else 0,
            at.TASK: native.callable_address(loop.task), at.EACH_BLOCK: native.callable_address(loop.each_block),
            at.RESAMPLER: native.callable_address(loop.resample),
        }.items():  # fmt: skip
            m[place] = value
        m[at.BUFFERS : at.BUFFERS + n_clouds] = list(self._clouds)
        self._loop, self._address = SIGNATURE(native.callable_address(loop.run_rows)), address(m)
        self.words, self.floats = _items(m), _items(self.state)
        self._report, self._online_rows, self._online_width = np.zeros(self.report_width), 0, 0

    def follow(self, planner: Callable[[Situation], Plan], ports: dict[int, np.ndarray]) -> None:
        """From now on `planner` gives the plan of a situation, and kernels find these arrays at their ports."""
        self._planner = planner
        self.programs.clear()
        self._ports.update(ports)
        for port, array in ports.items():
            bind(self.machine, port, array)

    def load(self, key: int, cloud: np.ndarray | float, level: float, log_likelihood: float) -> None:
        self.words[at.COUNT] = cloud.shape[1] if isinstance(cloud, np.ndarray) else self.words[at.N_PARTICLES]
        self.cloud[:] = cloud
        self.floats[at.LEVEL] = level
        self.floats[at.LOG_LIKELIHOOD] = log_likelihood
        self.words[at.SEED] = key
        self.words[at.HAS_PARENTS] = 0

    def fits(self, cloud: np.ndarray) -> bool:
        """Whether `load` can take this cloud."""
        most = self.words[at.N_PARTICLES]
        return cloud.shape[:-1] == (self.layout.n_rows + 1,) and (self.layout.fewest or most) <= cloud.shape[-1] <= most

    def clear(self, key: int) -> None:
        """Go back to before the first row, where the cloud is all zeros."""
        self.load(key, 0.0, math.log(self.words[at.N_PARTICLES]), 0.0)

    @property
    def in_python(self) -> bool:
        """Whether any of the plans so far calls back into Python."""
        return any(program.in_python for program in self.programs.values())

    @property
    def cloud(self) -> np.ndarray:
        """A view of the live cloud, `(rows + 1, N)`."""
        return self._clouds[self.words[at.LIVE]][:, : self.words[at.COUNT]]

    def new_record(self, n_rows: int) -> Record:
        rows, capacity = self.layout.n_rows + 1, self.layout.capacity
        clouds = allocate(n_rows * rows, capacity).reshape(n_rows, rows, padded(capacity))
        return Record(clouds, np.zeros((n_rows, padded(capacity)), np.uint32))

    def record_bytes(self, n_rows: int) -> int:
        return n_rows * padded(self.layout.capacity) * (8 * self.layout.n_rows + 12)

    def program(self, fields: tuple[Any, ...]) -> Program:
        """The program of a situation. If it cannot be built, one that fails when its row is reached."""
        if (program := self.programs.get(fields)) is None:
            if len(self.programs) >= _MOST_PLANS:
                del self.programs[next(iter(self.programs))]
            try:
                plan = self._planner(Situation(*fields))
            except Exception as error:
                return Program(Plan([Apply(_raising(error))]), self._scheme, self.layout.n_rows)
            program = self.programs[fields] = Program(plan, self._scheme, self.layout.n_rows)
            self.watches = [kernel.watch for one in self.programs.values() for kernel in one.kernels if kernel.watch]
        return program

    def refresh(self) -> None:
        """Drop the programs if the user has since changed something that went into them, such as a map."""
        if any(watch.has_changed() for watch in self.watches):
            self.programs.clear()
            self.watches = []

    def run(self, table: np.ndarray, plans: np.ndarray, start: int, stop: int, reports: np.ndarray,
            record: Record | None, programs: Sequence[Program]) -> None:  # fmt: skip
        """Run rows of a table, whose `plans` are addresses of `programs`. `words[N_DONE]` counts the finished ones."""
        self._point(table, plans, reports, record)
        self._online_rows = 0
        if code := self._call(start, stop):
            raise self._failure(code, programs)

    def prepared(
        self, table: np.ndarray, plans: np.ndarray, reports: np.ndarray, programs: Sequence[Program]
    ) -> Callable[[], None]:
        """`run` of a whole table, to be called many times. It serves until this runner runs anything else."""
        self._point(table, plans, reports, None)
        self._online_rows = 0

        def run(_held: object = (table, plans, reports)) -> None:  # the machine has only their addresses
            if code := self._call(0, len(table)):
                raise self._failure(code, programs)

        return run

    def run_one(self, rows: Sequence[PastRow]) -> np.ndarray:
        """Run the last of `rows`, and give its report."""
        if self.watches:
            self.refresh()
        programs, k = [], -1
        for fields, row in rows:
            k += 1
            if k >= self._online_rows or len(row) > self._online_width:
                self._prepare_online(rows)
                return self.run_one(rows)
            programs.append(self.programs.get(fields) or self.program(fields))
            self._online_plans[k] = programs[k].address
            _packer(len(row))(self._online_table, 8 * k * self._online_width, *row)
        if code := self._loop(self._address, k, k + 1, 0) if self._threads == 1 else self._call(k, k + 1):
            raise self._failure(code, programs)
        return self._report.copy()

    def _prepare_online(self, rows: Sequence[PastRow]) -> None:
        self._online_rows, self._online_width = len(rows), max(self._online_width, *(len(row) for _, row in rows))
        table, plans = np.zeros((len(rows), self._online_width)), np.zeros(len(rows), np.int64)
        self._online_table, self._online_plans = _items(table.ravel()), _items(plans)
        self._point(table, plans, self._report, None)

    def _point(self, table: np.ndarray, plans: np.ndarray, reports: np.ndarray, record: Record | None) -> None:
        m = self.words
        m[at.TABLE], m[at.TABLE_WIDTH], m[at.PLANS] = address(table), table.shape[1], address(plans)
        m[at.CLOUDS], m[at.ANCESTORS] = (0, 0) if record is None else map(address, record)
        m[at.RECORDER] = 0 if record is None else native.callable_address(loop.record)
        m[at.REPORTS] = address(reports)

    def _call(self, start: int, stop: int) -> int:
        count = self.words[at.COUNT] if self.layout.fewest else self.layout.capacity
        if self._threads == 1 or (stop - start) * count * self.layout.n_rows < _WORTH_THREADS:
            return self._loop(self._address, start, stop, 0)
        if self.in_python:
            return self._loop(self._address, start, stop, 0)
        try:
            with team.assemble(self._threads) as self.words[at.TEAM]:
                return self._loop(self._address, start, stop, 0)
        finally:
            self.words[at.TEAM] = address(self._alone)

    def _failure(self, code: int, programs: Sequence[Program]) -> BaseException:
        if code == at.IMPOSSIBLE:
            return ImpossibleObservationError(
                "every particle gives the observation zero density. Check that it is a value that the model can give;"
                f" if so, pass over it with {spell(y=None)}, give the observation heavier tails, or use more particles"
            )
        if code == at.NOT_FINITE:
            return ModelError("the weights or the spread of the states overflowed; check that the model is stable")
        kernels = {kernel.words[1]: kernel for program in programs for kernel in program.kernels}
        return kernels[self.words[at.FAILED]].failure(code, self.machine)


def _items(array: np.ndarray) -> Any:
    """A view that reads and writes single entries far quicker than the array does."""
    return array.data


@functools.lru_cache(1024)
def _packer(count: int) -> Callable[..., None]:
    return struct.Struct(f"{count}d").pack_into


def _raising(error: Exception) -> PythonKernel:
    def work(*_: Any) -> None:
        raise error

    return PythonKernel(work)
