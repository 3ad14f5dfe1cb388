"""Kernels and their calling convention; the three ways of running a body."""
