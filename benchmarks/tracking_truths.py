"""True tracks of several kinds, noisy fixes of them, and the smoother that the tracker is measured against."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyproj
from scipy import linalg, optimize


class Vehicle(NamedTuple):
    speed: float  # m/s
    interval: float  # the mean time between fixes
    leg: float  # the mean time between manoeuvres
    turn_rate: float  # rad/s


VEHICLES = {
    "walker": Vehicle(1.4, 2.0, 60.0, 0.3),
    "car": Vehicle(15.0, 1.0, 40.0, 0.15),
    "ship": Vehicle(7.0, 10.0, 400.0, 0.015),
    "airliner": Vehicle(230.0, 5.0, 200.0, 0.025),
}
_FINE = 20  # steps of the truth to each interval
PLANE = pyproj.Proj(proj="aeqd", lat_0=48.0, lon_0=11.0, ellps="WGS84")


def _legs(rng: np.random.Generator, n: int, step: float, vehicle: Vehicle, kind: str) -> np.ndarray:
    """Complex velocities: straight legs, between which the vehicle turns, changes speed or waits."""
    speeds, headings = [np.array([vehicle.speed])], [np.array([rng.uniform(0, 2 * np.pi)])]

    def go(seconds: float, speed: float, turn: float = 0.0) -> None:
        ramp = np.linspace(0, 1, max(int(seconds / step), 1) + 1)[1:]
        speeds.append(speeds[-1][-1] + (speed - speeds[-1][-1]) * ramp)
        headings.append(headings[-1][-1] + turn * ramp)

    while sum(map(len, speeds)) < n:
        go(vehicle.leg * rng.uniform(0.3, 1.7), speeds[-1][-1])
        turn = rng.choice([-1, 1]) * rng.uniform(0.4, 2.5)
        if kind == "stop and go" and rng.random() < 0.6:
            go(1.5 / vehicle.turn_rate, 0.0)
            go(vehicle.leg * rng.uniform(0.3, 1.7), 0.0, turn)
            go(1.5 / vehicle.turn_rate, vehicle.speed * rng.uniform(0.6, 1.3))
        else:
            go(abs(turn) / (vehicle.turn_rate * rng.uniform(0.4, 1.3)), speeds[-1][-1], turn)
    return (np.concatenate(speeds) * np.exp(1j * np.concatenate(headings)))[:n]


def velocities(kind: str, rng: np.random.Generator, n: int, step: float, vehicle: Vehicle) -> np.ndarray:
    speed, leg = vehicle.speed, vehicle.leg
    normal = rng.normal(size=n) + 1j * rng.normal(size=n)
    if kind in ("turns", "stop and go"):
        return _legs(rng, n, step, vehicle, kind)
    if kind == "random accelerations":  # each is held for a while, and half of them are nil
        spell = np.cumsum(rng.random(n) < step / (0.5 * leg))
        return speed + np.cumsum((normal * (rng.random(n) < 0.5))[spell]) * step * speed / leg
    if kind == "weaving":
        phases = np.arange(n)[:, None] * step / leg * rng.uniform(1, 4, 3) + rng.uniform(0, 6, 3)
        return speed * np.exp(1j * 0.7 * np.sin(phases).sum(1))
    return speed + np.cumsum(normal) * 0.5 * speed * np.sqrt(step / leg)  # white acceleration


KINDS = ("turns", "stop and go", "random accelerations", "weaving", "white acceleration")


def simulate(kind: str, vehicle: Vehicle, noise: float, n: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Uneven times, `(n,)`, then the true and the observed positions in metres, each `(n, 2)`."""
    rng, step = np.random.default_rng(seed), vehicle.interval / _FINE
    ticks = np.cumsum(rng.integers(_FINE // 4, 7 * _FINE // 4 + 1, n))
    path = np.cumsum(velocities(kind, rng, ticks[-1] + 1, step, vehicle))[ticks] * step
    truth = np.column_stack([path.real, path.imag])
    return ticks * step, truth, truth + noise * rng.normal(size=truth.shape)


def with_outliers(fixes: np.ndarray, noise: float, seed: int) -> np.ndarray:
    """3 % of the fixes thrown 10 to 300 times the noise, in any direction."""
    rng = np.random.default_rng([seed, 1])
    rows = rng.choice(len(fixes), round(0.03 * len(fixes)), replace=False)
    throw = noise * 10 * 30 ** rng.random(len(rows)) * np.exp(2j * np.pi * rng.random(len(rows)))
    thrown = fixes.copy()
    thrown[rows] += np.column_stack([throw.real, throw.imag])
    return thrown


def as_table(times: np.ndarray, positions: np.ndarray) -> pd.DataFrame:
    longitude, latitude = PLANE(*positions.T, inverse=True)
    return pd.DataFrame({"time": times, "latitude": latitude, "longitude": longitude})


def in_metres(table: pd.DataFrame) -> np.ndarray:
    return np.column_stack(PLANE(table["longitude"].to_numpy(), table["latitude"].to_numpy()))


def rmse(positions: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum((positions - truth) ** 2, 1))))


def constant_velocity_smoother(times: np.ndarray, fixes: np.ndarray, ratio: float) -> np.ndarray:
    """The Kalman smoother's positions for `ratio` = process noise / fix variance, by solving its normal equations."""
    dt, seen = np.diff(times), np.isfinite(fixes[:, 0])
    a, b, c = 12 / dt**3, 6 / dt**2, 2 / dt
    blocks = [[a, b, -a, b], [b, 2 * c, -b, c], [-a, -b, a, -b], [b, c, -b, 2 * c]]
    bands, right = np.zeros((4, 2 * len(times))), np.zeros((2 * len(times), 2))
    for i in range(4):
        for j in range(i + 1):
            bands[i - j, j : j + 2 * len(dt) : 2] += blocks[i][j] / ratio
    bands[0, ::2] += seen
    right[::2][seen] = fixes[seen] - fixes[seen].mean(0)
    return linalg.solveh_banded(bands, right, lower=True)[::2] + fixes[seen].mean(0)


def tuned_error(
    times: np.ndarray, fixes: np.ndarray, truth: np.ndarray, rows: np.ndarray | slice = slice(None)
) -> float:
    """The least RMSE at `rows` that a constant-velocity smoother reaches with any noise levels."""

    def error(log_ratio: float) -> float:
        smoothed = constant_velocity_smoother(times, fixes, np.exp(log_ratio) / np.median(np.diff(times)) ** 3)
        return rmse(smoothed[rows], truth[rows])

    best = min(np.arange(-22.0, 12.0), key=error)
    return float(optimize.minimize_scalar(error, bounds=(best - 1, best + 1), method="bounded").fun)
