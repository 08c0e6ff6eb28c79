"""Which of several models the data supports."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.panel import Panel
from ..model.processes.base import AbstractProcess
from ..model.stops.base import AbstractStop
from ..numerics.arrays import as_count
from . import task as compiled
from .fitting import Plan, warn_of
from .likelihoods.base import DataSummary, fingerprint_of
from .likelihoods.panel.observations import FEWEST_CLUSTERS
from .likelihoods.panel.terms import PanelLikelihood
from .result import Fit
from .task import Task

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class HeldOut:
    """The result of `cross_validate`, for `compare`.

    Attributes:
        by_firm: The log-likelihood of each firm, in the order of the panel, under the fit that left it out.
        fold: For each firm, the index in `fits` of that fit.
        fits: The fit to all but each fold.
    """

    by_firm: np.ndarray
    fold: np.ndarray
    fits: list[Fit]

    @property
    def log_likelihood(self) -> float:
        """The sum over all firms. Higher is better."""
        return float(self.by_firm.sum())

    def __repr__(self) -> str:
        return f"HeldOut(log-likelihood {self.log_likelihood:.2f}, {len(self.fold):,} firms, {len(self.fits)} folds)"


def cross_validate(
    process: AbstractProcess,
    stop: AbstractStop,
    panel: Panel,
    *,
    folds: int = 5,
    seed: int = 0,
    **settings: Any,
) -> HeldOut:
    """Split the firms at random into folds, and score each fold by a `fit` to the others.

    Args:
        process: The surplus, with the values to start from.
        stop: What ends the business, with the values to start from.
        panel: At least ten firms.
        folds: How many folds, and so how many fits.
        seed: Sets the split. Results to be compared need the same one.
        **settings: Any keyword arguments of `fit`.

    Returns:
        The log-likelihood of each firm under the fit that left it out, and the fits.

    Warns:
        FitWarning: For the `notes` of each fit, and if a fold cannot be scored accurately.
    """
    plan = Plan(**settings)
    fold = folds_of_firms(panel, folds, seed)
    folds = int(folds)
    task, summary = plan.set_up(process, stop, panel)
    scores = np.empty(panel.firms)
    fits = []
    notes = list(summary.notes)
    for left_out in range(folds):
        part = summary._replace(
            description=f"{summary.description}, without fold {left_out} of {folds}",
            fingerprint=fingerprint_of(summary.fingerprint, fold, left_out),
            notes=(),
        )
        if plan.is_regression(panel):
            result, by_report = plan.run_regression(task, part, panel, fold[panel.firm_index] != left_out)
            by_firm = np.bincount(panel.firm_index, by_report)
        else:
            result, by_firm, lapses = _left_out(plan, task, part, fold == left_out)
            notes += [f"Fold {left_out}: {note}" for note in lapses]
        fits.append(result)
        scores[fold == left_out] = by_firm[fold == left_out]
        notes += [f"Fold {left_out}: {note}" for note in result.notes]
    warn_of(notes)
    return HeldOut(scores, fold, fits)


def folds_of_firms(panel: Panel, folds: int, seed: int) -> np.ndarray:
    folds = as_count(folds, "folds")
    if not isinstance(panel, Panel) or not 2 <= folds <= panel.firms or panel.firms < FEWEST_CLUSTERS:
        raise ValueError(
            f"cross-validation needs at least 2 folds, and a Panel of as many firms and at least {FEWEST_CLUSTERS}"
        )
    return np.random.default_rng(seed).permutation(panel.firms) % folds


def _left_out(
    plan: Plan, task: Task, summary: DataSummary, firms: np.ndarray
) -> tuple[Fit, np.ndarray, list[str]]:
    """The fit to all but the firms of a mask, the log-likelihood of each of those, and any doubts of that."""
    assert isinstance(task.likelihood, PanelLikelihood)
    training, testing = (
        dataclasses.replace(task, likelihood=task.likelihood.of_clusters(x)) for x in (~firms, firms)
    )
    result = plan.run(training, summary)
    position = result._uncertainty.position
    report = compiled.loss_and_gradient(testing, position)[0][1]
    lapses = [f"For the firms left out, {fault.message}." for fault, flag in report.items() if flag]
    return result, np.asarray(compiled.terms(testing, position))[: len(firms)], lapses


def compare(results: Mapping[str, Fit] | Mapping[str, HeldOut]) -> "pd.DataFrame":
    """Rank models of the same data, the best first.

    Args:
        results: Results of `fit`, or results of `cross_validate`, each under a name.

    Returns:
        A row for each name. Fits have the columns `parameters`, `log_likelihood`, `aic`, `behind` (the AIC above
            the best) and `converged`. Results of `cross_validate` have `log_likelihood`, `behind` (how far that is
            below the best), `stderr` (of that gap) and `converged`.

    Raises:
        ValueError: If the data differs, even in its unit of money, or was split into other folds.
    """
    import pandas as pd

    named = results.items() if isinstance(results, Mapping) else ()
    fits = {name: result for name, result in named if isinstance(result, Fit)}
    held = {name: result for name, result in named if isinstance(result, HeldOut)}
    if not named or len(named) not in (len(fits), len(held)):
        raise TypeError("results must be a dict of fits, or a dict of results of cross_validate")
    every = [*fits.values(), *(result.fits[0] for result in held.values())]
    # A saved fit need not have a fingerprint.
    if len({r.description for r in every}) > 1 or len({r._fingerprint for r in every} - {""}) > 1:
        raise ValueError(
            "only results for the same data, in the same units and folds, can be compared. "
            "Empirical sizes have no likelihood to set against that of others"
        )
    if fits:
        least = min(result.aic for result in fits.values())
        rows = {
            name: (len(r.estimates), r.log_likelihood, r.aic, r.aic - least, r.converged)
            for name, r in fits.items()
        }
        columns = "parameters", "log_likelihood", "aic", "behind", "converged"
    else:
        best = max(held.values(), key=lambda result: result.log_likelihood).by_firm
        gaps = {name: best - result.by_firm for name, result in held.items()}
        rows = {
            name: (
                r.log_likelihood,
                gaps[name].sum(),
                gaps[name].std() * len(best) ** 0.5,
                all(f.converged for f in r.fits),
            )
            for name, r in held.items()
        }
        columns = "log_likelihood", "behind", "stderr", "converged"
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=list(columns)).sort_values("behind")
