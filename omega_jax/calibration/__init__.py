"""Fitting models to data by maximum likelihood."""

from .fitting import FitWarning, fit
from .likelihood import log_likelihood
from .result import Fit

__all__ = ["Fit", "FitWarning", "fit", "log_likelihood"]
