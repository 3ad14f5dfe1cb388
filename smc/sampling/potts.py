"""The Potts model, for segmenting images."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from smc.arguments import choice, cores, require_memory, whole
from smc.errors import ArgumentError, ConvergenceWarning, ModelError, SMCWarning
from smc.mcmc.driver import Draws, Driver, Sampler
from smc.sampling import potts_sweeps
from smc.sampling.functions import generator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS = ("gibbs", "swendsen_wang")
_STRONGEST = 100.0  # coupling: four neighbours then cannot outweigh a likelihood that underflows
_BATCHES = 8  # of each chain
_WORTH_THREADS = 10_000  # pixels
_LOCKED_SHARE = 0.05  # of the pixels, on which chains may flatly disagree
_FEWEST_TO_JUDGE = 20  # sweeps of each chain


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Segmentation:
    """Each pixel's `probabilities`, `(H, W, K)`, with their `standard_error`, from `n` sweeps.

    `samples` holds each chain's last labelling, `(chains, H, W)`, and `equal_pairs` the number of equal neighbours
    after each sweep, `(chains, sweeps)`. `interrupted` is true after Ctrl-C.
    """

    probabilities: np.ndarray
    standard_error: np.ndarray
    samples: np.ndarray
    equal_pairs: np.ndarray
    n: int
    interrupted: bool = False

    @property
    def labels(self) -> np.ndarray:
        """Each pixel's likeliest label, `(H, W)`: the labelling with the fewest wrong pixels, on average."""
        return self.probabilities.argmax(axis=-1)

    def plot(self, path: str | os.PathLike[str] | None = None, *, figure: Figure | None = None) -> Figure:
        """The likeliest labels, and the chance that each is wrong. `path` saves the picture."""
        from matplotlib import colormaps
        from matplotlib.ticker import MaxNLocator

        from smc.plot.figures import finish, new_figure

        figure, n_labels = new_figure((9, 3.8), figure), self.probabilities.shape[-1]
        left, right = figure.subplots(1, 2, sharex=True, sharey=True)
        colours = colormaps["viridis"].resampled(n_labels)
        image = left.imshow(self.labels, cmap=colours, vmin=-0.5, vmax=n_labels - 0.5, interpolation="nearest")
        figure.colorbar(image, ticks=MaxNLocator(integer=True))
        figure.colorbar(right.imshow(1 - self.probabilities.max(axis=-1), cmap="Greys", vmin=0))
        left.set_title("likeliest label")
        right.set_title("chance that it is wrong")
        return finish(figure, path)

    def __repr__(self) -> str:
        height, width, n_labels = self.probabilities.shape
        wrong = 1 - self.probabilities.max(axis=-1).mean()
        return (f"Segmentation: {height} x {width} pixels, {n_labels} labels, from {self.n:,} sweeps;"
                f" the model expects {wrong:.1%} of the likeliest labels to be wrong")  # fmt: skip


