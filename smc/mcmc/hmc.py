"""Hamiltonian dynamics with unit mass (Neal, 2011), on symbols, floats or arrays. A point is a list of components."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from smc.compiler.ops import Value, total

Force = Callable[[list[Value]], tuple[Value, Sequence[Value]]]  # a point -> the log density and its gradient


def kinetic_energy(momentum: Sequence[Value]) -> Value:
    """`|p|^2 / 2`."""
    return 0.5 * total(p * p for p in momentum)


def leapfrog(
    force: Force, position: Sequence[Value], momentum: Sequence[Value], gradient: Sequence[Value], size: Value
) -> tuple[list[Value], list[Value], list[Value], Value]:
    """One step of length h = `size`: the new position, momentum, gradient and log density.

        p <- p + h/2 grad log p(x);   x <- x + h p;   p <- p + h/2 grad log p(x)

    `gradient` is that of the log density at `position`, so a step calls `force` once. For another mass, let `force`
    work in scaled coordinates.
    """
    half = 0.5 * size
    midway = [p + half * g for p, g in zip(momentum, gradient, strict=True)]
    moved = [x + size * p for x, p in zip(position, midway, strict=True)]
    log_density, slope = force(moved)
    return moved, [p + half * g for p, g in zip(midway, slope, strict=True)], list(slope), log_density
