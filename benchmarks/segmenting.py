"""A noisy 512 x 512 image of three labels, segmented with the defaults."""

import functools

import numpy as np

from benchmarks import timing
from benchmarks.timing import in_turns, sized, table
from smc.sampling import Potts


def main(argv=None):
    timing.parse(__doc__, argv=argv)
    row, column = np.indices(2 * [size := sized(512, 16)]) / size
    truth = np.where(np.hypot(row - 0.4, column - 0.4) < 0.25, 1, 2 * (row + column > 1.3))
    image = truth + np.random.default_rng(0).normal(0, 0.8, truth.shape)
    log_likelihoods = -0.5 * ((image[..., None] - np.arange(3)) / 0.8) ** 2
    model = Potts(log_likelihoods, coupling=1.4)
    methods = {name: functools.partial(model.sample, method=name, seed=0) for name in ("gibbs", "swendsen_wang")}
    rows = [("each pixel alone", "", f"{(log_likelihoods.argmax(-1) != truth).mean():.2%}")]
    for name, runs in in_turns(methods, rounds=3).items():
        rows.append((name, f"{runs.seconds:.1f}", f"{(runs.answers[-1].labels != truth).mean():.2%}"))
    table(("method", "seconds", "wrong pixels"), rows)


if __name__ == "__main__":
    main()
