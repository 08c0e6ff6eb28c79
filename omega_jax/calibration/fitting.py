"""Maximum likelihood."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import optax

from ..model.diffusions import AbstractProcess
from ..model.stops import AbstractStop
from ..numerics import faults
from ..numerics.arrays import as_count, is_traced
from . import least_squares, minibatch, search
from . import task as compiled
from .evidence import Background, Residuals
from .likelihood import Data, prepare
from .parameters import Coordinates, check_names, free_parameters, most_specific, parameters_of, read
from .result import Fit
from .search import Objective, Point
from .task import Prior, Task
from .uncertainty import Uncertainty, flat_parameters


class FitWarning(UserWarning):
    """A fit did not converge, or the data does not identify a parameter."""


def fit(
    process: AbstractProcess,
    stop: AbstractStop,
    data: Data,
    *,
    fixed: Sequence[str] = (),
    free: Sequence[str] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
    priors: Mapping[str, Prior] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    max_steps: int = 1000,
    progress: Callable[[float], Any] | None = None,
) -> Fit:
    """Maximise `log_likelihood`, from the given model or from values read off the data if those are likelier.

    A name such as "omega" stands for all the parameters under it.

    Args:
        fixed: parameters to hold at their given values, such as "drift" or "omega.rate".
        free: parameters to fit that are held by default, such as "level", "floor" and a "baseline" of 0.
        bounds: the (low, high) within which to keep a parameter.
        priors: the log density of a parameter, as a function of it. The estimates are then the posterior mode.
        optimizer: any optax optimiser, in place of L-BFGS. It sees the loss for each report, as a function of
            the logarithms of positive parameters and of the others in units of a typical move.
        batch_size: with an `optimizer` and a `Panel`, how many random reports to look at in each step.
        progress: called with the log-likelihood each time it is evaluated.

    Warns:
        FitWarning: if the fit did not converge, or a parameter is not identified.

    >>> truth = oj.Brownian(0.3, 1.0), oj.Bankruptcy(oj.omega.Constant(0.5))
    >>> panel = oj.mc.panel(*truth, start=0.5, firms=2000, periods=8, key=jax.random.key(0))
    >>> result = oj.fit(oj.Brownian(0.0, 2.0), oj.Bankruptcy(oj.omega.Constant(1.0)), panel)
    >>> result.converged, abs(result.estimates["omega.rate"] - 0.5) < 3 * result.stderr["omega.rate"]
    (True, True)
    """
    plan = Plan(fixed, free, bounds, priors, optimizer, batch_size, max_steps, progress)
    result = plan.run(*plan.set_up(process, stop, data))
    warn_of(result.notes)
    return result


def warn_of(notes: Sequence[str]) -> None:
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=3)


def _call(kernel: Callable[..., Any], task: Task, position: np.ndarray) -> Any:
    return kernel(task, position)


@dataclasses.dataclass(frozen=True)
class Plan:
    """The settings of `fit`."""

    fixed: Sequence[str] = ()
    free: Sequence[str] = ()
    bounds: Mapping[str, tuple[float, float]] | None = None
    priors: Mapping[str, Prior] | None = None
    optimizer: optax.GradientTransformation | None = None
    batch_size: int | None = None
    max_steps: int = 1000
    progress: Callable[[float], Any] | None = None

    def __post_init__(self) -> None:
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise TypeError(
                f"optimizer must be an optax optimiser such as optax.adam(0.05), not {self.optimizer!r}"
            )
        if self.batch_size is not None and as_count(self.batch_size, "batch_size") and self.optimizer is None:
            raise ValueError("batch_size needs an optimizer, such as optax.adam(0.05)")
        if not all(map(callable, (self.priors or {}).values())):
            raise TypeError("each of priors must be a log density, such as lambda drift: -(drift**2) / 2")

    def set_up(self, process: AbstractProcess, stop: AbstractStop, data: Data) -> tuple[Task, Background]:
        if is_traced((process, stop, data)):
            raise TypeError(
                "fit runs its own loop, so it cannot be traced: use fit_many, or log_likelihood under jit"
            )
        evidence, model, background = prepare(process, stop, data)
        every = parameters_of(model, background.groups)
        parameters = free_parameters(
            model, every, background.resting, self.fixed, self.free, self.bounds or {}
        )
        check_names(list(self.priors or ()), parameters, "free parameter")
        coordinates = Coordinates.of(parameters, background.money, background.time)
        task = Task(evidence, model, coordinates, parameters)
        if not self.priors:
            given, names = (
                coordinates.point(read(model, parameters)),
                [parameter.name for parameter in parameters],
            )
            evidence.check(model, lambda function: task.slopes_of(function, given), names)
        return task, background

    def run(self, task: Task, background: Background, call: Callable[..., Any] = _call) -> Fit:
        """`call(kernel, task, position)` runs a compiled kernel, perhaps together with those of other fits."""
        priors = [most_specific(parameter.name, self.priors or {}) for parameter in task.parameters]
        penalty = compiled.penalty_of(priors, task.coordinates) if self.priors else lambda _: (0.0, 0.0)
        values = read(task.model, task.parameters)
        guesses = [most_specific(p.name, background.suggested, x) for p, x in zip(task.parameters, values)]
        given, rough = (task.coordinates.point(np.array(x, float)) for x in (values, guesses))
        steps = as_count(self.max_steps, "max_steps")

        if isinstance(task.evidence, Residuals) and self.optimizer is None and not self.priors:
            found = least_squares.descend(
                task.evidence,
                lambda x: call(compiled.residuals_and_slopes, task, x),
                given,
                steps,
                self.progress,
            )
            return _result(task, background, *found, report={})

        def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
            ((value, _), gradient), (extra, slope) = (
                call(compiled.loss_and_gradient, task, position),
                penalty(position),
            )
            if self.progress is not None:
                self.progress(-float(value))
            return float(value + extra), np.asarray(gradient + slope)

        def descend(point: Point, steps: int) -> tuple[Point, np.ndarray, int]:
            if self.optimizer is None:
                return search.by_lbfgs(objective, point, steps)
            if self.batch_size is None:
                step = search.full_step(
                    self.optimizer, lambda x: task.loss(x)[0] + penalty(x)[0], background.rows
                )
            else:
                step = minibatch.epoch(self.optimizer, task, penalty, background.rows, self.batch_size)
            return search.by_optimizer(self.optimizer, step, objective, point, steps)

        point = min((search.visit(objective, x) for x in (given, rough)), key=lambda p: p.value)
        if point.value == math.inf:
            if reason := task.evidence.why_impossible(task.model):
                raise ValueError(reason)
            faults.raise_first(call(compiled.loss_and_gradient, task, rough)[0][1])
            raise ValueError("the data is impossible under the starting model: start from other values")
        point, hessian, taken = descend(point, steps)
        if taken < steps and (better := _off_plateau(objective, point, hessian, rough)) is not None:
            point, hessian, more = descend(better, steps - taken)
            taken += more
        (loss, report), _ = call(compiled.loss_and_gradient, task, point.position)
        converged = search.shortfall(point, hessian) < search.CLOSE_ENOUGH
        spread = compiled.spread_of_scores(task, point.position)
        report = faults.merge(report, compiled.doubts(task, point.position))
        return _result(
            task, background, point.position, -float(loss), hessian, spread, converged, taken, report=report
        )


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
    task: Task,
    background: Background,
    position: np.ndarray,
    log_likelihood: float,
    hessian: np.ndarray,
    spread: np.ndarray,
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
    names = tuple(parameter.name for parameter in task.parameters)
    if flat := [name for name, is_flat in zip(names, flat_parameters(hessian)) if is_flat]:
        listed = ", ".join(flat[:8]) + (f" and {len(flat) - 8} more" if len(flat) > 8 else "")
        notes.append(
            f"The data does not identify {listed}: the likelihood is flat there, or best on a bound or at "
            "infinity. Fix such a parameter, give it a prior, or choose a simpler model."
        )
    process, stop, starts = task.at(position)
    return Fit(
        process=process,
        stop=stop,
        starts={} if starts is None else dict(zip(background.groups, starts.tolist())),
        log_likelihood=log_likelihood,
        converged=converged,
        notes=tuple(notes),
        steps=steps,
        data=background.description,
        _uncertainty=Uncertainty(names, task.coordinates, position, hessian, spread),
    )
