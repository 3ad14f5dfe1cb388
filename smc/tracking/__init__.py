"""Tracking: motion and sensor parts that compose into a model, and a tracker for GPS fixes that needs no model."""

from smc.tracking.gps.online import OnlineTracker
from smc.tracking.gps.result import Track
from smc.tracking.gps.tracker import track
from smc.tracking.maps.grid import GridMap
from smc.tracking.maps.increments import Increments
from smc.tracking.maps.laser import Laser
from smc.tracking.maps.localiser import Localiser
from smc.tracking.maps.slam import FastSLAM
from smc.tracking.motion import ConstantAcceleration, ConstantVelocity, CoordinatedTurn, Motion, Odometry
from smc.tracking.scans import Scan
from smc.tracking.sensors import Bearing, Position, Range, RangeBearing, Sensor
from smc.tracking.targets import MultiTargetTracker, Reacquire, Targets, Tracks, compose, gospa

__all__ = [
    "Bearing",
    "ConstantAcceleration",
    "ConstantVelocity",
    "CoordinatedTurn",
    "FastSLAM",
    "GridMap",
    "Increments",
    "Laser",
    "Localiser",
    "Motion",
    "MultiTargetTracker",
    "Odometry",
    "OnlineTracker",
    "Position",
    "Range",
    "RangeBearing",
    "Reacquire",
    "Scan",
    "Sensor",
    "Targets",
    "Track",
    "Tracks",
    "compose",
    "gospa",
    "track",
]
