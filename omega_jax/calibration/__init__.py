"""Fitting models to data."""

from .comparing import HeldOut, compare, cross_validate
from .fitting import FitWarning, fit
from .likelihood import log_likelihood
from .likelihoods.observed import Observed
from .many import fit_many
from .result import Fit, load_fit
from .uncertainty import Interval

__all__ = [
    "Fit",
    "FitWarning",
    "HeldOut",
    "Interval",
    "Observed",
    "compare",
    "cross_validate",
    "fit",
    "fit_many",
    "load_fit",
    "log_likelihood",
]
