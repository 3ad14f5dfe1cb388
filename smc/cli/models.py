"""From MODEL, --set and --parameters to a model."""

from __future__ import annotations

import ast
import contextlib
import importlib
import inspect
import sys
import types
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import smc
from smc.cli import console
from smc.cli.flags import ModelFlags
from smc.errors import ArgumentError, FieldError, ModelError, SMCError, suggestion
from smc.model.base import BaseModel

_WORDS = {"true": True, "false": False, "none": None, "null": None}


@dataclass(frozen=True)
class ModelSource:
    """What MODEL names, a class, a function or a model, with the values to give it."""

    label: str
    maker: Any
    values: dict[str, Any]

    @property
    def is_function(self) -> bool:
        return not isinstance(self.maker, BaseModel) and not _is_model_class(self.maker)

    @property
    def defaults(self) -> dict[str, Any]:
        """A function's own default arguments."""
        parameters = inspect.signature(self.maker).parameters if self.is_function else {}
        return {name: p.default for name, p in parameters.items() if p.default is not p.empty}

    def build(self, **changes: Any) -> Any:
        """The model. Values that a function or an `__init__` does not take go to the fields of what it gives."""
        values = self.values | changes
        with _blaming(f"{self.label} cannot be built"):
            passed = self._arguments(values)
            model = self.maker if isinstance(self.maker, BaseModel) else self.maker(**passed)
            if not isinstance(model, BaseModel):
                raise ModelError(f"{self.label} must give a model, such as an smc.Model; it gave {model!r:.80}.")
            rest = {name: value for name, value in values.items() if name not in passed}
            if self.is_function and (unknown := [name for name in rest if name not in model.parameters]):
                known = [*inspect.signature(self.maker).parameters, *model.parameters]
                raise FieldError(
                    f"{self.label} has no argument or field {unknown[0]!r}. {suggestion(unknown[0], known)}"
                )
            return model.replace(**rest) if rest else model

    def _arguments(self, values: dict[str, Any]) -> dict[str, Any]:
        if isinstance(self.maker, BaseModel):
            return {}
        signature = inspect.signature(self.maker if self.is_function else self.maker.__init__)
        taken = list(signature.parameters.values())[0 if self.is_function else 1 :]
        named = [p for p in taken if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        if absent := [p.name for p in named if p.default is p.empty and p.name not in values]:
            raise FieldError(f"{self.label} needs a value for {absent[0]}; give --set {absent[0]}=VALUE.")
        if any(p.kind is p.VAR_KEYWORD for p in taken):
            return values
        return {p.name: values[p.name] for p in named if p.name in values}


def find_source(flags: ModelFlags) -> ModelSource:
    source = ModelSource(flags.name, _find(flags.name), assignments(flags.settings, "--set"))
    if flags.parameters is None:
        return source
    source = replace(source, values=smc.Fit.read_parameters(flags.parameters) | source.values)
    try:
        model = source.build()
    except FieldError:
        # That the file is another model's says more than that one of its fields is unknown.
        with contextlib.suppress(FieldError):
            smc.Fit.read_parameters(flags.parameters, replace(source, values={}).build())
        raise
    smc.Fit.read_parameters(flags.parameters, model)
    return source


def model_file(name: str) -> str:
    """The part of MODEL before `:Class`."""
    home, _, attribute = name.rpartition(":")
    return home if home and attribute.isidentifier() else name


def assignments(texts: Sequence[str] | None, flag: str) -> dict[str, Any]:
    """NAME=VALUE pairs. A value is a number, a list, true, false, none, or else text; it is never run."""
    values = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name.isidentifier() and equals and value):
            raise ArgumentError(f"{flag} takes NAME=VALUE; got {text!r:.80}.")
        values[name] = _value(value)
    return values


def _value(text: str) -> Any:
    for read in (int, float, ast.literal_eval):
        with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return read(text)
    return _WORDS.get(text.lower(), text)


def observation_size(model: BaseModel, inputs: str | Sequence[str] | None) -> int | None:
    """How many values the model observes, where one simulated row can tell."""
    width = len(inputs.split(",") if isinstance(inputs, str) else inputs or ())
    try:
        return int(np.size(model.simulate(1, u=np.ones((1, width)) if width else None, seed=0).y[0]))
    except SMCError:
        return None  # it needs a sensor or inputs; if it is at fault, the filter will say so


def _is_model_class(thing: Any) -> bool:
    return isinstance(thing, type) and issubclass(thing, BaseModel)


def _find(name: str) -> Any:
    home = model_file(name)
    attribute = name[len(home) + 1 :]
    if not attribute and not home.endswith(".py"):
        return _ready(name)
    is_module = not home.endswith(".py") and all(part.isidentifier() for part in home.split("."))
    with _blaming(f"{home} cannot be loaded"):
        module = _import(home) if is_module else _run_file(Path(home).expanduser())
    own = {key: thing for key, thing in vars(module).items() if getattr(thing, "__module__", None) == module.__name__}
    classes = [key for key, thing in own.items() if _is_model_class(thing)]
    models = classes or [key for key, thing in vars(module).items() if isinstance(thing, BaseModel)]
    if not attribute and len(models) != 1:
        found = f"several models: {', '.join(models)}" if models else "no model class"
        raise ArgumentError(f"{home} defines {found}. Name the class, function or model to use, as in {home}:NAME.")
    if not hasattr(module, attribute := attribute or models[0]):
        raise ArgumentError(f"{home} defines no {attribute!r}. {suggestion(attribute, dict.fromkeys([*models, *own]))}")
    maker = getattr(module, attribute)
    if (
        not isinstance(maker, BaseModel)
        and not _is_model_class(maker)
        and (isinstance(maker, type) or not callable(maker))
    ):
        raise ArgumentError(f"{name} is not a model. Derive a class from smc.Model, or name a function that gives one.")
    return maker


def _ready(name: str) -> Any:
    known = {ready.replace("_", ""): ready for ready in smc.models.names()}
    if (ready := known.get(name.lower().replace("_", "").replace("-", ""))) is None:
        hint = "The model comes first, then the data." if name in smc.datasets.names() or Path(name).is_file() else None
        hint = hint or suggestion(name, known.values())
        raise ArgumentError(f"There is no ready model {name!r}. {hint} For your own, give file.py:Class.")
    return smc.models.model_class(ready)


def _import(name: str) -> types.ModuleType:
    if "" not in sys.path:
        sys.path.append("")
    return importlib.import_module(name)


def _run_file(path: Path) -> types.ModuleType:
    """Run a file as a module, which may import its neighbours."""
    if not path.is_file():
        raise ArgumentError(f"There is no file {path}.")
    module = types.ModuleType(f"smc_model_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), vars(module))
    return module


@contextlib.contextmanager
def _blaming(what: str) -> Iterator[None]:
    try:
        yield
    except SMCError:
        raise
    except (Exception, SystemExit) as error:
        raise ModelError(f"{what}: {console.describe(error)}.") from error
