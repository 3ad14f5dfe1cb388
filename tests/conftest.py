import os
import random
import signal
import types

import pytest

# Set before NumPy and matplotlib load: test processes share the cores, and there may be no display.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

# A run that was started in the background inherits an ignored SIGINT, and the tests of Ctrl-C would wait for ever.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def repeatable_entropy(request, monkeypatch):
    """Filters with no seed differ from each other, but are the same in every run of a test."""
    source = random.Random(request.node.nodeid)
    monkeypatch.setattr("smc.arguments.secrets", types.SimpleNamespace(randbits=source.getrandbits))
