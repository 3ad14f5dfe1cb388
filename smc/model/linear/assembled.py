"""Models that are put together from parts, given as arguments or written in a subclass."""

from __future__ import annotations

import inspect
from typing import Any, ClassVar

import numpy as np

from smc.errors import FieldError
from smc.model import Model


class Assembled(Model):
    """A part is an argument or, in a subclass, an attribute, a property or a method of `step`."""

    _required: ClassVar[tuple[str, ...]] = ()
    _optional: ClassVar[tuple[str, ...]] = ()

    def _assemble(self, parts: dict[str, Any], fields: dict[str, Any]) -> None:
        given = {name: part for name, part in parts.items() if part is not None}
        if fixed := [name for name in given if isinstance(getattr(type(self), name, None), property)]:
            raise FieldError(f"{type(self).__name__} works out {fixed[0]} itself; give its fields by name.")
        vars(self).update({name: _snapshot(part) for name, part in given.items()})
        Model.__init__(self, **fields)
        if absent := [name for name in self._required if getattr(self, name, None) is None]:
            owner = type(self).__name__
            raise FieldError(f"{owner} needs a value for {', '.join(absent)}, as in {owner}({absent[0]}=...).")

    def _bound(self) -> inspect.BoundArguments | None:
        """`replace` starts from the parts as they were given, whatever has since become of the caller's arrays."""
        bound = super()._bound()
        if bound is not None and type(self).__init__.__module__.startswith("smc.model.linear."):
            given = [name for name in (*self._required, *self._optional) if bound.arguments[name] is not None]
            bound.arguments.update({name: vars(self)[name] for name in given})
        return bound

    @property
    def parameters(self) -> dict[str, Any]:
        """The values that `replace` can change, by name."""
        parts = (*self._required, *self._optional)
        return {name: value for name, value in super().parameters.items() if value is not None or name not in parts}

    def __setattr__(self, name: str, value: Any) -> None:
        if vars(self).get("_sealed") and name in (*self._required, *self._optional):
            raise FieldError(f"A model's parts are fixed; write model = model.replace({name}=...) for a changed copy.")
        super().__setattr__(name, value)


def _snapshot(part: Any) -> Any:
    if not isinstance(part, np.ndarray):
        return part
    kept = part.copy()
    kept.flags.writeable = False
    return kept
