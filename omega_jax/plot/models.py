"""What a model implies."""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..calibration.scope import with_unit
from ..engines.surplus.expectations import AbstractSolvedLaw
from ..mc import Trajectories
from ..model import omega
from ..model.processes.base import AbstractProcess
from ..model.profiles import Unit
from ..model.stops.base import AbstractStop
from ..model.stops.local import Bankruptcy, Ruin
from ..numerics.arrays import Numbers
from ..questions import probabilities
from ..questions.areas import Area
from ..questions.deficit import Deficit
from ..questions.surplus import Surplus
from .canvas import prepared, with_legend

Variable: TypeAlias = Area | Surplus | Deficit

_MOST_ATOMS = 200


def probability(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    horizon: Numbers = math.inf,
    unit: str = "",
    time_unit: str = "",
    axes: Any = None,
) -> Any:
    """The probability of the stop against `start` or `horizon`, whichever has more values: a curve for each other.

    Args:
        process: The surplus.
        stop: What ends the business.
        start: One or more initial surpluses.
        horizon: One or more horizons.
        unit: That of money, such as "EUR m", for the labels.
        time_unit: That of time, such as "years".
        axes: The matplotlib axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    starts, horizons = (np.sort(np.ravel(np.asarray(x, float))) for x in (start, horizon))
    table = np.asarray(probabilities.probability(process, stop, starts[:, None], horizon=horizons[None]))
    by_start = len(starts) >= len(horizons)
    name = with_unit("initial surplus", unit) if by_start else with_unit("horizon", time_unit)
    event = type(stop).__name__.lower() if isinstance(stop, Ruin | Bankruptcy) else "the stop"
    axes = prepared(axes, xlabel=name, ylabel=f"probability of {event}")
    points, others, curves = (starts, horizons, table.T) if by_start else (horizons, starts, table)
    for other, curve in zip(others, curves):
        label = "ever" if other == math.inf else f"{'within' if by_start else 'from'} {other:g}"
        axes.plot(points, curve, label=label, marker="o" if len(points) < 8 else None)
    axes.set_ylim(bottom=0)
    return with_legend(axes)


def paths(
    trajectories: Trajectories, *, level: float = 0.0, unit: str = "", time_unit: str = "", axes: Any = None
) -> Any:
    """Paths from `mc.trajectories`, shaded where they are below `level`.

    Args:
        trajectories: Those of one model and one start.
        level: Where the red begins.
        unit: That of money, such as "EUR m", for the labels.
        time_unit: That of time, such as "years".
        axes: The matplotlib axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    times = np.asarray(trajectories.times)
    rows = np.asarray(trajectories.surplus)
    if rows.ndim != 2:
        raise ValueError("paths draws the trajectories of one model and start, not of a batch")
    axes = prepared(axes, xlabel=with_unit("time", time_unit), ylabel=with_unit("surplus", unit))
    stopped, time, surplus = map(np.asarray, trajectories.outcomes)
    for row, failed in zip(rows, stopped):
        axes.plot(times, row, color="black" if failed else "0.7", linewidth=0.7, zorder=2 + failed)
        axes.fill_between(times, np.minimum(row, level), level, color="tab:red", alpha=0.35, linewidth=0)
    axes.plot(time[stopped], surplus[stopped], "X", color="darkred", zorder=4, label="stopped")
    axes.axhline(level, color="black", linewidth=0.6)
    return with_legend(axes)


class _Atom(NamedTuple):
    position: float
    below: float
    """The distribution function just before it."""
    mass: float


def _name_and_unit(variable: Variable, unit: str, time_unit: str) -> tuple[str, str]:
    if isinstance(variable, Surplus | Deficit):
        return "surplus" if isinstance(variable, Surplus) else "deficit at ruin", unit
    if not isinstance(variable, Area):
        raise TypeError(
            f"variable must be a time, an area, a surplus at a date or a deficit, not {variable!r}"
        )
    weight = variable._problem.laplace.weight
    if isinstance(weight, Unit):
        return "time to the stop", time_unit
    if isinstance(weight, omega.Constant) and (weight.rate == 1).all():
        return "time in the red", time_unit
    if isinstance(weight, omega.Linear) and (weight.rate == 1).all():
        return "area in the red", f"{unit} · {time_unit}" if unit and time_unit else ""
    return "area", ""


