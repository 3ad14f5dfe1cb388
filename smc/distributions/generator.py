"""The `rng` that a user's `sample` method is given in a filter: NumPy's methods, on the filter's own random numbers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from smc.compiler.frontend import arrays, kinds, sequences
from smc.compiler.frontend.flow import current, is_tracing
from smc.compiler.runtime.lanes import Source
from smc.distributions.base import Distribution
from smc.distributions.circular import VonMises
from smc.distributions.continuous import Beta, Exponential, Gamma, Laplace, LogNormal, StudentT, Uniform, Weibull
from smc.distributions.discrete import Binomial, Categorical, NegativeBinomial, Poisson
from smc.distributions.multivariate import Dirichlet, Multinomial
from smc.distributions.normal import MultivariateNormal, Normal


class SourceGenerator(np.random.Generator):
    """A method that is not written here is NumPy's own, which cannot be compiled."""

    def __init__(self, source: Source) -> None:
        super().__init__(getattr(source, "generator", None).bit_generator if not is_tracing() else np.random.PCG64(0))  # type: ignore[union-attr]
        self.source = source
        if is_tracing():
            current().outside.note(self)

    def _each(self, law: Callable[..., Distribution], size: Any, *parameters: Any, whole: bool = False) -> Any:
        """A draw for each entry of the broadcast parameters, of the type that NumPy gives."""

        def one(_: object, *values: Any) -> Any:
            return kinds.convert(law(*values).internals.draw(self.source)[0], np.int64 if whole else np.float64)

        drawn = arrays.settled(arrays.mapped(one, np.zeros(() if size is None else size), *parameters))
        return drawn.item() if size is None and not np.ndim(drawn) else drawn

    def _vectors(self, law: Distribution, size: Any, dtype: type = float) -> Any:
        shape = np.empty(() if size is None else size).shape
        values = [value for _ in np.ndindex(shape) for value in law.internals.draw(self.source)]
        return arrays.vector(values).reshape(*shape, -1).astype(dtype)

    def random(self, size: Any = None) -> Any:  # type: ignore[override]
        return self.uniform(size=size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return self._each(Uniform, size, low, high)

    def standard_normal(self, size: Any = None) -> Any:  # type: ignore[override]
        return self.normal(size=size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._each(Normal, size, loc, scale)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return self._each(LogNormal, size, mean, sigma)

    def standard_exponential(self, size: Any = None) -> Any:  # type: ignore[override]
        return self.exponential(size=size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return self._each(lambda mean: Exponential(1.0 / mean), size, scale)

    def standard_gamma(self, shape: Any, size: Any = None) -> Any:  # type: ignore[override]
        return self.gamma(shape, size=size)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return self._each(lambda k, theta: Gamma(k, 1.0 / theta), size, shape, scale)

    def chisquare(self, df: Any, size: Any = None) -> Any:
        return self._each(lambda k: Gamma(0.5 * k, 0.5), size, df)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        return self._each(Beta, size, a, b)

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._each(Laplace, size, loc, scale)

    def standard_t(self, df: Any, size: Any = None) -> Any:
        return self._each(StudentT, size, df, 0.0, 1.0)

    def standard_cauchy(self, size: Any = None) -> Any:
        return self.standard_t(1.0, size)

    def weibull(self, a: Any, size: Any = None) -> Any:
        return self._each(Weibull, size, a, 1.0)

    def rayleigh(self, scale: Any = 1.0, size: Any = None) -> Any:
        return self._each(lambda sd: Weibull(2.0, sd * 2**0.5), size, scale)

    def gumbel(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return loc - scale * np.log(self._each(lambda *_: Exponential(1.0), size, loc, scale))

    def logistic(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        u = self._each(lambda *_: Uniform(0.0, 1.0), size, loc, scale)
        return loc + scale * np.log(u / (1.0 - u))

    def pareto(self, a: Any, size: Any = None) -> Any:
        return np.expm1(self._each(Exponential, size, a))

    def vonmises(self, mu: Any, kappa: Any, size: Any = None) -> Any:
        return self._each(VonMises, size, mu, kappa)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return self._each(Poisson, size, lam, whole=True)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._each(Binomial, size, n, p, whole=True)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._each(lambda k, q: NegativeBinomial(k * (1.0 - q) / q, k), size, n, p, whole=True)

    def geometric(self, p: Any, size: Any = None) -> Any:
        return self.negative_binomial(1.0, p, size) + 1

    def integers(self, low: Any, high: Any = None, size: Any = None, *, endpoint: bool = False) -> Any:  # type: ignore[override]
        low, high = (0, low) if high is None else (low, high)
        return low + self._each(lambda count: Uniform(0.0, count), size, np.subtract(high, low) + endpoint, whole=True)

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:  # type: ignore[override]
        if not replace:
            return super().choice(a, size, replace, p)
        count = len(a) if np.ndim(a) else a
        which = self.integers(count, size=size) if p is None else self._each(lambda: Categorical(p), size, whole=True)
        if not np.ndim(a):
            return which
        return sequences.item(arrays.lift(arrays.operand(a)), which) if is_tracing() else np.asarray(a)[which]

    def multivariate_normal(self, mean: Any, cov: Any, size: Any = None) -> Any:  # type: ignore[override]
        return self._vectors(MultivariateNormal(mean, cov), size)

    def dirichlet(self, alpha: Any, size: Any = None) -> Any:
        return self._vectors(Dirichlet(alpha), size)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        return self._vectors(Multinomial(n, pvals), size, int)
