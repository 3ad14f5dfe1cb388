"""The stages that a row's plan is made of. `loop` runs them in order.

Kernels see the ports of `registry`. No two stages of a row draw the same random numbers, because each has a `purpose`
of its own. Left out, it is TRANSITION for the first fresh `Apply`, and for any other stage a number that is free.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from smc.compiler.runtime.kernel import Kernel
from smc.engine.registry import RESAMPLING


@dataclass(frozen=True)
class Apply:
    """Run a kernel on every particle.

    With `fresh`, the live cloud becomes SOURCE and the kernel writes every row of a new one, TARGET, that no later
    stage writes. Without it the ports stay as they are, so that the kernel amends TARGET; such a stage must follow a
    fresh one or a resampling. `count` gives the new cloud that many particles, where particle c descends from
    particle c modulo the old count. `opens_state` tells the hook that runs an extra whether its row has a new state.
    """

    kernel: Kernel
    fresh: bool = True
    purpose: int | None = None
    count: int = 0
    opens_state: bool = False


@dataclass(frozen=True)
class Weigh:
    """Sum the weights and find the ESS; the row fails if all are zero.

    With `evidence`, the log of the sum joins the row's likelihood and becomes the level, so the kernel before must
    have subtracted the old level, as `recipe.reweighed` does. With `report`, which one stage of each plan has, the
    moments go to the row's report and the cloud to the history.
    """

    evidence: bool = True
    report: bool = True


@dataclass(frozen=True)
class Resample:
    """If the latest ESS is below the threshold, or `always`: resample into a fresh cloud, and run `then`.

    `choose`, if given, takes the place of the filter's scheme. It is called as `function(machine, constants, count,
    n_children)`, with the weighed cloud as SOURCE, and fills the machine's PARENTS.
    """

    then: Sequence[Stage] = ()
    always: bool = False
    purpose: int | None = RESAMPLING
    choose: Kernel | None = None


@dataclass(frozen=True)
class Tally:
    """Add the plain mean of a row of SCRATCH to a column of the row's report."""

    row: int
    column: int


@dataclass(frozen=True)
class Hook:
    """Call `kernel` once, as `function(machine, constants, a, b)`, for work on the cloud as a whole.

    The function is numba code (`extension.native_kernel`) or a `PythonKernel`, and gives 0 or a failure's code.
    """

    kernel: Kernel
    a: int = 0
    b: int = 0
    purpose: int | None = None


Stage = Apply | Weigh | Resample | Tally | Hook


@dataclass(frozen=True)
class Plan:
    """What to do at a row, and `extras` that a later row's hook may run again on it, as moves do."""

    stages: Sequence[Stage]
    extras: Sequence[Apply | None] = ()
