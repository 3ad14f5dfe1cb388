"""The numbers that algorithms share: ports, and the purposes of random numbers. Each is given out here, once."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping

import numpy as np

from smc.compiler.runtime.frame import N_PORTS
from smc.model.step import ROW

# A port is a block of memory that kernels read and write. These are the loop's own.
_ports = (port for port in range(N_PORTS) if port != ROW)
SOURCE = next(_ports)  # the cloud that the live one was made from
TARGET = next(_ports)  # the live cloud
STATE = next(_ports)  # the floats that `registers` names
WEIGHTS = next(_ports)  # after a weighing, exp(log-weight - its block's TOP)
BLOCKS = next(_ports)  # a row of sums for each block of particles
SCRATCH = next(_ports)  # a column for each particle, which is not resampled
REPORT = next(_ports)  # the report of the row that is running

# These are filled by `Recipe.ports` or `Extension.ports`, and are described where they are used.
PARAMETERS = next(_ports)  # a model's floats
FACTOR, BEFORE, HERE = itertools.islice(_ports, 3)  # moves
PAST, OFFERS, PACE, GUIDE = itertools.islice(_ports, 4)  # backward simulation
PATH, SLOT = itertools.islice(_ports, 2)  # conditional SMC
SPARE_PORTS = tuple(_ports)  # for an algorithm that has none by name

# A draw depends on the seed, the row, the particle and the purpose of its stage. Seeded results rest on these numbers.
TRANSITION = 0  # the move into the row
RESAMPLING = 1  # choosing parents by their weights, by whatever scheme
LOOK_AHEAD = 2  # choosing particles by what comes after them
GRAFTING = 3  # conditional SMC's choice of the child that follows the given path
FORECAST = 98  # a forecast's paths and observations
PREDICTION = 99  # the diagnostics' simulated observations
MOVES = 100  # and up: one for each of a move's stages
AUTOMATIC = 1_000_000  # and up: for stages that name none


def check_purposes(purposes: Iterable[int]) -> None:
    """Two stages of a row that had one purpose would draw the same numbers, and bias the filter."""
    for one, other in itertools.pairwise(sorted(purposes)):
        if one == other:
            raise RuntimeError(f"Two stages of one plan have the purpose {one}; give one of them another, or none.")


def joined_ports(claims: Iterable[Mapping[int, np.ndarray]]) -> dict[int, np.ndarray]:
    """The arrays of a recipe and of its extensions, by port."""
    joined: dict[int, np.ndarray] = {}
    for port, array in (pair for claim in claims for pair in claim.items()):
        if port in joined or not REPORT < port < N_PORTS:
            raise RuntimeError(f"Port {port} is taken, or does not exist; use one of {SPARE_PORTS}.")
        joined[port] = array
    return joined
