"""Simulation: estimates with standard errors, and the paths behind them."""

from ..engines.simulation.estimate import Estimate, grad
from .panels import panel
from .paths import Outcomes, Trajectories, outcomes, trajectories
from .portfolio import PortfolioLoss, portfolio_loss
from .questions import discounted_cost, discounted_penalty, dividends, probability

__all__ = [
    "Estimate",
    "Outcomes",
    "PortfolioLoss",
    "Trajectories",
    "discounted_cost",
    "discounted_penalty",
    "dividends",
    "grad",
    "outcomes",
    "panel",
    "portfolio_loss",
    "probability",
    "trajectories",
]
