"""The commands and their flags. Each loads the module that does its work only when it is run."""

from typing import Annotated, Any

import typer

from smc._version import __version__
from smc.cli.flags import (
    DataName,
    DetectionFlags,
    FilterFlags,
    FixFlags,
    ModelFlags,
    OutputFlags,
    Seed,
    StreamFlags,
    TableFlags,
    count_flag,
    flag,
    read_options,
    with_groups,
)
from smc.cli.output import opened

app = typer.Typer(add_completion=False, context_settings={"help_option_names": ["-h", "--help"]})

_SMOOTHER, _POSTERIOR, _ITERATED = "The smoother", "Sampling the posterior", "Iterated filtering"


def _show_version(asked: bool) -> None:
    if asked:
        print(f"smctrack {__version__}")
        raise typer.Exit


@app.callback()
def smc(
    version: Annotated[
        bool, flag("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Particle filters and smoothers for tracking. Try: smc filter range_robot plaza --plot plaza.png"""


@app.command("filter")
@with_groups
def filter_command(
    model: ModelFlags,
    data: DataName,
    output: OutputFlags,
    filter: FilterFlags,
    reading: TableFlags,  # type: ignore[valid-type]
    stream: StreamFlags,
    quantiles: Annotated[
        str | None, flag("--quantiles", metavar="LEVEL,..", help="Add quantiles of each state, such as 0.05,0.95.")
    ] = None,
) -> None:
    """Estimate the state at each row from the rows up to it."""
    from smc.cli.estimating import Job, run_filter

    with opened(output) as destination:
        run_filter(Job(model, filter, data, read_options(reading), stream, destination), quantiles)


@app.command("smooth")
@with_groups
def smooth_command(
    model: ModelFlags,
    data: DataName,
    output: OutputFlags,
    filter: FilterFlags,
    reading: TableFlags,  # type: ignore[valid-type]
    stream: StreamFlags,
    method: Annotated[
        str | None,
        flag("--method", metavar="NAME", panel=_SMOOTHER, help="backward (the default), marginal, genealogy or map."),
    ] = None,
    paths: Annotated[
        int | None, count_flag("--paths", panel=_SMOOTHER, help="Paths to draw. Default: one for each particle.")
    ] = None,
    mcmc_steps: Annotated[
        int | None, count_flag("--mcmc-steps", panel=_SMOOTHER, help="Metropolis steps in each backward draw.")
    ] = None,
    lag: Annotated[
        int | None,
        count_flag("--lag", panel=_SMOOTHER, help="Look only this many rows ahead. Then - is answered as it comes."),
    ] = None,
) -> None:
    """Estimate the state at each row from the whole record."""
    from smc.cli.estimating import Job, run_smoother

    options: dict[str, Any] = {"method": method, "n_paths": paths, "mcmc_steps": mcmc_steps}
    with opened(output) as destination:
        run_smoother(Job(model, filter, data, read_options(reading), stream, destination), lag, options)


@app.command("fit")
@with_groups
def fit_command(
    model: ModelFlags,
    data: DataName,
    output: OutputFlags,
    filter: FilterFlags,
    reading: TableFlags,  # type: ignore[valid-type]
    free: Annotated[
        list[str] | None,
        flag("--fit", metavar="NAME[=LOW:HIGH]",
             help="A field to fit by maximum likelihood, as in rho=-1:1 or sigma=0:. May be repeated."),
    ] = None,
    max_evaluations: Annotated[
        int | None, count_flag("--max-evaluations", help="The most runs of the filter that --fit may take.")
    ] = None,
    method: Annotated[
        str | None,
        flag("--method", metavar="NAME", help="For --fit: search (the default), or iterated, for simulator models."),
    ] = None,
    profiles: Annotated[
        list[str] | None,
        flag("--profile", metavar="NAME", help="After --fit, find this field's 95 % interval. May be repeated."),
    ] = None,
    iterations: Annotated[
        int | None, count_flag("--iterations", panel=_ITERATED, help="Passes from each start. Default: 100.")
    ] = None,
    starts: Annotated[int | None, count_flag("--starts", panel=_ITERATED, help="Their number. Default: 4.")] = None,
    scheduler: Annotated[
        str | None,
        flag("--scheduler", metavar="ADDRESS", help="Share starts, profile points or chains among a Dask cluster."),
    ] = None,
    priors: Annotated[
        list[str] | None,
        flag("--prior", metavar="NAME=LAW", panel=_POSTERIOR,
             help="A field to sample by PMMH, as in 'rho=Uniform(-1,1)'. May be repeated."),
    ] = None,
    draws: Annotated[int | None, count_flag("--draws", panel=_POSTERIOR, help="Draws kept from each chain.")] = None,
    chains: Annotated[int | None, count_flag("--chains", panel=_POSTERIOR, help="The number of chains.")] = None,
    samples: Annotated[
        str | None, flag("--samples", metavar="FILE", panel=_POSTERIOR, help="Write every draw, as CSV.")
    ] = None,
) -> None:  # fmt: skip
    """Learn a model's fields from data, and write them as JSON for --parameters."""
    from smc.cli.estimating import Job
    from smc.cli.fitting import FitFlags, run_fit

    learning = FitFlags(free or [], max_evaluations, method, profiles or [], iterations, starts, scheduler,
                        priors or [], draws, chains, samples)  # fmt: skip
    with opened(output) as destination:
        run_fit(Job(model, filter, data, read_options(reading), StreamFlags(), destination), learning)


@app.command("simulate")
@with_groups
def simulate_command(
    model: ModelFlags,
    output: OutputFlags,
    reading: TableFlags,  # type: ignore[valid-type]
    steps: Annotated[int | None, count_flag("-n", "--steps", help="The number of rows. Default: 100.")] = None,
    seed: Seed = None,
    dt: Annotated[float | None, flag("--dt", metavar="TIME", help="The time between rows. Default: 1.")] = None,
    like: Annotated[
        str | None, flag("--like", metavar="DATA", help="Take the times, inputs, sensors and gaps from this record.")
    ] = None,
) -> None:
    """Draw true states and observations from a model."""
    from smc.cli.simulating import run_simulation

    with opened(output) as destination:
        run_simulation(model, steps, dt, like, read_options(reading), seed, destination)


@app.command("track")
@with_groups
def track_command(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A GPS log or a table of fixes; a data set; or - for standard input.")
    ],
    output: OutputFlags,
    reading: FixFlags,  # type: ignore[valid-type]
    seed: Seed = None,
    online: Annotated[
        bool, flag("--online", help="Use only the fixes up to each one, as a live tracker must.")
    ] = False,
    scheduler: Annotated[
        str | None, flag("--scheduler", metavar="ADDRESS", help="Share the groups among a Dask cluster's workers.")
    ] = None,
    checkpoint: Annotated[
        str | None,
        flag(
            "--checkpoint", metavar="FILE", help="Keep a stream's state in this file, and resume from it if it exists."
        ),
    ] = None,
    totals: Annotated[
        str | None,
        flag("--totals", metavar="FILE", help="Write each track's distance, times, speeds and climb as CSV."),
    ] = None,
    stops: Annotated[str | None, flag("--stops", metavar="FILE", help="Write the list of stops as CSV.")] = None,
) -> None:
    """Clean up a GPS log: position, speed, stops and totals, as .csv, .gpx or .geojson."""
    from smc.cli.tracking import run_tracker

    with opened(output) as destination:
        run_tracker(file, read_options(reading), seed, online, scheduler, checkpoint, destination, totals, stops)


@app.command("associate")
@with_groups
def associate_command(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A table of times and positions, or MOTChallenge's boxes; or -.")
    ],
    output: OutputFlags,
    reading: DetectionFlags,  # type: ignore[valid-type]
    online: Annotated[
        bool, flag("--online", help="Use only the scans up to each one, as a live tracker must.")
    ] = False,
    rate: Annotated[
        float | None, flag("--rate", metavar="FRAMES", help="For boxes, the frames in a second. Default: 25.")
    ] = None,
    seed: Seed = None,
) -> None:
    """Link untagged detections of several targets into tracks, with no tuning."""
    from smc.cli.associating import run_association

    with opened(output) as destination:
        run_association(file, read_options(reading), online, rate, seed or 0, destination)


@app.command("list")
def list_command(
    name: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="Show this model's states and fields.", show_default=False)
    ] = None,
) -> None:
    """Show the ready models and data sets."""
    from smc.cli.listing import catalogue, details

    print(catalogue() if name is None else details(name), flush=True)
