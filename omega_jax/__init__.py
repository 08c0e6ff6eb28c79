"""Differentiable ruin theory in JAX: a process, a stop and a question."""

from . import mc, omega
from .closed_form import ClosedForm
from .model.diffusions import Brownian
from .model.profiles import with_breaks
from .model.stops import Bankruptcy, Ruin
from .numerics.faults import AccuracyError
from .questions.areas import area, area_in_red, time_in_red, time_to
from .questions.bands import band_times
from .questions.capital import required_capital
from .questions.moments import moments
from .questions.penalties import discounted_penalty, stopped_density
from .questions.probabilities import probability, survival
from .solver import Numerical
