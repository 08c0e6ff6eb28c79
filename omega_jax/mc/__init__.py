"""Simulation: estimates with standard errors, and the paths behind them."""

from .estimates import discounted_penalty, probability
from .lanes import Estimate
from .panels import panel
from .paths import Outcomes, Trajectories, outcomes, trajectories

__all__ = [
    "Estimate",
    "Outcomes",
    "Trajectories",
    "discounted_penalty",
    "outcomes",
    "panel",
    "probability",
    "trajectories",
]
