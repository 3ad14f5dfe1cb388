"""SciPy's distributions: frozen ones as the library's own, and their methods on symbols.

The usual families are compiled. Any other is called in SciPy itself, on whole arrays.
"""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import arrays, calls
from smc.compiler.frontend.flow import current
from smc.compiler.frontend.outside import OWN_NOISE
from smc.compiler.ops import Value, where
from smc.compiler.runtime.lanes import Source, TracedLane
from smc.distributions import tails
from smc.distributions.base import CONVERTERS, Distribution
from smc.distributions.circular import VonMises
from smc.distributions.continuous import Beta, Exponential, Gamma, Laplace, LogNormal, StudentT, Uniform, Weibull
from smc.distributions.discrete import Bernoulli, BetaBinomial, Binomial, NegativeBinomial, Poisson
from smc.distributions.elementwise import Elementwise
from smc.distributions.limited import Derived, Truncated
from smc.distributions.multivariate import Dirichlet, Multinomial, MultivariateStudentT
from smc.distributions.normal import MultivariateNormal, Normal
from smc.distributions.special import HALF_LOG_TAU, log_gamma
from smc.distributions.tails import Tails, from_upper, log_complement, special
from smc.errors import ParameterError


class _Stretched(Derived):
    """`loc + scale * X`, as SciPy makes every family."""

    def __init__(self, law: Distribution, loc: Any, scale: Any) -> None:
        super().__init__(law, loc=loc, scale=scale)

    def _check(self, loc: Value, scale: Value, *_: Value) -> None:
        self._positive(scale, "scale")

    def _draw_one(self, source: Source, loc: Value, scale: Value, *shapes: Value) -> Value:
        return self.law._draw_one(source, *shapes) * scale + loc

    def _log_density(self, value: Value, loc: Value, scale: Value, *shapes: Value) -> Value:
        return self.law._log_density((value - loc) / scale, *shapes) - np.log(scale)

    def _mean_and_variance(self, loc: Value, scale: Value, *shapes: Value) -> tuple[Value, Value]:
        mean, variance = self.law._mean_and_variance(*shapes)
        return mean * scale + loc, variance * scale * scale

    def _support(self, loc: Value, scale: Value, *shapes: Value) -> tuple[Value, Value]:
        low, high = self.law._support(*shapes)
        return low * scale + loc, high * scale + loc

    def _own_tails(self) -> Tails:
        inner = tails.tails_of(self.law)

        def at(value: Value, loc: Value, scale: Value, *shapes: Value) -> tuple[Value, Value]:
            return inner.at((value - loc) / scale, *shapes)

        def quantile(log_p: Value, log_q: Value, loc: Value, scale: Value, *shapes: Value) -> Value:
            return tails.quantile(None, self.law, log_p, log_q, *shapes) * scale + loc

        return Tails(at, inner.quantile and quantile)


class _Standard(Elementwise):
    """A family of SciPy's with `loc` 0 and `scale` 1, which is asked for whatever a subclass does not write."""

    def __init__(self, family: Any, *shapes: Any) -> None:
        self._family, self._is_count = family, hasattr(family, "logpmf")
        super().__init__(**{f"shape {k}": shape for k, shape in enumerate(shapes or [1.0])})

    def _is_like(self, other: Distribution) -> bool:
        return super()._is_like(other) and self._family.name == other._family.name  # type: ignore[attr-defined]

    def _ask(self, method: str, *args: Value) -> Value:
        """The last of `args` are the shapes, or a stand-in if the family has none."""
        return calls.invoke(getattr(self._family, method), *(args if self._family.numargs else args[:-1]))

    def _check(self, *shapes: Value) -> None:
        if not arrays.holds_symbols(shapes):
            valid = ~np.isnan(self._family.support(*shapes[: self._family.numargs])[0])
            self._require(valid, shapes[0], f"parameters are not ones that scipy.stats.{self._family.name} takes")

    def _draw_one(self, source: Source, *shapes: Value) -> Value:
        u = source.uniform()
        return tails.quantile(source, self, np.log(u), np.log1p(-u), *shapes)

    def _log_density(self, value: Value, *shapes: Value) -> Value:
        return self._ask("logpmf" if self._is_count else "logpdf", value, *shapes)

    def _mean_and_variance(self, *shapes: Value) -> tuple[Value, Value]:
        """The median, and the variance of a normal with the same quartiles: a mean may not exist."""
        low, middle, high = (tails.quantile(None, self, np.log(p), np.log(1 - p), *shapes) for p in (0.25, 0.5, 0.75))
        return middle, ((high - low) / 1.349) ** 2

    def _support(self, *shapes: Value) -> tuple[Value, Value]:
        if arrays.holds_symbols(shapes):
            return float(self._family.a), float(self._family.b)
        return self._family.support(*shapes[: self._family.numargs])  # type: ignore[no-any-return]

    def _own_tails(self) -> Tails:
        return Tails(
            lambda *args: (self._ask("logcdf", *args), self._ask("logsf", *args)),
            lambda log_p, _, *shapes: self._ask("ppf", np.exp(log_p), *shapes),
        )


