"""What `quasi=True` buys: the variance of the log-likelihood, times the seconds that a run takes.

That product is the time that it takes to reach a given error by averaging runs. Rivals are timed in turns.
"""

import warnings

import numpy as np

import smc
from benchmarks import timing, workloads
from benchmarks.filters import JAX, ours, theirs
from benchmarks.timing import in_turns, sized, table

STEPS = 100


def gain(plain, even):
    """How many times smaller the variance is, and then the variance times the seconds."""
    fall = np.var(plain.answers, ddof=1) / np.var(even.answers, ddof=1)
    return fall, plain.over(even, fall)


def against_jax():
    y, rows = workloads.data("volatility", STEPS), []
    for n, rounds in sized({1024: 400, 16_384: 100}, {64: 2}).items():
        with theirs(JAX, "volatility", n, y) as peer:
            runs = in_turns({"JAX": peer, "quasi": ours("volatility", n, y, quasi=True)}, rounds)
        cells = [f"{np.var(one.answers, ddof=1):.1e} in {1e3 * one.seconds:.1f} ms" for one in runs.values()]
        rows.append([f"{n:,}", *cells, gain(*runs.values())[1]])
    table(["N", "hand-written JAX", "`quasi=True`", "variance x time, JAX over ours"], rows)


def autoregression(d):
    """Every state is seen, each the more dimly the more there are."""
    F = 0.5 ** (1 + abs(np.subtract.outer(range(d), range(d)))) if d > 1 else 0.9
    return smc.LinearGaussian(F=0.6 * F, Q=np.eye(d), H=np.eye(d), R=d * np.eye(d), initial_mean=np.zeros(d),
                              initial_cov=np.eye(d))  # fmt: skip


def where_it_pays():
    models = {"volatility": workloads.Volatility()}
    models |= {f"linear, {d} states": autoregression(d) for d in sized((2, 4, 8), (2,))}
    models |= sized({"radar, 4 states": workloads.Radar()}, {})
    sizes, rows = sized((128, 1024, 8192), (64,)), []
    for name, model in models.items():
        y, cells = model.simulate(STEPS // 2, seed=0).observations, []
        for n in sizes:
            filters = {quasi: smc.ParticleFilter(model, n, quasi=quasi, threads=1) for quasi in (False, True)}
            rng = np.random.default_rng(0)
            works = {
                quasi: lambda pf=pf, rng=rng, y=y: pf.reset(seed=rng).run(y).log_likelihood
                for quasi, pf in filters.items()
            }
            fall, worth = gain(*in_turns(works, 100).values())
            cells.append(" / ".join(f"{value:,.{int(value < 10)}f}" for value in (fall, worth.median)))
        rows.append([name, *cells])
    table(["times less variance / variance x time", *(f"N = {n:,}" for n in sizes)], rows)


def main(argv=None):
    options = timing.parse(__doc__, ("--no-jax", {"action": "store_true", "help": "leave out the peer"}), argv=argv)
    warnings.simplefilter("ignore", smc.DegeneracyWarning)
    if not options.no_jax:
        against_jax()
    where_it_pays()


if __name__ == "__main__":
    main()
