"""A few plain runs of the filter about a point: how wide the likelihood is there, and whether it lies on a plateau."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from smc.learning.likelihood import noise_of
from smc.learning.space import Space

_FALL = 3.0  # of the log-likelihood, that noise of a usual size cannot be mistaken for
_FIRST_DISTANCE = 0.2  # in long steps
_LEAPS = (1.5, 3.0, 4.5, 6.0, 8.0, 11.0)  # along a logarithm or a logit
_REPEATS = 4


def first_reaches(space: Space, free: np.ndarray) -> np.ndarray:
    """A long step along each axis: 1 on a logarithm or a logit, and otherwise half the value."""
    return np.where(space.bounded | (free == 0), 1.0, 0.5 * abs(free))


class Probe:
    """Stands at the point `free`, whose log-likelihood is about `height`."""

    def __init__(self, log_likelihood: Callable[[np.ndarray], float], free: np.ndarray) -> None:
        self._log_likelihood, self.free = log_likelihood, free
        self.height, self._noise = self._measured(free)

    def _measured(self, free: np.ndarray) -> tuple[float, float]:
        heights = [self._log_likelihood(free) for _ in range(_REPEATS)]
        return float(np.median(heights)), noise_of(heights)

    def leap(self, axis: int) -> None:
        """Move far along a logarithm or a logit, if the likelihood is clearly higher there.

        Wandering parameters stand in for a model's own noise, so the first passes of IF2 may drive a variance to nearly
        0. On the logarithm that is a plateau, with no slope to lead it back.
        """
        unit, line = np.eye(len(self.free))[axis], {0.0: self.height}
        for side in (-1, 1):
            top = self.height
            for offset in _LEAPS:
                height = line[side * offset] = self._log_likelihood(self.free + side * offset * unit)
                if height <= (top := max(top, height)) - _FALL * (1 + self._noise):
                    break
        # The nearest that is about as good as the best, for farther out may be another plateau.
        enough = max(line.values()) - 0.5 - min(self._noise, 1.0)
        best = min((offset for offset, height in line.items() if height >= enough), key=abs)
        if line[best] > self.height + 0.5:
            height, noise = self._measured(there := self.free + best * unit)
            if height > self.height + 0.3 + noise:
                self.free, self.height, self._noise = there, height, noise

    def width(self, step: np.ndarray) -> float:
        """The standard error along the line of a long `step` `(d,)`, in units of that step.

        A normal log-likelihood falls by (distance / width)^2 / 2, on the average of both sides.
        """
        wanted, distance, width = _FALL * max(self._noise, 1.0), _FIRST_DISTANCE, _FIRST_DISTANCE / 2
        for _ in range(6 if self.height > -math.inf else 0):
            falls = [self.height - self._log_likelihood(self.free + side * distance * step) for side in (-1, 1)]
            fall = min(falls) if max(falls) == math.inf else sum(falls) / 2  # one side may be out of the model's range
            width = distance / math.sqrt(2 * min(max(fall, 0.5), 100 * wanted))
            if wanted / 1.5 < fall < 5 * wanted or (fall < wanted and distance > 2):
                break
            distance *= min(max(math.sqrt(1.5 * wanted / max(fall, 1e-9)), 0.1), 4.0)
        return width
