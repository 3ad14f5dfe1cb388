"""Objects whose annotated attributes are fixed parameters, as a model's are."""

from __future__ import annotations

import copy
import inspect
import io
import linecache
import marshal
import math
import numbers
import pickle
import types
from abc import ABCMeta
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from smc.compiler.frontend.arrays import Table, holds_symbols
from smc.compiler.frontend.calls import invoke
from smc.compiler.frontend.source import lines_to_send
from smc.errors import FieldError, ParameterError, suggestion

_NOT_FIELDS = ("states", "angles")
_REQUIRED: Any = inspect.Parameter.empty


class _Sealing(ABCMeta):
    """Sets the defaults before any `__init__` runs, and fixes the fields once it has."""

    def __call__(cls, *args: Any, **options: Any) -> Any:
        made: Any = object.__new__(cls)  # type: ignore[arg-type]
        fields = _fields(cls)
        vars(made).update({name: default for name, (_, default) in fields.items() if default is not _REQUIRED})
        invoke(made.__init__, *args, **options)
        if type(made).__init__ is not Parameters.__init__:
            vars(made)["_arguments"] = args, options
            made._set({name: vars(made)[name] for name in fields if name in vars(made)})
        vars(made)["_sealed"] = True
        return made


def _fields(kind: type) -> dict[str, tuple[str, Any]]:
    """Each field's annotation, as text, and its default."""
    if (known := vars(kind).get("__model_fields__")) is None:
        known = {}
        for parent in reversed(kind.__mro__):
            for name, annotation in inspect.get_annotations(parent).items():
                text = annotation.__name__ if isinstance(annotation, type) else str(annotation)
                if not name.startswith("_") and name not in _NOT_FIELDS and "ClassVar" not in text:
                    known[name] = text, getattr(kind, name, _REQUIRED)
        kind.__model_fields__ = known  # type: ignore[attr-defined]
    return known


def _checked(owner: str, name: str, annotation: str, value: Any) -> Any:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return _checked(owner, name, annotation, value.item())
    if number and math.isnan(value):
        raise ParameterError(f"{owner}'s {name} is NaN; give a number.")
    if number and annotation not in ("int", "bool", "str"):
        # A float of its own: were two fields one object, the tracer would merge them, and give other code.
        return value * 1.0 if type(value) is float else float(value) if "float" in annotation else value
    if annotation == "int" and number and value % 1 == 0:
        return int(value)
    if annotation == "bool" and isinstance(value, bool | np.bool_ | int) and value in (0, 1):
        return bool(value)
    if annotation in ("float", "int", "bool") or (annotation == "str" and not isinstance(value, str)):
        if value is None or (annotation == "float" and holds_symbols(value)):  # a particle's own, in iterated filtering
            return value
        raise FieldError(f"{owner}'s {name} must be of type {annotation}; got {value!r:.80}.")
    if isinstance(value, np.ndarray) or ("ndarray" in annotation.lower() and isinstance(value, list | tuple)):
        return _table(owner, name, value)
    return value


def _table(owner: str, name: str, value: Any) -> np.ndarray:
    if isinstance(value, Table) and not value.flags.writeable:
        return value
    try:
        array = np.array(value, None if isinstance(value, np.ndarray) else float)
    except (TypeError, ValueError):
        raise FieldError(f"{owner}'s {name} must be an array of numbers; got {value!r:.80}.") from None
    array.flags.writeable = False
    return array.view(Table) if array.dtype.kind in "biuf" else array


def _arrived(pickled: bytes, sources: dict[str, Any]) -> object:
    """A model from another process, with the source that the compiler will want to read."""
    linecache.cache.update(sources)
    return pickle.loads(pickled)


