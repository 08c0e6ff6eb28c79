"""Distributions of the size of a claim or a gain. Each has `sf`, `expected` and `sample`, and a density has `pdf`."""

from .model.sizes.continuous import Gamma, LogNormal, Lomax, Pareto, Weibull
from .model.sizes.empirical import Empirical
from .model.sizes.phase_type import Erlang, Exponential, MixedExponential, PhaseType

__all__ = [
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
