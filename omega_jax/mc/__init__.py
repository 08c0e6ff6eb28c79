"""Simulation: estimates with standard errors, and the paths behind them."""

from .estimates import discounted_cost, discounted_penalty, dividends, probability
from .lanes import Estimate
from .panels import panel
from .paths import Outcomes, Trajectories, outcomes, trajectories

__all__ = [
    "Estimate",
    "Outcomes",
    "Trajectories",
    "discounted_cost",
    "discounted_penalty",
    "dividends",
    "outcomes",
    "panel",
    "probability",
    "trajectories",
]
