"""What a filter costs beyond its steps: online calls, starting up, threads, and very large clouds."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import smc
from benchmarks import timing, workloads
from benchmarks.filters import ours
from benchmarks.timing import ROOT, Timed, in_turns, sized, table

NEW_MODEL = """
import smc
from benchmarks import workloads
smc.ParticleFilter(workloads.Radar(), 1000).run([[1414, 0.78]] * 2)
"""
TRIVIAL = """
import numba
numba.njit(cache=True)(lambda x: x + 1)(1)
"""
LARGE = """
import resource, time, smc
from benchmarks import workloads
y = workloads.data("radar", 12)
smc.ParticleFilter(workloads.Radar(), 100_000).run(y)
before, pf = int(open("/proc/self/statm").read().split()[1]) * 4096, smc.ParticleFilter(workloads.Radar(), {n}, seed=0)
pf.run(y[:4])
began = time.{clock}()
pf.run(y[4:])
print((time.{clock}() - began) / 8e-9 / {n}, (resource.getrusage(0).ru_maxrss * 1024 - before) / {n})
"""


def first_filter():
    """The README's first example, as far as its first `step`."""
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    return example[: example.index("\n", example.index("pf.step"))]


def process(code, folder):
    """The time of a script in a new process whose cache is in `folder`, and what it printed."""
    script = Path(folder) / f"script_{abs(hash(code))}.py"
    if not script.exists():
        script.write_text(code)
    env = os.environ | {"SMC_CACHE_DIR": str(folder), "PYTHONPATH": str(ROOT)}
    clock = (lambda: sum(os.times()[2:4])) if timing.Settings.one_core else time.perf_counter
    began = clock()
    output = subprocess.run([sys.executable, script], env=env, check=True, capture_output=True, text=True).stdout
    return Timed(clock() - began, output)


def starting():
    with tempfile.TemporaryDirectory() as root:
        caches = []

        def first():
            caches.append(tempfile.mkdtemp(dir=root))
            return process(first_filter(), caches[-1])

        works = {"cold": first, "warm": lambda: process(first_filter(), caches[-1])}
        works |= sized({"new": lambda: process(NEW_MODEL, caches[-1]), "numba": lambda: process(TRIVIAL, root)}, {})
        runs = in_turns(works, 7)
    names = {
        "cold": "the README's first filter, with an empty cache",
        "warm": "the same again",
        "new": "a script with a new model",
        "numba": "for comparison, a trivial cached numba script",
    }
    rows = [[names[name], f"{one.seconds:.2f} s"] for name, one in runs.items()]
    rows[0][1] += f", {runs['cold'].over(runs['warm'])} the next"
    return rows


def online(name):
    y = workloads.data(name, sized(2000, 5))
    rows = list(y)

    def new():
        return smc.ParticleFilter(workloads.MODELS[name](), 1000, seed=0)

    def stepping():
        pf = new()
        for row in rows:
            pf.step(row)

    stepped, whole = in_turns({"step": stepping, "run": lambda: new().run(y).ess}, 11).values()
    return [
        f"online step, {name}, N = 1,000",
        f"{stepped.seconds / len(y) * 1e6:.1f} µs, {stepped.over(whole)} a step in `run`",
    ]


def threads(name):
    y = workloads.data(name, sized(200, 5))
    one, two = in_turns({k: ours(name, 100_000, y, threads=k) for k in (1, 2)}, 9).values()
    return [f"two threads, {name}, N = 100,000", f"{one.over(two)} one thread"]


def large(n):
    clock = "process_time" if timing.Settings.one_core else "perf_counter"
    with tempfile.TemporaryDirectory() as folder:
        speed, size = map(float, process(LARGE.format(n=n, clock=clock), folder).answer.split())
    return [f"radar (d = 4), N = {n:,}", f"{speed:.1f} ns a particle and step, {size:.0f} bytes a particle"]


def main(argv=None):
    timing.parse(__doc__, argv=argv)
    measures = (online,) if timing.Settings.one_core else (online, threads)
    rows = [measure(name) for measure in measures for name in ("volatility", "radar")] + starting()
    rows += [large(n) for n in (sized((10**6, 10**7), ()) if sys.platform == "linux" else ())]
    table(["measure", "result"], rows)


if __name__ == "__main__":
    main()
