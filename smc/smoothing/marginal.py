"""The two smoothers that weigh every pair of particles in neighbouring rows, in memory linear in their number.

"marginal" reweighs each row's particles (Huerzeler and Kuensch, 1998; Doucet, Godsill and Andrieu, 2000), and "map"
finds the most probable path through them by dynamic programming (Godsill, Doucet and West, 2001).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from smc import arguments
from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.frame import PAD, allocate
from smc.compiler.runtime.kernel import Kernel
from smc.engine.recipe import Columns, Layout
from smc.errors import SMCError, UnsupportedError, at_step, spell
from smc.filters.base import normalised
from smc.model.base import BaseModel
from smc.model.laws import Law
from smc.model.step import ROW, Step
from smc.progress import Pace
from smc.smoothing.densities import no_density, with_atoms
from smc.smoothing.replay import Replay
from smc.timeline import FIRST, MOVE

# Ports: a row's recorded cloud; the particles of the row after it, with a value each as their last row; the results.
_EARLIER, _LATER, _OUT = 0, 1, 3
_PAIRS_PER_CALL = 2_000_000  # at first; then as many as take _CALL_SECONDS
_CALL_SECONDS = 0.1


class _Pairs:
    """Goes back over a replay. `later` holds the particles that the rows seen so far have left, and their values."""

    def __init__(self, replay: Replay, pool: Executor, threads: int, progress: Any) -> None:
        self.replay, self.rows, self.layout = replay, replay.rows, replay.layout
        self.n, self.size = self.layout.capacity, self.layout.size + bool(self.layout.mode_names)
        self.later, self.out = allocate(self.size + 1, self.n), allocate(3, self.n)
        self.singular = np.zeros(len(self.rows))
        self._pool, self._threads, self._progress = pool, threads, progress
        self._kernels: dict[tuple[str, int], Kernel] = {}
        self._pace = Pace(_CALL_SECONDS, first=int(_PAIRS_PER_CALL / self.n))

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

    def run(self, body: Callable[[Any, BaseModel, Step], None], t: int, cloud: np.ndarray) -> np.ndarray:
        """What `body` writes for every particle, on the step of row `t`. It is run in parts, for threads and Ctrl-C."""
        ports, name = {_EARLIER: cloud, _LATER: self.later, ROW: self.rows.table[t], _OUT: self.out}, body.__name__
        try:
            if (kernel := self._kernels.get((name, self.rows.kinds[t]))) is None:
                kernel = self.replay.twin.internals.recipe.builder.build(body, self.rows.situation(t))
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

    def own(self, lane: Any, port: int) -> tuple[list[Value], Value]:
        """A lane's state and its log-weight or value."""
        last = self.layout.n_rows if port == _EARLIER else self.size
        return [lane.read(port, k) for k in range(self.size)], lane.read(port, last)

    def over(self, lane: Any, port: int, active: Value, state: Sequence[Value],
             fold: Callable[[Value, list[Value], Value, list[Value]], Sequence[Value]]) -> list[Value]:  # fmt: skip
        """`state = fold(place, x, value, state)` over the particles at a port, but for those of value -inf."""
        count, last = lane.lift(float(self.n)), self.layout.n_rows if port == _EARLIER else self.size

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


def _law(model: BaseModel, x: list[Value], step: Step) -> Law:
    if not (law := model.internals.transition(x, step)).has_density:
        raise no_density(model)
    return law


def _add(term: Value, top: Value, total: Value) -> list[Value]:
    """A running `log(sum(exp(terms)))`, which is `top + log(total)`."""
    share = np.exp(np.maximum(-abs(term - top), -700.0))
    return [np.maximum(top, term), ops.where(term > top, total * share + 1.0, total + share)]


_NOTHING = [-1e300, 0.0]


def _log_sum(top: Value, total: Value) -> Value:
    return ops.where(top > _NOTHING[0], top + np.log(total), -math.inf)


class Marginal(_Pairs):
    """The values of `later` are log smoothing weights."""

    def columns(self) -> Columns:
        found = []
        for t, cloud in self.clouds():
            if t == len(self.rows) - 1:
                self.take(cloud, cloud[-1, : self.n])
            elif self.rows.situation(t + 1).kind == MOVE:
                self._reweigh(t, cloud)
            found.append(_moments(self.later[:-1, : self.n], normalised(self.later[-1, : self.n]), self.layout))
        return {name: np.array([row[name] for row in found[::-1]]) for name in found[0]} | {"singular": self.singular}

    def _reweigh(self, t: int, cloud: np.ndarray) -> None:
        log_weights = self.later[-1, : self.n]
        live, (predicted, flat, _) = log_weights > -np.inf, self.run(self._predict, t + 1, cloud)
        if (predicted[live] == -np.inf).any():
            raise self.orphaned(t + 1, "marginal")
        self.singular[t] = normalised(log_weights) @ (flat > 0)
        log_weights[live] -= predicted[live] + log_weights.max()
        self.take(cloud, self.run(self._share_out, t + 1, cloud)[0])

    def _predict(self, lane: Any, model: BaseModel, step: Step) -> None:
        """For each later particle, the filter's predictive density there, and how flat its likeliest move is."""
        new, log_weight = self.own(lane, _LATER)

        def fold(_: Value, x: list[Value], value: Value, state: list[Value]) -> list[Value]:
            law = _law(model, x, step)
            flat = law.distribution.flat_directions(new, law.angles)
            term = with_atoms(law.log_density(new), flat) + value
            return [*_add(term, *state[:2]), ops.where(term > state[0], flat, state[2])]

        top, total, flat = self.over(lane, _EARLIER, log_weight > -math.inf, [*_NOTHING, 0.0], fold)
        lane.write(_OUT, 0, _log_sum(top, total))
        lane.write(_OUT, 1, flat)

    def _share_out(self, lane: Any, model: BaseModel, step: Step) -> None:
        x, log_weight = self.own(lane, _EARLIER)

        def total() -> list[Value]:
            law = _law(model, x, step)

            def fold(_: Value, new: list[Value], value: Value, state: list[Value]) -> list[Value]:
                flat = law.distribution.flat_directions(new, law.angles)
                return _add(with_atoms(law.log_density(new), flat) + value, *state)

            return [_log_sum(*self.over(lane, _LATER, True, _NOTHING, fold)) + log_weight]

        lane.write(_OUT, 0, *lane.guard(log_weight > -math.inf, total, [-math.inf]))