class Parameters(metaclass=_Sealing):
    """Annotated class attributes are fields: given by name, checked, and then fixed."""

    _adaptable = True

    def __init__(self, *values: Any, **fields: Any) -> None:
        known, owner = _fields(type(self)), type(self).__name__
        if len(values) > len(known) or fields.keys() & list(known)[: len(values)]:
            raise FieldError(f"{owner} was given too many values; its fields are: {', '.join(known) or 'none'}.")
        given = dict(zip(known, values, strict=False)) | fields
        self._set({name: vars(self)[name] for name in known if name in vars(self)} | given)
        if absent := [name for name in known if name not in vars(self)]:
            raise FieldError(f"{owner} needs a value for {', '.join(absent)}, as in {owner}({absent[0]}=...).")
        invoke(self.__post_init__)

    def __post_init__(self) -> None:
        """Runs once the fields are set, and again after `replace`: the place for checks and derived values."""

    def _set(self, values: dict[str, Any]) -> None:
        known, owner = _fields(type(self)), type(self).__name__
        for name, value in values.items():
            if name not in known:
                plain = hasattr(type(self), name) and name not in _NOT_FIELDS
                mend = f"Annotate it to make it one, as in `{name}: float = ...`." if plain else None
                raise FieldError(f"{owner} has no field {name!r}. {mend or suggestion(name, self.parameters)}")
            annotation, default = known[name]
            if value is None and default is not None and annotation in ("float", "int", "bool"):
                raise FieldError(f"{owner}'s {name} must be of type {annotation}; got None.")
            vars(self)[name] = _checked(owner, name, annotation, value)

    def _bound(self) -> inspect.BoundArguments | None:
        """The arguments that a subclass's own `__init__` was called with."""
        if "_arguments" not in vars(self):
            return None
        args, options = vars(self)["_arguments"]
        bound = inspect.signature(self.__init__).bind(*args, **options)  # type: ignore[misc]
        bound.apply_defaults()
        return bound

    @property
    def parameters(self) -> dict[str, Any]:
        """The values that `replace` can change, by name."""
        found: dict[str, Any] = {}
        if (bound := self._bound()) is not None:
            for name, value in bound.arguments.items():
                rest = bound.signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
                found.update(value if rest else {name: value})
        return found | {name: vars(self).get(name) for name in _fields(type(self))}

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        if (bound := self._bound()) is None:
            twin = copy.copy(self)
        else:
            rest = [p.name for p in bound.signature.parameters.values() if p.kind is p.VAR_KEYWORD]
            passed = {name: value for name, value in changes.items() if name in bound.arguments or rest}
            for name, value in passed.items():
                (bound.arguments if name in bound.arguments else bound.arguments[rest[0]])[name] = value
            twin = type(self)(*bound.args, **bound.kwargs)
            changes = {
                name: value for name, value in (vars(self).get("_later", {}) | changes).items() if name not in passed
            }
            if not changes:
                return twin
            vars(twin)["_later"] = changes
        kept = _fields(type(self)).keys() | {"_arguments", "_later"}
        for name in vars(twin).keys() - kept:
            if type(getattr(type(self), name, None)).__name__ == "cached_property":
                del vars(twin)[name]
        vars(twin)["_sealed"] = False
        twin._set(changes)
        invoke(twin.__post_init__)
        vars(twin)["_sealed"] = True
        return twin

    def __setattr__(self, name: str, value: Any) -> None:
        if vars(self).get("_sealed") and name in _fields(type(self)):
            raise FieldError(f"A model's fields are fixed; write model = model.replace({name}=...) for a changed copy.")
        super().__setattr__(name, value)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        """By value, so that lambdas, and classes from a notebook, reach other processes."""
        import cloudpickle

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, thing: Any) -> Any:
                if isinstance(thing, Parameters):
                    return object.__new__, (type(thing),), vars(thing)
                if isinstance(thing, types.CodeType):
                    sources.update(lines_to_send(thing))
                    return marshal.loads, (marshal.dumps(thing),)  # cloudpickle would drop the name of its file
                return super().reducer_override(thing)

        sources: dict[str, Any] = {}
        Pickler(buffer := io.BytesIO()).dump(self)
        return _arrived, (buffer.getvalue(), sources)

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            if isinstance(value, np.ndarray):
                return str(value.tolist()) if value.size <= 9 else f"<array {value.shape}>"
            return f"<function {value.__name__}>" if inspect.isroutine(value) else repr(value)

        return f"{type(self).__name__}({', '.join(f'{k}={brief(v)}' for k, v in self.parameters.items())})"


AnyParameters = TypeVar("AnyParameters", bound=Parameters)


def float_replacer(owner: AnyParameters, names: Sequence[str]) -> Callable[[list[float]], AnyParameters] | None:
    """`replace` for these float fields, given in order and none NaN, with all that can be done beforehand done once.

    None unless the object is built in the usual way, and has cached nothing.
    """
    kind, state = type(owner), vars(owner) | {"_sealed": False}
    known = _fields(kind)
    usual = kind.replace is Parameters.replace and kind.__copy__ is Parameters.__copy__
    if not usual or "_arguments" in state or any(hasattr(kind, name) for name in state.keys() - known.keys()):
        return None
    if any(known[name][0] != "float" for name in names):
        return None

    def replaced(values: list[float]) -> AnyParameters:
        own = vars(twin := object.__new__(kind))
        own.update(state)
        own.update(zip(names, values, strict=True))
        twin.__post_init__()
        own["_sealed"] = True
        return twin

    return replaced
