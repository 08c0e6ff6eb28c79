"""Figures. Each draws on the matplotlib `axes` given, or on new ones, and returns them."""

from .credit import effects, portfolio_loss, validation
from .fits import failures, losses, omega, rates
from .models import density, distribution, paths, probability, tail
from .tails import mean_excess, quantiles
from .treaties import cost_of_capital, retention

__all__ = [
    "cost_of_capital",
    "density",
    "distribution",
    "effects",
    "failures",
    "losses",
    "mean_excess",
    "omega",
    "paths",
    "portfolio_loss",
    "probability",
    "quantiles",
    "rates",
    "retention",
    "tail",
    "validation",
]
