"""Penalised maximum likelihood, for a panel with covariates or for its forecasts."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from ...model.panel import Panel
from ...numerics import faults
from ...numerics.arrays import as_count
from .. import search
from .. import task as compiled
from ..likelihoods.base import DataSummary
from ..likelihoods.panel.observations import clusters_of
from ..parameters import Coordinates
from ..search import Point
from ..task import Task
from ..uncertainty import Uncertainty
from .effects import default_effects
from .interpolation import refined
from .objective import Regression
from .predictor import Term, terms_of, with_surplus

if TYPE_CHECKING:
    from ..fitting import Plan

# Failures alone leave some parameters nearly free. This prior keeps each within a factor of 20 or so of a rough value.
_SHARED_DEVIATION = 3.0
_STEPS_IN_ROUND = 10
_TOO_WIDE = "the effects range too widely to be interpolated: raise the penalty, or vary fewer parameters"


@dataclasses.dataclass(frozen=True)
class Outcome:
    terms: tuple[Term, ...]
    uncertainty: Uncertainty
    by_report: np.ndarray
    """The log-likelihood of each report, whether it was fitted or left out."""
    converged: bool
    steps: int
    report: faults.Faults
    effective_parameters: float


def regress(plan: "Plan", task: Task, summary: DataSummary, panel: Panel, fitted: np.ndarray) -> Outcome:
    """Fit the reports of a mask."""
    effects = plan.effects
    if effects is None:
        effects = default_effects(
            task.model.stop, list(panel.covariates), is_forecast=plan.forecast is not None
        )
    terms = terms_of(effects, task.model, panel[fitted] if not fitted.all() else panel, summary)
    covariates = with_surplus(panel.covariates, panel.surplus)
    given, rough = plan.first_positions(task, summary)
    penalty = _penalty(plan, task, terms, rough)
    columns = [term.columns(covariates) for term in terms]
    regression = Regression(task, terms, columns, fitted.astype(float), penalty, plan.progress)
    firsts = [np.concatenate([shared, *(term.weights for term in terms)]) for shared in (given, rough)]
    point = min((search.visit(regression, position) for position in firsts), key=lambda point: point.value)
    if point.value == math.inf:
        raise ValueError(
            task.likelihood.why_impossible(task.model)
            or "the data is impossible under the starting model, or the priors: start from other values"
        )

    regression, point, taken = _descend(plan, regression, point)
    found = regression.at(point.position)
    is_coarse = (regression.coarseness(found) > 1).any()
    hessian, scores = regression.information(point.position)
    if plan.forecast is None:
        hessian = search.confirmed(regression, point, hessian)
    terms = regression.split(point.position)[1]
    report = faults.merge(
        found.report, regression.doubts(point.position), faults.inaccurate(is_coarse, _TOO_WIDE)
    )
    clusters = clusters_of(panel)
    sums = np.array([np.bincount(clusters, column) for block in scores for column in block.T])
    spread = sums @ sums.T
    known = np.diag(penalty(point.position)[2])
    is_composite = (plan.forecast or 1) > 1
    names = (*task.names, *(name for term in terms for name in term.names))
    coordinates = _joined(task.coordinates, terms)
    uncertainty = Uncertainty(
        names, coordinates, point.position, hessian, spread + known, is_composite=is_composite
    )
    # The trace of Takeuchi (1976), and of Varin and Vidoni (2005) for a composite likelihood.
    variation = spread if is_composite else hessian - known
    effective = float(np.trace(np.linalg.pinv(hessian, hermitian=True) @ variation))
    converged = search.shortfall(point, hessian) < search.CLOSE_ENOUGH
    return Outcome(terms, uncertainty, found.terms, converged, taken, report, effective)


def _joined(shared: Coordinates, terms: tuple[Term, ...]) -> Coordinates:
    units = np.concatenate([np.zeros(0), *(term.units for term in terms)])
    free = np.full(len(units), np.inf)
    return Coordinates(*map(np.append, shared, (-free, free, units)))


def _penalty(
    plan: "Plan", task: Task, terms: tuple[Term, ...], rough: np.ndarray
) -> Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]:
    priors = plan.priors_of(task)
    weak = [(plan.forecast is not None and prior is None) / _SHARED_DEVIATION**2 for prior in priors]
    precisions = np.concatenate([weak, *(term.precisions for term in terms)])
    others = 0, len(precisions) - len(rough)
    centre = np.pad(rough, others)
    of_user = compiled.penalty_of(priors, task.coordinates) if plan.priors else None

    def penalty(position: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        pull = precisions * (position - centre)
        value = float(pull @ (position - centre)) / 2
        if of_user is None:
            return value, pull, precisions
        shared = position[: len(rough)]
        extra, slope = of_user(shared)
        bends = [(of_user(shared + 1e-5 * axis)[1] - slope) @ axis / 1e-5 for axis in np.eye(len(shared))]
        return (
            value + float(extra),
            pull + np.pad(slope, others),
            precisions + np.pad(np.maximum(bends, 0), others),
        )

    return penalty


def _descend(plan: "Plan", regression: Regression, point: Point) -> tuple[Regression, Point, int]:
    """In rounds, after each of which the interpolation gets any more nodes that it needs."""
    most = as_count(plan.max_steps, "max_steps")
    taken = 0
    while True:
        before = point.value
        curvature = regression.curvature
        if plan.optimizer is None:
            steps = min(most - taken, _STEPS_IN_ROUND) if regression.nodes else most - taken
            point, hessian, more = search.by_lbfgs(regression, point, steps, curvature, _STEPS_IN_ROUND)
        else:
            step = search.full_step(plan.optimizer, _no_line_search, int(regression.counts.sum()))
            point, hessian, more = search.by_optimizer(
                plan.optimizer, step, regression, point, most - taken, curvature
            )
        taken += more
        if not regression.nodes:
            return regression, point, taken
        nodes = refined(regression.nodes, regression.coarseness(regression.at(point.position)))
        is_over = search.shortfall(point, hessian) < search.CLOSE_ENOUGH / 10 or before - point.value < 1e-5
        if nodes is None or taken >= most or (nodes == regression.nodes and is_over):
            return regression, point, taken
        if nodes != regression.nodes:
            regression = dataclasses.replace(regression, nodes=nodes)
            point = search.visit(regression, point.position)


def _no_line_search(position: object) -> NoReturn:
    raise NotImplementedError(
        "with effects or forecast, an optimizer cannot have a line search: leave it out"
    )
