"""What `smooth` was asked for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smc import arguments
from smc.errors import ArgumentError, spell

METHODS = ("backward", "marginal", "genealogy", "map")
FEWER_PATHS = "lower n_paths, or leave keep_paths off"

_MOST_STEPS = 1000


@dataclass
class Options:
    """Those of `smooth`, checked."""

    method: str
    n_paths: int | None = None
    keep_paths: bool = False
    mcmc_steps: int | None = None
    memory: float | None = None

    def __post_init__(self) -> None:
        arguments.choice(self.method, "method", METHODS)
        if not isinstance(self.keep_paths, bool | np.bool_):
            raise ArgumentError(f"keep_paths must be True or False; got {self.keep_paths!r}. n_paths says how many.")
        if self.memory is not None:
            self.memory = arguments.whole(self.memory, "memory, in bytes,")
        if self.n_paths is not None:
            self.n_paths = count = arguments.whole(self.n_paths, "n_paths")
            arguments.require_memory(100 * count, f"{count:,} paths", "lower n_paths")
            if count >= 2**31:
                raise ArgumentError(f"n_paths must be below {2**31:,}; got {count:,}.")
        if self.mcmc_steps is not None:
            name, given = spell("mcmc_steps"), spell(method=self.method)
            if self.method != "backward":
                raise ArgumentError(f"{name} is for {spell(method='backward')}; leave it out with {given}.")
            self.mcmc_steps = steps = arguments.whole(self.mcmc_steps, "mcmc_steps")
            if steps > _MOST_STEPS:
                other = spell(method="marginal")
                raise ArgumentError(f"{name} can be at most {_MOST_STEPS:,}; got {steps:,}. Try {other}.")
