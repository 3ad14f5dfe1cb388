"""How far each filter stands from the cost of its random numbers and transcendental functions alone, on one thread."""

import numpy as np

from benchmarks import timing, workloads
from benchmarks.filters import ours
from benchmarks.timing import alone, in_turns, sized, table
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
    runs = in_turns({n: lambda n=n: kernel.run(n, {0: memory}) for n in (N, 1)}, 300)
    return (runs[N].seconds - runs[1].seconds) / N * 1e9


def main(argv=None):
    timing.parse(__doc__, argv=argv)
    steps = sized(500, 5)
    costs, rows = {part: cost(part) for part in PARTS}, []
    for name, needs in NEEDS.items():
        floor = sum(count * costs[part] for part, count in needs.items())
        filtering = alone(ours(name, 10_000, workloads.data(name, steps), threads=1), 9).seconds * 1e5 / steps
        parts = ", ".join(f"{count} {part}" for part, count in needs.items())
        rows.append([name, parts, f"{floor:.1f}", f"{filtering:.1f}", f"{filtering / floor:.1f}x"])
    table(["ns for one", *costs], [["", *(f"{value:.2f}" for value in costs.values())]])
    table(["problem", "needs", "floor (ns)", "filter at N = 10,000 (ns)", "ratio"], rows)


if __name__ == "__main__":
    main()
