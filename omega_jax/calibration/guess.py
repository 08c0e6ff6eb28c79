"""Rough values of the parameters, read straight off the data."""

from typing import Any

import numpy as np

from ..model.panel import Panel
from ..model.stops import Bankruptcy
from .parameters import Parameter


def typical_move(panel: Panel) -> tuple[float, float, float]:
    """The drift and volatility of the reports, as if no firm could fail, and the typical gap."""
    continues = ~panel.is_last[:-1]
    moves, gaps = np.diff(panel.surplus)[continues], np.diff(panel.time)[continues]
    if len(moves) < 2 or not np.ptp(moves / gaps):
        return 0.0, float(panel.surplus.std() or 1.0) / panel.period**0.5, panel.period
    drift = moves.sum() / gaps.sum()
    return float(drift), float(np.sqrt(np.mean((moves - drift * gaps) ** 2 / gaps))), float(np.median(gaps))


def from_data(panel: Panel, stop: Any, parameters: tuple[Parameter, ...], given: np.ndarray) -> np.ndarray:
    """`given`, with each value that the data suggests put in its place."""
    drift, volatility, gap = typical_move(panel)
    suggested = {"drift": drift, "volatility": volatility}
    if isinstance(stop, Bankruptcy):
        depth = float(stop.level) - panel.surplus
        red, failed = depth > 0, panel.bankrupt == 1
        rate = ((failed & red).sum() + 0.5) / (red.sum() + 1) / panel.period
        usual_depth = depth[red].mean() if red.any() else volatility * gap**0.5
        suggested["baseline"] = ((failed & ~red).sum() + 0.5) / ((~red).sum() + 1) / panel.period / 2
        suggested |= {"omega.power": 1.0, "omega.steepness": 0.3 / usual_depth, "omega.rates": rate}
        names = [parameter.name for parameter in parameters]
        power = (
            1.0
            if "omega.power" in names
            else float(getattr(stop.omega, "power", type(stop.omega).__name__ == "Linear"))
        )
        suggested["omega.rate"] = rate / usual_depth**power
    return np.array(
        [suggested.get(parameter.name.split("[")[0], value) for parameter, value in zip(parameters, given)]
    )
