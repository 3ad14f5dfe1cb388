"""Models with branches and loops, against bootstrap filters written by hand for numba. Both run on one thread.

python -m benchmarks.programs [--one-core] [NAME ...]
"""

import math
import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
from numba import njit

import smc
from benchmarks import timing
from smc.distributions import Binomial, Dirac, Exponential, Gamma, NegativeBinomial, Normal, Poisson, Uniform

# Each peer is `start(rng)`, `move(x, row, rng)`, which works in place, and `weigh(x, y)`.


def peer_filter(start, move, weigh):
    start, move, weigh = njit(start), njit(move), njit(weigh)

    @njit
    def run(ys, n, rng):
        cloud, weights, log_likelihood = np.empty((n, len(start(rng)))), np.full(n, 1 / n), 0.0
        logs = np.empty(n)
        for row, y in enumerate(ys):
            for i in range(n):
                if row:
                    move(cloud[i], row, rng)
                else:
                    cloud[i] = start(rng)
                logs[i] = weigh(cloud[i], y)
            weights *= np.exp(logs - logs.max())
            log_likelihood += logs.max() + math.log(weights.sum())
            weights /= weights.sum()
            if n * (weights**2).sum() > 2:
                points = (np.arange(n) + rng.random()) / n
                cloud = cloud[np.searchsorted(np.cumsum(weights)[:-1], points)]
                weights[:] = 1 / n
        return log_likelihood

    return run


@njit(inline="always")
def log_normal(gap, sd):
    return -0.5 * (gap / sd) ** 2 - math.log(sd * math.sqrt(2 * math.pi))


class Epidemic(smc.Model):
    """SEIR in daily steps, with a summer holiday, noisy contact and weekly reports."""

    def initial(self, step):
        return Poisson([55_000, 300, 200, 280])

    def transition(self, x, step):
        susceptible, exposed, infectious, _ = x
        cases = 0
        for day in range(7 * step.index, 7 * step.index + 7):
            contacts = 2.8 if 200 <= day % 365 < 250 else 4.2
            force = contacts * (infectious + 2) / 1e6 * step.draw(Gamma(50, 50))
            infected = step.draw(Binomial(susceptible, 1 - math.exp(-force)))
            fell_ill = step.draw(Binomial(exposed, 1 - math.exp(-1 / 8)))
            recovered = step.draw(Binomial(infectious, 1 - math.exp(-1 / 5)))
            susceptible += step.draw(Poisson(55)) - infected
            exposed += infected - fell_ill
            infectious += fell_ill - recovered
            cases += recovered
        return [susceptible, exposed, infectious, cases]

    def observation(self, x, step):
        return NegativeBinomial(0.5 * x[3] + 0.1, 30)


def epidemic_start(rng):
    return np.array([rng.poisson(55_000), rng.poisson(300), rng.poisson(200), rng.poisson(280)], np.float64)


def epidemic_move(x, row, rng):
    x[3] = 0
    for day in range(7 * row, 7 * row + 7):
        force = (2.8 if 200 <= day % 365 < 250 else 4.2) * (x[2] + 2) / 1e6 * rng.gamma(50, 0.02)
        infected = rng.binomial(int(x[0]), 1 - math.exp(-force))
        fell_ill = rng.binomial(int(x[1]), 1 - math.exp(-1 / 8))
        recovered = rng.binomial(int(x[2]), 1 - math.exp(-1 / 5))
        x[0] += rng.poisson(55) - infected
        x[1] += infected - fell_ill
        x[2] += fell_ill - recovered
        x[3] += recovered


def epidemic_weigh(x, y):
    p = 30 / (30.1 + 0.5 * x[3])
    ways = math.lgamma(y[0] + 30) - math.lgamma(30) - math.lgamma(y[0] + 1)
    return ways + 30 * math.log(p) + y[0] * math.log1p(-p)


class Predators(smc.Model):
    """Lotka-Volterra, one event at a time."""

    def initial(self, step):
        return Dirac([70, 80])

    def transition(self, x, step):
        prey, predators = x
        clock = 0.0
        while prey + predators > 0 and prey < 2000:
            births, kills, deaths = 0.5 * prey, 0.0025 * prey * predators, 0.3 * predators
            clock += step.draw(Exponential(births + kills + deaths))
            if clock > step.dt:
                break
            event = step.draw(Uniform(0, births + kills + deaths))
            if event < births:
                prey += 1
            elif event < births + kills:
                prey -= 1
                predators += 1
            else:
                predators -= 1
        return [prey, predators]

    def observation(self, x, step):
        return Normal(x, 20)


def predators_move(x, row, rng):
    prey, predators = x
    clock = 0.0
    while prey + predators > 0 and prey < 2000:
        births, kills = 0.5 * prey, 0.0025 * prey * predators
        hazard = births + kills + 0.3 * predators
        clock += rng.standard_exponential() / hazard
        if clock > 1:
            break
        event = rng.random() * hazard
        if event < births:
            prey += 1
        elif event < births + kills:
            prey -= 1
            predators += 1
        else:
            predators -= 1
    x[0], x[1] = prey, predators


