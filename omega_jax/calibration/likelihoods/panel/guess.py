"""Rough values of the parameters, read straight off the data."""

from typing import Any

import numpy as np

from ....model.omega import Linear, Power
from ....model.panel import Panel
from ....model.processes.base import AbstractProcess
from ....model.processes.compound_poisson import CompoundPoisson
from ....model.processes.diffusions import Brownian
from ....model.processes.other_diffusions import GeometricBrownian, OrnsteinUhlenbeck, StochasticReturns
from ....model.stops.base import AbstractStop
from ....model.stops.local import Bankruptcy


def typical_move(panel: Panel, values: np.ndarray | None = None) -> tuple[float, float, float]:
    """The drift and volatility of the reports or of other `values`, as if no firm could fail, and the typical gap."""
    values = panel.surplus if values is None else values
    continues = ~panel.is_last[:-1]
    moves = np.diff(values)[continues]
    gaps = np.diff(panel.time)[continues]
    if len(moves) < 2 or not np.ptp(moves / gaps):
        return 0.0, float(values.std() or 1.0) / panel.period**0.5, panel.period
    drift = moves.sum() / gaps.sum()
    return float(drift), float(np.sqrt(np.mean((moves - drift * gaps) ** 2 / gaps))), float(np.median(gaps))


def from_data(panel: Panel, process: AbstractProcess, stop: AbstractStop) -> dict[str, Any]:
    """Rough values, by the name of the parameter."""
    drift, volatility, gap = typical_move(panel)
    suggested = _for_process(panel, process, drift, volatility, gap)
    if isinstance(stop, Bankruptcy):
        depth = float(stop.level) - panel.surplus
        red = depth > 0
        failed = panel.bankrupt == 1
        rate = ((failed & red).sum() + 0.5) / (red.sum() + 1) / panel.period
        usual_depth = depth[red].mean() if red.any() else volatility * gap**0.5
        suggested["baseline"] = ((failed & ~red).sum() + 0.5) / ((~red).sum() + 1) / panel.period / 2
        suggested |= {"omega.power": 1.0, "omega.steepness": 0.3 / usual_depth, "omega.rates": rate}
        suggested["omega.slopes"] = rate / usual_depth / 2
        suggested["omega.rate"] = rate / usual_depth ** isinstance(stop.omega, Linear | Power)
    return suggested


def _for_process(
    panel: Panel, process: AbstractProcess, drift: float, volatility: float, gap: float
) -> dict[str, Any]:
    if isinstance(process, GeometricBrownian):
        growth, volatility, _ = typical_move(panel, np.log(panel.surplus))
        return {"drift": growth + volatility**2 / 2, "volatility": volatility}
    if isinstance(process, Brownian):
        return {"drift": drift, "volatility": volatility}
    if isinstance(process, CompoundPoisson):
        # About a third of the moves have a jump, and jumps make three quarters of the variance.
        rate = 1 / 3 / gap / len(process.streams)
        size = volatility * gap**0.5
        sizes = {f"{side}.{name}": size for side in ("claims", "gains") for name in ("mean", "scale")}
        return {"premium": drift, "volatility": volatility / 2, "claim_rate": rate, "gain_rate": rate} | sizes

    # The reversion at which the surplus would be as spread out as it is.
    centre = panel.surplus.mean()
    spread = panel.surplus.std() + volatility * gap**0.5
    reversion = (volatility / spread) ** 2 / 2
    if isinstance(process, OrnsteinUhlenbeck):
        return {"reversion": reversion, "mean": centre + drift / reversion, "volatility": volatility}
    if isinstance(process, StochasticReturns):
        return_volatility = volatility / (abs(centre) + spread) / 2
        return {
            "premium": drift,
            "interest": 0.0,
            "volatility": volatility,
            "return_volatility": return_volatility,
        }
    return {}
