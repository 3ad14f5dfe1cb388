"""What a tracker of several targets gives back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, overload

import numpy as np
from numpy.typing import ArrayLike

from smc.errors import counted
from smc.filters.results import Text
from smc.plot.figures import PathLike

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure


class Targets:
    """The targets that are likelier than not at one scan, by their `ids`, `(n,)`.

    `scan` is the returns, `(m, p)`, or None if no scan was made.
    """

    def __init__(self, ids: np.ndarray, table: np.ndarray, shares: np.ndarray, time: float | np.datetime64,
                 scan: np.ndarray | None) -> None:  # fmt: skip
        """A row of `table` is an existence, a mean and a covariance; one of `shares`, an entry of `association`."""
        self.ids = ids
        self.time = time
        self.scan = scan
        self._table = table
        self._shares = shares

    @property
    def existence(self) -> np.ndarray:
        """`(n,)`: the probability that each is there."""
        return self._table[:, 0]

    @property
    def mean(self) -> np.ndarray:
        """`(n, d)`."""
        return self._table[:, 1 : 1 + math.isqrt(self._table.shape[1] - 1)]

    @property
    def cov(self) -> np.ndarray:
        """`(n, d, d)`."""
        size = self.mean.shape[1]
        return self._table[:, 1 + size :].reshape(len(self), size, size)

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(self.cov.diagonal(0, 1, 2).clip(min=0))  # type: ignore[no-any-return]

    @property
    def association(self) -> np.ndarray:
        """`(n, m)`: the probability that each return is each target's."""
        table = np.zeros((len(self), 0 if self.scan is None else len(self.scan)))
        table[*self._shares[:, :2].T.astype(int)] = self._shares[:, 2]
        return table

    @property
    def origins(self) -> np.ndarray:
        """`(m,)`: the id of the target that is likelier than not to have made each return, or else -1."""
        found = np.full(0 if self.scan is None else len(self.scan), -1)
        targets, returns = self._shares[self._shares[:, 2] > 0.5, :2].T.astype(int)
        found[returns] = self.ids[targets]
        return found

    def __getitem__(self, chosen: ArrayLike | slice) -> Targets:
        """Those picked by a mask, a slice or their places, as in `now[now.existence > 0.9]`."""
        kept, places = np.atleast_1d(np.arange(len(self))[chosen]), np.full(len(self), -1)  # type: ignore[index]
        places[kept] = np.arange(len(kept))
        shares = np.column_stack([places[self._shares[:, 0].astype(int)], self._shares[:, 1:]])
        return Targets(self.ids[kept], self._table[kept], shares[shares[:, 0] >= 0], self.time, self.scan)

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"<{counted(len(self), 'target')} at time {self.time}>"


def placed(now: Targets, points: np.ndarray, time: float | np.datetime64) -> Targets:
    """The same targets as sure points in other coordinates, for a picture."""
    table = np.column_stack([now.existence, points, np.zeros((len(now), points.shape[1] ** 2))])
    return Targets(now.ids, table, now._shares, time, now.scan)


@dataclass(frozen=True, eq=False, repr=False)
class Tracks(Sequence[Targets]):
    """The targets at each scan: `tracks[k]` is a `Targets`."""

    _each: Sequence[Targets]
    state_names: tuple[str, ...]
    log_likelihood: float  # of all the tracker's scans so far
    _plane: Sequence[np.ndarray] = ()  # each scan's returns as the states of new targets, `(m, d)`

    @overload
    def __getitem__(self, k: int) -> Targets: ...

    @overload
    def __getitem__(self, k: slice) -> Tracks: ...

    def __getitem__(self, k: int | slice) -> Targets | Tracks:
        return replace(self, _each=self._each[k], _plane=self._plane[k]) if isinstance(k, slice) else self._each[k]

    def __len__(self) -> int:
        return len(self._each)

    @property
    def times(self) -> np.ndarray:
        return np.array([now.time for now in self._each])

    @property
    def ids(self) -> np.ndarray:
        """Those of all the targets that are ever shown."""
        return np.unique(self._joined("ids").astype(int))

    def _joined(self, name: str, *shape: int) -> np.ndarray:
        return np.concatenate([getattr(now, name) for now in self._each] or [np.zeros((0, *shape))])

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each target at each scan: its time, its id, each state and its sd, and its existence."""
        import pandas as pd

        names, size = self.state_names, len(self.state_names)
        states = dict(zip(names, self._joined("mean", size).T, strict=True))

        def own(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name + "_" * (name in states): column for name, column in columns.items()}

        when = {"time": self.times.repeat([len(now) for now in self._each]), "id": self._joined("ids").astype(int)}
        spreads = {f"{name}_std": column for name, column in zip(names, self._joined("std", size).T, strict=True)}
        return pd.DataFrame(own(when) | states | own(spreads | {"existence": self._joined("existence")}))

    def summary(self) -> Text:
        counts = [len(now) for now in self._each] or [0]
        n_returns = sum(len(now.scan) for now in self._each if now.scan is not None)
        n_taken = sum(int((now.origins >= 0).sum()) for now in self._each)
        return Text(
            f"{counted(len(self.ids), 'track')} over {counted(len(self), 'scan')}, {min(counts)} to {max(counts)} at a"
            f" time; they take {n_taken:,} of {counted(n_returns, 'return')}"
        )

    def plot(self, path: PathLike | None = None, *, figure: Figure | None = None) -> Figure:
        """Each track in a colour of its own, over the returns: in the plane if the first states are `x` and `y`,
        and otherwise the first state against time."""
        from smc.plot.tracks import plot_tracks

        return plot_tracks(self, self._plane, path, figure)

    def animate(self, path: PathLike | None = None, *, max_frames: int = 100, fps: int = 10,
                figure: Figure | None = None) -> FuncAnimation:  # fmt: skip
        """The same picture, scan by scan. It shows in Jupyter as it is; `path` writes a GIF."""
        from smc.plot.tracks import animate_tracks

        return animate_tracks(self, self._plane, path, max_frames, fps, figure)

    def __repr__(self) -> str:
        return f"<Tracks: {self.summary()}>"
