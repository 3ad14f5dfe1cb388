"""The `smc` command."""

from smc.cli._main import main

__all__ = ["main"]
