"""Figures. Each draws on the matplotlib `axes` given, or on new ones, and returns them."""

from .credit import effects, portfolio_loss, validation
from .fits import failures, losses, omega, rates
from .models import distribution, paths, probability

__all__ = [
    "distribution",
    "effects",
    "failures",
    "losses",
    "omega",
    "paths",
    "portfolio_loss",
    "probability",
    "rates",
    "validation",
]
