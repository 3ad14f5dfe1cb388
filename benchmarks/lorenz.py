"""The ensemble Kalman filter on Lorenz-96: python -m benchmarks.lorenz"""

import time

import numpy as np

import smc
from smc.distributions import Normal

SIZE, SPIN_UP = 40, 100


def advance(x, dt=0.05):
    """One Runge-Kutta step, with a forcing of 8."""

    def slope(x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8.0

    a = slope(x)
    b = slope(x + dt / 2 * a)
    c = slope(x + dt / 2 * b)
    return x + dt / 6 * (a + 2 * b + 2 * c + slope(x + dt * c))


def on_the_attractor():
    x = 8.0 + np.eye(SIZE)[0]
    for _ in range(500):
        x = advance(x)
    return x


class Lorenz96(smc.Model):
    start: np.ndarray = on_the_attractor()

    def initial(self, step):
        return Normal(self.start, 1.0)

    def transition(self, x, step):
        return advance(x)

    def observation(self, x, step):
        return Normal(x, 1.0)


def ring_taper(radius=5.0):
    apart = abs(np.arange(SIZE)[:, None] - np.arange(SIZE))
    distance = np.minimum(apart, SIZE - apart) / radius
    return np.exp(-0.5 * distance**2) * (distance < 3)


def error_of(pf, n_steps, seed=0):
    """The mean, over the rows after the first hundred, of the root mean square error over the states."""
    rng = np.random.default_rng(seed)
    truth = [pf.model.start + rng.standard_normal(SIZE)]
    for _ in range(n_steps - 1):
        truth.append(advance(truth[-1]))
    found = pf.run(rng.normal(truth, 1.0))
    return np.sqrt(((found.mean - truth) ** 2).mean(1))[SPIN_UP:].mean()


if __name__ == "__main__":
    for n, inflation, taper in ((40, 1.01, None), (40, 1.02, None), (40, 1.0, None), (10, 1.03, ring_taper())):
        began = time.process_time()
        filters = [
            smc.EnsembleKalmanFilter(Lorenz96(), n, inflation=inflation, localisation=taper, seed=k) for k in range(5)
        ]
        errors = [error_of(pf, 2000, seed) for seed, pf in enumerate(filters)]
        each = (time.process_time() - began) / 10
        print(
            f"{n} members, inflation {inflation}, local {taper is not None}: {np.round(errors, 3)}, {each:.2f} ms a row"
        )
