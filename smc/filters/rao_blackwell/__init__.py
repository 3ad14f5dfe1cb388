"""Rao-Blackwellised particle filters: a Kalman filter in each particle."""
