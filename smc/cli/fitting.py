"""`smc fit`."""

from __future__ import annotations

import ast
import contextlib
import inspect
import math
import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import smc
from smc import distributions
from smc.batch import Executor, connect
from smc.cli import console
from smc.cli.estimating import Job
from smc.cli.filters import build_filter
from smc.cli.models import ModelSource
from smc.cli.records import load_record
from smc.data import Data
from smc.errors import ArgumentError, SMCError, suggestion
from smc.filters.base import Filter, fresh
from smc.io.write import write_csv
from smc.learning import IteratedFit
from smc.learning.results import fit_json
from smc.model.base import BaseModel


@dataclass(frozen=True)
class FitFlags:
    """The flags that say what to learn, and how."""

    free: list[str]
    max_evaluations: int | None
    method: str | None
    profiles: list[str]
    iterations: int | None
    starts: int | None
    scheduler: str | None
    priors: list[str]
    draws: int | None
    chains: int | None
    samples: str | None


def run_fit(job: Job, flags: FitFlags) -> None:
    if flags.free and flags.priors:
        raise ArgumentError("Give --fit for maximum likelihood, or --prior for the posterior; not both.")
    if flags.free and (flags.draws, flags.chains, flags.samples) != (None, None, None):
        raise ArgumentError("--draws, --chains and --samples are for sampling the posterior, with --prior.")
    if flags.priors and flags.max_evaluations is not None:
        raise ArgumentError("--max-evaluations is for --fit. With --prior, give --draws.")
    if flags.priors and (flags.method or flags.profiles or flags.iterations or flags.starts):
        raise ArgumentError("--method, --profile, --iterations and --starts are for --fit, not for --prior.")
    if flags.scheduler and flags.free and flags.method != "iterated" and not flags.profiles:
        raise ArgumentError(
            "The search runs in one process. --scheduler is for --method iterated, --profile or --prior."
        )
    wanted = dict(map(_prior, flags.priors)) or dict(_bounds(part) for text in flags.free for part in text.split(","))
    source = job.source(flags.samples)
    model = source.build()
    if not wanted:
        fields = [name for name, value in (source.defaults or model.parameters).items() if isinstance(value, float)]
        raise ArgumentError(
            "Say what to learn, with --fit NAME=LOW:HIGH (either bound may be left out) or --prior 'NAME=Uniform(0,1)'."
            f" The numeric fields are: {', '.join(fields) or 'none'}."
        )
    if unknown := [name for name in flags.profiles if name.partition("[")[0] not in wanted]:
        raise ArgumentError(
            f"--profile {unknown[0]} is not among the fields of --fit. {suggestion(unknown[0], wanted)}"
        )
    kind = job.filter.kind or ("particle" if flags.method == "iterated" else None)
    filter, data = build_filter(model, replace(job.filter, kind=kind)), load_record(job.data, job.reading, model)
    if data.groups is not None and len(set(data.groups)) > 1:
        raise ArgumentError("smc fit takes a single record, and this one has groups. Give it one of them.")
    cluster = contextlib.nullcontext() if flags.scheduler is None else connect(flags.scheduler)
    with warnings.catch_warnings(record=True) as caught, cluster as executor:
        report = (_sample if flags.priors else _maximise)(job, flags, source, filter, data, wanted, executor)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if message not in report:
            console.warn(message)


def _maximise(job: Job, flags: FitFlags, source: ModelSource, filter: Filter, data: Data, bounds: dict[str, Any],
              executor: Executor) -> str:  # fmt: skip
    """After Ctrl-C, what was reached is still written."""
    options: dict[str, Any] = {"parameters": bounds, "method": flags.method or "search"}
    options |= _building(source, filter.model, bounds)
    own: dict[str, Any] = {
        "max_evaluations": flags.max_evaluations,
        "n_iterations": flags.iterations,
        "starts": flags.starts,
    }
    fitted = smc.fit(filter, data, executor=executor if flags.method == "iterated" else None, **options, **own)
    console.say(report := str(fitted))
    interrupted, intervals = isinstance(fitted, IteratedFit) and fitted.interrupted, {}
    for name in flags.profiles:
        if not interrupted:
            options["start"] = fitted.parameters
            found = smc.profile(filter, data, name, executor=executor, **options)
            console.say(found)
            report, interrupted, intervals[name] = f"{report}\n{found}", found.interrupted, found.interval
    saved = fitted.to_json(_values(source, filter.model), **{"intervals": intervals} if intervals else {})
    draw = fitted.plot if isinstance(fitted, IteratedFit) else lambda: fresh(filter, fitted.model).run(data).plot()
    job.destination.deliver(lambda file: file.write(saved), draw)
    if interrupted:
        raise KeyboardInterrupt
    return report