def _rough(variable: Variable) -> Variable:
    """A figure needs three digits, and must not be refused beside a kink for want of more."""
    return Surplus(variable._law.roughly(), ()) if isinstance(variable, Surplus) else variable


def _quantiles(variable: Variable, levels: np.ndarray) -> np.ndarray:
    """One at a time, which needs no code but that compiled for a capital."""
    values = np.array([variable.quantile(level) for level in levels])
    if values.ndim > 1:
        raise ValueError("a figure shows the variable of one model and start, not of a batch")
    return values


def _atoms_among(variable: Surplus, points: np.ndarray) -> list[_Atom]:
    """Where an interval holds far more than one beside it, its median may be an atom."""
    chances = np.asarray(variable.cdf(points))
    masses = np.diff(chances)
    beside = np.minimum(np.append(np.inf, masses[:-1]), np.append(masses[1:], np.inf))
    suspects = np.flatnonzero((masses > 1.5 * beside) & (masses > 1e-5))[:_MOST_ATOMS]
    if not len(suspects):
        return []
    positions = _quantiles(variable, chances[suspects] + masses[suspects] / 2)
    # In the shape of the points, for which the code has been compiled.
    below, up_to = (
        np.asarray(variable.cdf(np.resize(positions - gap, len(points))))
        for gap in (1e-8 * np.ptp(points), 0.0)
    )
    return [_Atom(at, low, high - low) for at, low, high in zip(positions, below, up_to)]


def _points_and_atoms(variable: Variable, x: Numbers | None) -> tuple[np.ndarray, list[_Atom]]:
    """By default the points span all but the ends of the distribution."""
    points = None if x is None else np.sort(np.ravel(np.asarray(x, float)))
    if not isinstance(variable, Surplus):
        if np.ndim(mass := variable.atom()):
            raise ValueError("a figure shows the variable of one model and start, not of a batch")
        if points is None:
            finite = float(variable.laplace(1e-14)) if isinstance(variable, Area) else 1.0
            level = float(mass + 0.97 * (finite - mass))
            top = float(variable.quantile(level)) if isinstance(variable, Area) or level < 1 else 0.0
            points = (top if 0 < top < math.inf else 1.0) * np.linspace(0, 1, 41) ** 2
        atoms = [_Atom(0.0, 0.0, float(mass))]
    elif isinstance(variable._law, AbstractSolvedLaw):
        if points is None:
            low, high = _quantiles(variable, np.array([0.01, 0.99]))
            points = np.linspace(float(low), float(high), 41)
        atoms = []
    else:
        if points is None:
            low, high = _quantiles(variable, np.array([0.002, 0.998]))
            margin = 1e-3 * (high - low or 1.0)
            points = np.linspace(float(low - margin), float(high + margin), 301)
        atoms = _atoms_among(variable, points)
    assert points is not None
    return points, [atom for atom in atoms if atom.mass > 1e-6 and points[0] <= atom.position <= points[-1]]


def _atoms_in_words(atoms: list[_Atom]) -> str:
    if len(atoms) == 1:
        return f"an atom of {atoms[0].mass:.3g} at {atoms[0].position:.4g}"
    return f"atoms of {sum(atom.mass for atom in atoms):.3g} in all"


def _finished(axes: Any) -> Any:
    return with_legend(axes) if axes.get_legend_handles_labels()[0] else axes


