"""What a model implies."""

import math
from typing import Any

import numpy as np

from ..mc import Trajectories
from ..model.processes.base import AbstractProcess
from ..model.stops.base import AbstractStop
from ..numerics.arrays import Numbers
from ..questions import probabilities
from ..questions.areas import Area
from .canvas import prepared, with_legend


def probability(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    horizon: Numbers = math.inf,
    axes: Any = None,
) -> Any:
    """The probability of the stop against `start` or `horizon`, whichever has more values: a curve for each other.

    Args:
        process: The surplus.
        stop: What ends the business.
        start: One or more initial surpluses.
        horizon: One or more horizons.
        axes: The matplotlib axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    starts, horizons = (np.sort(np.ravel(np.asarray(x, float))) for x in (start, horizon))
    table = np.asarray(probabilities.probability(process, stop, starts[:, None], horizon=horizons[None]))
    by_start = len(starts) >= len(horizons)
    axes = prepared(axes, xlabel="initial surplus" if by_start else "horizon", ylabel="probability")
    points, others, curves = (starts, horizons, table.T) if by_start else (horizons, starts, table)
    for other, curve in zip(others, curves):
        label = "ever" if other == math.inf else f"{'within' if by_start else 'from'} {other:g}"
        axes.plot(points, curve, label=label, marker="o" if len(points) < 8 else None)
    axes.set_ylim(bottom=0)
    return with_legend(axes)


def paths(trajectories: Trajectories, *, level: float = 0.0, axes: Any = None) -> Any:
    """Paths from `mc.trajectories`, shaded where they are below `level`.

    Args:
        trajectories: Those of one model and one start.
        level: Where the red begins.
        axes: The matplotlib axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    times = np.asarray(trajectories.times)
    rows = np.asarray(trajectories.surplus)
    if rows.ndim != 2:
        raise ValueError("paths draws the trajectories of one model and start, not of a batch")
    axes = prepared(axes, xlabel="time", ylabel="surplus")
    stopped, time, surplus = map(np.asarray, trajectories.outcomes)
    for row, failed in zip(rows, stopped):
        axes.plot(times, row, color="black" if failed else "0.7", linewidth=0.7, zorder=2 + failed)
        axes.fill_between(times, np.minimum(row, level), level, color="tab:red", alpha=0.35, linewidth=0)
    axes.plot(time[stopped], surplus[stopped], "X", color="darkred", zorder=4, label="stopped")
    axes.axhline(level, color="black", linewidth=0.6)
    return with_legend(axes)


def distribution(variable: Area, x: Numbers | None = None, *, axes: Any = None) -> Any:
    """The distribution function of a time or an area at `x`, by default up to near the top of its finite values.

    Args:
        variable: One random variable, such as `time_in_red` returns for one start.
        x: The points at which to draw it.
        axes: The matplotlib axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    if x is None:
        atom = float(variable.atom())
        finite = float(variable.laplace(1e-14))
        top = float(variable.quantile(atom + 0.97 * (finite - atom)))
        x = (top if 0 < top < math.inf else 1.0) * np.linspace(0, 1, 41) ** 2
    points = np.ravel(np.asarray(x, float))
    axes = prepared(axes, xlabel="x", ylabel="cumulative probability", ylim=(0, 1.02))
    axes.plot(points, variable.cdf(points))
    return axes
