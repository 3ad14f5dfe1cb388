"""From a model and flags to a filter."""

from __future__ import annotations

import inspect
from typing import Any

import smc
from smc import arguments
from smc.cli.flags import FilterFlags
from smc.cli.models import assignments
from smc.errors import ArgumentError, suggestion

_KINDS = {
    "particle": "ParticleFilter",
    "kalman": "KalmanFilter",
    "rao-blackwell": "RaoBlackwellFilter",
    "extended": "ExtendedKalmanFilter",
    "unscented": "UnscentedKalmanFilter",
    "ensemble": "EnsembleKalmanFilter",
}
_MODE_PROPOSALS = ("optimal", "prior", "enumerate")
_MOVES = ("metropolis", "walk", "hamiltonian", "gibbs", "jitter")


def build_filter(model: Any, flags: FilterFlags) -> Any:
    given = {
        "n_particles": flags.n_particles,
        "proposal": flags.proposal,
        "auxiliary": flags.auxiliary or None,
        "quasi": flags.quasi or None,
        "resampling": flags.resampling,
        "ess_threshold": flags.ess_threshold,
        "move": _move(flags),
        "diagnostics": flags.diagnostics or None,
    }
    given = {name: value for name, value in given.items() if value is not None}
    kind = _best_kind(model, given) if flags.kind is None else flags.kind.lower().replace("_", "-")
    make = getattr(smc, _KINDS[arguments.choice(kind, "--filter", _KINDS)])
    taken = inspect.signature(make).parameters
    if "n_members" in taken and "n_particles" in given:
        given["n_members"] = given.pop("n_particles")
    if unused := [name for name in given if name not in taken]:
        spelled = "-n" if unused[0] == "n_particles" else f"--{unused[0].replace('_', '-')}"
        raise ArgumentError(f"The {kind} filter has no use for {spelled}. Leave it out, or give --filter particle.")
    usual = {"n_particles": getattr(model, "suggested_particles", 1000), "threads": flags.threads}
    options = {name: value for name, value in usual.items() if name in taken} | given
    return make(model, **options, seed=flags.seed, compile=not flags.plain)


def _best_kind(model: Any, given: dict[str, Any]) -> str:
    """The filter that leaves the least to chance, among those that can do what the flags ask."""
    if isinstance(model, smc.SwitchingLinear | smc.ConditionallyLinear):
        on_points = given.get("proposal") in ("bootstrap", "guided", "extended", "unscented")
        plain = on_points or "auxiliary" in given or "quasi" in given
        moves_states = "move" in given and not isinstance(given["move"], smc.Gibbs)
        return "particle" if plain or moves_states else "rao-blackwell"
    if not isinstance(model, smc.LinearGaussian):
        return "particle"
    if given.get("proposal") in _MODE_PROPOSALS:
        return "rao-blackwell"
    from smc.filters.kalman import own_methods

    return "particle" if given or own_methods(model) else "kalman"


def _move(flags: FilterFlags) -> Any:
    named = {"steps": flags.move_steps, "lag": flags.move_lag}
    options: dict[str, Any] = {name: value for name, value in named.items() if value is not None}
    options |= assignments(flags.move_settings, "--move-set")
    if flags.move is None:
        if options:
            raise ArgumentError("--move-steps, --move-lag and --move-set need a move, as in --move metropolis.")
        return None
    if (move := arguments.choice(flags.move.lower(), "--move", _MOVES)) == "walk":
        move, options = "metropolis", {"proposal": "walk"} | options
    make = getattr(smc, move.title())
    taken = inspect.signature(make).parameters
    if unknown := [name for name in options if name not in taken]:
        raise ArgumentError(f"The {flags.move} move has no {unknown[0]!r}. {suggestion(unknown[0], taken)}")
    return make(**options)
