"""The compiled sweeps of a Potts model. `labels` is `(H, W)`, and the tables of the pixels are `(H, W, K)`."""

from __future__ import annotations

import math

import numpy as np

from smc.compiler.runtime.native import jit
from smc.sampling.factors import pick


@jit(allocates=False)
def gibbs_sweep(likelihoods: np.ndarray, pull: float, labels: np.ndarray, uniforms: np.ndarray, weights: np.ndarray,
                sums: np.ndarray) -> int:  # fmt: skip
    """Draw each pixel given its neighbours (Geman and Geman, 1984), and give the number of equal pairs afterwards.

    Label k has a chance in proportion to its likelihood, times `pull` = exp(coupling) for each neighbour that has it.
    These chances are added to `sums`, for they vary less than the labels do. `weights`, `(K,)`, is scratch.
    """
    height, width, n_labels = likelihoods.shape
    n_equal = 0
    for i in range(height):
        for j in range(width):
            for k in range(n_labels):
                weights[k] = likelihoods[i, j, k]
            if i > 0:
                weights[labels[i - 1, j]] *= pull
            if j > 0:
                weights[labels[i, j - 1]] *= pull
            if i + 1 < height:
                weights[labels[i + 1, j]] *= pull
            if j + 1 < width:
                weights[labels[i, j + 1]] *= pull
            total = 0.0
            for k in range(n_labels):
                total += weights[k]
            scale = 1.0 / total
            for k in range(n_labels):
                sums[i, j, k] += weights[k] * scale
            label = labels[i, j] = pick(weights, 0, n_labels, uniforms[i, j] * total)
            n_equal += (i > 0 and labels[i - 1, j] == label) + (j > 0 and labels[i, j - 1] == label)
    return n_equal


@jit(inner=True, allocates=False, inline="always")
def _root(parents: np.ndarray, pixel: int) -> int:
    while parents[pixel] != pixel:
        parents[pixel] = parents[parents[pixel]]
        pixel = parents[pixel]
    return pixel


@jit(inner=True, allocates=False, inline="always")
def _join(parents: np.ndarray, one: int, other: int) -> None:
    """A cluster's root is always its first pixel."""
    one, other = _root(parents, one), _root(parents, other)
    parents[max(one, other)] = min(one, other)


@jit(allocates=False)
def cluster_sweep(log_likelihoods: np.ndarray, bond: float, labels: np.ndarray, width: int, uniforms: np.ndarray,
                  parents: np.ndarray, totals: np.ndarray) -> None:  # fmt: skip
    """Swendsen and Wang (1987), on flat pixels: `log_likelihoods` and `totals` `(HW, K)`, `uniforms` `(HW, 3)`.

    Equal neighbours are bonded with the chance `bond` = 1 - exp(-coupling). Each cluster of bonded pixels then takes
    one label, in proportion to the product of their likelihoods (Edwards and Sokal, 1988).
    """
    n_pixels, n_labels = log_likelihoods.shape
    for start in range(0, n_pixels, width):
        for pixel in range(start, start + width):
            parents[pixel] = pixel
            if pixel > start and labels[pixel - 1] == labels[pixel] and uniforms[pixel, 0] < bond:
                parents[pixel] = parents[pixel - 1]
            if start > 0 and labels[pixel - width] == labels[pixel] and uniforms[pixel, 1] < bond:
                _join(parents, pixel, pixel - width)
    for pixel in range(n_pixels):
        root = parents[pixel] = parents[parents[pixel]]  # a parent comes earlier, so it already points to the root
        for k in range(n_labels):
            totals[root, k] = log_likelihoods[pixel, k] + (0.0 if root == pixel else totals[root, k])
    for pixel in range(n_pixels):
        if parents[pixel] != pixel:
            labels[pixel] = labels[parents[pixel]]
            continue
        weights, top, total = totals[pixel], -math.inf, 0.0
        for k in range(n_labels):
            top = max(top, weights[k])
        for k in range(n_labels):
            weights[k] = math.exp(weights[k] - top)
            total += weights[k]
        labels[pixel] = pick(weights, 0, n_labels, uniforms[pixel, 2] * total)