def _moments(x: np.ndarray, weights: np.ndarray, layout: Layout) -> Columns:
    state, angles = x[: layout.size], np.flatnonzero(layout.angles)
    mean = (state * weights).sum(1)
    mean[angles] = ops.wrap(np.angle((np.exp(1j * state[angles]) * weights).sum(1)))
    gaps = state - mean[:, None]
    gaps[angles] = ops.wrap(gaps[angles])
    gaps *= np.sqrt(weights)
    found = {"mean": mean, "cov": np.einsum("in,jn->ij", gaps, gaps), "ess": 1 / (weights**2).sum()}
    if layout.mode_names:
        found["mode_probabilities"] = np.bincount(x[-1].astype(int), weights, len(layout.mode_names))
    return found


class MostProbable(_Pairs):
    """The values of `later` are the log densities of the best paths onward from each, with their observations."""

    def columns(self) -> Columns:
        rows, n, kind = self.rows, self.n, np.min_scalar_type(self.n)
        what = f"The choices among {n:,} particles at {len(rows):,} steps"
        arguments.require_memory(len(rows) * n * kind.itemsize, what, "use fewer particles")
        successors = np.empty((len(rows), n), kind)
        for t, cloud in self.clouds():
            if t == len(rows) - 1:
                self.take(cloud, np.where(cloud[-1, :n] > -np.inf, 0.0, -np.inf))
            elif rows.situation(t + 1).kind == MOVE:
                values, successors[t], flat = self.run(self._best_successor, t + 1, cloud)
                self.singular[t] = flat[values.argmax()] > 0
                self.take(cloud, values)
            else:
                successors[t] = np.arange(n)
            values = self.run(self._observe, t, cloud)[0]
            if values.max() == -np.inf:
                raise self.orphaned(t + 1, "map")
            self.later[-1, :n] = values - values.max()
        places = [int(self.later[-1, :n].argmax())]
        for row in successors[:-1]:
            places.append(int(row[places[-1]]))
        return self._along(places)

    def _along(self, places: list[int]) -> Columns:
        path, d = np.empty((len(places), self.size)), self.layout.size
        for t, cloud in self.clouds():
            moves = t == len(path) - 1 or self.rows.situation(t + 1).kind == MOVE
            path[t] = cloud[: self.size, places[t]] if moves else path[t + 1]
        found = {"mean": path[:, :d].copy(), "cov": np.zeros((len(path), d, d)), "ess": np.ones(len(path))}
        if self.layout.mode_names:
            found["mode_probabilities"] = np.eye(len(self.layout.mode_names))[path[:, -1].astype(int)]
        return found | {"singular": self.singular}

    def _best_successor(self, lane: Any, model: BaseModel, step: Step) -> None:
        x, log_weight = self.own(lane, _EARLIER)
        nothing = [-math.inf, 0.0, 0.0]

        def best() -> list[Value]:
            law = _law(model, x, step)

            def fold(place: Value, new: list[Value], value: Value, state: list[Value]) -> list[Value]:
                found = [law.log_density(new) + value, place, law.distribution.singular * 1.0]
                return [ops.where(found[0] > state[0], a, b) for a, b in zip(found, state, strict=True)]

            return self.over(lane, _LATER, True, nothing, fold)

        for row, value in enumerate(lane.guard(log_weight > -math.inf, best, nothing)):
            lane.write(_OUT, row, value)

    def _observe(self, lane: Any, model: BaseModel, step: Step) -> None:
        x, value = self.own(lane, _LATER)

        def weigh() -> list[Value]:
            first = _log_initial(model, x, step) if step.internals.situation.kind == FIRST else 0.0
            return [value + model.internals.log_likelihood(x, step) + first]

        lane.write(_OUT, 0, *lane.guard(value > -math.inf, weigh, [-math.inf]))


def _log_initial(model: Any, x: list[Value], step: Step) -> Value:
    name = type(model).__name__
    if not (law := model.internals.initial(step)).has_density:
        mend = "add a method log_initial(self, x, step)" if model.internals.batched else "return one from initial"
        raise UnsupportedError(
            f"{spell(method='map')} needs the density of the first state, and {name} has none; {mend}"
        )
    return law.log_density(x)
