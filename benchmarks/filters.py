"""Filtering speed beside the peers, timed in turns, with a check that all give the same log-likelihood.

Each of our runs builds its model and its filter. The peers' times leave out their compilation.
"""

import contextlib
import itertools
import tempfile
import warnings
from pathlib import Path

import numpy as np

import smc
from benchmarks import timing, workloads
from benchmarks.timing import in_turns, sized, table

STEPS = {1_000: 1000, 100_000: 100}
JAX, SINGLE = "hand-written JAX", "the same in float32"
LIBRARIES = ["smcx", "cuthbert", "particles"]  # none of them offers a Kalman filter in each particle


def ours(name, n, y, **options):
    """A function that filters `y` with a new seed at each call."""
    kind, seeds = smc.ParticleFilter, itertools.count()
    if name == "switching":
        kind, options = smc.RaoBlackwellFilter, {"proposal": "prior", **options}
    return lambda: kind(workloads.MODELS[name](), n, seed=next(seeds), **options).run(y).log_likelihood


@contextlib.contextmanager
def theirs(peer, name, n, y):
    """As `ours`."""
    if peer == "particles":
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "y.npy", y)
            with timing.served_by_particles(Path(__file__).with_name("peers_particles.py"), name, path, n) as work:
                yield work
    else:
        from benchmarks import peers_jax  # after any choice of cores, which JAX reads as it starts

        yield peers_jax.seeded(JAX if peer == SINGLE else peer, name, n, y, double=peer != SINGLE)


def check(peer, name, answers, reference):
    """cuthbert moves once before the first observation, which shifts the radar's answer by a few hundredths."""
    gap = abs(np.mean(answers) - np.mean(reference))
    allowed = 5 * np.std(reference, ddof=1) * np.sqrt(1 / len(answers) + 1 / len(reference))
    allowed += 0.3 * (peer == "cuthbert")
    if not gap <= allowed:
        raise SystemExit(
            f"{peer} and smctrack differ on {name} by {gap:.3f} in log-likelihood; {allowed:.3f} is allowed."
        )


def compare(name, n, steps, peers):
    """Our `Runs`, and the ratio to them of each peer that offers the problem."""
    y = workloads.data(name, steps)
    works = {"smctrack": ours(name, n, y)}
    reference = [works["smctrack"]() for _ in range(20)]
    with contextlib.ExitStack() as stack:
        for peer in peers:
            if name != "switching" or peer not in LIBRARIES:
                works[peer] = stack.enter_context(theirs(peer, name, n, y))
        runs = in_turns(works, rounds=5, seconds=4.0)
    own = runs.pop("smctrack")
    for peer, found in runs.items():
        check(peer, name, found.answers, reference)
    return own, {peer: found.over(own) for peer, found in runs.items()}


def main(argv=None):
    everyone = [JAX, SINGLE, *LIBRARIES]
    options = timing.parse(
        __doc__,
        ("problems", {"nargs": "*", "default": list(workloads.MODELS)}),
        ("--peers", {"nargs": "*", "default": everyone, "choices": everyone}),
        ("--jax-only", {"action": "store_const", "dest": "peers", "const": [JAX, SINGLE], "help": "hand-written only"}),
        argv=argv,
    )
    warnings.simplefilter("ignore", smc.DegeneracyWarning)
    rows, medians = [], {(peer, name): [] for peer in options.peers for name in options.problems}
    for name, (n, steps) in itertools.product(options.problems, sized(STEPS, {1_000: 10}).items()):
        own, ratios = compare(name, n, steps, options.peers)
        cells = [ratios.get(peer, "not offered") for peer in options.peers]
        rows.append([name, f"{n:,}", f"{own.seconds * 1e9 / (n * steps):.1f}", *cells])
        for peer, ratio in ratios.items():
            medians[peer, name].append(f"{ratio.median:.{0 if ratio.median >= 10 else 1}f}")
    print("Nanoseconds for each particle and step, and the peers' times over ours. All log-likelihoods agree.\n")
    table(["problem", "N", "smctrack (ns)", *options.peers], rows)
    print("For the README:\n")
    brief = [
        [peer, *(" / ".join(medians[peer, name]) or "not offered" for name in options.problems)]
        for peer in options.peers
    ]
    table(["compared with", *options.problems], brief)


if __name__ == "__main__":
    main()
