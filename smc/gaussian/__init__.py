"""The one Kalman step, its smoothers, and linearisation."""
