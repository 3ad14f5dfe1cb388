"""Where a particle's Kalman filter lies in a cloud."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Lane
from smc.engine.registers import TARGET
from smc.gaussian import factored
from smc.gaussian.entries import ONE, ZERO, plain
from smc.gaussian.factored import Belief


class Slots(NamedTuple):
    """The rows are: the `sampled` states; the mean of the `size` linear ones; if `stores_cov`, their covariance; its
    factors; and the mode, if `has_mode`. Triangles are packed row by row, the factors' with `scales` on the diagonal.
    """

    size: int
    sampled: int = 0
    has_mode: bool = False
    stores_cov: bool = False

    @property
    def packed(self) -> int:
        return self.size * (self.size + 1) // 2

    @property
    def factor_row(self) -> int:
        return self.sampled + self.size + self.packed * self.stores_cov

    @property
    def mode_row(self) -> int:
        return self.factor_row + self.packed

    @property
    def n_rows(self) -> int:
        return self.mode_row + self.has_mode

    def read(self, entry: Callable[[int], Value]) -> Belief:
        """One particle's belief, in a kernel's body, where `entry(row)` reads it."""
        mean, scales = np.empty(self.size, object), np.empty(self.size, object)
        lower = np.full((self.size, self.size), ZERO, object)
        row = self.factor_row
        for i in range(self.size):
            for j in range(i):
                lower[i, j] = entry(row + j)
            mean[i] = entry(self.sampled + i)
            lower[i, i] = ONE
            scales[i] = entry(row + i)
            row += i + 1
        return Belief(mean, lower, scales)

    def entries(self, belief: Belief) -> list[Value]:
        """The values of the rows from `sampled` up to `mode_row`."""
        places = [(i, j) for i in range(self.size) for j in range(i + 1)]
        factors = [belief.scales[i] if i == j else belief.lower[i, j] for i, j in places]
        return [plain(entry) for entry in (*belief.mean, *(_packed_cov(belief) if self.stores_cov else ()), *factors)]

    def write(self, lane: Lane, port: int, belief: Belief) -> None:
        for row, value in enumerate(self.entries(belief), self.sampled):
            lane.write(port, row, value)

    def live_cov(self, lane: Lane) -> list[Value]:
        """The packed covariance of the live cloud's particle, for a layout's `derived`."""
        return _packed_cov(self.read(lambda row: lane.read(TARGET, row)))

    def factors(self, cloud: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`lower`, `(N, d, d)`, and `scales`, `(N, d)`, of a cloud `(rows, N)`."""
        lower, span = np.zeros((cloud.shape[1], self.size, self.size)), np.arange(self.size)
        lower[:, *np.tril_indices(self.size)] = cloud[self.factor_row : self.mode_row].T
        scales = lower[:, span, span]
        lower[:, span, span] = 1.0
        return lower, scales

    def covariances(self, cloud: np.ndarray) -> np.ndarray:
        """`(N, d, d)`, of a cloud `(rows, N)`."""
        lower, scales = self.factors(cloud)
        cov = (lower * scales[:, None]) @ lower.transpose(0, 2, 1)
        return factored.reported((cov + cov.transpose(0, 2, 1)) / 2)


def _packed_cov(belief: Belief) -> list[Value]:
    cov = factored.expand(belief.lower, belief.scales)
    return [plain(cov[i, j]) for i in range(len(cov)) for j in range(i + 1)]