_FORMULAS: dict[str, tuple[Callable[..., Value], Tails]] = {
    "logistic": (
        lambda z, _: -abs(z) - 2.0 * np.log1p(np.exp(-abs(z))),
        Tails(lambda z, _: (special.log_expit(z), special.log_expit(-z)), lambda log_p, log_q, _: log_p - log_q),
    ),
    "gumbel_r": (
        lambda z, _: -z - np.exp(-z),
        Tails(lambda z, _: (-np.exp(-z), log_complement(-np.exp(-z))), lambda log_p, *_: -np.log(-log_p)),
    ),
    "pareto": (
        lambda z, b: where(z >= 1.0, np.log(b) - (b + 1.0) * np.log(z), -math.inf),
        Tails(lambda z, b: from_upper(-b * np.log(z)), lambda _, log_q, b: np.exp(-log_q / b)),
    ),
    "invgamma": (
        lambda z, a: where(z > 0.0, -(a + 1.0) * np.log(z) - log_gamma(a) - ops.reciprocal(z), -math.inf),
        Tails(
            lambda z, a: tails.gamma_tails(ops.reciprocal(z), a)[::-1],
            lambda log_p, log_q, a: 1.0 / tails.gamma_quantile(log_q, log_p, a),
        ),
    ),
}


class _ByFormula(_Standard):
    def _check(self, shape: Value) -> None:
        self._positive(shape, "shape")

    def _log_density(self, value: Value, shape: Value) -> Value:
        return _FORMULAS[self._family.name][0](value, shape)

    def _own_tails(self) -> Tails:
        return _FORMULAS[self._family.name][1]


class _SkewNormal(_Standard):
    def _draw_one(self, source: Source, a: Value) -> Value:
        return (a * abs(source.normal()) + source.normal()) / np.hypot(a, 1.0)

    def _log_density(self, value: Value, a: Value) -> Value:
        return math.log(2) - HALF_LOG_TAU - 0.5 * value * value + special.log_ndtr(a * value)

    def _mean_and_variance(self, a: Value) -> tuple[Value, Value]:
        mean = a / np.hypot(a, 1.0) * math.sqrt(2 / math.pi)
        return mean, 1.0 - mean * mean


