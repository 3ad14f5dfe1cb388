"""`python -m smc`, the same as the `smc` command."""

import sys

from smc.cli.entry import as_process

if __name__ == "__main__":
    sys.exit(as_process())
