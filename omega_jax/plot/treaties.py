"""What a retention buys, and what it costs."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.processes.base import AbstractProcess
from ..model.stops.base import AbstractStop
from ..model.treaties import AbstractTreaty, QuotaShare
from ..numerics.arrays import Numbers, as_float
from ..numerics.minimum import each
from ..questions.retention import AbstractTradeOff, ChanceOfStop, CostOfCapital, settings
from .canvas import prepared, with_legend

_POINTS = 32


def retention(
    process: AbstractProcess,
    treaty: AbstractTreaty,
    stop: AbstractStop,
    start: Numbers,
    *,
    horizon: Numbers = math.inf,
    bounds: Numbers | None = None,
    unit: str = "money",
    axes: Any = None,
) -> Any:
    """The probability of the stop and the expected profit against the retention, with `optimal_retention` marked.

    It takes the arguments of that function, the name of the `unit` of money, and the matplotlib `axes` to draw on.
    It returns the axes.
    """
    trade_off = ChanceOfStop(
        process, treaty, stop, *settings(horizon, bounds, None), as_float(start, "start")
    )
    best, points = _best_and_points(trade_off)
    chances = np.asarray(each(trade_off, points))
    within = "" if trade_off.finite_horizon is None else f" by time {float(trade_off.finite_horizon):g}"
    name = f"probability of {type(stop).__name__.lower()}"
    axes = _prepared(
        axes, trade_off, unit, ylabel=name + within, yscale="log" if chances.min() > 0 else "linear"
    )
    axes.plot(points, chances, color="tab:red", label=name)
    _mark(axes, points, chances, best, "safest")
    other = axes.twinx()
    other.spines["top"].set_visible(False)
    other.set_ylabel(f"expected profit ({unit} per unit of time)")
    other.plot(points, trade_off.gross_profit() - each(trade_off.margin, points), "--", color="tab:blue")
    axes.plot([], [], "--", color="tab:blue", label="expected profit (right)")
    return with_legend(
        axes, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize="small", columnspacing=1
    )


def cost_of_capital(
    process: AbstractProcess,
    treaty: AbstractTreaty,
    stop: AbstractStop,
    target: Numbers,
    *,
    cost_of_capital: Numbers,
    horizon: Numbers = math.inf,
    bounds: Numbers | None = None,
    unit: str = "money",
    axes: Any = None,
) -> Any:
    """The reinsurer's margin, the charge on the capital and their sum, with `cheapest_retention` marked.

    It takes the arguments of that function, the name of the `unit` of money, and the matplotlib `axes` to draw on.
    It returns the axes.
    """
    terms = as_float(target, "target"), as_float(cost_of_capital, "cost_of_capital")
    trade_off = CostOfCapital(process, treaty, stop, *settings(horizon, bounds, None), *terms)
    best, points = _best_and_points(trade_off)
    margins = np.asarray(each(trade_off.margin, points))
    charges = np.asarray(each(trade_off.charge, points))
    totals = margins + charges
    axes = _prepared(axes, trade_off, unit, ylabel=f"cost ({unit} per unit of time)")
    axes.plot(points, totals, color="black", label="total")
    axes.plot(points, margins, "--", color="tab:blue", label="reinsurer's margin")
    axes.plot(points, charges, ":", color="tab:red", label="charge on the capital")
    _mark(axes, points, totals, best, "cheapest")
    # Near the break-even retention the capital may be vast.
    if totals.max() > 3 * totals.min() > 0:
        axes.set_ylim(0, 3 * totals.min())
    return with_legend(axes)


def _best_and_points(trade_off: AbstractTradeOff) -> tuple[float, Array]:
    """The best retention, and points around it, of which it is one."""
    best = float(trade_off.best())
    least, *_, greatest = np.asarray(trade_off.nodes()[0])
    if trade_off.bounds is None:
        greatest = min(greatest, 30 * best)
    points = np.geomspace(least, greatest, _POINTS)
    if best < math.inf:
        points[np.argmin(np.abs(np.log(points / best)))] = best
    return best, jnp.asarray(points)


def _prepared(axes: Any, trade_off: AbstractTradeOff, unit: str, **labels: Any) -> Any:
    if isinstance(trade_off.treaty, QuotaShare):
        return prepared(axes, xlabel="share of each claim that is kept", **labels)
    from matplotlib import ticker

    axes = prepared(axes, xlabel=f"retention ({unit})", xscale="log", **labels)
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    return axes


def _mark(axes: Any, points: Array, values: np.ndarray, best: float, name: str) -> None:
    if best == math.inf:
        axes.plot(points[-1], values[-1], ">", color="black", label=f"{name}: no cover")
    else:
        axes.plot(best, np.interp(best, points, values), "o", color="black", label=f"{name}: {best:.4g}")
