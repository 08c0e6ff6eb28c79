"""Which of several models the data supports."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..model.diffusions import AbstractProcess
from ..model.panel import Panel
from ..model.stops import AbstractStop
from ..numerics.arrays import as_count
from . import task as compiled
from .fitting import Plan, warn_of
from .observations import FEWEST_CLUSTERS
from .panels import Reports
from .result import Fit


class HeldOut(NamedTuple):
    """The result of `cross_validate`."""

    by_firm: np.ndarray
    """The log-likelihood of each firm, in the order of the panel, under the fit that left it out."""
    fold: np.ndarray
    """Which of the `fits` that was."""
    fits: list[Fit]

    @property
    def log_likelihood(self) -> float:
        return float(self.by_firm.sum())


def cross_validate(
    process: AbstractProcess,
    stop: AbstractStop,
    panel: Panel,
    *,
    folds: int = 5,
    seed: int = 0,
    **settings: Any,
) -> HeldOut:
    """Split the firms at random into folds, and score each by a `fit`, with these settings, to the others."""
    plan, folds = Plan(**settings), as_count(folds, "folds")
    if not isinstance(panel, Panel) or not 2 <= folds <= panel.firms or panel.firms < FEWEST_CLUSTERS:
        raise ValueError(
            f"cross_validate needs at least 2 folds, and a Panel of as many firms and at least {FEWEST_CLUSTERS}"
        )
    task, background = plan.set_up(process, stop, panel)
    assert isinstance(task.evidence, Reports)
    fold, scores, fits = (
        np.random.default_rng(seed).permutation(panel.firms) % folds,
        np.empty(panel.firms),
        [],
    )
    for left_out in range(folds):
        training = eqx.tree_at(lambda t: t.evidence, task, task.evidence.of_clusters(fold != left_out))
        description = f"{background.description}, without fold {left_out} of {folds}"
        fits.append(plan.run(training, background._replace(description=description)))
        terms = np.asarray(compiled.terms(task, fits[-1]._uncertainty.position))[: panel.firms]
        scores[fold == left_out] = terms[fold == left_out]
    warn_of([f"Fold {index}: {note}" for index, result in enumerate(fits) for note in result.notes])
    return HeldOut(scores, fold, fits)


def compare(results: Mapping[str, Fit] | Mapping[str, HeldOut]) -> Any:
    """A pandas DataFrame that ranks named results for the same data, the best first.

    Results of `fit` are ranked by AIC. Those of `cross_validate` are ranked by held-out log-likelihood, with the
    standard error of each one's gap to the best.
    """
    import pandas as pd

    fits = {name: result for name, result in results.items() if isinstance(result, Fit)}
    held = {name: result for name, result in results.items() if isinstance(result, HeldOut)}
    if not results or len(results) not in (len(fits), len(held)):
        raise TypeError("results must be a dict of fits, or a dict of results of cross_validate")
    if len({result.data for result in fits.values()} | {result.fits[0].data for result in held.values()}) > 1:
        raise ValueError("only results for the same data can be compared")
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
