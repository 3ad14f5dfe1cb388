"""The linear Gaussian model."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from smc.compiler.frontend import arrays
from smc.errors import DataError, ParameterError, spell
from smc.model import Step
from smc.model.internals import ParticleInternals
from smc.model.linear.affine import (
    FINITE_BELOW,
    Affine,
    as_covariance,
    as_matrix,
    as_vector,
    is_number,
    is_regular,
    numbers,
    weighted_sum,
)
from smc.model.linear.assembled import Assembled
from smc.model.linear.laws import Gaussian
from smc.timeline import Situation

_COVARIANCES = ("Q", "R", "initial_cov")
_MAPS = {
    "start": ("initial_mean", "initial_cov"),
    "move": ("F", "Q", "transition_offset", "B"),
    "sensor": ("H", "R", "observation_offset"),
}


class LinearGaussian(Assembled):
    """`x = F x + B u + transition_offset + N(0, Q)` and `y = H x + observation_offset + N(0, R)`.

    The state at the first row is `N(initial_mean, initial_cov)`. Scalars serve in one dimension, and every matrix
    or offset may be a function of `step`. Variances may be 0 or `np.inf`.

    A component of `y` counts as an angle if its row of `H` has 1 or -1 at
    one of `angles`, or else if `observed_angles` lists its position.

    A subclass may have annotated fields, and write any of the parts as a property or as a method of `step`.
    """

    _required = ("F", "Q", "H", "R", "initial_mean", "initial_cov")
    _optional = ("transition_offset", "observation_offset", "B", "states", "angles", "observed_angles")
    transition_offset = observation_offset = cast(Any, 0.0)
    B = observed_angles = None

    def __init__(self, F: Any = None, Q: Any = None, H: Any = None, R: Any = None, initial_mean: Any = None,
                 initial_cov: Any = None, transition_offset: Any = None, observation_offset: Any = None, B: Any = None,
                 states: Sequence[str] | None = None, angles: Sequence[str] | None = None,
                 observed_angles: Sequence[int] | None = None, **fields: Any) -> None:  # fmt: skip
        parts = (F, Q, H, R, initial_mean, initial_cov, transition_offset, observation_offset, B, states, angles,
                 observed_angles)  # fmt: skip
        self._assemble(dict(zip((*self._required, *self._optional), parts, strict=True)), fields)
        _ = self._constant_maps, self._size and self.internals.state_names(self._size)

    @property
    def internals(self) -> LinearInternals:
        return LinearInternals(self)

    def initial(self, step: Step) -> Any:
        return Gaussian(self._map("start", step, self._size, ""), ())

    def transition(self, x: Any, step: Step) -> Any:
        x = _components(x)
        return Gaussian(self._map("move", step, len(x), ""), x)

    def observation(self, x: Any, step: Step) -> Any:
        x = _components(x)
        return Gaussian(self._map("sensor", step, len(x), ""), x, ignores_infinite=True)

    def _map(self, which: str, step: Step, size: int | None, owner: str) -> Affine:
        owner = owner or type(self).__name__
        if (known := self._constant_maps.get(which)) is not None:
            return known._replace(label=f"{known.label} of {owner}")
        parts = {name: self._constants[name] if name in self._constants else self._read(name, owner, step)
                 for name in _MAPS[which]}  # fmt: skip
        made = self._shaped(which, parts, size, owner)
        if parts.get("B") is not None:
            made = made._replace(offset=_with_inputs(made.offset, parts["B"], step, owner))
        return made._replace(label=f"{made.label} of {owner}")

    def _read(self, name: str, owner: str, step: Step | None = None) -> Any:
        value = getattr(self, name)
        value = value if step is None else value(step)
        if value is None and name == "B":
            return None
        return (as_covariance if name in _COVARIANCES else numbers)(value, f"{name} of {owner}")

    @functools.cached_property
    def _constants(self) -> dict[str, Any]:
        names = [name for group in _MAPS.values() for name in group if not callable(getattr(self, name))]
        return {name: self._read(name, type(self).__name__) for name in names}

    @functools.cached_property
    def _size(self) -> int | None:
        """The number of states, unless only a step can tell."""
        known = self._constants
        if "initial_mean" in known and known["initial_mean"].ndim:
            return int(known["initial_mean"].size)
        square = [known[name] for name in ("F", "initial_cov", "Q") if name in known]
        return len(np.atleast_1d(square[0])) if square else None

    @functools.cached_property
    def _constant_maps(self) -> dict[str, Affine]:
        """Those that do not depend on the step. The shapes of all constant parts are checked here."""
        known, size, owner, maps = self._constants, self._size, type(self).__name__, {}
        for which, names in _MAPS.items():
            if size is not None and all(name in known for name in names):
                maps[which] = self._shaped(which, known, size, owner)
        for name, rows, columns in (("F", size, size), ("Q", size, size), ("H", None, size), ("B", size, None)):
            if size is not None and known.get(name) is not None:
                as_matrix(known[name], rows, columns, f"{name} of {owner}", f"as the state has size {size}")
        if known.get("B") is not None:
            maps.pop("move", None)
        return maps

    def _shaped(self, which: str, parts: dict[str, Any], size: int | None, owner: str) -> Affine:
        size = size or len(np.atleast_1d(parts["initial_cov"]))
        reason, angles = f"as the state has size {size}", tuple(self.internals.angle_flags(size))
        if which == "start":
            matrix, (offset, cov) = np.zeros((size, 0)), _MAPS[which]
        else:
            name, cov, offset = _MAPS[which][:3]
            matrix = as_matrix(parts[name], size if which == "move" else None, size, f"{name} of {owner}", reason)
        rows = len(matrix)
        if which == "sensor":
            reason, angles = f"as H has {rows} row{'s' * (rows > 1)}", self._observed_angles(matrix, angles, owner)
        shift = as_vector(parts[offset], rows, f"{offset} of {owner}", reason)
        return Affine(matrix, shift, as_matrix(parts[cov], rows, rows, f"{cov} of {owner}", reason), cov, angles)

    def _observed_angles(self, H: np.ndarray, angles: Sequence[bool], owner: str) -> tuple[bool, ...]:
        if self.observed_angles is None:
            return tuple(any(is_number(h, 1) or is_number(h, -1) for h in row[list(angles)]) for row in H)
        listed = np.atleast_1d(self.observed_angles).tolist()
        if not all(type(k) is int and 0 <= k < len(H) for k in listed):
            raise ParameterError(f"observed_angles of {owner} must list positions in y, below {len(H)}; got {listed}")
        return tuple(k in listed for k in range(len(H)))


class LinearInternals(ParticleInternals[LinearGaussian]):
    """The model as a switching one with a single mode. `which` is "start", "move" or "sensor".

    The step may be traced or plain. A move is the one into the step's row, with the inputs in its offset.
    """

    required_methods = ()
    given_rows = 0

    @property
    def modes(self) -> list[LinearGaussian]:
        return [self.model]

    @property
    def is_degenerate(self) -> bool:
        """Whether the constant parts show an infinite variance, or that a reading may have no variance at all."""
        known = self.model._constants
        if any(known[name].max() > FINITE_BELOW for name in _COVARIANCES if name in known):
            return True
        if "R" not in known or is_regular(R := np.atleast_2d(known["R"])):
            return False
        if "sensor" not in self.constant_maps or "Q" not in known:
            return True
        H = self.constant_maps["sensor"].matrix
        return not is_regular(H @ np.atleast_2d(known["Q"]) @ H.T + R)

    @property
    def constant_maps(self) -> dict[str, Affine]:
        """Those that do not depend on the step, by `which`."""
        return self.model._constant_maps

    def is_constant(self, which: str) -> bool:
        """Whether that map does not depend on the step, so that it can be had without one."""
        return which in self.model._constant_maps

    def maps(self, which: str, step: Step, size: int | None) -> list[Affine]:
        return [self.mode_map(0, which, step, size)]

    def mode_map(self, k: int, which: str, step: Step, size: int | None) -> Affine:
        return self.model._map(which, step, size or self.model._size, "")

    def linear_size(self, situation: Situation, row: Any) -> int:
        return self.model._size or self.state_size(situation, row)


def _components(x: Any) -> list[Any]:
    return x.tolist() if isinstance(x, np.ndarray) else list(x) if isinstance(x, list | tuple) else [x]


def _with_inputs(offset: np.ndarray, B: np.ndarray, step: Step, owner: str) -> np.ndarray:
    if step.u is None:
        raise DataError(f"{owner} has B, so every move needs inputs; give {spell(u=...)}")
    u = np.asarray(step.u, object).ravel().tolist()
    B = as_matrix(B, len(offset), None, f"B of {owner}", f"as the state has size {len(offset)}")
    if B.shape[1] != len(u):
        raise DataError(f"u has size {len(u)} but B of {owner} has shape {B.shape}")
    moved = [weighted_sum(row, u, shift) for row, shift in zip(B.tolist(), offset.tolist(), strict=True)]
    return np.asarray(arrays.vector(moved))
