"""The model of one target, and the tracking of several at once."""

from smc.tracking.targets.composed import LinearTarget, Reacquire, Sensors, Target, compose
from smc.tracking.targets.results import Targets, Tracks
from smc.tracking.targets.scores import gospa
from smc.tracking.targets.tracker import MultiTargetTracker

__all__ = [
    "LinearTarget",
    "MultiTargetTracker",
    "Reacquire",
    "Sensors",
    "Target",
    "Targets",
    "Tracks",
    "compose",
    "gospa",
]
