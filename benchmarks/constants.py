"""The numbers of the three benchmark problems. NumPy is the only import, so that every peer can read them."""

import numpy as np

MU, RHO, SIGMA = -1.02, 0.9702, 0.178


def turning(rate):
    """One second of flight at a steady turn rate, for the state (x, vx, y, vy)."""
    along, across = np.sinc(rate / np.pi), rate / 2 * np.sinc(rate / (2 * np.pi)) ** 2
    s, c = np.sin(rate), np.cos(rate)
    return np.array([[1, along, 0, -across], [0, c, 0, -s], [0, across, 1, along], [0, s, 0, c]]) + 0.0


F = turning(0.0)
START, START_SD = np.array([1000.0, 5, 1000, 2]), np.array([10.0, 1, 10, 1])
STEP_SD, RADAR_SD = np.array([0.5, 0.3, 0.5, 0.3]), np.array([5, 0.005])

MODES = np.array([F, turning(0.1), turning(-0.1)])
SWITCH = 0.025 + 0.925 * np.eye(3)
H, POSITION_SD = np.eye(4)[::2], 2.0
