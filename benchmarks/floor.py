"""How far each filter stands from the cost of its random numbers and transcendental functions alone, on one thread."""

import numpy as np

from benchmarks import workloads
from benchmarks.filters import ours
from benchmarks.timing import best_of, table
from smc.compiler.runtime.frame import allocate
from smc.compiler.runtime.kernel import compile_kernel

N = 32_768  # enough to hide the call, and few enough to stay in the cache

PARTS = {
    "normal": lambda lane, x: lane.normal(),
    "uniform": lambda lane, x: lane.uniform(),
    "exp": lambda lane, x: np.exp(x),
    "log": lambda lane, x: np.log(x),
    "hypot": lambda lane, x: np.hypot(x, 3.0),
    "arctan2": lambda lane, x: np.arctan2(x, 3.0),
}
# Each includes the exponential that turns a log-weight into a weight.
NEEDS = {
    "volatility": {"normal": 1, "exp": 2},
    "radar": {"normal": 4, "hypot": 1, "arctan2": 1, "exp": 1},
    "switching": {"uniform": 1, "log": 1, "exp": 1},
}


def cost(part):
    memory = allocate(2, N)
    memory[0] = np.random.default_rng(0).uniform(0.1, 5, memory.shape[1])
    kernel = compile_kernel(lambda lane: lane.write(0, 1, PARTS[part](lane, lane.read(0, 0))))
    whole, call = (best_of(lambda n=n: kernel.run(n, {0: memory}), 300)[0] for n in (N, 1))
    return (whole - call) / N * 1e9


def main():
    costs, rows = {part: cost(part) for part in PARTS}, []
    for name, needs in NEEDS.items():
        floor = sum(count * costs[part] for part, count in needs.items())
        filtering = ours(name, 10_000, workloads.data(name, 500), threads=1)[0] / 5e-3
        parts = ", ".join(f"{count} {part}" for part, count in needs.items())
        rows.append([name, parts, f"{floor:.1f}", f"{filtering:.1f}", f"{filtering / floor:.1f}x"])
    table(["problem", "needs", "floor (ns)", "filter at N = 10,000 (ns)", "ratio"], rows)


if __name__ == "__main__":
    main()
