"""Filtering speed beside the peers, in one run, with a check that all give the same log-likelihood.

Our time includes building the model and the filter. The peers' excludes their compilation.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import jax
import numpy as np

import smc
from benchmarks import peers_jax, workloads
from benchmarks.timing import best_of, in_particles, table

STEPS = {1_000: 1000, 100_000: 200}
SECONDS = 3.0  # spent on each, so that the best run falls in a quiet moment of a shared machine


def ours(name, n, y, **options):
    seeds, answers = itertools.count(), []
    if name == "switching":
        options.setdefault("proposal", "prior")
    kind = smc.RaoBlackwellFilter if name == "switching" else smc.ParticleFilter

    def run():
        answers.append(kind(workloads.MODELS[name](), n, seed=next(seeds), **options).run(y).log_likelihood)

    return best_of(run, 3, SECONDS)[0], answers


def theirs(peer, name, n, y):
    if peer == "particles":
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "y.npy", y)
            return in_particles(Path(__file__).with_name("peers_particles.py"), name, path, n, 3)
    run, seeds, answers, y = peers_jax.PEERS[peer](name, n), itertools.count(), [], jax.numpy.asarray(y)
    return best_of(lambda: answers.append(float(run(jax.random.key(next(seeds)), y))), 3, SECONDS)[0], answers


def check(peer, name, answers, reference):
    """cuthbert moves once before the first observation, which shifts the radar's answer by a few hundredths."""
    gap = abs(np.mean(answers) - np.mean(reference))
    allowed = 5 * np.std(reference, ddof=1) * np.sqrt(1 / len(answers) + 1 / len(reference)) + 0.3 * (
        peer == "cuthbert"
    )
    if not gap <= allowed:
        raise SystemExit(
            f"{peer} and smctrack differ on {name} by {gap:.3f} in log-likelihood; {allowed:.3f} is allowed."
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(workloads.MODELS))
    parser.add_argument("--jax-only", action="store_true", help="compare with hand-written JAX alone")
    options = parser.parse_args()
    peers = ["hand-written JAX"] if options.jax_only else [*peers_jax.PEERS, "particles"]
    rows = []
    for name, (n, steps) in itertools.product(options.problems, STEPS.items()):
        y, unit = workloads.data(name, steps), 1e9 / (n * steps)
        (seconds, reference), single = ours(name, n, y), ours(name, n, y, threads=1)[0]
        rows.append([name, f"{n:,}", f"{seconds * unit:.1f}", f"{single * unit:.1f}"])
        for peer in peers:
            if name == "switching" and peer != "hand-written JAX":
                rows[-1].append("not offered")
                continue
            other, answers = theirs(peer, name, n, y)
            check(peer, name, answers, reference)
            rows[-1].append(f"{other * unit:.0f} ({other / seconds:.1f}x)")
        if name == "switching":
            optimal = ours(name, n, y, proposal="optimal")[0]
            rows.append(["switching, optimal", f"{n:,}", f"{optimal * unit:.1f}", *[""] * (len(peers) + 1)])
    print("Nanoseconds for each particle and step. All log-likelihoods agree.\n")
    table(["problem", "N", "smctrack", "on one thread", *peers], rows)


if __name__ == "__main__":
    main()