_WHOLE: dict[str, Callable[..., Elementwise]] = {  # of the shapes, loc and scale
    "norm": Normal,
    "t": StudentT,
    "cauchy": functools.partial(StudentT, 1.0),
    "laplace": Laplace,
    "uniform": lambda loc, scale: Uniform(loc, np.add(loc, scale)),
}
_STANDARD: dict[str, Callable[..., Elementwise]] = {  # of the shapes
    "expon": lambda: Exponential(1.0),
    "gamma": lambda a: Gamma(a, 1.0),
    "chi2": lambda df: Gamma(np.multiply(df, 0.5), 0.5),
    "beta": Beta,
    "lognorm": lambda s: LogNormal(0.0, s),
    "weibull_min": lambda c: Weibull(c, 1.0),
    "rayleigh": lambda: Weibull(2.0, math.sqrt(2)),
    "truncnorm": lambda a, b: Truncated(Normal(0.0, 1.0), a, b),
    "halfnorm": lambda: Truncated(Normal(0.0, 1.0), 0.0),
    "halfcauchy": lambda: Truncated(StudentT(1.0, 0.0, 1.0), 0.0),
    "vonmises": lambda kappa: VonMises(0.0, kappa),
    "poisson": Poisson,
    "binom": Binomial,
    "bernoulli": Bernoulli,
    "betabinom": BetaBinomial,
    "nbinom": lambda n, p: NegativeBinomial(np.multiply(n, np.divide(1.0, p) - 1.0), n),
    "geom": lambda p: _Stretched(NegativeBinomial(np.divide(1.0, p) - 1.0, 1.0), 1.0, 1.0),
}
_OWN_CLASSES = {**dict.fromkeys(_FORMULAS, _ByFormula), "skewnorm": _SkewNormal}
_MULTIVARIATE: dict[str, tuple[Callable[..., Distribution], tuple[str, ...]]] = {  # with a frozen law's attributes
    "multivariate_normal": (lambda mean, cov=1.0: MultivariateNormal(mean, _matrix(cov, mean)), ("mean", "cov")),
    "multivariate_t": (
        lambda loc, shape=1.0, df=1.0: MultivariateStudentT(df, loc, _matrix(shape, loc)),
        ("loc", "shape", "df"),
    ),
    "dirichlet": (lambda alpha: Dirichlet(alpha), ("alpha",)),
    "multinomial": (lambda n, p: Multinomial(n, p), ("n", "p")),
}


def _matrix(cov: Any, mean: Any) -> Any:
    """SciPy takes a number or a vector for a diagonal matrix."""
    cov = arrays.settled(arrays.lift(arrays.operand(cov)))
    return cov if np.ndim(cov) == 2 else np.eye(arrays.objects(mean).size) * cov


def _is_family(thing: object) -> bool:
    stats = sys.modules.get("scipy.stats")
    return stats is not None and isinstance(thing, stats.rv_continuous | stats.rv_discrete)


def _name_of(family: Any) -> str:
    """Empty for a user's subclass, whatever it calls itself."""
    is_scipys = type(family) is type(getattr(sys.modules["scipy.stats"], str(family.name), None))
    return family.name if is_scipys else ""


def _parameters(family: Any, args: tuple[Any, ...], options: dict[str, Any]) -> list[Any]:
    """The shapes, `loc` and `scale`."""
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, args, strict=False)) | options
    if len(args) > len(names) or given.keys() != set(names):
        raise TypeError(f"scipy.stats.{family.name} takes {', '.join(names)}")
    return [given[name] for name in names]


def _univariate(family: Any, *parameters: Any) -> Elementwise:
    name, (*shapes, loc, scale) = _name_of(family), parameters
    if name in _WHOLE:
        return _WHOLE[name](*parameters)
    if name == "vonmises" and not arrays.holds_symbols(scale) and np.all(np.equal(scale, 1)):
        return VonMises(loc, *shapes)
    standard = _STANDARD[name](*shapes) if name in _STANDARD else _OWN_CLASSES.get(name, _Standard)(family, *shapes)
    return _Stretched(standard, loc, scale)


def _multivariate_name(thing: object) -> str | None:
    name = type(thing).__name__.removesuffix("_gen").removesuffix("_frozen")
    return name if name in _MULTIVARIATE and type(thing).__module__.startswith("scipy.stats") else None


class Frozen:
    """A frozen law of SciPy's whose parameters are symbols."""

    def __init__(self, family: Any, /, *args: Any, **options: Any) -> None:
        self.dist, self.args, self.kwds = family, args, options

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return lambda *first: calls.call(getattr(self.dist, name), *first, *self.args, **self.kwds)

    def rvs(self, *_: object, **__: object) -> NoReturn:
        current().tape.refuse(OWN_NOISE)


