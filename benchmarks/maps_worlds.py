"""Simulated worlds for robots: a floor of offices, and a wood."""

import numpy as np
from scipy.spatial import KDTree

from smc.tracking import GridMap


def offices(resolution=0.05):
    """A floor 20 m by 12 m: rooms of unequal sizes on both sides of a corridor, some with a cupboard."""
    cells = np.zeros((round(12 / resolution), round(20 / resolution)), int)

    def fill(left, right, bottom, top, value=1):
        columns, rows = (slice(round(a / resolution), round(b / resolution)) for a, b in ((left, right), (bottom, top)))
        cells[rows, columns] = value

    for bottom in (0, 4.8, 7, 11.8):
        fill(0, 20, bottom, bottom + 0.2)
    for left, bottom, top in (0, 0, 12), (19.8, 0, 12), (6, 0, 5), (13, 0, 5), (4, 7, 12), (9, 7, 12), (15.5, 7, 12):
        fill(left, left + 0.2, bottom, top)
    for door, wall in (3, 4.8), (8, 4.8), (17, 4.8), (2, 7), (7, 7), (12, 7), (17, 7):
        fill(door - 0.6, door + 0.6, wall, wall + 0.2, 0)
    for left, bottom in (0.2, 0.2), (11, 2), (14, 10.8), (5, 10), (18.8, 3):
        fill(left, left + 1, bottom, bottom + 1)
    return GridMap(cells, resolution)


TOUR = [(3, 2), (3, 6), (7, 6), (7, 9.5), (7, 6), (12, 6), (12, 10), (12, 6), (17, 6), (17, 2), (17, 6), (8, 6), (8, 2)]


def drive(waypoints, pace=0.4):
    """Poses, `(T, 3)`, at even steps along straight lines."""
    corners = np.array(waypoints, float) @ [1, 1j]
    along = np.append(0, np.cumsum(abs(np.diff(corners))))
    places = np.interp(np.arange(0, along[-1], pace), along, corners)
    return np.column_stack([places.real[:-1], places.imag[:-1], np.angle(np.diff(places))])


def odometry(poses, sd, rng):
    """Each move in the robot's frame, with normal errors. The first row is zero."""
    moves = np.diff(poses[:, :2] @ [1, 1j]) * np.exp(-1j * poses[:-1, 2])
    turns = np.angle(np.exp(1j * np.diff(poses[:, 2])))
    return np.vstack([np.zeros(3), rng.normal(np.column_stack([moves.real, moves.imag, turns]), sd)])


def wood(width, height, rng, spacing=6.0):
    """Trees, `(n, 2)`, each at a random place in the middle of its own square."""
    squares = np.mgrid[0:width:spacing, 0:height:spacing].reshape(2, -1).T
    return squares + spacing * rng.uniform(0.2, 0.8, squares.shape)


def sightings(poses, trees, max_range, sds, rng):
    """For each pose, the noisy ranges and bearings, `(m, 2)`, of the trees within range, in no order."""
    rows = []
    for pose, near in zip(poses, KDTree(trees).query_ball_point(poses[:, :2], max_range), strict=True):
        seen = (trees[rng.permutation(near).astype(int)] - pose[:2]) @ [1, 1j] * np.exp(-1j * pose[2])
        rows.append(rng.normal(np.column_stack([abs(seen), np.angle(seen)]), sds))
    return rows
