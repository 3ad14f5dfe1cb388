"""Real data to try filters on. README.md, beside the files, gives each one's credit and terms."""

from smc.datasets._catalogue import describe, load, names, path, table

__all__ = ["describe", "load", "names", "path", "table"]
