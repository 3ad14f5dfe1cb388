"""The distributions that a model's methods return. Each also works alone, through `sample` and `logpdf`."""

from smc.distributions import branched as _branched  # noqa: F401  (these two add to `base.CONVERTERS`)
from smc.distributions import scipy_laws as _scipy_laws  # noqa: F401
from smc.distributions.base import Distribution
from smc.distributions.circular import VonMises, WrappedNormal
from smc.distributions.compound import Independent, Mixture
from smc.distributions.continuous import Beta, Dirac, Exponential, Gamma, Laplace, LogNormal, StudentT, Uniform, Weibull
from smc.distributions.discrete import Bernoulli, BetaBinomial, Binomial, Categorical, NegativeBinomial, Poisson
from smc.distributions.limited import Censored, Truncated
from smc.distributions.multivariate import Dirichlet, EulerMultinomial, Multinomial, MultivariateStudentT
from smc.distributions.normal import MultivariateNormal, Normal

__all__ = [
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Categorical",
    "Censored",
    "Dirac",
    "Dirichlet",
    "Distribution",
    "EulerMultinomial",
    "Exponential",
    "Gamma",
    "Independent",
    "Laplace",
    "LogNormal",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "MultivariateStudentT",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
    "Truncated",
    "Uniform",
    "VonMises",
    "Weibull",
    "WrappedNormal",
]
