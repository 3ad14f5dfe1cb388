"""Error against processor time on two switching models: Rao-Blackwellised, plain particles, and filterpy's IMM.

Every filter is given the true model and the same simulated records. Time is one thread's, and includes building.
"""

import time
import warnings
from types import SimpleNamespace

import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter

import smc
from benchmarks.timing import table
from smc.models import FaultDiagnosis, ManeuveringTarget

RECORDS, STEPS, SETTLING = 24, 300, 20
PROBLEMS = {
    "Manoeuvring target": (ManeuveringTarget(start_sd=10, speed_sd=10), "position", slice(0, 2)),
    "Fault diagnosis": (FaultDiagnosis(), "level", slice(0, 1)),
}
FILTERS = [
    *(("plain particles", n) for n in (1000, 10_000)),
    *(("prior", n) for n in (100, 1000)),
    *(("optimal", n) for n in (100, 1000)),
    *(("enumerate", n) for n in (10, 100, 2000)),
]


def imm(model, y):
    def at(part, t):
        return np.array(part(SimpleNamespace(dt=1.0, time=t)) if callable(part) else part, float)

    modes, switch, filters = list(model.modes.values()), at(model.switch, 0), []
    for mode in modes:
        kf = KalmanFilter(len(mode.initial_mean), len(mode.R))
        kf.x, kf.P, kf.F, kf.Q, kf.H, kf.R = (at(getattr(mode, k), 0) for k in ("initial_mean", "initial_cov", *"FQHR"))
        filters.append(kf)
    # filterpy divides by each mode's probability, so none may be exactly 0.
    estimator, means, shares = IMMEstimator(filters, np.array(model.initial_probabilities) + 1e-12, switch), [], []
    estimator.cbar = estimator.mu
    for t, row in enumerate(y):
        if t:
            estimator.predict()
            for kf, mode in zip(filters, modes, strict=True):
                kf.x = kf.x + at(mode.transition_offset, t)
        estimator.update(row)
        means.append(estimator.x.copy())
        shares.append(estimator.mu)
    return SimpleNamespace(mean=np.array(means), mode_probabilities=np.array(shares))


def ours(name, n, model, y, seed):
    if name == "plain particles":
        return smc.ParticleFilter(model, n, seed=seed, threads=1).run(y)
    return smc.RaoBlackwellFilter(model, n, proposal=name, seed=seed, threads=1).run(y)


def measure(run, paths, shown):
    """Microseconds a step; the RMSE over all records and in the median one; the share of rows with the wrong mode."""
    run(paths[0].observations[:3], 0)
    seconds, squares, wrong = [], [], []
    for seed, path in enumerate(paths):
        began = time.process_time()
        result = run(path.observations, seed)
        seconds.append(time.process_time() - began)
        squares.append(((result.mean - path.states)[SETTLING:, shown] ** 2).sum(1).mean())
        wrong.append((result.mode_probabilities.argmax(1) != path.modes)[SETTLING:].mean())
    errors = np.sqrt([np.mean(squares), np.median(squares)])
    return [f"{np.median(seconds) / STEPS * 1e6:,.0f}", *(f"{e:.4g}" for e in errors), f"{100 * np.mean(wrong):.1f} %"]


def report(title, model, quantity, shown):
    paths = [model.simulate(STEPS, seed=1000 + seed) for seed in range(RECORDS)]
    rows = [["filterpy's IMM", "", *measure(lambda y, _: imm(model, y), paths, shown)]]
    for name, n in FILTERS:
        found = measure(lambda y, seed, name=name, n=n: ours(name, n, model, y, seed), paths, shown)
        rows.append([name if " " in name else f'`"{name}"`', f"{n:,}", *found])
    print(f"**{title}**\n")
    table(["filter", "particles", "µs a step", f"{quantity} RMSE", "in the median record", "wrong mode"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", smc.DegeneracyWarning)
    for title, problem in PROBLEMS.items():
        report(title, *problem)
