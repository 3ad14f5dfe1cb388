"""The track-oriented Poisson multi-Bernoulli filter (Williams, 2015).

Targets that have never been detected are a Poisson process, of mean number U. Each of the others is a *track*: it
exists with probability r, and then has a density p(x). With D the chance of detection and c the clutter, a return z has
the background b = (c + D U) / volume, and the odds that it is track i's, against the two being apart, are

    w[i, z] = r D p(z | i) / ((1 - r D) b).

`association` turns those into probabilities. A track becomes the mixture, by those, of its updates by each return and
by none. Each return also starts a track, which exists if the return is no older track's, nor clutter.
"""

from __future__ import annotations

import operator
import threading
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from smc.checkpoint.protocol import Content
from smc.compiler.runtime.frame import allocate
from smc.errors import CheckpointError, SMCError, UnsupportedError, at_step
from smc.filters import checkpoints
from smc.filters.base import Filter
from smc.filters.ensemble import EnsembleRecipe
from smc.filters.extended import LinearisedRecipe
from smc.filters.rao_blackwell.switching import SwitchingRecipe
from smc.gaussian.approximate import Rule
from smc.model.base import BaseModel
from smc.model.building import KernelBuilder
from smc.model.fields import Parameters
from smc.timeline import DT, FIRST, MOVE, START, Position, Situation, read_row
from smc.tracking.scans import Scan
from smc.tracking.targets.densities import Advance, Cloud, Densities, Ledger, Look, Moment, Workings
from smc.tracking.targets.gaussians import Gaussians
from smc.tracking.targets.mixtures import MODE
from smc.tracking.targets.particles import Particles
from smc.tracking.targets.scene import Scene, Sight

_LEAST = 3e-4  # existence; less where even a new target starts below 30 times this
_MOST_SHARED = 16
_traced: dict[Hashable, Gaussians] = {}
_BLIND = Sight(0.0, 0.0, np.zeros((0, 2)), 1.0, 0)


class TrackerState(NamedTuple):
    """All that a tracker has learnt. Its arrays are never written to."""

    key: int
    unseen: tuple[float, ...]  # the mean number of targets never detected, in each view
    cloud: Cloud
    ledger: Ledger
    inside: np.ndarray  # (n, views): its chance of lying in each region, when last looked at; unused for one view
    position: Position = START
    first: tuple[Situation, tuple[float, ...]] | None = None  # the row from which the size of a state is found
    least: float = _LEAST
    log_likelihood: float = 0.0
    visible: np.ndarray = np.zeros(0)  # (n,), each track's chance of not being hidden, if the scene has `hiding`


class Taken(NamedTuple):
    """What one scan did."""

    before: TrackerState
    after: TrackerState
    row: Moment
    look: Look
    share_older: float  # of the targets never detected, the share that were there at the scan before
    done: Advance