def _converted(law: Any) -> Distribution | None:
    family = getattr(law, "dist", None)
    if _is_family(family):
        return _univariate(family, *_parameters(family, law.args, law.kwds))
    if name := _multivariate_name(family):
        return _MULTIVARIATE[name][0](*law.args, **law.kwds)
    if (name := _multivariate_name(law)) and type(law).__name__.endswith("_frozen"):
        build, attributes = _MULTIVARIATE[name]
        return build(*(getattr(law, attribute) for attribute in attributes))
    return None


def _quantile(law: Elementwise, p: Value, *, upper: bool = False) -> Value:
    logs = [np.log(p), np.log1p(-p)][:: -1 if upper else 1]
    value = tails.quantile(TracedLane(current().tape), law, logs[0], logs[1], *law._values)
    low, high = law._support(*law._values)
    value = where(logs[0] == -math.inf, low - law._is_count, where(logs[1] == -math.inf, high, value))
    return where((p >= 0.0) & (p <= 1.0), value, math.nan)


_METHODS: dict[str, Callable[[Any, Value], Value]] = {
    **dict.fromkeys(("logpdf", "logpmf"), lambda law, x: law._log_density(x, *law._values)),
    **dict.fromkeys(("pdf", "pmf"), lambda law, x: np.exp(law._log_density(x, *law._values))),
    "logcdf": lambda law, x: tails.log_tails(law, x, *law._values)[0],
    "logsf": lambda law, x: tails.log_tails(law, x, *law._values)[1],
    "cdf": lambda law, x: np.exp(tails.log_tails(law, x, *law._values)[0]),
    "sf": lambda law, x: np.exp(tails.log_tails(law, x, *law._values)[1]),
    "ppf": _quantile,
    "isf": functools.partial(_quantile, upper=True),
}


def _method(family: Any, name: str, value: Any, *args: Any, **options: Any) -> Any:
    """A method of a compiled family. As in SciPy, it gives NaN for parameters that the family does not take."""
    tape = current().tape

    def one(x: Value, *parameters: Value) -> Value:
        x, *numbers = arrays.vector([x, *parameters]).tolist()
        outer, tape.valid = tape.valid, True
        try:
            result = _METHODS[name](_univariate(family, *numbers), tape.number(x))
            return where(tape.truth(numbers[-1] > 0) & (x == x) & tape.valid, result, math.nan)
        except ParameterError:
            return math.nan
        finally:
            tape.valid = outer

    return arrays.mapped(one, value, *_parameters(family, args, options))


def _joint_method(build: Callable[..., Distribution], name: str, value: Any, *args: Any, **options: Any) -> Value:
    density = build(*args, **options).logpdf(value)
    return density if name.startswith("log") else np.exp(density)


def _replacement(function: Any) -> Callable[..., Any] | None:
    """What stands for a callable of `scipy.stats` that is given symbols."""
    if _is_family(function) or (_multivariate_name(function) and callable(function)):
        return functools.partial(Frozen, function)
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    if name not in _METHODS:
        return None
    if _is_family(getattr(owner, "dist", None)):
        return lambda value: calls.call(getattr(owner.dist, name), value, *owner.args, **owner.kwds)  # type: ignore[union-attr]
    if _is_family(owner):
        known = _name_of(owner)
        has_tails = known not in ("skewnorm", "vonmises", "betabinom")
        is_compiled = known in {*_WHOLE, *_STANDARD, *_OWN_CLASSES} and (has_tails or name[-3:] in ("pdf", "pmf"))
        return functools.partial(_method, owner, name) if is_compiled else None
    if (known := _multivariate_name(owner) or "") and name[-3:] in ("pdf", "pmf"):
        frozen = _converted(owner)
        return functools.partial(_joint_method, (lambda: frozen) if frozen else _MULTIVARIATE[known][0], name)  # type: ignore[arg-type, return-value]
    return None


CONVERTERS.append(_converted)
calls.REPLACERS.append(_replacement)
