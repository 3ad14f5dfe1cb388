"""The prior as the samplers see it: on free points, which are logarithms or logits of its support."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from smc.compiler.frontend import arrays
from smc.compiler.runtime import frame
from smc.compiler.runtime.kernel import SIGNATURE, Kernel, compile_kernel
from smc.compiler.runtime.lanes import Lane
from smc.learning.space import Prior

_MOST_COMPILED = 30  # numbers; with more, a run of the filter outweighs the prior

Placed = tuple[np.ndarray, float, float]  # a point, its log prior, and the log of the Jacobian there


class FreePrior:
    """It is compiled where it can be, since in NumPy it costs as much as a short run. It serves one thread."""

    def __init__(self, prior: Prior) -> None:
        self._prior = prior
        self._evaluate: Callable[[np.ndarray], Placed] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_evaluate": None}

    def __call__(self, free: np.ndarray) -> Placed:
        """At a free point `(d,)`."""
        self._evaluate = self._evaluate or self._compiled() or self._plain
        return self._evaluate(free)

    def log_posterior(self, free: np.ndarray, log_likelihood: Callable[[np.ndarray], float]) -> float:
        """The unnormalised log density of a free point `(d,)`. The likelihood is not asked outside the prior."""
        point, log_prior, log_jacobian = self(free)
        return log_prior if log_prior == -math.inf else log_prior + log_jacobian + log_likelihood(point)

    def _plain(self, free: np.ndarray) -> Placed:
        support = self._prior.space.support
        point = support.from_line(free)
        return point, self._prior.log_density(point), float(support.log_jacobian(free))

    def _kernel(self) -> Kernel | None:
        support, d = self._prior.space.support, len(self._prior.space)

        def body(lane: Lane) -> None:
            free = arrays.vector([lane.shared(0, k) for k in range(d)])
            point = list(support.from_line(free))
            for k, value in enumerate([*point, self._prior.log_density_of(point), support.log_jacobian(free)]):
                lane.write(1, k, value)

        with contextlib.suppress(Exception):  # a user's own distribution may not trace
            return compile_kernel(body) if d <= _MOST_COMPILED else None
        return None

    def _compiled(self) -> Callable[[np.ndarray], Placed] | None:
        if (kernel := self._kernel()) is None:
            return None
        d, words = len(self._prior.space), np.zeros(frame.FRAME_SIZE, np.int64)
        given, found = np.zeros(d), frame.allocate(d + 2, 1)
        frame.bind(words, 0, given)
        frame.bind(words, 1, found)
        function, arguments = SIGNATURE(kernel.words[0]), (frame.address(words), kernel.words[1], 0, 1)
        point, logs = found[:d, 0], found[d:, 0]

        def evaluate(free: np.ndarray, _held: object = (kernel, words)) -> Placed:
            given[:] = free
            failed = function(*arguments)
            log_prior, log_jacobian = logs.tolist()
            return self._plain(free) if failed or not log_prior < math.inf else (point.copy(), log_prior, log_jacobian)

        return evaluate
