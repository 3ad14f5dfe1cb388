"""The `smc` command."""

from smc.cli.entry import main

__all__ = ["main"]
