"""Distributions of the size of a claim or a gain. Each has `sf`, `expected` and `sample`, and a density has `pdf`."""

from .model.sizes.distribution import AbstractDistribution
from .model.sizes.empirical import Empirical
from .model.sizes.gamma import Gamma
from .model.sizes.phase_type import Erlang, Exponential, MixedExponential, PhaseType
from .model.sizes.wide_tails import LogNormal, Lomax, Pareto, Weibull

__all__ = [
    "AbstractDistribution",
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "LogNormal",
    "Lomax",
    "MixedExponential",
    "Pareto",
    "PhaseType",
    "Weibull",
]
