"""The problems in JAX: by hand with `lax.scan`, in smcx and in cuthbert.

Each of `PEERS` takes a problem's name and N, and gives a compiled function from (key, y) to the log-likelihood.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.scipy.stats import norm

from benchmarks import constants as c

jax.config.update("jax_enable_x64", True)  # for all threads; `seeded` turns it off for float32


def _constant(array):
    """In the precision in use. JAX would keep a NumPy array in the one in which it first met it."""
    return jnp.array(array.tolist())


class Volatility:
    size = 1

    def first(self, noise):
        return c.MU + c.SIGMA / np.sqrt(1 - c.RHO**2) * noise

    def following(self, x, noise):
        return c.MU + c.RHO * (x - c.MU) + c.SIGMA * noise

    def weight(self, y, x):
        return norm.logpdf(y[0], 0, jnp.exp(x[0] / 2))


class Radar:
    size = 4

    def first(self, noise):
        return _constant(c.START) + _constant(c.START_SD) * noise

    def following(self, x, noise):
        return _constant(c.F) @ x + _constant(c.STEP_SD) * noise

    def weight(self, y, x):
        return norm.logpdf(y, jnp.stack([jnp.hypot(x[0], x[2]), jnp.arctan2(x[2], x[0])]), _constant(c.RADAR_SD)).sum()


PROBLEMS = {"volatility": Volatility(), "radar": Radar()}


def _parents(key, weights):
    """Systematic resampling in linear time, which is faster under XLA than a search."""
    n = len(weights)
    children_so_far = (n * jnp.cumsum(weights) + random.uniform(key)).astype(jnp.int32)
    return jnp.zeros(n, jnp.int32).at[children_so_far].add(1, mode="drop").cumsum().clip(max=n - 1)


def _scanned(n, begin, advance):
    """A cloud is a tuple of arrays, the first of which is averaged."""
    equal = jnp.full(n, -np.log(n))

    def step(carried, row):
        (cloud, log_weights), (key, y, moves) = carried, row
        move_key, resampling_key = random.split(key)
        cloud, log_factors = advance(move_key, cloud, y, moves)
        increment = jax.nn.logsumexp(log_weights + log_factors)
        log_weights = log_weights + log_factors - increment
        weights = jnp.exp(log_weights)

        def resampled():
            parents = _parents(resampling_key, weights)
            return tuple(part[parents] for part in cloud), equal

        return lax.cond(weights @ weights > 2 / n, resampled, lambda: (cloud, log_weights)), (
            increment,
            weights @ cloud[0],
        )

    def run(key, y):
        keys = random.split(key, len(y) + 1)
        _, (increments, means) = lax.scan(step, (begin(keys[0]), equal), (keys[1:], y, jnp.arange(len(y)) > 0))
        return increments.sum(), means

    compiled = jax.jit(run)
    return lambda key, y: jax.block_until_ready(compiled(key, y))[0]


def _product(a, b):
    """Stacks of small matrices multiply faster this way under XLA than through `@`."""
    return (a[:, :, :, None] * b[:, None]).sum(2)


def _switching(n):
    def begin(key):
        return (
            jnp.tile(_constant(c.START), (n, 1)),
            jnp.tile(np.diag(c.START_SD**2), (n, 1, 1)),
            random.randint(key, (n,), 0, 3),
        )

    def advance(key, cloud, y, moves):
        mean, cov, mode = cloud
        mode = (_constant(c.SWITCH.cumsum(1)[:, :2])[mode] < random.uniform(key, (n, 1))).sum(1)
        f, log_factor = _constant(c.MODES)[mode], 0.0
        mean = jnp.where(moves, (f * mean[:, None]).sum(2), mean)
        cov = jnp.where(moves, _product(_product(f, cov), f.swapaxes(1, 2)) + np.diag(c.STEP_SD**2), cov)
        for value, k in zip(y, (0, 2), strict=True):
            variance, innovation = cov[:, k, k] + c.POSITION_SD**2, value - mean[:, k]
            gain = cov[:, k] / variance[:, None]
            mean, cov = mean + gain * innovation[:, None], cov - gain[:, :, None] * cov[:, None, k]
            log_factor += norm.logpdf(innovation, 0, jnp.sqrt(variance))
        return (mean, cov, mode), log_factor

    return _scanned(n, begin, advance)


def by_hand(name, n):
    if name == "switching":
        return _switching(n)
    problem = PROBLEMS[name]

    def advance(key, cloud, y, moves):
        x = jnp.where(moves, jax.vmap(problem.following)(cloud[0], random.normal(key, (n, problem.size))), cloud[0])
        return (x,), jax.vmap(problem.weight, (None, 0))(y, x)

    return _scanned(n, lambda key: (problem.first(random.normal(key, (n, problem.size))),), advance)


def _one_particle(name):
    problem = PROBLEMS[name]
    return (
        lambda key: problem.first(random.normal(key, (problem.size,))),
        lambda key, x, *_: problem.following(x, random.normal(key, (problem.size,))),
        problem.weight,
    )


def in_smcx(name, n):
    import smcx

    first, following, weight = _one_particle(name)

    def begin(key, count):
        return jax.vmap(first)(random.split(key, count))

    return jax.jit(
        lambda key, y: smcx.bootstrap_filter(key, begin, following, weight, y, n, store_history=False).marginal_loglik
    )


def in_cuthbert(name, n):
    import cuthbert
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, systematic

    first, following, weight = _one_particle(name)
    pf = build_filter(
        first, following, lambda _, x, y: weight(y, x), n, adaptive.ess_decorator(systematic.resampling, 0.5)
    )

    def run(key, y):
        first_key, key = random.split(key)
        return cuthbert.filter(pf, y, pf.init_prepare(key=first_key), key=key).log_normalizing_constant[-1]

    return jax.jit(run)


PEERS = {"hand-written JAX": by_hand, "smcx": in_smcx, "cuthbert": in_cuthbert}


def seeded(peer, name, n, y, *, double=True):
    """A function that filters `y` with a new key at each call: in float64, or else in float32, JAX's default."""
    with jax.enable_x64(double):
        run, y, seeds = PEERS[peer](name, n), jnp.asarray(y), itertools.count()

    def work():
        with jax.enable_x64(double):
            answer = run(random.key(next(seeds)), y)
            assert answer.dtype == (np.float64 if double else np.float32)
            return float(answer)

    return work
