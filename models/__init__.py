"""Ready models, one to a file: `smc.models.LocalLevel()`, or by the file's name, `smc.models.load("local_level")`."""

from __future__ import annotations

import ast
import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from smc.errors import ArgumentError, suggestion

if TYPE_CHECKING:
    from .bearings_only import BearingsOnly as BearingsOnly
    from .business_cycle import BusinessCycle as BusinessCycle
    from .change_points import ChangePoints as ChangePoints
    from .epidemic import Epidemic as Epidemic
    from .fault_diagnosis import FaultDiagnosis as FaultDiagnosis
    from .growth import Growth as Growth
    from .local_level import LocalLevel as LocalLevel
    from .maneuvering_target import ManeuveringTarget as ManeuveringTarget
    from .measles import Measles as Measles
    from .range_robot import RangeRobot as RangeRobot
    from .reaction_network import ReactionNetwork as ReactionNetwork
    from .stochastic_volatility import StochasticVolatility as StochasticVolatility
    from .terrain_navigation import TerrainNavigation as TerrainNavigation

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    """The names that `load` takes."""
    return sorted(file.stem for file in _FOLDER.glob("[a-z]*.py"))


def load(name: str, /, **fields: Any) -> Any:
    """The model of that name, with any of its fields changed."""
    return model_class(name)(**fields)


def describe(name: str) -> str:
    """One line on what a model is for."""
    source = (_FOLDER / f"{_known(name)}.py").read_text(encoding="utf-8")
    return (ast.get_docstring(ast.parse(source)) or "").partition("\n")[0].rstrip(".")


def _known(name: str) -> str:
    if name not in names():
        raise ArgumentError(f"There is no ready model {name!r}. {suggestion(name, names())}")
    return name


def _class_name(name: str) -> str:
    return name.title().replace("_", "")


def model_class(name: str) -> Any:
    """The class in the file of that name."""
    return getattr(importlib.import_module(f"{__name__}.{_known(name)}"), _class_name(name))


def __getattr__(attribute: str) -> Any:
    homes = {_class_name(name): name for name in names()}
    if attribute in homes:
        return model_class(homes[attribute])
    if attribute in homes.values():
        return importlib.import_module(f"{__name__}.{attribute}")
    raise AttributeError(f"smc.models has no {attribute!r}. {suggestion(attribute, homes)}")


def __dir__() -> list[str]:
    return __all__


__all__ = ["describe", "load", "names"]
__all__ += [_class_name(name) for name in names()]