def distribution(
    variable: Variable,
    x: Numbers | None = None,
    *,
    unit: str = "",
    time_unit: str = "",
    label: str | None = None,
    axes: Any = None,
) -> Any:
    """The distribution function of a time, an area, the surplus at a date or the deficit. A dot marks each atom.

    Args:
        variable: One random variable, such as `time_in_red` or `surplus_at` returns for one start.
        x: The points at which to draw it. By default they go to near the ends of its finite values.
        unit: That of money, such as "EUR m", for the labels.
        time_unit: That of time, such as "years".
        label: The name of the curve in a legend.
        axes: The matplotlib axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    name = with_unit(*_name_and_unit(variable, unit, time_unit))
    variable = _rough(variable)
    points, atoms = _points_and_atoms(variable, x)
    chances = np.asarray(variable.cdf(points))
    # The curve breaks at an atom within it.
    for position, below, mass in atoms:
        if place := np.searchsorted(points, position):
            points = np.insert(points, place, [position] * 3)
            chances = np.insert(chances, place, [below, np.nan, below + mass])
    axes = prepared(axes, xlabel=name, ylabel="cumulative probability", ylim=(0, 1.02))
    colour = axes.plot(points, chances, label=label)[0].get_color()
    if atoms:
        positions, below, masses = np.transpose(atoms)
        axes.vlines(positions, below, below + masses, colour, linestyles=":")
        axes.scatter(positions, below + masses, 18, color=colour, label=_atoms_in_words(atoms))
    return _finished(axes)


def density(
    variable: Variable,
    x: Numbers | None = None,
    *,
    unit: str = "",
    time_unit: str = "",
    label: str | None = None,
    axes: Any = None,
) -> Any:
    """The density of a time, an area, the surplus at a date or the deficit. A dotted line marks each atom.

    Args:
        variable: One random variable, such as `time_in_red` or `surplus_at` returns for one start.
        x: The points at which to draw it. By default they go to near the ends of its finite values.
        unit: That of money, such as "EUR m", for the labels.
        time_unit: That of time, such as "years".
        label: The name of the curve in a legend.
        axes: The matplotlib axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    name, own_unit = _name_and_unit(variable, unit, time_unit)
    variable = _rough(variable)
    points, atoms = _points_and_atoms(variable, x)
    if isinstance(variable, Area):
        points = points[points > 0]
        heights = np.asarray(variable.pdf(points))
    else:
        # The mean density between two points is right beside a jump too, where the density has no series.
        masses = np.diff(variable.cdf(points))
        for atom in atoms:
            masses -= atom.mass * ((points[:-1] < atom.position) & (atom.position <= points[1:]))
        heights = np.maximum(masses, 0.0) / np.diff(points)
        points = (points[1:] + points[:-1]) / 2
    axes = prepared(
        axes, xlabel=with_unit(name, own_unit), ylabel=with_unit("density", own_unit and f"1 / {own_unit}")
    )
    colour = axes.plot(points, heights, label=label)[0].get_color()
    if atoms:
        positions = [atom.position for atom in atoms]
        marks = {"linestyles": ":", "transform": axes.get_xaxis_transform(), "label": _atoms_in_words(atoms)}
        axes.vlines(positions, 0, 0.88, colour, **marks)
    axes.set_ylim(0, max(axes.get_ylim()[1], 1.15 * heights.max()))
    return _finished(axes)


def tail(
    variable: Variable,
    *,
    down_to: float = 1e-3,
    unit: str = "",
    time_unit: str = "",
    label: str | None = None,
    axes: Any = None,
) -> Any:
    """The chance of a worse outcome, on a logarithmic axis: of a lower surplus, or of a greater time, area or deficit.

    Args:
        variable: One random variable, such as `surplus_at` returns for one start.
        down_to: The least chance to draw.
        unit: That of money, such as "EUR m", for the labels.
        time_unit: That of time, such as "years".
        label: The name of the curve in a legend.
        axes: The matplotlib axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    if not 0 < down_to < 0.5:
        raise ValueError(f"down_to must be a probability between 0 and 0.5, not {down_to}")
    name = with_unit(*_name_and_unit(variable, unit, time_unit))
    chances = np.concatenate([np.geomspace(down_to, 0.5, 30), np.linspace(0.6, 0.99, 6)])
    is_surplus = isinstance(variable, Surplus)
    outcomes = _quantiles(_rough(variable), chances if is_surplus else 1 - chances)
    axes = prepared(
        axes, xlabel=name, ylabel=f"probability of {'less' if is_surplus else 'more'}", yscale="log"
    )
    axes.plot(outcomes, chances, label=label)
    return _finished(axes)
