"""Distributions of the size of a claim or a gain. Each has `sf`, `expected` and `sample`, and a density has `pdf`."""

from .model.sizes.burr import Burr, LogLogistic
from .model.sizes.distribution import AbstractDistribution
from .model.sizes.empirical import Empirical
from .model.sizes.gamma import Gamma
from .model.sizes.generalized_pareto import GeneralizedPareto
from .model.sizes.inverse_gaussian import InverseGaussian
from .model.sizes.mixture import Mixture
from .model.sizes.phase_type import Erlang, Exponential, MixedExponential, PhaseType
from .model.sizes.spliced import Spliced
from .model.sizes.transformed import Limited, Scaled, Shifted
from .model.sizes.wide_tails import LogNormal, Lomax, Pareto, Weibull

__all__ = [
    "AbstractDistribution",
    "Burr",
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "GeneralizedPareto",
    "InverseGaussian",
    "Limited",
    "LogLogistic",
    "LogNormal",
    "Lomax",
    "MixedExponential",
    "Mixture",
    "Pareto",
    "PhaseType",
    "Scaled",
    "Shifted",
    "Spliced",
    "Weibull",
]