class TrackerCore:
    """`tracker.internals`. One that `is_thorough`, for hindsight, keeps less likely tracks and explains each scan."""

    kind = "MultiTargetTracker"

    def __init__(self, pf: Filter, scene: Scene, key: int, *, is_thorough: bool = False) -> None:
        self.is_thorough = is_thorough
        self.pruning = 0.1 if is_thorough else 1.0  # a factor on the existence below which a track is dropped
        self.pf = pf
        self.scene = scene
        self.lock = threading.RLock()
        self.recipe = recipe = pf.internals.recipe
        self.model = model = recipe.model
        if not model.internals.traceable:
            raise UnsupportedError(
                "A tracker needs a model's own distributions or matrices, and a BatchModel or a filterpy filter that"
                " must be called hides them; write an smc.Model or an smc.LinearGaussian."
            )
        sensors = getattr(model, "sensors", None)
        if any(isinstance(one, Scan) for one in (sensors.values() if isinstance(sensors, Mapping) else [sensors])):
            raise UnsupportedError(
                "A tracker has its own detection, clutter and region, so the model's sensor must be that of one"
                " return, such as Position(5), and no Scan."
            )
        is_gaussian = isinstance(recipe, SwitchingRecipe | LinearisedRecipe | EnsembleRecipe)
        self.n_particles = 0 if is_gaussian or model.internals.mode_names else recipe.n_particles
        self.names: tuple[str, ...] = ()
        self._densities: Densities | None = None
        self._state = self.blank(key)

    def __reduce__(self) -> tuple[object, ...]:
        return _revived, (self.pf, self.scene, self.state_dict())

    def blank(self, key: int) -> TrackerState:
        views = self.scene.n_views
        cloud = Cloud(np.zeros((1, 0)), np.zeros(1, np.int64))
        return TrackerState(key, (0.0,) * views, cloud, Ledger(np.zeros((0, 2), np.int64), 0, 0), np.zeros((0, views)))

    @property
    def position(self) -> Position:
        return self._state.position

    def state(self) -> TrackerState:
        return self._state

    def set_state(self, state: TrackerState) -> None:
        self._state = state

    def densities(self, situation: Situation, floats: tuple[float, ...]) -> Densities:
        """Made when the first row shows the size of a state."""
        if self._densities is None:
            model, has_mode = self.model.internals, bool(self.model.internals.mode_names)
            size = model.state_size(situation, floats)
            self.names = model.state_names(size)
            rule: Rule = getattr(self.recipe, "rule", "unscented")
            angles = model.angle_flags(size)[: size - has_mode]
            self.gaussians = _gaussians(self.model, rule, self.recipe.builder.compile, angles)
            self._densities = Particles(self.gaussians, self.n_particles) if self.n_particles else self.gaussians
        return self._densities

    def first_means(self, outcome: Taken) -> np.ndarray:
        return cast("Densities", self._densities).first_means(outcome.done.born, len(outcome.look.returns))

    def first_beliefs(self, outcome: Taken) -> tuple[np.ndarray, np.ndarray]:
        return cast("Densities", self._densities).first_beliefs(outcome.done.born, len(outcome.look.returns))

    def advance(
        self,
        scan: object,
        time: object,
        u: object,
        sensor: Hashable,
        sight: Sight | None = None,
        doubts: np.ndarray | None = None,
    ) -> Taken:
        """Take a scan, or raise with nothing changed.

        A `sight` stands in for the scene's own, and `doubts`, `(m,)`, multiply the clutter at each return.
        """
        with self.lock:
            try:
                outcome = self._advanced(self._state, scan, time, u, sensor, sight, doubts)
            except SMCError as error:
                raise at_step(error, self._state.position.index + 1) from error.__cause__
            self._state = outcome.after
            return outcome

    def _advanced(self, state: TrackerState, scan: object, time: object, u: object, sensor: Hashable,
                  sight: Sight | None, doubts: np.ndarray | None) -> Taken:  # fmt: skip
        position, (kind, sensor, u_shape, _, _), floats = read_row(state.position, None, time, u, sensor)
        sight = _BLIND if scan is None else sight or self.scene.sight(sensor)
        returns = np.zeros((0, 0)) if scan is None else sight.read(scan)
        situation = Situation(kind, sensor, u_shape, None if scan is None else returns.shape[1:])
        first, row = state.first or (situation, tuple(floats)), Moment(situation, np.array(floats), state.key)

        survival, births = self.scene.passage(floats[DT])
        unseen = [self.scene.initial_targets if kind == FIRST else n * survival + births for n in state.unseen]
        # With no clutter a return must be a target's, even where none was expected.
        fresh = max(sight.detection * unseen[sight.view], 0.0 if sight.clutter else 1e-12)
        older = state.unseen[sight.view] * survival / max(unseen[sight.view], 1e-300)
        unseen[sight.view] *= 1 - sight.detection
        arrivals, least = fresh / sight.volume, state.least
        if fresh and scan is not None:
            least = min(_LEAST, 0.03 * fresh / (fresh + sight.clutter)) * self.pruning
        clutter = sight.clutter / sight.volume
        background = np.full(len(returns), clutter + arrivals) if doubts is None else doubts * clutter + arrivals
        elsewhere = self._elsewhere(state, sight, kind == MOVE and scan is not None)
        visible = self.scene.still_visible(state.visible, floats[DT])
        look = Look(returns, background, arrivals, sight.region, sight.detection, visible, survival, elsewhere, least)

        explain = self.is_thorough or self.scene.n_views > 1 or self.scene.hiding is not None
        done, inside = self.densities(*first).advance(state.cloud, state.ledger, row, look, explain), state.inside
        if done.workings and self.scene.n_views > 1:
            inside = np.vstack([inside, np.ones((len(returns), self.scene.n_views))])
            if scan is not None:
                inside[: len(state.inside), sight.view] = done.workings.foresight.inside
            inside = inside[done.workings.summary.sources]
        if done.workings and self.scene.hiding:
            visible = _visible_after(look, done.workings)
        log_likelihood = state.log_likelihood + (0.0 if scan is None else done.log_density - sight.clutter - fresh)
        after = TrackerState(
            state.key, tuple(unseen), done.cloud, done.ledger, inside, position, first, least, log_likelihood, visible
        )
        return Taken(state, after, row, look, older, done)

    def _elsewhere(self, state: TrackerState, sight: Sight, may_leave: bool) -> np.ndarray:
        """A target ends when it has left every region."""
        if not may_leave:
            return np.ones(len(state.ledger.marks))
        if self.scene.n_views == 1:
            return np.zeros(len(state.ledger.marks))
        return np.delete(state.inside, sight.view, 1).max(1)  # type: ignore[no-any-return]

    def _settings(self) -> Content:
        return {"n_particles": self.n_particles, "n_regions": self.scene.n_views}

    def state_dict(self) -> Content:
        state = self._state
        content = {**self._settings(), "model": checkpoints.description(self.recipe).packed(), "random_key": state.key}
        if state.first is None:
            return content | {"position": None}
        situation, floats = state.first
        return content | {
            "position": checkpoints.pack_position(state.position),
            "first_row": checkpoints.pack_row((tuple(situation._replace(y_shape=None)), list(floats))),
            "unseen": list(state.unseen),
            "components": state.cloud.table[:, : state.cloud.starts[-1]].copy(),
            "track_starts": state.cloud.starts,
            "first_returns": state.ledger.marks[:, 0].copy(),
            "ids": state.ledger.marks[:, 1].copy(),
            "inside": state.inside,
            "n_returns": state.ledger.n_returns,
            "n_ids": state.ledger.n_ids,
            "least_existence": state.least,
            "log_likelihood": state.log_likelihood,
        }

    def load_state(self, content: Content) -> None:
        checkpoints.description(self.recipe).check(content["model"])
        if (saved := {name: content[name] for name in self._settings()}) != self._settings():
            raise CheckpointError(f"it was saved with {saved}, and this tracker has {self._settings()}")
        state = self.blank(operator.index(content["random_key"]))
        if content["position"] is not None:
            fields, floats = checkpoints.unpack_row(content["first_row"])
            first = Situation(*fields), tuple(floats)
            marks = np.column_stack([content["first_returns"], content["ids"]]).astype(np.int64)
            state = state._replace(
                unseen=tuple(map(float, content["unseen"])),
                cloud=self._cloud(content, self.densities(*first), len(marks)),
                ledger=Ledger(marks, operator.index(content["n_returns"]), operator.index(content["n_ids"])),
                inside=np.array(content["inside"], float),
                position=checkpoints.unpack_position(content["position"]),
                first=first,
                least=float(content["least_existence"]),
                log_likelihood=float(content["log_likelihood"]),
            )
            views = self.scene.n_views
            if len(state.unseen) != views or state.inside.shape != (len(marks) * (views > 1), views):
                raise CheckpointError("its content is not a tracker's state: the regions do not fit the tracks")
        self._state = state

    def _cloud(self, content: Content, densities: Densities, n: int) -> Cloud:
        """The compiled loops trust a cloud's shape, so it is checked."""
        columns, starts = np.array(content["components"], float), np.array(content["track_starts"], np.int64)
        counts = np.diff(starts)
        least, most = (self.n_particles, self.n_particles) if self.n_particles else (1, self.gaussians.most_components)
        fits = starts.shape == (n + 1,) and starts[0] == 0 and ((counts >= least) & (counts <= most)).all()
        if not fits or columns.shape != (densities.n_rows, starts[-1]) or not np.isfinite(columns).all():
            raise CheckpointError("its content is not a tracker's state: the components do not fit the tracks")
        if not self.n_particles and not np.isin(columns[MODE], range(self.gaussians.n_modes)).all():
            raise CheckpointError("its content is not a tracker's state: a mode is out of range")
        table = allocate(*columns.shape)
        table[:, : starts[-1]] = columns
        return Cloud(table, starts)


