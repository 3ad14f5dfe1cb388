"""What the benchmarks share: clocks, tables, and the separate environment of `particles`."""

import json
import os
import subprocess
import sys
import time
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]


def best_of(work, repeats=3, seconds=0.0):
    """The shortest wall time of `work()` after one warm-up call, over `repeats` calls or `seconds`, and its result."""
    result, times = work(), []
    while len(times) < repeats or sum(times) < seconds:
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times), result


def table(header, rows):
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def particles_python():
    """A Python with `particles`, which needs NumPy 1. It is set up on first use, in `SMC_PARTICLES_ENV` if given."""
    home = Path(os.environ.get("SMC_PARTICLES_ENV") or ROOT / ".venv-particles")
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not (home / "ready").exists():
        print(f"Installing particles into {home}", file=sys.stderr)
        venv.create(home, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "particles==0.4", "numpy<2"], check=True)
        (home / "ready").touch()
    return python


def in_particles(script, *args):
    """Run a script beside `particles`, and give the JSON that it prints last. It may import `benchmarks.constants`."""
    command, env = [particles_python(), script, *map(str, args)], {**os.environ, "PYTHONPATH": str(ROOT)}
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=env).stdout
    return json.loads(output.splitlines()[-1])