ROOM = np.pad(np.outer(np.arange(98) % 40 // 6 == 3, np.arange(98) % 50 // 6 == 3), 1, constant_values=True) * 1.0


def distance_to_wall(x, y, angle):
    east, north, distance = math.cos(angle), math.sin(angle), 0.0
    while distance < 60:
        if ROOM[min(max(int(x + distance * east), 0), 99), min(max(int(y + distance * north), 0), 99)]:
            break
        distance += 0.5
    return distance


class Rays(smc.Model):
    """A robot among pillars, which casts 16 rays through a grid."""

    def initial(self, step):
        return Normal([45, 45, 0], [1, 1, 0.05])

    def transition(self, pose, step):
        x, y, heading = pose
        return Normal([x + math.cos(heading), y + math.sin(heading), heading + 0.1], [0.2, 0.2, 0.02])

    def observation(self, pose, step):
        x, y, heading = pose
        return Normal([distance_to_wall(x, y, heading + k * math.pi / 8) for k in range(16)], 20)


compiled_distance = njit(distance_to_wall)


def rays_move(x, row, rng):
    x[0] += math.cos(x[2]) + 0.2 * rng.standard_normal()
    x[1] += math.sin(x[2]) + 0.2 * rng.standard_normal()
    x[2] += 0.1 + 0.02 * rng.standard_normal()


def rays_weigh(x, y):
    total = 0.0
    for k in range(16):
        total += log_normal(y[k] - compiled_distance(x[0], x[1], x[2] + k * math.pi / 8), 20.0)
    return total


def tendency(x):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8


class Lorenz(smc.Model):
    """Lorenz-96 with 40 states, and 20 Runge-Kutta steps to a row."""

    def initial(self, step):
        return Normal(4 * np.sin(np.arange(40)), 0.1)

    def transition(self, x, step):
        h = step.dt / 400
        for _ in range(20):
            k1 = tendency(x)
            k2 = tendency(x + h / 2 * k1)
            k3 = tendency(x + h / 2 * k2)
            k4 = tendency(x + h * k3)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return Normal(x, 0.05)

    def observation(self, x, step):
        return Normal(x, 3)


def lorenz_move(x, row, rng):
    """`ring` is the point with its ends repeated, so that the inner loops have no special cases, and vectorise."""
    ring, slope, change = np.empty(43), np.empty(40), np.empty(40)
    for _ in range(20):
        for k in range(40):
            ring[k + 2], change[k] = x[k], 0.0
        for weight, reach in ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0)):
            ring[0], ring[1], ring[42] = ring[40], ring[41], ring[2]
            for k in range(40):
                slope[k] = (ring[k + 3] - ring[k]) * ring[k + 1] - ring[k + 2] + 8
            for k in range(40):
                change[k] += weight * slope[k]
                ring[k + 2] = x[k] + reach / 400 * slope[k]
        for k in range(40):
            x[k] += change[k] / 2400
    for k in range(40):
        x[k] += 0.05 * rng.standard_normal()


def near(sd):
    def weigh(x, y):
        total = 0.0
        for k in range(len(y)):
            total += log_normal(y[k] - x[k], sd)
        return total

    return weigh


PROGRAMS = {  # the model, its rows, and its peer
    "epidemic": (Epidemic(), 60, epidemic_start, epidemic_move, epidemic_weigh),
    "predators": (Predators(), 30, lambda rng: np.array([70.0, 80.0]), predators_move, near(20.0)),
    "rays": (Rays(), 30, lambda rng: np.array([rng.normal(45, 1), rng.normal(45, 1), rng.normal(0, 0.05)]), rays_move,
             rays_weigh),
    "lorenz": (Lorenz(), 20, lambda rng: 4 * np.sin(np.arange(40)) + rng.normal(0, 0.1, 40), lorenz_move, near(3.0)),
}  # fmt: skip


def seconds_to_compile(name):
    """In a process of its own, with an empty cache, once a trivial model has compiled the filter loop."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "benchmarks.programs", "--compile", name]
        environment = {**os.environ, "SMC_CACHE_DIR": cache}
        return float(subprocess.run(command, env=environment, cwd=timing.ROOT, check=True, capture_output=True).stdout)


def compare(name, n):
    model, n_rows, *parts = PROGRAMS[name]
    ys, peer = model.simulate(timing.sized(n_rows, 3), seed=1).observations, peer_filter(*parts)
    kept = smc.ParticleFilter(model, n, seed=0, threads=1)
    runs = timing.in_turns({
        "numba": lambda: peer(ys, n, np.random.default_rng(0)),
        "new": lambda: smc.ParticleFilter(model, n, seed=0, threads=1).run(ys).log_likelihood,
        "kept": lambda: kept.reset().run(ys).log_likelihood,
    })  # fmt: skip
    each = [f"{runs[who].seconds / n / len(ys) * 1e9:,.0f}" for who in ("numba", "new")]
    answers = " and ".join(f"{runs[who].answers[0]:.1f}" for who in ("numba", "new"))
    return [name, f"{n:,}", *each, runs["numba"].over(runs["new"]), runs["numba"].over(runs["kept"]), answers]


def main():
    given = timing.parse(__doc__, ("names", {"nargs": "*", "default": list(PROGRAMS)}), ("--compile", {}))
    warnings.simplefilter("ignore", smc.DegeneracyWarning)
    warnings.simplefilter("error", smc.SlowModelWarning)
    if given.compile:
        model = PROGRAMS[given.compile][0]
        ys = model.simulate(2, seed=1).observations
        smc.ParticleFilter(smc.models.Growth(), 10).run([0.0, 0.0])
        began = time.process_time()
        smc.ParticleFilter(model, 10).run(ys)
        print(time.process_time() - began)
        return
    header = [
        "model",
        "N",
        "numba, ns",
        "smctrack, ns",
        "numba over a new filter",
        "over a reset one",
        "log-likelihoods",
    ]
    timing.table(header, [compare(name, n) for name in given.names for n in timing.sized((2000, 10_000), (40,))])
    if not given.tiny:
        timing.table(
            ["model", "seconds to compile"], [[name, f"{seconds_to_compile(name):.1f}"] for name in given.names]
        )


if __name__ == "__main__":
    main()
