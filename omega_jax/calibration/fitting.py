"""Maximum likelihood."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

from ..model.panel import Panel
from ..model.processes.base import AbstractProcess
from ..model.stops.base import AbstractStop
from ..numerics import faults
from ..numerics.arrays import as_count, is_traced
from . import least_squares, minibatch, search
from . import task as compiled
from .likelihood import Data, likelihood_of, summary_of
from .likelihoods.base import AbstractLeastSquares, DataSummary, Model
from .parameters import (
    Coordinates,
    check_names,
    constants_of,
    free_parameters,
    matches,
    most_specific,
    parameters_of,
    read,
)
from .regression.effects import Effects
from .regression.fitting import regress
from .result import Fit
from .search import Objective, Point
from .task import Prior, Task
from .uncertainty import Uncertainty, flat_parameters


class FitWarning(UserWarning):
    """A fit has `notes`: it did not converge, a parameter is not identified, or the input looks mistaken."""


def fit(
    process: AbstractProcess,
    stop: AbstractStop,
    data: Data,
    *,
    effects: Effects | None = None,
    forecast: int | None = None,
    fixed: Sequence[str] = (),
    free: Sequence[str] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
    priors: Mapping[str, Prior] | None = None,
    starts: Mapping[str, float] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    max_steps: int = 1000,
    progress: Callable[[float], Any] | None = None,
) -> Fit:
    """Maximise `log_likelihood`, from the given model or from values read off the data if those are likelier.

    A name such as "omega" stands for all the parameters under it.

    Args:
        process: The surplus, with the values to start from.
        stop: What ends the business, with the values to start from.
        data: A `Panel`, `Claims`, `DefaultRates` or `Observed`.
        effects: How parameters, or the "start", depend on the covariates of a `Panel`, as in
            `{"drift": effects.Linear("size")}`. By default the start and any baseline have `effects.Splines` in
            all the covariates. With `{}` they are ignored.
        forecast: Fit the failures of this many periods after each report of a `Panel`, and not the moves.
        fixed: Parameters to hold at their given values, such as "drift" or "omega.rate".
        free: Parameters to fit that are held by default, such as "level", "floor" and a "baseline" of 0.
        bounds: The (low, high) within which to keep a parameter.
        priors: The log density of a parameter, as a function of it. The estimates are then the posterior mode.
        starts: For `DefaultRates`, the start of some or all groups, by name: where the search begins, or with
            `fixed=["start"]` their known values.
        optimizer: Any optax optimiser, in place of L-BFGS. It sees the loss for each report, as a function of
            the logarithms of positive parameters and of the others in units of a typical move.
        batch_size: With an `optimizer` and a `Panel`, how many random reports to look at in each step.
        max_steps: When to give up.
        progress: Called with the log-likelihood each time it is evaluated.

    Returns:
        The fitted model, its standard errors, and whether it has converged.

    Warns:
        FitWarning: For each of the `notes` of the result.

    Examples:
        >>> truth = oj.Brownian(0.3, 1.0), oj.Bankruptcy(oj.omega.Constant(0.5))
        >>> panel = oj.mc.panel(*truth, start=0.5, firms=2000, periods=8, key=jax.random.key(0))
        >>> result = oj.fit(oj.Brownian(0.0, 2.0), oj.Bankruptcy(oj.omega.Constant(1.0)), panel)
        >>> result.converged, abs(result.estimates["omega.rate"] - 0.5) < 3 * result.stderr["omega.rate"]
        (True, True)
    """
    plan = Plan(
        fixed, free, bounds, priors, starts, optimizer, batch_size, max_steps, progress, effects, forecast
    )
    result = plan.fit(process, stop, data)
    warn_of(result.notes)
    return result


def warn_of(notes: Sequence[str]) -> None:
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=3)


@dataclasses.dataclass(frozen=True)
class Plan:
    """The settings of `fit`."""

    fixed: Sequence[str] = ()
    free: Sequence[str] = ()
    bounds: Mapping[str, tuple[float, float]] | None = None
    priors: Mapping[str, Prior] | None = None
    starts: Mapping[str, float] | None = None
    optimizer: optax.GradientTransformation | None = None
    batch_size: int | None = None
    max_steps: int = 1000
    progress: Callable[[float], Any] | None = None
    effects: Effects | None = None
    forecast: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.effects, Mapping | None):
            raise TypeError(
                f'effects must be a dict such as {{"drift": effects.Linear()}}, not {self.effects!r}'
            )
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise TypeError(
                f"optimizer must be an optax optimiser such as optax.adam(0.05), not {self.optimizer!r}"
            )
        if self.batch_size is not None and as_count(self.batch_size, "batch_size") and self.optimizer is None:
            raise ValueError("batch_size needs an optimizer, such as optax.adam(0.05)")
        if not all(map(callable, (self.priors or {}).values())):
            raise TypeError("each of priors must be a log density, such as lambda drift: -(drift**2) / 2")

    def is_regression(self, data: Data) -> bool:
        """Whether each report has a term, and perhaps parameters, of its own."""
        has_effects = bool(getattr(data, "covariates", None) if self.effects is None else self.effects)
        if has_effects and not isinstance(data, Panel):
            raise ValueError(f"effects need a Panel with covariates, not {type(data).__name__}")
        return has_effects or self.forecast is not None

    def fit(self, process: AbstractProcess, stop: AbstractStop, data: Data) -> Fit:
        task, summary = self.set_up(process, stop, data)
        if not self.is_regression(data):
            return self.run(task, summary)
        assert isinstance(data, Panel)
        return self.run_regression(task, summary, data, np.ones(len(data), bool))[0]

    def run_regression(
        self, task: Task, summary: DataSummary, panel: Panel, fitted: np.ndarray
    ) -> tuple[Fit, np.ndarray]:
        """The fit to the reports of a mask, and the log-likelihood of every report under it."""
        if self.batch_size is not None:
            raise NotImplementedError("batch_size does not work with effects or forecast: leave it out")
        found = regress(self, task, summary, panel, fitted)
        value = float(found.by_report[fitted].sum())
        result = _result(
            self, task, summary, found.uncertainty, value, found.converged, found.steps, report=found.report
        )
        own = {"_terms": found.terms, "_effective_parameters": found.effective_parameters}
        return dataclasses.replace(result, **own), found.by_report

    def set_up(self, process: AbstractProcess, stop: AbstractStop, data: Data) -> tuple[Task, DataSummary]:
        if is_traced((process, stop, data)):
            raise TypeError(
                "fit runs its own loop, so it cannot be traced: use fit_many, or log_likelihood under jit"
            )
        likelihood = likelihood_of(process, stop, data, self.forecast)
        summary = summary_of(process, stop, data, self.forecast)
        fixed, free = (
            [names] if isinstance(names, str) else list(names) for names in (self.fixed, self.free)
        )
        starts = self._starts(summary, fixed)
        model = Model(process, stop, jnp.array(list(starts.values()), float) if starts else None)
        every = parameters_of(model, list(starts))
        constants = [*constants_of(process), *constants_of(stop)]
        at_rest = (*fixed, *summary.resting)
        if missed := [name for name in constants if not any(matches(name, held) for held in at_rest)]:
            note = (
                f"Only arrays of floats are fitted, so {', '.join(missed)} stayed as given. Write such a number "
                "as jnp.asarray(1.0) to fit it, or name it in fixed."
            )
            summary = summary.noting(note)
        fixed = [
            held
            for held in fixed
            if any(matches(p.name, held) for p in every) or not any(matches(c, held) for c in constants)
        ]
        parameters = free_parameters(model, every, summary.resting, fixed, free, self.bounds or {})
        check_names(list(self.priors or ()), parameters, "free parameter")
        given = read(model, parameters)
        coordinates = Coordinates.of(parameters, given, summary.money, summary.time)
        task = Task(likelihood, model, coordinates, parameters)

        if self.priors and not _freedom(task, summary):
            raise ValueError(
                "with no more values than parameters, nothing shows how far to trust them against the priors: "
                "give Observed a stderr, or fix a parameter"
            )
        # A prior settles what the data leaves open.
        if bare := [k for k, prior in enumerate(self.priors_of(task)) if prior is None]:
            predict = functools.partial(compiled.call, compiled.predictions, task)
            position = coordinates.point(given)
            likelihood.check(
                lambda: compiled.differences(predict, position, 1e-4)[:, bare],
                [parameters[k].name for k in bare],
            )
        return task, summary

    def _starts(self, summary: DataSummary, fixed: list[str]) -> dict[str, float]:
        rough = dict(summary.starts)
        given = {str(name): float(x) for name, x in (self.starts or {}).items()}
        for name, start in given.items():
            if name not in rough or not math.isfinite(start):
                raise ValueError(
                    f"starts must give finite numbers for groups of the data ({', '.join(rough) or 'it has none'}), "
                    f"not {start} for {name!r}"
                )
        for name in rough:
            if name not in given and any(matches(f"start[{name}]", held) for held in fixed):
                raise ValueError(f"to fix the start of {name}, give its value in the starts of omega_jax.fit")
        return rough | given

    def priors_of(self, task: Task) -> list[Prior | None]:
        return [most_specific(parameter.name, self.priors or {}) for parameter in task.parameters]

    def first_positions(self, task: Task, summary: DataSummary) -> tuple[np.ndarray, np.ndarray]:
        """That of the given model, and that of the values which were read off the data."""
        values = read(task.model, task.parameters)
        guesses = [most_specific(p.name, summary.suggested, x) for p, x in zip(task.parameters, values)]
        return task.coordinates.point(values), task.coordinates.point(np.array(guesses, float))

    def run(self, task: Task, summary: DataSummary, call: Callable[..., Any] = compiled.call) -> Fit:
        """`call(kernel, task, position)` runs a compiled kernel, perhaps together with those of other fits."""
        priors = self.priors_of(task)
        penalty = compiled.penalty_of(priors, task.coordinates) if self.priors else lambda _: (0.0, 0.0)
        given, rough = self.first_positions(task, summary)
        steps = as_count(self.max_steps, "max_steps")

        if isinstance(task.likelihood, AbstractLeastSquares) and self.optimizer is None and not self.priors:
            best, converged, taken = least_squares.descend(
                task.likelihood,
                lambda x: call(compiled.residuals_and_slopes, task, x),
                given,
                steps,
                self.progress,
            )
            uncertainty = _of_residuals(task, summary, best, 0.0)
            summary = summary.noting(*least_squares.misfit_notes(task.likelihood, best))
            value = float(task.likelihood.from_residuals(best.residuals))
            return _result(self, task, summary, uncertainty, value, converged, taken, report={})

        def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
            (value, _), gradient = call(compiled.loss_and_gradient, task, position)
            extra, slope = penalty(position)
            if self.progress is not None:
                self.progress(-float(value))
            return float(value + extra), np.asarray(gradient + slope)

        def descend(point: Point, steps: int) -> tuple[Point, np.ndarray, int]:
            if self.optimizer is None:
                return search.by_lbfgs(objective, point, steps)
            if self.batch_size is None:
                step = search.full_step(
                    self.optimizer, lambda x: task.loss(x)[0] + penalty(x)[0], summary.rows
                )
            else:
                step = minibatch.epoch(self.optimizer, task, penalty, summary.rows, self.batch_size)
            return search.by_optimizer(self.optimizer, step, objective, point, steps)

        point = min((search.visit(objective, x) for x in (given, rough)), key=lambda p: p.value)
        if point.value == math.inf:
            if reason := task.likelihood.why_impossible(task.model):
                raise ValueError(reason)
            faults.raise_first(call(compiled.loss_and_gradient, task, rough)[0][1])
            if not math.isfinite(penalty(given)[0]):
                raise ValueError(
                    "the priors rule out the starting model: start from other values, or add bounds"
                )
            raise ValueError("the data is impossible under the starting model: start from other values")
        point, hessian, taken = descend(point, steps)
        if taken < steps and (better := _off_plateau(objective, point, hessian, rough)) is not None:
            point, hessian, more = descend(better, steps - taken)
            taken += more
        hessian = search.confirmed(objective, point, hessian)
        (loss, report), _ = call(compiled.loss_and_gradient, task, point.position)
        converged = search.shortfall(point, hessian) < search.CLOSE_ENOUGH
        report = faults.merge(report, compiled.doubts(task, point.position))
        known = compiled.information_in(priors, task.coordinates, point.position) if self.priors else 0.0
        if isinstance(task.likelihood, AbstractLeastSquares):
            parts = map(np.asarray, compiled.call(compiled.residuals_and_slopes, task, point.position))
            best = least_squares.Trial(point.position, *parts)
            uncertainty = _of_residuals(task, summary, best, known)
            summary = summary.noting(*least_squares.misfit_notes(task.likelihood, best))
            return _result(self, task, summary, uncertainty, -float(loss), converged, taken, report=report)
        uncertainty = _of_likelihood(task, point.position, -float(loss), hessian, known)
        result = _result(self, task, summary, uncertainty, -float(loss), converged, taken, report=report)
        return dataclasses.replace(result, _loss=functools.partial(_loss, task, penalty))


def _loss(task: Task, penalty: Callable[[Any], Any], position: np.ndarray) -> tuple[float, np.ndarray]:
    (value, _), gradient = compiled.call(compiled.loss_and_gradient, task, position)
    extra, slope = penalty(position)
    return float(value + extra), np.asarray(gradient + slope)


def _freedom(task: Task, summary: DataSummary) -> float:
    if isinstance(task.likelihood, AbstractLeastSquares) and not task.likelihood.has_known_size:
        return max(summary.rows - len(task.parameters), 0)
    return math.inf


def _of_residuals(task: Task, summary: DataSummary, trial: least_squares.Trial, known: Any) -> Uncertainty:
    """`known` is the information in the priors."""
    assert isinstance(task.likelihood, AbstractLeastSquares)
    hessian, spread = least_squares.curvature_and_spread(task.likelihood, trial)
    freedom = _freedom(task, summary)
    return Uncertainty(task.names, task.coordinates, trial.position, hessian + known, spread + known, freedom)


def _of_likelihood(
    task: Task, position: np.ndarray, log_likelihood: float, hessian: np.ndarray, known: Any
) -> Uncertainty:
    """The priors count as one more source of error, or a parameter that they alone settle would seem exact."""
    if (dispersion := task.likelihood.dispersion(log_likelihood, len(position))) is None:
        spread = compiled.spread_of_scores(task, position, hessian)
    else:
        spread = dispersion * (hessian - known)
    return Uncertainty(task.names, task.coordinates, position, hessian, spread + known)


def _off_plateau(objective: Objective, point: Point, hessian: np.ndarray, rough: np.ndarray) -> Point | None:
    """A better point, if a rate only looks settled because it is so near 0, or so large, that it has no slope."""
    trials = [
        search.visit(objective, np.where(np.arange(len(rough)) == index, rough + shift, point.position))
        for index in np.flatnonzero(flat_parameters(hessian))[:8]
        for shift in (0.0, -2.5, -5.0, 2.5)
    ]
    best = min([point, *trials], key=lambda p: p.value)
    return best if best.value < point.value - search.CLOSE_ENOUGH else None


def _result(
    plan: Plan,
    task: Task,
    summary: DataSummary,
    uncertainty: Uncertainty,
    log_likelihood: float,
    converged: bool,
    steps: int,
    *,
    report: faults.Faults,
) -> Fit:
    notes = [f"At the estimates, {fault.message}." for fault, flag in report.items() if flag]
    converged = bool(converged) and not notes
    if not converged and not notes:
        notes.append(
            "The fit has not converged, so do not rely on the estimates. Raise max_steps, use the default "
            "optimizer, start from other values, or fix a parameter."
        )
    if not uncertainty.freedom:
        notes.append(
            "There are no standard errors, since no value is left over to show the size of the errors. "
            "Give Observed a stderr, or fix a parameter."
        )
    if flat := [
        name for name, is_flat in zip(uncertainty.names, flat_parameters(uncertainty.hessian)) if is_flat
    ]:
        listed = ", ".join(flat[:8]) + (f" and {len(flat) - 8} more" if len(flat) > 8 else "")
        notes.append(
            f"The data does not identify {listed}: the likelihood is flat there, or best on a bound or at "
            "infinity. Fix such a parameter, give it a prior, or choose a simpler model."
        )
    process, stop, starts = compiled.model_at(task, uncertainty.position[: len(task.parameters)])
    return Fit(
        process=process,
        stop=stop,
        starts={} if starts is None else dict(zip(dict(summary.starts), starts.tolist())),
        log_likelihood=log_likelihood,
        converged=converged,
        notes=(*notes, *summary.notes),
        steps=steps,
        description=summary.description,
        forecast=plan.forecast,
        _has_priors=bool(plan.priors),
        _fingerprint=summary.fingerprint,
        _uncertainty=uncertainty,
        _scope=summary.scope if starts is None else summary.scope.spanning(np.asarray(starts)),
    )