class Potts:
    """A law over the labellings z of an image, where `log_likelihoods[i, j, k]` is that of pixel (i, j) under label k:

        log p(z) = sum of log_likelihoods[i, j, z[i, j]] + coupling x (the number of equal 4-neighbour pairs) + constant

    A log-likelihood of -inf forbids a label, and equal ones mark a pixel as unseen.
    """

    def __init__(self, log_likelihoods: ArrayLike, coupling: float = 1.0) -> None:
        if not isinstance(coupling, int | float | np.number) or not abs(coupling) <= _STRONGEST:
            raise ArgumentError(f"coupling must be a number from {-_STRONGEST:g} to {_STRONGEST:g}; got {coupling!r}.")
        self.coupling = float(coupling)
        self._logs = _read_logs(log_likelihoods)

    def sample(self, n: int = 400, method: str = "gibbs", seed: Any = None, *, n_chains: int = 4,
               n_warmup: int | None = None) -> Segmentation:  # fmt: skip
        """About `n` sweeps over all chains, each of which first makes `n_warmup`. Ctrl-C gives what was reached.

        `"gibbs"` draws one pixel at a time. `"swendsen_wang"` relabels whole clusters before each such sweep, and so
        crosses between labellings that a strong coupling walls off.
        """
        clusters = choice(method, "method", _METHODS) == "swendsen_wang"
        if clusters and self.coupling < 0:
            raise ArgumentError("Swendsen-Wang bonds equal neighbours, so it needs a coupling of 0 or more; use gibbs.")
        n_chains = whole(n_chains, "n_chains")
        length = max(-(-whole(n, "n") // n_chains), 2)
        n_warmup = max(length // 5, 50) if n_warmup is None else whole(n_warmup, "n_warmup", 0)
        n_pixels = math.prod(self._logs.shape[:2])
        each_chain = 32 * self._logs.size + 48 * n_pixels + 16 * length
        require_memory(n_chains * each_chain + 48 * self._logs.size, "The chains", "lower n_chains, or cut the image")
        likelihoods = np.exp(self._logs)
        chains = [
            _Sweeper(self._logs, likelihoods, self.coupling, clusters, n_warmup, length, rng)
            for rng in generator(seed).spawn(n_chains)
        ]
        driver, interrupted = Driver(chains, method), True
        with ThreadPoolExecutor(cores()) as pool, contextlib.suppress(KeyboardInterrupt):
            if n_pixels >= _WORTH_THREADS:
                driver.each = pool.map
            driver.run(length)
            interrupted = False
        return _segmentation(chains, driver.draws().get("equal_pairs", np.empty((n_chains, 0), int)), interrupted)

    def __repr__(self) -> str:
        height, width, n_labels = self._logs.shape
        return f"Potts: {height} x {width} pixels, {n_labels} labels, coupling {self.coupling:g}"


def _read_logs(log_likelihoods: ArrayLike) -> np.ndarray:
    """A copy, in which each pixel's largest is 0."""
    try:
        logs = np.array(log_likelihoods, float, order="C")
    except (TypeError, ValueError):
        raise ModelError("log_likelihoods must be an array of numbers, of shape (height, width, labels).") from None
    if logs.ndim != 3 or not logs.size:
        raise ModelError(
            f"log_likelihoods must have shape (height, width, labels); got {logs.shape}. For an image with normal"
            " noise, give -0.5 * ((image[..., None] - means) / sd) ** 2."
        )
    tops = logs.max(axis=-1, keepdims=True)
    for i, j, _ in np.argwhere(~np.isfinite(tops))[:1]:
        raise ModelError(
            f"The log-likelihoods of pixel ({i}, {j}) are {logs[i, j].tolist()!r:.80}. Each must be finite or -inf, and"
            " one at least finite; for a missing pixel, give zeros."
        )
    return logs - tops


class _Sweeper(Sampler):
    """It sums each pixel's chances in batches of sweeps, whose spread gives the standard errors."""

    def __init__(self, logs: np.ndarray, likelihoods: np.ndarray, coupling: float, clusters: bool, n_warmup: int,
                 length: int, rng: np.random.Generator) -> None:  # fmt: skip
        self._logs, self._likelihoods, self._coupling, self._rng = logs, likelihoods, coupling, rng
        self.n_warmup, self._clusters = n_warmup, clusters
        height, width, n_labels = logs.shape
        self.labels = np.zeros((height, width), np.int32)
        self._uniforms, self._weights = np.empty((height, width)), np.empty(n_labels)
        if clusters:
            n_pixels = height * width
            self._scratch = np.empty((n_pixels, 3)), np.empty(n_pixels, np.int64), np.empty((n_pixels, n_labels))
        self._batch, self._batch_length = np.zeros(logs.shape), max(length // _BATCHES, 1)
        self.sums, self.squares = np.zeros(logs.shape), np.zeros(logs.shape)
        self.n_sweeps = self.n_batches = self._n_pending = 0
        self._sweep(0.0)  # the start: each pixel by its own likelihood

    def _sweep(self, coupling: float) -> int:
        self._rng.random(out=self._uniforms)
        self._n_pending += 1
        pull = math.exp(coupling)
        return potts_sweeps.gibbs_sweep(
            self._likelihoods, pull, self.labels, self._uniforms, self._weights, self._batch
        )

    def step(self, warming: bool) -> Draws:
        if self.n_done <= self.n_warmup:
            self._batch[:], self._n_pending = 0.0, 0
        if self._clusters:
            self._rng.random(out=self._scratch[0])
            flat, bond = self._logs.reshape(self.labels.size, -1), -math.expm1(-self._coupling)
            potts_sweeps.cluster_sweep(flat, bond, self.labels.reshape(-1), self.labels.shape[1], *self._scratch)
        n_equal = self._sweep(self._coupling)
        if not warming and self._n_pending == self._batch_length:
            self.close_batch()
        return {"equal_pairs": np.array([n_equal])}

    def close_batch(self) -> None:
        if count := round(self._batch[0, 0].sum()):  # counted here, since Ctrl-C may have struck within a step
            self.sums += self._batch
            self.squares += self._batch**2 / count
            self.n_sweeps, self.n_batches = self.n_sweeps + count, self.n_batches + 1
        self._batch[:], self._n_pending = 0.0, 0


def _segmentation(chains: list[_Sweeper], equal_pairs: np.ndarray, interrupted: bool) -> Segmentation:
    for chain in chains:
        chain.close_batch()
    counted = [chain for chain in chains if chain.n_sweeps]
    n, n_batches = sum(chain.n_sweeps for chain in chains), sum(chain.n_batches for chain in chains)
    means = np.array([chain.sums / chain.sums.sum(axis=-1, keepdims=True) for chain in counted])
    p = np.average(means, axis=0, weights=[chain.n_sweeps for chain in counted])
    variance = np.maximum(sum(chain.squares for chain in chains) / n - p**2, 0.0) / max(n_batches - 1, 1)
    if len(counted) > 1:  # the batches of a chain that sticks agree with one another, but the chains do not
        variance = np.maximum(variance, means.var(axis=0, ddof=1) / len(counted))
    split = (np.ptp(means, axis=0).max(axis=-1) > 0.9).mean()
    if interrupted:
        when = f"after {n:,} sweeps" if equal_pairs.size else "during the warm-up, so this is a single sweep of each"
        warnings.warn(f"The chains were interrupted {when}.", SMCWarning, stacklevel=3)
    elif split > _LOCKED_SHARE and equal_pairs.shape[1] >= _FEWEST_TO_JUDGE:
        mend = "raise n" if chains[0]._clusters else "raise n, or use method='swendsen_wang'"
        message = f"The chains are stuck in different labellings, on {split:.0%} of the pixels; {mend}."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return Segmentation(p, np.sqrt(variance), np.array([chain.labels for chain in chains]), equal_pairs, n, interrupted)
