"""The penalised loss of a regression, with its gradient, its curvature and the score of each firm.

A report's term depends on the weights only through its own effects. So one difference of the gradient in the effect on
a parameter gives the second derivatives of every report at once, however many weights there are.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.stops.local import Bankruptcy
from ...numerics import faults
from ...numerics.compilation import Compiled
from ...numerics.faults import Faults
from ...numerics.precision import full_precision
from ..likelihood import model_faults
from ..likelihoods.base import AbstractReports, padded
from ..parameters import Parameter
from ..search import Point
from ..task import Task
from .effects import START
from .interpolation import FEWEST_NODES, Box, coarseness, interpolate
from .predictor import Term, entries_of, total_effects, varied, with_weights

_DIFFERENCE = 1e-4
_UNUSABLE = 10.0


class Evaluation(NamedTuple):
    terms: np.ndarray
    """The log-likelihood of each report."""
    shared: np.ndarray
    """The gradient of their sum in the parameters that all reports share."""
    own: dict[str, np.ndarray]
    """Its gradient in the effects, by parameter and report."""
    errors: np.ndarray
    """Of the interpolation, by parameter and report."""
    report: Faults


@dataclasses.dataclass
class Regression:
    """A position is that of the task, followed by the weights of the terms."""

    task: Task
    terms: tuple[Term, ...]
    columns: list[np.ndarray]
    counts: np.ndarray
    """1 for each report that is fitted, and 0 for one that is left out."""
    penalty: Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]
    """Its value, its gradient, and the diagonal of its Hessian."""
    progress: Callable[[float], Any] | None
    nodes: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        self.units = {term.parameter: term.unit for term in self.terms}
        direct = {START, "baseline"} if isinstance(self.task.model.stop, Bankruptcy) else {START}
        self.interpolated = [name for name in self.units if name not in direct]
        self.entries = tuple(entries_of(self.task.model, name) for name in self.interpolated)
        self.nodes = self.nodes or (FEWEST_NODES,) * len(self.interpolated)

    def split(self, position: np.ndarray) -> tuple[np.ndarray, tuple[Term, ...]]:
        shared, weights = np.split(position, [len(self.task.parameters)])
        return shared, with_weights(self.terms, weights)

    def at(self, position: np.ndarray) -> Evaluation:
        shared, terms = self.split(position)
        effects = total_effects(terms, self.columns)
        return self._evaluate(shared, effects, self._box(effects))

    def _box(self, effects: dict[str, np.ndarray]) -> Box:
        return Box.around([effects[x] for x in self.interpolated], [self.units[x] for x in self.interpolated])

    def _evaluate(self, shared: np.ndarray, effects: dict[str, np.ndarray], box: Box) -> Evaluation:
        layout = _Layout(tuple(self.interpolated), self.entries, self.nodes)
        effects, counts = self._padded(effects)
        found = jax.device_get(
            _evaluation(layout, self.task, shared, effects, box, box.nodes(self.nodes), counts)
        )
        terms, own, errors = jax.tree.map(
            lambda x: x[..., : len(self.counts)], (found.terms, found.own, found.errors)
        )
        return Evaluation(terms, found.shared, own, errors, found.report)

    def _padded(self, effects: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], np.ndarray]:
        return {name: padded(x, repeats=True) for name, x in effects.items()}, padded(
            self.counts, repeats=False
        )

    def doubts(self, position: np.ndarray) -> Faults:
        """Those of the likelihood, for a firm with no effect on its interpolated parameters."""
        shared, terms = self.split(position)
        return _doubts(self.task, shared, *self._padded(total_effects(terms, self.columns)))

    def log_likelihood(self, evaluation: Evaluation) -> float:
        return float(evaluation.terms[self.counts > 0].sum())

    def coarseness(self, evaluation: Evaluation) -> np.ndarray:
        return coarseness(evaluation.terms[self.counts > 0], evaluation.errors[:, self.counts > 0])

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        found = self.at(position)
        value = self.log_likelihood(found)
        # A search would otherwise head for where the interpolation errs in its favour.
        if (self.coarseness(found) > _UNUSABLE).any():
            return math.inf, np.full(len(position), np.nan)
        if self.progress is not None:
            self.progress(value)
        pairs = zip(self.split(position)[1], self.columns)
        slopes = [found.own[term.parameter] @ term.slopes(columns) for term, columns in pairs]
        extra, pull, _ = self.penalty(position)
        return extra - value, pull - np.concatenate([found.shared, *slopes])

    def curvature(self, point: Point) -> np.ndarray:
        """The Hessian, less the term for the curvature of a network, as in the method of Gauss and Newton."""
        return self.information(point.position, rough=True)[0]

    def information(
        self, position: np.ndarray, *, rough: bool = False
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The `curvature`, and in blocks of columns the score of each report."""
        shared, terms = self.split(position)
        effects = total_effects(terms, self.columns)
        box = self._box(effects)
        here = self._evaluate(shared, effects, box)
        slopes = [term.slopes(columns) for term, columns in zip(terms, self.columns)]

        def derivative(along: Callable[[float], Evaluation], step: float) -> Evaluation:
            ahead = along(step)
            behind = here if rough else along(-step)
            change = jax.tree.map(lambda a, b: (a - b) / (step if rough else 2 * step), ahead[:3], behind[:3])
            return here._replace(terms=change[0], shared=change[1], own=change[2])

        def by_shared(axis: np.ndarray) -> Evaluation:
            return derivative(lambda step: self._evaluate(shared + step * axis, effects, box), _DIFFERENCE)

        def by_effect(name: str) -> Evaluation:
            def along(step: float) -> Evaluation:
                return self._evaluate(shared, effects | {name: effects[name] + step}, box)

            return derivative(along, _DIFFERENCE * self.units[name])

        changes = [by_shared(axis) for axis in np.eye(len(shared))]
        bends = {name: by_effect(name).own for name in effects}
        hessian = -_assembled(changes, bends, [term.parameter for term in terms], slopes)
        scores = [self.counts[:, None] * np.nan_to_num(np.array([x.terms for x in changes]).T)]
        scores += [here.own[term.parameter][:, None] * slope for term, slope in zip(terms, slopes)]
        return hessian + np.diag(self.penalty(position)[2]), scores


