"""What pictures need of a result. Results draw themselves with this package, so it cannot import them."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np


class Caption(Protocol):
    @property
    def title(self) -> str: ...

    @property
    def labels(self) -> Any:
        """The pandas index that came with the data, or None."""


class Drawable(Protocol):
    """A filter's or a smoother's result; `smc.Result` gives the shapes."""

    mean: np.ndarray
    times: np.ndarray
    ess: np.ndarray
    state_names: tuple[str, ...]
    angles: tuple[str, ...]
    n_particles: int | None
    mode_names: tuple[str, ...]
    mode_probabilities: np.ndarray
    quantile_levels: tuple[float, ...]
    quantiles: np.ndarray
    truth: np.ndarray | None
    history: Any

    @property
    def std(self) -> np.ndarray: ...

    @property
    def internals(self) -> Caption: ...

    def __len__(self) -> int: ...
