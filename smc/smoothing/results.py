"""What `smooth` gives back."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from smc.engine.recipe import Columns
from smc.errors import UnsupportedError
from smc.filters.results import Result, ResultInternals, Text


@dataclass(eq=False, repr=False, kw_only=True)
class SmoothedResult(Result):
    """Estimates of each row's state from the whole record. `filtered` is the result of the forward pass.

    `ess` is the effective number of different particles that each row's estimate rests on. `paths`,
    `(n_paths, T, d)`, and for a switching model `mode_paths`, `(n_paths, T)`, are None unless they were kept.
    """

    filtered: Result
    method: str
    mode_paths: np.ndarray | None = None

    def summary(self) -> Text:
        """A few lines on the run, and on how far to trust it."""
        lines = []
        for line in super().summary().splitlines():
            if line.startswith("ESS:"):
                line = _spread_of("ESS when filtering", self.filtered.ess)
                line += "" if self.method == "map" else "\n" + _spread_of("particles that the paths rest on", self.ess)
            lines.append(line + (f" (filtered: {self.filtered.rmse():.4g})" if "RMSE against" in line else ""))
        return Text("\n".join(lines))


def _spread_of(label: str, ess: np.ndarray) -> str:
    return f"{label}: median {np.median(ess):,.0f}, lowest {ess.min():,.1f} (row {ess.argmin()})"


class Smoothed(NamedTuple):
    """What a backward pass found. `singular`, `(T,)`, is the share of its paths whose move on from each row had no
    noise in some direction; None if the pass has no particles that could coalesce."""

    filtered: Result
    method: str
    columns: Columns
    singular: np.ndarray | None = None

    def result(self, remarks: list[str]) -> SmoothedResult:
        """`filtered`, with the smoother's `columns` in place of its own."""
        filtered = self.filtered
        if "paths" in self.columns and len(rows := np.argwhere(np.isinf(self.columns.get("cov", 0.0)))):
            raise UnsupportedError(
                f"A state at step {rows[0, 0]} has an infinite variance even given the whole record, so no path can be"
                " drawn; give it a finite prior."
            )
        parts: dict[str, Any] = {field.name: getattr(filtered, field.name) for field in fields(Result)}
        shown = filtered.internals
        hidden = ("resampled", "ess") if self.method == "map" else ("resampled",)
        parts["diagnostics"] = {}
        parts["internals"] = ResultInternals(
            f"{shown.title}, smoothed ({self.method})", shown.labels, [*shown.remarks, *remarks], hidden
        )
        parts.update(self.columns)
        return SmoothedResult(**parts, filtered=filtered, method=self.method)
