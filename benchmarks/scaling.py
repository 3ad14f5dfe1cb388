"""What a filter costs beyond its steps: online calls, starting up, threads, and very large clouds."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import smc
from benchmarks import workloads
from benchmarks.timing import ROOT, best_of, table

FIRST_RUN = """
import smc
from benchmarks import workloads
smc.ParticleFilter(workloads.{}(), 1000).run({})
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
began = time.perf_counter()
pf.run(y[4:])
print((time.perf_counter() - began) / 8e-9 / {n}, (resource.getrusage(0).ru_maxrss * 1024 - before) / {n})
"""


def process(code, folder):
    """The wall time of a script in a new process whose cache is in `folder`, and what it printed."""
    script = Path(folder) / f"script_{abs(hash(code))}.py"
    if not script.exists():
        script.write_text(code)
    env, began = os.environ | {"SMC_CACHE_DIR": folder, "PYTHONPATH": str(ROOT)}, time.perf_counter()
    output = subprocess.run([sys.executable, script], env=env, check=True, capture_output=True, text=True).stdout
    return time.perf_counter() - began, output


def online(name):
    y = workloads.data(name, 2000)
    rows = list(y)

    def new():
        return smc.ParticleFilter(workloads.MODELS[name](), 1000, seed=0)

    def stepping():
        pf = new()
        for row in rows:
            pf.step(row)

    stepped, whole = (best_of(work, 10)[0] / len(y) * 1e6 for work in (stepping, lambda: new().run(y)))
    return [f"online step, {name}, N = 1,000", f"{stepped:.1f} µs, {stepped / whole:.1f}x a step in `run`"]


def threads(name):
    y, model = workloads.data(name, 200), workloads.MODELS[name]()
    one, two = (best_of(lambda k=k: smc.ParticleFilter(model, 100_000, seed=0, threads=k).run(y), 5)[0] for k in (1, 2))
    return [f"two threads, {name}, N = 100,000", f"{one / two:.2f}x one thread"]


def main():
    rows = [measure(name) for measure in (online, threads) for name in ("volatility", "radar")]
    with tempfile.TemporaryDirectory() as folder:
        radar = FIRST_RUN.format("Radar", [[1414, 0.78]] * 2)
        first, new = process(FIRST_RUN.format("Volatility", [0.1, 0.2]), folder)[0], process(radar, folder)[0]
        warm, trivial = (min(process(code, folder)[0] for _ in range(4)) for code in (radar, TRIVIAL))
        rows += [
            ["first script after installing (the filter loop compiles once)", f"{first:.1f} s"],
            ["script with a new model", f"{new:.2f} s"],
            ["the same script again", f"{warm:.2f} s; a trivial cached numba script takes {trivial:.2f} s"],
        ]
        for n in (10**6, 10**7) if sys.platform == "linux" else ():
            speed, size = map(float, process(LARGE.format(n=n), folder)[1].split())
            rows.append(
                [f"radar (d = 4), N = {n:,}", f"{speed:.1f} ns a particle and step, {size:.0f} bytes a particle"]
            )
    table(["measure", "result"], rows)


if __name__ == "__main__":
    main()
