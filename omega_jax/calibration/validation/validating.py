"""Making forecasts for reports that a fit has not seen, and grading them."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ...model.panel import Panel
from ...model.processes.base import AbstractProcess
from ...model.stops.base import AbstractStop
from ...numerics.arrays import Numbers, as_float, on_host
from ..comparing import folds_of_firms
from ..fitting import Plan, warn_of
from ..forecasting import chances_of
from ..likelihoods.base import in_words
from ..regression.predictor import Firms
from ..result import Fit
from .result import Validation, judged

MASTER_SCALE = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1)
_MOST_PERIODS = 240


def validate(
    model: Fit | tuple[AbstractProcess, AbstractStop],
    panel: Panel,
    *,
    horizon: Numbers | None = None,
    grades: Sequence[float] | str = MASTER_SCALE,
    folds: int | None = None,
    after: Numbers | None = None,
    seed: int = 0,
    progress: Callable[[float], Any] | None = None,
) -> Validation:
    """Judge the forecast that each report gives against what became of the firm, allowing for those that left.

    Args:
        model: A fit, or a process and a stop.
        panel: The reports to judge. With `folds` or `after`, the fit is made again on parts of them.
        horizon: One or more. By default they are the periods that the fit forecast, or one period.
        grades: The chances of failing by the first horizon at which one grade ends and the next begins. Or the name
            of a categorical covariate, such as a rating.
        folds: Split the firms at random into this many folds, and judge each by a fit to the others.
        after: One or more times. The reports after each, up to the next, are judged by a fit to those until then.
        seed: Sets the split into folds.
        progress: Called as in `fit`.

    Returns:
        Tables by horizon, by grade and by period, which `plot.validation` draws.

    Warns:
        FitWarning: For the `notes` of each new fit.
    """
    if not isinstance(panel, Panel):
        raise TypeError(f"validate needs a Panel, not {type(panel).__name__}")
    if not isinstance(model, Fit) and not (isinstance(model, tuple) and len(model) == 2):
        raise TypeError(f"model must be a Fit, or a process and a stop, not {model!r}")
    if folds is not None and after is not None:
        raise ValueError("give the folds option or the after option, but not both")
    periods = (model.forecast if isinstance(model, Fit) else None) or 1
    horizons = (
        panel.period * np.arange(1, periods + 1)
        if horizon is None
        else np.unique(on_host(horizon, "horizon"))
    )
    ends = _ends(horizons, panel.period)
    if isinstance(grades, str) and panel.covariates.get(grades, np.zeros(1)).dtype.kind == "f":
        raise ValueError(f"to grade by {grades}, the panel must have it as a categorical covariate")

    if folds is None and after is None:
        chances = _forecasts(model, panel, ends)
        return _graded(panel, ends, chances, horizons, grades, _source(model, panel))
    if not isinstance(model, Fit):
        raise ValueError("the folds and after options repeat a fit, and so need one")
    if folds is not None:
        splits = _by_firm(panel, folds, seed)
        words = f"each judged by a fit to the other firms, in {folds} folds"
    else:
        cuts = np.unique(on_host(after, "after"))  # pyright: ignore[reportArgumentType]
        splits = _by_time(panel, cuts)
        words = f"each judged by a fit to the reports until {', or '.join(f'{cut:g}' for cut in cuts)}"
    plan = Plan(**model._settings(), progress=progress)
    chances = np.full((len(panel), len(ends)), np.nan)
    for number, (training, rows) in enumerate(splits):
        part = plan.fit(model.process, model.stop, training)
        warn_of([f"Fold {number}: {note}" for note in part.notes])
        chances[rows] = _forecasts(part, panel[rows], ends)
    rows = ~np.isnan(chances[:, 0])
    return _graded(panel[rows], ends, chances[rows], horizons, grades, words)


def _ends(horizons: np.ndarray, period: float) -> np.ndarray:
    """Those of the periods up to the last horizon, and the horizons themselves."""
    if not horizons.size or not 0 < horizons.min() <= horizons.max() <= _MOST_PERIODS * period:
        raise ValueError(f"each horizon must be positive, and at most {_MOST_PERIODS} periods")
    whole = period * np.arange(1, math.floor(horizons.max() / period) + 1)
    return np.union1d(whole[~np.isclose(whole[:, None], horizons, rtol=1e-8, atol=0).any(axis=1)], horizons)


def _forecasts(
    model: Fit | tuple[AbstractProcess, AbstractStop], panel: Panel, ends: np.ndarray
) -> np.ndarray:
    if isinstance(model, Fit):
        return model.predict(panel.surplus, panel.covariates, horizon=ends)
    return chances_of(Firms(*model, as_float(panel.surplus, "surplus")), ends)


def _source(model: Fit | tuple[AbstractProcess, AbstractStop], panel: Panel) -> str:
    if isinstance(model, Fit) and model.description.startswith(in_words(panel)):
        return "which seem to be those that were fitted. That flatters the fit: use the folds option"
    return "judged by the model as it is"


def _by_firm(panel: Panel, folds: int, seed: int) -> Iterator[tuple[Panel, np.ndarray]]:
    fold = folds_of_firms(panel, folds, seed)[panel.firm_index]
    return ((panel[fold != number], fold == number) for number in range(folds))


def _by_time(panel: Panel, cuts: np.ndarray) -> Iterator[tuple[Panel, np.ndarray]]:
    for cut, following in itertools.pairwise([*cuts, math.inf]):
        rows = (cut < panel.time) & (panel.time <= following)
        if not rows.any() or not (panel.time <= cut).any():
            raise ValueError(
                f"the after option needs reports on both sides of {cut:g}, "
                f"but they run from {panel.time.min():g} to {panel.time.max():g}"
            )
        yield panel.until(cut), rows


def _graded(
    panel: Panel,
    ends: np.ndarray,
    chances: np.ndarray,
    horizons: np.ndarray,
    grades: Sequence[float] | str,
    words: str,
) -> Validation:
    first = chances[:, np.searchsorted(ends, horizons[0] * (1 - 1e-9))]
    if isinstance(grades, str):
        masks = {str(name): panel.covariates[grades] == name for name in np.unique(panel.covariates[grades])}
    else:
        edges = np.array([0.0, *grades, 1.0], float)
        if not (np.diff(edges) > 0).all():
            raise ValueError(f"grades must be increasing chances, strictly between 0 and 1, not {grades!r}")
        index = np.searchsorted(edges[1:-1], first)
        masks = {f"{100 * edges[k]:g}% to {100 * edges[k + 1]:g}%": index == k for k in np.unique(index)}
    in_order = dict(sorted(masks.items(), key=lambda grade: first[grade[1]].mean()))
    return judged(panel, ends, chances, horizons, in_order, f"{in_words(panel)}, {words}")
