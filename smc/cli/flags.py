"""The groups of flags that several commands share. Nothing here loads a heavy library, so that help is quick."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from smc.io.options import HELP, ReadOptions


def flag(*names: str, help: str, metavar: str | None = None, panel: str | None = None, **more: Any) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel, show_default=False, **more)


def whole_number(text: str) -> int:
    """`100000`, `100_000` or `1e5`."""
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise typer.BadParameter(f"{text!r} is not a whole number.")


def count_flag(*names: str, help: str, panel: str | None = None) -> Any:
    return flag(*names, help=help, metavar="N", panel=panel, parser=whole_number)


DataName = Annotated[
    str, typer.Argument(metavar="DATA", help="A data set from `smc list`, a file, or - for standard input.")
]
Seed = Annotated[int | None, flag("--seed", metavar="S", min=0, help="Makes the run repeatable.")]


@dataclass(frozen=True)
class ModelFlags:
    name: Annotated[str, typer.Argument(metavar="MODEL", help="A model from `smc list`, or file.py:Class.")]
    settings: Annotated[
        list[str] | None, flag("--set", metavar="NAME=VALUE", help="Change a field of the model. May be repeated.")
    ] = None
    parameters: Annotated[
        str | None, flag("--parameters", metavar="FILE", help="Take fields from what `smc fit` wrote; --set wins.")
    ] = None


@dataclass(frozen=True)
class OutputFlags:
    path: Annotated[
        str | None, flag("-o", "--output", metavar="FILE", help="Default: standard output, if it is not a terminal.")
    ] = None
    plot: Annotated[str | None, flag("--plot", metavar="FILE", help="Draw a picture: .png, .svg or .pdf.")] = None


_FILTER, _MOVES, _STREAMS = "The filter", "Moves after resampling", "Streams"


@dataclass(frozen=True)
class FilterFlags:
    n_particles: Annotated[
        int | None, count_flag("-n", "--particles", help="The number of particles. Default: the model's, or 1000.")
    ] = None
    seed: Seed = None
    kind: Annotated[
        str | None,
        flag(
            "--filter",
            metavar="KIND",
            panel=_FILTER,
            help="particle, kalman, rao-blackwell, extended, unscented or ensemble. Default: by the model.",
        ),
    ] = None
    proposal: Annotated[
        str | None,
        flag("--proposal", metavar="NAME", panel=_FILTER,
             help="bootstrap, guided, extended or unscented; for rao-blackwell, optimal, prior or enumerate."),
    ] = None  # fmt: skip
    auxiliary: Annotated[
        bool, flag("--auxiliary", panel=_FILTER, help="Resample with a look at the next observation.")
    ] = False
    quasi: Annotated[
        bool, flag("--quasi", panel=_FILTER, help="Spread the noise evenly: far less error with few states.")
    ] = False
    resampling: Annotated[
        str | None,
        flag("--resampling", metavar="NAME", panel=_FILTER,
             help="systematic (the default), stratified, residual or multinomial."),
    ] = None  # fmt: skip
    ess_threshold: Annotated[
        float | None,
        flag("--ess-threshold", metavar="SHARE", panel=_FILTER,
             help="Resample when the ESS is below this share of N: 0 never, 1 always. Default: 0.5."),
    ] = None  # fmt: skip
    threads: Annotated[
        int | None, count_flag("--threads", panel=_FILTER, help="Never changes the numbers. Default: as many as pay.")
    ] = None
    diagnostics: Annotated[
        bool, flag("--diagnostics", panel=_FILTER, help="Add Monte Carlo errors, and checks of the model's fit.")
    ] = False
    plain: Annotated[
        bool, flag("--no-compile", panel=_FILTER, help="Run the model in plain Python, for debugging.")
    ] = False
    move: Annotated[
        str | None, flag("--move", metavar="NAME", panel=_MOVES, help="metropolis, walk, hamiltonian, gibbs or jitter.")
    ] = None
    move_steps: Annotated[int | None, count_flag("--move-steps", panel=_MOVES, help="Steps in each move.")] = None
    move_lag: Annotated[
        int | None, count_flag("--move-lag", panel=_MOVES, help="How many of the latest rows a move changes.")
    ] = None
    move_settings: Annotated[
        list[str] | None,
        flag("--move-set", metavar="NAME=VALUE", panel=_MOVES, help="Any other argument of the move. May be repeated."),
    ] = None


@dataclass(frozen=True)
class StreamFlags:
    checkpoint: Annotated[
        str | None,
        flag("--checkpoint", metavar="FILE", panel=_STREAMS,
             help="Keep a stream's state in this file, and resume from it if it exists."),
    ] = None  # fmt: skip
    resume_from: Annotated[
        int | None,
        flag("--resume-from", metavar="ROW", min=0, panel=_STREAMS,
             help="Without times: the row, from 0, at which the input now begins. Default: recognise it."),
    ] = None  # fmt: skip


def _reading(name: str, left_out: set[str]) -> Any:
    """A group with a flag for each field of `ReadOptions`, but for some."""
    values = {"date_order": "ORDER", "time_unit": "UNIT", "timezone": "ZONE", "decimal": "MARK", "separator": "CHAR",
              "encoding": "NAME", "sheet": "NAME", "observe": "COL,..", "input": "COL,.."}  # fmt: skip
    fields: list[Any] = []
    for field in (field for field in HELP if field not in left_out):
        metavar = values.get(field, "COL")
        option = flag(f"--{field.replace('_', '-')}", metavar=metavar, help=HELP[field], panel="Reading the data")
        fields.append((field, Annotated[str | None, option], None))
    return dataclasses.make_dataclass(name, fields, frozen=True)


TableFlags = _reading("TableFlags", {"latitude", "longitude", "accuracy", "elevation", "valid"})
DetectionFlags = _reading(
    "DetectionFlags", {"latitude", "longitude", "accuracy", "elevation", "valid", "input", "sensor", "group"}
)
FixFlags = _reading("FixFlags", {"observe", "input", "sensor"})


def read_options(flags: Any) -> ReadOptions:
    return ReadOptions(**vars(flags))


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer each field of a dataclass argument as a flag of its own, and gather them again for the call."""
    own = inspect.signature(command).parameters
    groups = {name: own[name].annotation for name in own if dataclasses.is_dataclass(own[name].annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}
    flat: list[inspect.Parameter] = []
    for name, parameter in own.items():
        parts = (
            {f"{name}_{field}": part for field, part in members[name].items()} if name in groups else {name: parameter}
        )
        flat += [part.replace(name=label, kind=part.KEYWORD_ONLY) for label, part in parts.items()]

    @functools.wraps(command)
    def gathered(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field: given.pop(f"{name}_{field}") for field in members[name]})
        command(**given)

    gathered.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return gathered
