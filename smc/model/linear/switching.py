"""Linear Gaussian models that take turns, by a Markov chain."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from smc.compiler import ops
from smc.errors import FieldError, ModelError, ParameterError, UnsupportedError, spell
from smc.model import Step
from smc.model.internals import ParticleInternals, State, as_names
from smc.model.laws import Law
from smc.model.linear.affine import Affine, as_matrix, as_vector, numbers
from smc.model.linear.assembled import Assembled
from smc.model.linear.filterpy import CalledMode, as_mode
from smc.model.linear.gaussian import LinearGaussian
from smc.model.linear.laws import Gaussian, InMode, Switched, pick
from smc.timeline import Situation


class SwitchingLinear(Assembled):
    """A jump Markov linear system. The mode drawn at a row governs the move into it and its observation.

    `modes` is a list, or a dict by name, of `LinearGaussian` models or filterpy filters. `switch[i][j]` is the
    probability of mode j next, given mode i now; it may be a function of `step`. `initial_probabilities` defaults
    to the stationary law of a constant, irreducible `switch`. The first `given_rows` observations are conditioned
    on, as in an autoregression: they inform the states, but not the modes or the likelihood.

    A subclass may have annotated fields, and write `modes`, `switch` and `initial_probabilities` as properties
    (the last two also as methods of `step`).
    """

    _required = ("modes", "switch")
    _optional = ("initial_probabilities", "states", "angles", "given_rows")
    initial_probabilities = None
    given_rows = 0

    def __init__(self, modes: Any = None, switch: Any = None, initial_probabilities: Any = None, *,
                 states: Sequence[str] | None = None, angles: Sequence[str] | None = None,
                 given_rows: int | None = None, **fields: Any) -> None:  # fmt: skip
        if switch is None and all(hasattr(modes, name) for name in ("filters", "M", "mu")):
            raise FieldError("For an IMMEstimator, write SwitchingLinear.from_imm(imm).")
        parts = (modes, switch, initial_probabilities, states, angles, given_rows)
        self._assemble(dict(zip((*self._required, *self._optional), parts, strict=True)), fields)
        if not isinstance(self.given_rows, int | np.integer) or self.given_rows < 0:
            raise ParameterError(f"given_rows must be a whole number, at least 0; got {self.given_rows!r}.")
        self._same_size([mode._size for mode in self._modes], "state")
        for name in ("states", "angles"):
            if not getattr(self, name):
                vars(self)[name] = self._agreed(name) or getattr(self, name)
        sensors = [getattr(mode, "_constant_maps", {}).get("sensor") for mode in self._modes]
        self._same_size([None if sensor is None else len(sensor.cov) for sensor in sensors], "observation")
        _ = self._constant_switch, self._constant_start

    @property
    def internals(self) -> SwitchingInternals:
        return SwitchingInternals(self)

    @classmethod
    def from_imm(cls, imm: Any, names: Sequence[str] | None = None) -> Self:
        """The model that a filterpy `IMMEstimator` approximates, from where it stands. `names` name the modes."""
        if not all(hasattr(imm, name) for name in ("filters", "M", "mu")):
            raise FieldError(f"from_imm takes a filterpy IMMEstimator; got {imm!r:.80}.")
        if names is not None and not len(names) == len(set(names)) == len(imm.filters):
            raise FieldError(f"names must be {len(imm.filters)} different names, one for each filter; got {names!r}.")
        modes = list(imm.filters) if names is None else dict(zip(names, imm.filters, strict=True))
        labels = [_label(name) for name in names or range(len(modes))]
        switch = _switch_matrix(imm.M, labels)
        return cls(modes, switch, _shares(imm.mu, len(modes), "the estimator's mu") @ switch)

    @property
    def mode_names(self) -> tuple[str, ...]:
        """The modes' names, in the order of their numbers; for a list of modes, "0", "1" and so on."""
        return tuple(map(str, self._named))

    @functools.cached_property
    def _named(self) -> dict[Any, LinearGaussian | CalledMode]:
        modes = self.modes  # type: ignore[attr-defined]
        if not isinstance(modes, Mapping | list | tuple) or not modes:
            raise FieldError(f"modes must be a list, or a dict by name, of one or more models; got {modes!r:.80}.")
        named = modes if isinstance(modes, Mapping) else dict(enumerate(modes))
        return {name: as_mode(mode, _label(name)) for name, mode in named.items()}

    @functools.cached_property
    def _labels(self) -> list[str]:
        return [_label(name) for name in self._named]

    @functools.cached_property
    def _modes(self) -> list[Any]:
        """Each a `LinearGaussian`, or a `CalledMode` that has no matrices."""
        return list(self._named.values())

    def _agreed(self, name: str) -> tuple[str, ...] | None:
        """The `states` or `angles` of those modes that have any."""
        agreed = None
        for label, mode in zip(self._labels, self._modes, strict=True):
            own = as_names(getattr(mode, name))
            if own and own != (agreed := agreed or own):
                raise ModelError(
                    f"the {name} of {label} are {own}, and those of an earlier mode {agreed}; they must agree"
                )
        return agreed

    def _same_size(self, sizes: Sequence[int | None], what: str) -> None:
        known = [(label, size) for label, size in zip(self._labels, sizes, strict=True) if size is not None]
        for label, size in known[1:]:
            if size != known[0][1]:
                parts = "F, Q and the initial law" if what == "state" else "H and R"
                raise ModelError(
                    f"the {what} has size {known[0][1]} in {known[0][0]} but {size} in {label}; {parts} must have "
                    "the same size in every mode" + ", so pad the smaller with zeros" * (what == "state")
                )

    @functools.cached_property
    def _constant_switch(self) -> np.ndarray | None:
        switch = self.switch  # type: ignore[attr-defined]
        return None if callable(switch) else _switch_matrix(switch, self._labels)

    @functools.cached_property
    def _constant_start(self) -> np.ndarray | None:
        if self.initial_probabilities is None:
            return _stationary(self._constant_switch, len(self._modes))
        given = self.initial_probabilities
        return None if callable(given) else _shares(given, len(self._modes), "initial_probabilities")


