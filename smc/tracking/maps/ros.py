"""Maps as ROS's map server keeps them: a YAML file, and an image whose top row is the map's far edge.

A pixel's shade x, the mean of its colours on a scale of 0 to 1, gives the chance p = 1 - x that its cell is occupied,
or p = x with `negate`. In the mode "raw" the pixel is p in per cent, and over 100 is unknown. The cell is occupied if
p > `occupied_thresh`, free if p < `free_thresh`, and otherwise unknown, as it is if the pixel is transparent.
"""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath

import numpy as np

from smc.errors import DataError

_LARGEST_YAML = 2**16  # bytes; a real one has a few hundred
_FLAGS = {"0": False, "false": False, "no": False, "1": True, "true": True, "yes": True}


def read_ros_map(path: str | os.PathLike[str]) -> tuple[np.ndarray, float, tuple[float, ...]]:
    """The cells, the resolution and the origin."""
    path = Path(path)
    entries = _entries(path)
    resolution = _number(entries["resolution"], "resolution", path)
    occupied = _number(entries.get("occupied_thresh", "0.65"), "occupied_thresh", path)
    free = _number(entries.get("free_thresh", "0.196"), "free_thresh", path)
    origin, mode, negate = entries["origin"], entries.get("mode", "trinary"), entries.get("negate", "0")
    if resolution <= 0:
        raise DataError(f"{path}: resolution must be positive; got {resolution}.")
    if not 0 <= free <= occupied <= 1:
        raise DataError(f"{path} must have 0 <= free_thresh <= occupied_thresh <= 1; got {free} and {occupied}.")
    if not isinstance(origin, list) or len(origin) not in (2, 3):
        raise DataError(f"{path}: origin must be [x, y, yaw].")
    if not isinstance(mode, str) or mode.lower() not in ("trinary", "scale", "raw"):
        raise DataError(f"{path}: mode must be trinary, scale or raw.")
    if not isinstance(negate, str) or negate.lower() not in _FLAGS:
        raise DataError(f"{path}: negate must be 0 or 1.")
    corner = tuple(_number(part, "origin", path) for part in origin)

    shade, known = _pixels(_image_path(entries["image"], path))
    if mode.lower() == "raw":
        chance = np.rint(255 * shade) / 100
        known &= chance <= 1
    else:
        chance = shade if _FLAGS[negate.lower()] else 1 - shade
    cells = np.select([known & (chance > occupied), known & (chance < free)], [1, 0], -1).astype(np.int8)
    return np.ascontiguousarray(cells[::-1]), resolution, corner


def _entries(path: Path) -> Mapping[str, object]:
    """Every value is left as text, so that no tag in the file can build an object."""
    import yaml

    try:
        with path.open("rb") as file:
            text = file.read(_LARGEST_YAML + 1)
    except OSError as error:
        raise DataError(f"Cannot read the map {path}: {error.strerror}.") from None
    try:
        entries = yaml.load(text, yaml.BaseLoader) if len(text) <= _LARGEST_YAML else None
    except (yaml.YAMLError, RecursionError) as error:
        raise DataError(f"{path} is not a map's YAML file: {' '.join(str(error).split()):.200}") from None
    if not isinstance(entries, dict):
        raise DataError(f"{path} is not a map's YAML file, which is a few lines such as `image: map.pgm`.")
    if absent := [name for name in ("image", "resolution", "origin") if name not in entries]:
        raise DataError(f"{path} does not give the map's {' or '.join(absent)}.")
    return entries


def _number(text: object, name: str, path: Path) -> float:
    try:
        number = float(text) if isinstance(text, str) else math.nan
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise DataError(f"{path}: {name} needs a number" + (f"; got {text!r:.80}." if isinstance(text, str) else "."))
    return number


def _image_path(name: object, path: Path) -> Path:
    if not isinstance(name, str) or not name:
        raise DataError(f"{path}: image must be the name of a file.")
    image = path.parent / name
    if os.path.isfile(image):
        return image
    beside = PureWindowsPath(name).name  # which parts it at either kind of slash
    mend = f" There is one beside it: write `image: {beside}`." if os.path.isfile(path.parent / beside) else ""
    raise DataError(f"The image that {path} names is missing: {image}.{mend}")


def _pixels(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's shade, from 0 for black to 1 for white, and whether it is opaque."""
    from PIL import Image

    try:
        with Image.open(path, formats=["PPM", "PNG", "BMP", "JPEG", "TIFF", "GIF"]) as image:
            if image.mode.startswith("I"):  # 16 bits, which converting would clip
                shade = np.asarray(image) / 65535
                return shade, np.ones(shade.shape, bool)
            colours = np.asarray(image.convert("RGBA"))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise DataError(f"Cannot read the map's image {path}: {error}.") from None
    return colours[..., :3].mean(2) / 255, colours[..., 3] == 255
