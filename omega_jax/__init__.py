"""Differentiable ruin theory in JAX: a process, a stop and a question."""

from . import mc, omega
from .calibration import Fit, FitWarning, fit, log_likelihood
from .closed_form import ClosedForm
from .data import read_panel
from .model.diffusions import Brownian
from .model.other_diffusions import (
    Diffusion,
    GeometricBrownian,
    OrnsteinUhlenbeck,
    StochasticReturns,
    TimeChanged,
)
from .model.panel import Panel
from .model.peak_stops import AzemaYor, Drawdown, TaxedRuin
from .model.profiles import with_breaks
from .model.stops import Bankruptcy, Exit, Ruin
from .model.strategies import Barrier, Threshold
from .numerics.faults import AccuracyError
from .questions.areas import Area, area, area_in_red, time_in_red, time_to
from .questions.bands import BandTimes, band_times
from .questions.capital import required_capital
from .questions.costs import discounted_cost, dividends, optimal_barrier
from .questions.moments import moments
from .questions.penalties import discounted_penalty, stopped_density
from .questions.probabilities import probability, survival
from .solver import Numerical

__version__ = "0.1.0"

__all__ = [
    "AccuracyError",
    "Area",
    "AzemaYor",
    "BandTimes",
    "Bankruptcy",
    "Barrier",
    "Brownian",
    "ClosedForm",
    "Diffusion",
    "Drawdown",
    "Exit",
    "Fit",
    "FitWarning",
    "GeometricBrownian",
    "Numerical",
    "OrnsteinUhlenbeck",
    "Panel",
    "Ruin",
    "StochasticReturns",
    "TaxedRuin",
    "Threshold",
    "TimeChanged",
    "area",
    "area_in_red",
    "band_times",
    "discounted_cost",
    "discounted_penalty",
    "dividends",
    "fit",
    "log_likelihood",
    "mc",
    "moments",
    "omega",
    "optimal_barrier",
    "probability",
    "read_panel",
    "required_capital",
    "stopped_density",
    "survival",
    "time_in_red",
    "time_to",
    "with_breaks",
]
