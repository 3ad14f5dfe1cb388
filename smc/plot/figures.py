"""Making and saving figures, without pyplot: so with no display, no global state and nothing left open."""

from __future__ import annotations

import functools
import io
import os
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from smc.errors import ArgumentError
from smc.io.atomic import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]
_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "webp", "tif", "tiff")


def new_figure(size: tuple[float, float], figure: Figure | None = None) -> Figure:
    """An empty figure of `size` inches, or the caller's own."""
    if figure is not None:
        figure.set_layout_engine("constrained")
        return figure
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, dpi=110, layout="constrained")
    # Jupyter knows how to show a figure only once pyplot has started its backend.
    vars(figure)["_repr_png_"] = functools.partial(_png, figure)
    return figure


def picture_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _FORMATS:
        raise ArgumentError(f"Cannot tell what kind of picture {os.fspath(path)} is. End it with .png, .svg or .pdf.")
    return suffix


def render(figure: Figure, file: IO[bytes], name: PathLike) -> None:
    figure.savefig(file, format=picture_format(name))


def finish(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        picture_format(path)
        with atomic_write(path, "wb") as file:
            render(figure, file, path)
    return figure


def literal(text: Any) -> str:
    """A user's name as a label: matplotlib would read $..$ as mathematics, and hide what begins with _."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _png(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()
