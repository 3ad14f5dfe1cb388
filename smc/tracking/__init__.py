"""Tracking: motion and sensor parts that compose into a model, and a tracker for GPS fixes that needs no model."""

from smc.tracking.motion import ConstantAcceleration, ConstantVelocity, CoordinatedTurn, Motion, Odometry
from smc.tracking.scans import Scan
from smc.tracking.sensors import Bearing, Position, Range, RangeBearing, Sensor
from smc.tracking.targets import Reacquire, compose

__all__ = [
    "Bearing",
    "ConstantAcceleration",
    "ConstantVelocity",
    "CoordinatedTurn",
    "Motion",
    "Odometry",
    "Position",
    "Range",
    "RangeBearing",
    "Reacquire",
    "Scan",
    "Sensor",
    "compose",
]
