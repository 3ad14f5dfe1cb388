"""The most probable path through the particles, by Viterbi's dynamic programming (Godsill, Doucet and West, 2001).

With the densities f of the transition and g of the observation, the best path on from a particle has the log density

    V_t^i = log g(y_t | x_t^i) + max over j of [log f(x_t+1^j | x_t^i) + V_t+1^j].

The first row adds the prior's. The path starts at the greatest V_0, and follows each maximum's j. The weights play no
part, and a row costs N^2.
"""

from __future__ import annotations

import math

import numpy as np

from smc import arguments
from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Lane
from smc.engine.recipe import Columns
from smc.errors import UnsupportedError, spell
from smc.filters.internals import FilterInternals
from smc.model.base import BaseModel
from smc.model.step import Step
from smc.smoothing.options import Options
from smc.smoothing.pairs import EARLIER, LATER, OUT, Pairs, transition_law
from smc.smoothing.results import Smoothed
from smc.timeline import FIRST, MOVE, Rows


def smooth(core: FilterInternals, rows: Rows, options: Options) -> Smoothed:
    found = MostProbable.smooth(core, rows, options)
    columns = found.columns
    if options.keep_paths:
        columns["paths"] = columns["mean"][None].copy()
        if "mode_probabilities" in columns:
            columns["mode_paths"] = columns["mode_probabilities"].argmax(1)[None]
    return found


class MostProbable(Pairs):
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
        return found

    def _best_successor(self, lane: Lane, model: BaseModel, step: Step) -> None:
        x, log_weight = self.own(lane, EARLIER)
        nothing = [-math.inf, 0.0, 0.0]

        def best() -> list[Value]:
            law = transition_law(model, x, step)

            def fold(place: Value, new: list[Value], value: Value, state: list[Value]) -> list[Value]:
                found = [law.log_density(new) + value, place, law.distribution.singular * 1.0]
                return [ops.where(found[0] > state[0], a, b) for a, b in zip(found, state, strict=True)]

            return self.over(lane, LATER, True, nothing, fold)

        for row, value in enumerate(lane.guard(log_weight > -math.inf, best, nothing)):
            lane.write(OUT, row, value)

    def _observe(self, lane: Lane, model: BaseModel, step: Step) -> None:
        x, value = self.own(lane, LATER)

        def weigh() -> list[Value]:
            first = _log_initial(model, x, step) if step.internals.situation.kind == FIRST else 0.0
            return [value + model.internals.log_likelihood(x, step) + first]

        lane.write(OUT, 0, *lane.guard(value > -math.inf, weigh, [-math.inf]))


def _log_initial(model: BaseModel, x: list[Value], step: Step) -> Value:
    name = type(model).__name__
    if not (law := model.internals.initial(step)).has_density:
        mend = "add a method log_initial(self, x, step)" if model.internals.batched else "return one from initial"
        raise UnsupportedError(
            f"{spell(method='map')} needs the density of the first state, and {name} has none; {mend}"
        )
    return law.log_density(x)
