"""Differentiable ruin theory in JAX: a process, a stop and a question."""

from . import effects, mc, omega, plot, premiums, sizes
from .calibration import (
    Candidate,
    Firms,
    Fit,
    FitWarning,
    HeldOut,
    Interval,
    Observed,
    Ranking,
    Validation,
    compare,
    cross_validate,
    default_upper_bound,
    fit,
    fit_many,
    load_fit,
    log_likelihood,
    rank_sizes,
    validate,
)
from .data import (
    Claims,
    DataWarning,
    DefaultRates,
    read_claims,
    read_default_rates,
    read_panel,
    read_surpluses,
)
from .engines.closed_form import ClosedForm
from .engines.numerical import Numerical
from .engines.order import Quick
from .model.component import Domain, parameter
from .model.panel import Panel
from .model.processes.base import AbstractProcess
from .model.processes.compound_poisson import CompoundPoisson
from .model.processes.diffusions import Brownian
from .model.processes.other_diffusions import (
    Diffusion,
    GeometricBrownian,
    OrnsteinUhlenbeck,
    StochasticReturns,
    TimeChanged,
)
from .model.processes.reinsured import Reinsured, reinsured
from .model.profiles import Polynomial, with_breaks
from .model.stops.base import AbstractStop
from .model.stops.killing import Killing
from .model.stops.local import Bankruptcy, Exit, Ruin
from .model.stops.running_max import AzemaYor, Drawdown, TaxedRuin
from .model.strategies import Barrier, Threshold, Thresholds
from .model.treaties import ExcessOfLoss, QuotaShare, StopLoss, Tower
from .numerics.faults import AccuracyError
from .questions.areas import Area, area, area_in_red, time_in_red, time_to
from .questions.bands import BandTimes, band_times
from .questions.capital import required_capital
from .questions.costs import discounted_cost, dividends, optimal_barrier
from .questions.deficit import Deficit, deficit_at_ruin
from .questions.lundberg import adjustment_coefficient, lundberg_roots
from .questions.moments import moments
from .questions.penalties import discounted_penalty, stopped_density
from .questions.probabilities import probability, survival
from .questions.put import PerpetualPut, perpetual_put
from .questions.retention import cheapest_retention, optimal_retention
from .questions.surplus import Surplus, surplus_at

__version__ = "0.1.0"

__all__ = [
    "AbstractProcess",
    "AbstractStop",
    "AccuracyError",
    "Area",
    "AzemaYor",
    "BandTimes",
    "Bankruptcy",
    "Barrier",
    "Brownian",
    "Candidate",
    "Claims",
    "ClosedForm",
    "CompoundPoisson",
    "DataWarning",
    "DefaultRates",
    "Deficit",
    "Diffusion",
    "Domain",
    "Drawdown",
    "ExcessOfLoss",
    "Exit",
    "Firms",
    "Fit",
    "FitWarning",
    "GeometricBrownian",
    "HeldOut",
    "Interval",
    "Killing",
    "Numerical",
    "Observed",
    "OrnsteinUhlenbeck",
    "Panel",
    "PerpetualPut",
    "Polynomial",
    "Quick",
    "QuotaShare",
    "Ranking",
    "Reinsured",
    "Ruin",
    "StochasticReturns",
    "StopLoss",
    "Surplus",
    "TaxedRuin",
    "Threshold",
    "Thresholds",
    "TimeChanged",
    "Tower",
    "Validation",
    "adjustment_coefficient",
    "area",
    "area_in_red",
    "band_times",
    "cheapest_retention",
    "compare",
    "cross_validate",
    "default_upper_bound",
    "deficit_at_ruin",
    "discounted_cost",
    "discounted_penalty",
    "dividends",
    "effects",
    "fit",
    "fit_many",
    "load_fit",
    "log_likelihood",
    "lundberg_roots",
    "mc",
    "moments",
    "omega",
    "optimal_barrier",
    "optimal_retention",
    "parameter",
    "perpetual_put",
    "plot",
    "premiums",
    "probability",
    "rank_sizes",
    "read_claims",
    "read_default_rates",
    "read_panel",
    "read_surpluses",
    "reinsured",
    "required_capital",
    "sizes",
    "stopped_density",
    "surplus_at",
    "survival",
    "time_in_red",
    "time_to",
    "validate",
    "with_breaks",
]