class SwitchingInternals(ParticleInternals[SwitchingLinear]):
    """How algorithms read a switching model, with a traced step or a plain one."""

    required_methods = ()

    @property
    def traceable(self) -> bool:
        return not any(isinstance(mode, CalledMode) for mode in self.modes)

    @property
    def modes(self) -> list[Any]:
        """Each a `LinearGaussian`, or a `CalledMode` that has no matrices."""
        return self.model._modes

    @property
    def named_modes(self) -> dict[Any, LinearGaussian | CalledMode]:
        return self.model._named

    @property
    def labels(self) -> list[str]:
        """The modes as errors name them."""
        return self.model._labels

    @property
    def given_rows(self) -> int:
        return self.model.given_rows

    @property
    def is_degenerate(self) -> bool:
        return self.traceable and any(mode.internals.is_degenerate for mode in self.modes)

    def is_constant(self, which: str) -> bool:
        """Whether no mode's map of that kind depends on the step."""
        return self.traceable and all(mode.internals.is_constant(which) for mode in self.modes)

    @property
    def constant_switch(self) -> np.ndarray | None:
        return self.model._constant_switch

    @property
    def constant_start(self) -> np.ndarray | None:
        return self.model._constant_start

    def first_shares(self, step: Step) -> np.ndarray:
        """The probabilities of the modes at the first row, `(M,)`."""
        if self.constant_start is not None:
            return self.constant_start
        return _shares(self.model.initial_probabilities(step), len(self.modes), "initial_probabilities")  # type: ignore[misc]

    def switch(self, step: Step) -> np.ndarray:
        """The probabilities of the switch into the step's row, `(M, M)`."""
        known = self.constant_switch
        return _switch_matrix(self.model.switch(step), self.labels) if known is None else known  # type: ignore[attr-defined]

    def maps(self, which: str, step: Step, size: int | None) -> list[Affine]:
        """Each mode's "start", "move" into the step's row, or "sensor" at it, for a state of that size.

        A `CalledMode` stands for its own.
        """
        maps = [self.mode_map(k, which, step, size) for k in range(len(self.modes))]
        self.model._same_size(
            [len(one.cov) if isinstance(one, Affine) else None for one in maps],
            "observation" if which == "sensor" else "state",
        )
        return maps

    def mode_map(self, k: int, which: str, step: Step, size: int | None) -> Affine:
        mode = self.modes[k]
        if isinstance(mode, CalledMode):
            return mode  # type: ignore[return-value]
        made = mode._map(which, step, size or mode._size, self.labels[k])
        if not self.model.angles or mode.angles:
            return made
        angles = tuple(self._continuous_angles(size or len(made.cov)))
        return made._replace(angles=mode._observed_angles(made.matrix, angles, "") if which == "sensor" else angles)

    def linear_size(self, situation: Situation, row: Any) -> int:
        """The number of continuous states. The first row tells, where the modes cannot."""
        sizes = [mode._size for mode in self.modes]
        return self.state_size(situation, row) - 1 if None in sizes else int(sizes[0])

    def _continuous_angles(self, size: int) -> list[bool]:
        return self.angle_flags(size + 1)[:-1]

    # To a plain particle filter, the mode is one more component of the state: the last.

    @property
    def mode_names(self) -> tuple[str, ...]:
        return self.model.mode_names

    def log_likelihood(self, x: State, step: Step) -> Any:
        if self.model.given_rows:
            raise UnsupportedError(
                f"only a Kalman step can condition on given_rows; use {spell('smc.RaoBlackwellFilter')}"
            )
        return super().log_likelihood(x, step)

    def _part(self, which: str, x: State, step: Step, k: int) -> Gaussian:
        if isinstance(self.modes[k], CalledMode):
            return Gaussian(self.modes[k].law(which, x, step), ())
        return Gaussian(self.mode_map(k, which, step, len(x) or None), x)

    def initial(self, step: Step) -> Law:
        with step.internals.lane.within(context := self.name):
            parts = [self._part("start", (), step, k) for k in range(len(self.modes))]
            self.model._same_size([part.size for part in parts], "state")
            law = Switched(self.first_shares(step).tolist(), parts.__getitem__, parts[0].size)
        return self.state_law(law, step, context, None)

    def transition(self, x: State, step: Step) -> Law:
        with step.internals.lane.within(context := self.name):
            shares = [pick(x[-1], column) for column in self.switch(step).T.tolist()]
            law = Switched(shares, functools.partial(self._part, "move", x[:-1], step), len(x) - 1)
        return self.state_law(law, step, context, x)

    def observation(self, x: State, step: Step) -> Law:
        with step.internals.lane.within(context := self.name):
            law = InMode(x[-1], functools.partial(self._part, "sensor", x[:-1], step), len(self.modes))
            if len(law.parts) > 1:
                self.model._same_size([part.size for part in law.parts], "observation")
        return Law(law, step.internals.lane, context)