def _assembled(
    changes: list[Evaluation],
    bends: dict[str, dict[str, np.ndarray]],
    parameters: Sequence[str],
    slopes: Sequence[np.ndarray],
) -> np.ndarray:
    """The second derivatives of the log-likelihood, by the chain rule."""
    blocks = list(zip(parameters, slopes))
    mixed = [np.array([x.own[name] for x in changes]) @ slope for name, slope in blocks]
    rows = [[np.array([x.shared for x in changes]), *mixed]]
    for (name, slope), first in zip(blocks, mixed):
        rows.append([first.T, *(slope.T @ (bends[name][other][:, None] * x) for other, x in blocks)])
    matrix = np.nan_to_num(np.block(rows), posinf=0.0, neginf=0.0)
    return (matrix + matrix.T) / 2


class _Layout(NamedTuple):
    """For each parameter that is interpolated."""

    names: tuple[str, ...]
    entries: tuple[tuple[Parameter, ...], ...]
    nodes: tuple[int, ...]


def _own_data(task: Task, effects: dict[str, Array], counts: Array) -> AbstractReports:
    assert isinstance(task.likelihood, AbstractReports)
    zeros = jnp.zeros_like(counts)
    log_ratio = effects.get("baseline", zeros) if isinstance(task.model.stop, Bankruptcy) else zeros
    return task.likelihood.shifted(effects.get(START, zeros), jnp.exp(log_ratio))


@functools.partial(Compiled, static_count=1)
@full_precision
def _evaluation(
    layout: _Layout,
    task: Task,
    shared: Array,
    effects: dict[str, Array],
    box: Box,
    nodes: Array,
    counts: Array,
) -> Evaluation:
    def terms_of(shared: Array, effects: dict[str, Array]) -> tuple[Array, tuple[Array, Faults]]:
        model = task.at(shared)
        data = _own_data(task, effects, counts)

        def at_node(node: Array) -> tuple[Array, Faults]:
            values, report = data.by_report(varied(model, layout.entries, list(node)))
            return faults.poison(values[: len(counts)], model_faults(model)), report

        if not layout.names:
            values, report = at_node(nodes[0])
            return values, (jnp.zeros((0, len(counts))), report)
        values, report = jax.lax.map(jax.checkpoint(at_node), nodes)
        # The logarithm of a chance spans many orders of magnitude, and its own logarithm is smoother.
        values = jnp.log(1e-12 - values) if data.has_chances else values
        terms, errors = interpolate(values, box, [effects[name] for name in layout.names], layout.nodes)
        if data.has_chances:
            terms = -jnp.exp(terms)
            errors *= terms[None]
        # A corner of the box may be far from the parameters of any report, so one node alone proves nothing.
        return terms, (errors, {fault: flags.all() for fault, flags in report.items()})

    terms, pull_back, (errors, report) = jax.vjp(terms_of, shared, effects, has_aux=True)
    return Evaluation._make([terms, *pull_back(counts), errors, report])


@functools.partial(Compiled, static_count=0)
@full_precision
def _doubts(task: Task, shared: Array, effects: dict[str, Array], counts: Array) -> Faults:
    return _own_data(task, effects, counts).doubts(task.at(shared))
