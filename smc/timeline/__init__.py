"""Observations, times, inputs and sensors, turned into the rows of floats that kernels read. Internal."""

from smc.timeline.clock import START, Position
from smc.timeline.layout import DT, FIRST, HEADER, INDEX, MOVE, REPEAT, STAY, TIME, Situation
from smc.timeline.table import Rows, blank_rows, read_row, read_rows

__all__ = ["DT", "FIRST", "HEADER", "INDEX", "MOVE", "REPEAT", "START", "STAY", "TIME", "Position", "Rows",
           "Situation", "blank_rows", "read_row", "read_rows"]  # fmt: skip
