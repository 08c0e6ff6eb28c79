"""Fitting models to data."""

from .comparing import HeldOut, compare, cross_validate
from .fitting import FitWarning, fit
from .likelihood import log_likelihood
from .likelihoods.observed import Observed
from .many import fit_many
from .ranking import Candidate, Ranking, rank_sizes
from .regression.predictor import Firms
from .result import Fit, load_fit
from .uncertainty import Interval
from .validation.bounds import default_upper_bound
from .validation.result import Validation
from .validation.validating import validate

__all__ = [
    "Candidate",
    "Firms",
    "Fit",
    "FitWarning",
    "HeldOut",
    "Interval",
    "Observed",
    "Ranking",
    "Validation",
    "compare",
    "cross_validate",
    "default_upper_bound",
    "fit",
    "fit_many",
    "load_fit",
    "log_likelihood",
    "rank_sizes",
    "validate",
]