def _label(name: Any) -> str:
    return f"mode {name!r}"


def _normalised(shares: np.ndarray, name: str) -> list[Any]:
    """Probabilities whose sum is 1 to within round-off, from those whose sum is 1 to six digits."""
    listed = shares.tolist()
    for share in listed:
        ops.require(share >= 0.0, share, ParameterError, f"{name} must not be negative; got {{value}}")
    whole = ops.total(listed)
    ops.require(abs(whole - 1.0) <= 1e-6, whole, ParameterError, f"{name} must sum to 1; the sum is {{value}}")
    return [share / whole for share in listed]


def _shares(value: Any, count: int, name: str) -> np.ndarray:
    shares = as_vector(numbers(value, name), count, name, "one for each mode")
    return np.array(_normalised(shares, name), shares.dtype)


def _switch_matrix(value: Any, labels: Sequence[str]) -> np.ndarray:
    matrix = as_matrix(numbers(value, "switch"), len(labels), len(labels), "switch", "a row and a column for each mode")
    rows = [_normalised(row, f"row {k} of switch (from {labels[k]})") for k, row in enumerate(matrix)]
    return np.array(rows, matrix.dtype)


def reachable(switch: np.ndarray) -> np.ndarray:
    """`(M, M)`: whether mode j can follow mode i, after one or more switches."""
    steps = switch > 0
    return steps @ np.linalg.matrix_power(steps | np.eye(len(steps), dtype=bool), len(steps))  # type: ignore[no-any-return]


def _stationary(switch: np.ndarray | None, count: int) -> np.ndarray:
    """By state reduction (Grassmann, Taksar and Heyman, 1985), which never subtracts and so keeps rare modes exact."""
    if count == 1:
        return np.ones(1)
    if switch is None:
        raise ParameterError("switch depends on the step, so it has no stationary law; give initial_probabilities.")
    if not reachable(switch).all():
        raise ParameterError("With this switch some modes cannot be reached from others; give initial_probabilities.")
    rates, shares = np.array(switch), np.ones(count)
    for k in range(count - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    for k in range(1, count):
        shares[k] = shares[:k] @ rates[:k, k]
    return shares / shares.sum()
