"""Distributions of angles. Draws lie in (-pi, pi], and densities take any angle."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Source
from smc.distributions.elementwise import Elementwise
from smc.distributions.normal import Normal
from smc.distributions.samplers import von_mises
from smc.distributions.special import log_scaled_bessel


class WrappedNormal(Normal):
    """A `Normal(mean, sd)` wrapped round the circle."""

    _is_angle = True

    def _draw_one(self, source: Source, mean: Value, sd: Value) -> Value:
        return ops.wrap(super()._draw_one(source, mean, sd))

    def _log_density(self, value: Value, mean: Value, sd: Value) -> Value:
        return self._log_wrapped_density(value, mean, sd)

    def _support(self, mean: Value, sd: Value) -> tuple[Value, Value]:
        return -math.pi, math.pi


class VonMises(Elementwise):
    """Density proportional to `exp(kappa cos(x - mean))`: uniform at 0, and with sd near `kappa ** -0.5` when large."""

    _is_angle = True

    def __init__(self, mean: ArrayLike, kappa: ArrayLike) -> None:
        super().__init__(mean=mean, kappa=kappa)

    def _check(self, mean: Value, kappa: Value) -> None:
        self._finite(mean, "mean")
        self._positive(kappa, "kappa", or_zero=True)

    def _draw_one(self, source: Source, mean: Value, kappa: Value) -> Value:
        return ops.wrap(von_mises(source, kappa) + mean)

    def _log_density(self, value: Value, mean: Value, kappa: Value) -> Value:
        half = np.sin(0.5 * (value - mean))
        return half * half * (-2.0 * kappa) - (log_scaled_bessel(kappa) + math.log(math.tau))

    def _mean_and_variance(self, mean: Value, kappa: Value) -> tuple[Value, Value]:
        return mean, 1.0 / (kappa + 3 / math.pi**2)  # right at both ends, and only a scale between them

    def _support(self, mean: Value, kappa: Value) -> tuple[Value, Value]:
        return -math.pi, math.pi
