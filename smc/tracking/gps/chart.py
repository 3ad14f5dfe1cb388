"""From the ellipsoid to a plane and back, along a path of any length.

The ellipsoid is rolled over the plane along a chain of reference points, one for each fix, so that geodesics become
straight lines. Each fix is measured from its own point, which lies close by, so nothing is distorted: not at the
poles, not across the date line, and not over thousands of kilometres. Plane vectors are complex, east + i north.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyproj

_EARTH = pyproj.Geod(ellps="WGS84")
_RADIUS = 6.371e6
_NEIGHBOURS = 3  # on each side, among which a reference point is the median


def _solved(problem: Callable[..., Any], *parts: Any) -> Any:
    """pyproj first tries its arguments as floats, which older NumPy allows an array of one to be, with a warning."""
    if isinstance(parts[0], np.ndarray) and parts[0].shape == (1,):
        return np.array(problem(*(np.asarray(part).item() for part in parts)))[:, None]
    return problem(*parts)


class Anchor(NamedTuple):
    """Reference points, one or many, in degrees. `twist` is the azimuth of the plane's y axis there."""

    latitude: Any
    longitude: Any
    twist: Any

    def reach(self, latitude: Any, longitude: Any) -> tuple[Any, Any]:
        """The plane vector to a place, and the twist that the axes have when they are carried there."""
        out, back, distance = _solved(_EARTH.inv, self.longitude, self.latitude, longitude, latitude)
        vector = distance * 1j * np.exp(-1j * np.radians(out - self.twist))
        return vector, (self.twist + back + 180.0 - out) % 360.0

    def moved(self, vector: Any) -> Anchor:
        """The place at the end of a plane vector."""
        out = self.azimuth(vector)
        longitude, latitude, back = _solved(_EARTH.fwd, self.longitude, self.latitude, out, abs(vector))
        return Anchor(latitude, longitude, (self.twist + back + 180.0 - out) % 360.0)

    def azimuth(self, vector: Any) -> Any:
        """A plane vector's direction, in degrees clockwise from north, from 0 up to 360."""
        return (90.0 - np.degrees(np.angle(vector)) + self.twist) % 360.0 % 360.0  # the first may round up to 360


def in_space(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Points on a sphere of the Earth's size, `(T, 3)`."""
    phi, lam = np.radians(latitude), np.radians(longitude)
    return _RADIUS * np.column_stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)])


def segment_ends(fresh: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last row of each row's segment."""
    starts, segment = np.flatnonzero(fresh), np.cumsum(fresh) - 1
    return starts[segment], np.append(starts[1:], len(fresh))[segment] - 1


def unroll(latitude: np.ndarray, longitude: np.ndarray, fresh: np.ndarray) -> tuple[Anchor, np.ndarray]:
    """Reference points that wild fixes do not move, and the plane vector to each from the one before.

    `fresh` flags the rows that start a segment; their vectors are 0.
    """
    rows, (first, last) = np.arange(len(fresh)), segment_ends(fresh)
    reach = np.minimum(_NEIGHBOURS, np.minimum(rows - first, last - rows))[:, None]
    around = np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    x, y, z = np.median(in_space(latitude, longitude)[rows[:, None] + np.clip(around, -reach, reach)], axis=1).T
    points = np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))
    before = np.where(fresh, rows, rows - 1)
    steps, turns = Anchor(points[0][before], points[1][before], 0.0).reach(*points)
    twist = np.cumsum((turns + 180.0) % 360.0 - 180.0)
    return Anchor(*points, twist), steps * np.exp(1j * np.radians(twist[before]))
