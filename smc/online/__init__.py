"""Streams of readings, and their resumption."""