def _sample(job: Job, flags: FitFlags, source: ModelSource, filter: Filter, data: Data, prior: dict[str, Any],
            executor: Executor) -> str:  # fmt: skip
    counts: dict[str, Any] = {"n_draws": flags.draws, "n_chains": flags.chains}
    options = _building(source, filter.model, prior) | {name: n for name, n in counts.items() if n is not None}
    posterior = smc.pmmh(filter, data, prior=prior, executor=executor, **options)
    console.say(report := str(posterior))
    spreads = {"posterior_sd": posterior.std, "rhat": posterior.rhat, "ess": posterior.ess}
    saved = fit_json(filter.model, posterior.mean, _values(source, filter.model), **spreads)
    if flags.samples is not None:
        write_csv(_draws(posterior.samples), flags.samples)
    if posterior.interrupted:
        raise KeyboardInterrupt
    job.destination.deliver(lambda file: file.write(saved), posterior.plot)
    return report


def _building(source: ModelSource, model: BaseModel, names: dict[str, Any]) -> dict[str, Any]:
    """Where MODEL is a function, it is called anew for each guess."""
    if not source.is_function:
        return {}
    known = model.parameters | source.defaults | source.values
    if unknown := [name for name in names if name not in known]:
        raise ArgumentError(f"{source.label} has no argument or field {unknown[0]!r}. {suggestion(unknown[0], known)}")
    return {"build": source.build, "start": {name: known[name] for name in names}}


def _values(source: ModelSource, model: BaseModel) -> dict[str, Any]:
    """All that the fit rests on, so that reading it back gives the same model."""
    return source.values if source.is_function else model.parameters


def _draws(samples: dict[str, np.ndarray]) -> pd.DataFrame:
    chain, draw = np.indices(next(iter(samples.values())).shape[:2])
    columns: list[tuple[str, Any]] = [("chain", chain), ("draw", draw)]
    for name, values in samples.items():
        columns += [(name + "".join(f"_{k}" for k in at), values[:, :, *at]) for at in np.ndindex(values.shape[2:])]
    return pd.concat([pd.Series(values.ravel(), name=name) for name, values in columns], axis=1)


def _bounds(text: str) -> tuple[str, tuple[float | None, float | None]]:
    try:
        if match := re.fullmatch(r"\s*(\w+)\s*(?:=([^:]*):([^:]*))?", text):
            low, high = (float(end) if end and end.strip() else math.inf for end in match.groups()[1:])
            return match[1], (None if math.isinf(low) else low, None if math.isinf(high) else high)
    except ValueError:
        pass
    raise ArgumentError(f"--fit takes NAME or NAME=LOW:HIGH, as in rho=-1:1 or sigma=0:; got {text!r:.80}.")


def _prior(text: str) -> tuple[str, Any]:
    """NAME=Law(numbers). The text is parsed, never run."""
    name, _, law = (part.strip() for part in text.partition("="))
    try:
        call: Any = ast.parse(law, mode="eval").body
        kind, numbers = call.func.id, [ast.literal_eval(number) for number in call.args]
        named = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
    except (SyntaxError, ValueError, AttributeError, TypeError, RecursionError, MemoryError):
        raise ArgumentError(f"--prior takes NAME=LAW, as in 'rho=Uniform(-1,1)'; got {text!r:.80}.") from None
    laws = {known.lower(): known for known in distributions.__all__}
    if kind.lower() not in laws:
        raise ArgumentError(f"--prior names no distribution: {kind!r}. {suggestion(kind, laws.values())}")
    make = getattr(distributions, laws[kind.lower()])
    try:
        inspect.signature(make).bind(*numbers, **named)  # for its plainer message
        return name, make(*numbers, **named)
    except (SMCError, TypeError) as error:
        raise ArgumentError(f"In --prior {text}, {str(error).rstrip('.')}.") from None
