"""Accuracy for the CPU time spent, over the bootstrap filter's: `python -m benchmarks.proposals`.

A gain is the bootstrap filter's mean squared error times its time for a step, over the same for the option.
"""

import time
import warnings

import numpy as np

import smc
from benchmarks.timing import table

N, STEPS, RUNS = 2000, 100, 50
OPTIONS = {
    "bootstrap": {},
    '`proposal="extended"`': {"proposal": "extended"},
    '`proposal="unscented"`': {"proposal": "unscented"},
    "`auxiliary=True`": {"auxiliary": True},
    '`"extended"` and `auxiliary`': {"proposal": "extended", "auxiliary": True},
    "`Metropolis()`": {"move": smc.Metropolis()},
    "`Metropolis(lag=5)`": {"move": smc.Metropolis(lag=5)},
    "`Hamiltonian(lag=5)`": {"move": smc.Hamiltonian(lag=5)},
    "`Jitter()`": {"move": smc.Jitter()},
}


def problems():
    eye = np.eye(4)
    return {
        "sharp sensor": smc.LinearGaussian(F=0.9, Q=1, H=1, R=0.01, initial_mean=0, initial_cov=1),
        "slow states": smc.LinearGaussian(eye, 1e-4 * eye, eye, eye, np.zeros(4), eye),
        "volatility": smc.models.StochasticVolatility(),
        "growth": smc.models.Growth(),
    }


def errors(model, y, exact, options):
    """The mean squared errors of the log-likelihood and of the means."""
    runs = [smc.ParticleFilter(model, N, seed=seed, **options).run(y) for seed in range(RUNS)]
    found = [[(run.log_likelihood - exact.log_likelihood) ** 2, np.mean((run.mean - exact.mean) ** 2)] for run in runs]
    return np.mean(found, 0)


def cpu(model, y, options, n=N):
    """The CPU seconds of a run. The first two rows, in which the filter builds its kernels, are not timed."""
    times = []
    for seed in range(7):
        pf = smc.ParticleFilter(model, n, seed=seed, threads=1, **options)
        pf.run(y[:2])
        began = time.process_time()
        pf.run(y[2:])
        times.append(time.process_time() - began)
    return np.median(times)


def main():
    warnings.simplefilter("ignore", smc.DegeneracyWarning)
    columns = {}
    for name, model in problems().items():
        y = model.simulate(STEPS, seed=0).observations
        linear = isinstance(model, smc.LinearGaussian)
        exact = (smc.KalmanFilter(model) if linear else smc.ParticleFilter(model, 10**6, seed=RUNS)).run(y)
        found = [(errors(model, y, exact, options), cpu(model, y, options)) for options in OPTIONS.values()]
        gains = [found[0][0] * found[0][1] / (squares * seconds) for squares, seconds in found]
        columns[name] = [" / ".join(f"{float(f'{gain:.2g}'):g}" for gain in pair) for pair in gains[1:]]
        print(f"{name}: the log-likelihood's RMSE is", ", ".join(f"{np.sqrt(e[0]):.3g}" for e, _ in found))
    table(["gain: log-likelihood / mean", *columns], zip([*OPTIONS][1:], *columns.values(), strict=True))


if __name__ == "__main__":
    main()
