"""Filters, their proposals and moves, and their results. The public names are those in `smc`."""
