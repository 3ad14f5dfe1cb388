"""A model whose parameters are each particle's own: symbols while it is traced, and otherwise floats or arrays."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from smc.compiler.frontend import arrays
from smc.compiler.ops import Value
from smc.engine.parametric import differing, set_attributes
from smc.learning.space import Space
from smc.model.base import BaseModel


@dataclass(frozen=True)
class Varying:
    """Gives the particles their own values of `names`; the rest keep those of the point `base`.

    Where the parameters are plain fields they are set, and the model's own checks of them are passed over. Where
    anything is derived from them, as in `build` or `__post_init__`, that code is run too. A `BatchModel` gets an array
    `(N,)` for each number, or `(N, 1)` for the names in `columns`.
    """

    space: Space
    base: np.ndarray
    names: Sequence[str]
    is_direct: bool
    columns: frozenset[str] = field(default_factory=frozenset)

    @classmethod
    def of(cls, space: Space, base: np.ndarray, other: np.ndarray, names: Sequence[str]) -> Varying:
        """`other` is a point that differs from `base` in those names."""
        one, two = space.model_at(base), space.model_at(other)
        values = space.named(other)
        is_direct = (
            type(one) is type(two)
            and differing(one, two) <= set(names)
            and all(np.array_equal(vars(two).get(name, ()), values[name]) for name in names)
        )
        return cls(space, base, names, is_direct)

    def blank(self) -> BaseModel:
        """A model of its own, for `model_with` to change."""
        return copy.copy(self.space.model_at(self.base))

    def model_with(self, model: BaseModel, point: Sequence[Value]) -> BaseModel:
        """The model at a particle's point, given by component. `model` is the `blank`, as a kernel's body got it."""
        values = {name: self._value(name, point[self.space.slices[name]]) for name in self.names}
        if not self.is_direct:
            return self.space.model_from(self.space.named(self.base) | values)
        set_attributes(model, values)
        return model

    def _value(self, name: str, parts: Sequence[Value]) -> Value:
        shape = self.space.shapes[name]
        if isinstance(parts[0], np.ndarray):
            return np.stack(parts, -1) if name in self.columns else np.reshape(parts, (*shape, -1))
        return arrays.vector(parts).reshape(shape) if shape else parts[0]
