"""`python -m smc`, the same as the `smc` command."""

import sys

from smc.cli import main

if __name__ == "__main__":
    sys.exit(main())
