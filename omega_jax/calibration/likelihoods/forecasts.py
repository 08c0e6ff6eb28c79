"""The likelihood of what followed each report of a panel, for some periods ahead.

    Σ over reports of  log P(survive as long as is known) + log P(fail when it did | that)

Each report is taken on its own, as in the forward intensities of Duan, Sun and Wang (2012). The windows of one firm
overlap, so this is a composite likelihood (Varin, Reid and Firth, 2011). One solve on a grid of starts serves all.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engines.finite_differences import FiniteDifferences, Grid, chances_by_period
from ...model.hidden_jumps import refusing_unseen_jumps
from ...model.panel import Panel
from ...model.problem import Problem
from ...model.rows import counted
from ...numerics import faults
from ...numerics.arrays import as_count
from ...numerics.faults import Faults
from ..follow_up import Exposure, FollowUp
from .base import AbstractReports, DataSummary, Model, fingerprint_of, padded
from .panel import guess, terms

_POINTS = 512
_POINTS_WITH_JUMPS = 256
_SMALLEST = 1e-14
# The gap to a grid half as fine, which errs four times as much, over the log-likelihood.
_TOLERANCE = 2e-3
_INACCURATE = (
    "the forecasts are not accurate at these parameters: they make some survival or failure in the data all but "
    "impossible, or change too sharply with the start. Give the stop a baseline, or bound the volatility"
)


def likelihood_of(panel: Panel, model: Model, periods: int) -> "ForecastLikelihood":
    process, stop, _ = model.for_engines()
    terms.require_suitable(panel, process, stop)
    FiniteDifferences().require(Problem(process, stop))
    ends = panel.period * np.arange(1.0, as_count(periods, "forecast") + 1)
    exposure = FollowUp.of(panel).by_period(ends)
    if not exposure.failed.any():
        raise ValueError("the panel has no failure, so there is nothing to forecast")
    typical_move = guess.typical_move(panel)[1] * panel.period**0.5
    surplus = padded(panel.surplus, repeats=True)
    exposure = Exposure(*(padded(rows, repeats=False) for rows in exposure))
    arrays = surplus, np.ones(len(surplus)), exposure, panel.period, typical_move
    return ForecastLikelihood(*jax.tree.map(jnp.asarray, arrays))


def summary_of(of_moves: DataSummary, periods: int) -> DataSummary:
    return of_moves._replace(
        description=f"{of_moves.description}, by their failures within {counted(periods, 'period')}",
        fingerprint=fingerprint_of(of_moves.fingerprint, periods),
        notes=tuple(note for note in of_moves.notes if note != terms.NO_MOVES),
    )


class ForecastLikelihood(AbstractReports):
    has_chances: ClassVar[bool] = True
    surplus: Array
    baseline_ratio: Array
    exposure: Exposure
    period: Array
    typical_move: Array

    def log_likelihood(self, model: Model) -> tuple[Array, Faults]:
        values, report = self.by_report(model)
        return values.sum(), report

    def shifted(self, shift: Array, baseline_ratio: Array) -> "ForecastLikelihood":
        return dataclasses.replace(self, surplus=self.surplus + shift, baseline_ratio=baseline_ratio)

    def by_report(self, model: Model, *, rough: bool = False) -> tuple[Array, Faults]:
        problem = Problem(*model.for_engines()[:2])
        periods = self.exposure.survived.shape[1]
        count = (_POINTS_WITH_JUMPS if problem.has_jumps else _POINTS) // (2 if rough else 1)
        grid = Grid.of(problem, self.surplus, self.typical_move, periods * self.period, count)
        bound = problem.stop.bounds()[0]
        starts = jnp.where(self.surplus > bound, self.surplus, grid.points[0])
        chances = grid.interpolated(chances_by_period(problem, grid, self.period, periods), starts)
        totals = -jnp.log1p(-jnp.minimum(chances, 1 - _SMALLEST))
        baseline = problem.stop.baseline_rate() * self.baseline_ratio * self.period
        hazards = jnp.maximum(jnp.diff(totals, prepend=0.0), _SMALLEST) + baseline[:, None]
        values = refusing_unseen_jumps(problem, log_likelihoods(hazards, self.exposure, jnp))
        is_lost = ((hazards * self.exposure.window).sum(axis=1) < 100 * _SMALLEST) & (
            self.exposure.failed > 0
        )
        is_lost |= (hazards * self.exposure.survived).sum(axis=1) > -np.log(1e-8)
        is_possible = (self.surplus > bound) | (self.exposure.survived[:, 0] == 0)
        return jnp.where(is_possible, values, -jnp.inf), faults.inaccurate(
            (is_lost & is_possible).any(), _INACCURATE
        )

    def doubts(self, model: Model) -> Faults:
        fine, rough = (self.by_report(model, rough=flag)[0] for flag in (False, True))
        gap = jnp.where(fine == rough, 0.0, jnp.abs(fine - rough)).sum()
        return faults.inaccurate(~(gap <= _TOLERANCE * jnp.abs(fine).sum()), _INACCURATE)

    def why_impossible(self, model: Model) -> str | None:
        return terms.below_the_bound(float(self.surplus.min()), model)


def log_likelihoods(hazards: Any, exposure: Exposure, xp: Any = np) -> Any:
    """By report, from the cumulative hazard of each period, which is taken to be even within it."""
    spent = (hazards * exposure.survived).sum(axis=1)
    window = (hazards * exposure.window).sum(axis=1)
    log_failure = xp.log(-xp.expm1(-xp.where(exposure.failed > 0, window, 1.0)))
    return exposure.failed * log_failure - (1 - exposure.failed) * window - spent
