"""The distributions that a model's methods return. Each also works alone, through `sample` and `logpdf`."""

from smc.distributions.base import Distribution
from smc.distributions.circular import VonMises, WrappedNormal
from smc.distributions.compound import Independent, Mixture
from smc.distributions.continuous import Beta, Dirac, Exponential, Gamma, Laplace, LogNormal, StudentT, Uniform
from smc.distributions.discrete import Bernoulli, Binomial, Categorical, NegativeBinomial, Poisson
from smc.distributions.normal import MultivariateNormal, Normal

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Dirac",
    "Distribution",
    "Exponential",
    "Gamma",
    "Independent",
    "Laplace",
    "LogNormal",
    "Mixture",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
    "Uniform",
    "VonMises",
    "WrappedNormal",
]
