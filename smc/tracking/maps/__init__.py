"""Robots on maps: localisation on a grid with a laser, and FastSLAM among landmarks."""