def _visible_after(look: Look, workings: Workings) -> np.ndarray:
    """A track that gave a return was visible, and one that gave none is the likelier to be hidden."""
    unseen = look.visible * (1 - look.detection) / (1 - look.visible * look.detection)
    sources, new = workings.summary.sources, np.ones(len(look.returns))
    seen = np.minimum(np.append(1 - workings.found.undetected, new)[sources] / workings.summary.existence, 1.0)
    return seen + (1 - seen) * np.append(unseen, new)[sources]  # type: ignore[no-any-return]


def _fixed(value: object) -> Hashable:
    """A value as a key. Raises `TypeError` if it holds any code of the user's, which might read what can change."""
    if isinstance(value, Parameters) and type(value).__module__.startswith("smc."):
        return type(value), _fixed(value.parameters)
    if isinstance(value, dict | list | tuple):
        return type(value), *map(_fixed, value.items() if isinstance(value, dict) else value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, str | int | float | None):
        return type(value).__name__, value
    raise TypeError


def _gaussians(model: BaseModel, rule: Rule, compile: bool, angles: Sequence[bool]) -> Gaussians:
    """Tracing takes as long as a hundred scans, so equal models made of the library's own parts share their kernels."""
    made = Gaussians(KernelBuilder(model, compile=compile), rule, angles)
    try:
        key = _fixed(model), rule, compile
    except TypeError:
        return made
    if len(_traced) >= _MOST_SHARED:
        _traced.clear()
    return _traced.setdefault(key, made)


def _revived(pf: Filter, scene: Scene, content: Content) -> TrackerCore:
    core = TrackerCore(pf, scene, 0)
    core.load_state(content)
    return core
