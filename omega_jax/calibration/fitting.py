"""Maximum likelihood."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

from ..model.diffusions import AbstractProcess
from ..model.panel import Panel
from ..model.stops import AbstractStop
from ..numerics import faults
from ..numerics.arrays import as_count, is_traced
from ..numerics.faults import Faults
from . import guess, likelihood, search
from .observations import Observations, observe
from .parameters import Coordinates, Parameter, free_parameters, read, write
from .result import Fit
from .search import Objective, Point


class FitWarning(UserWarning):
    """A fit did not converge, or the data does not identify a parameter."""


def fit(
    process: AbstractProcess,
    stop: AbstractStop,
    data: Panel,
    *,
    fixed: Sequence[str] = (),
    free: Sequence[str] = (),
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 1000,
    progress: Callable[[float], Any] | None = None,
) -> Fit:
    """Maximise `log_likelihood`, from the given model or from values read off the data if those are likelier.

    Args:
        fixed: parameters to hold at their given values, such as "drift" or "omega.rate".
        free: parameters to fit that are held by default: "level", "floor", "omega.breaks", and a "baseline" of 0.
        optimizer: any optax optimiser, in place of L-BFGS. It sees the loss for each report, as a function of
            the logarithms of positive parameters and of the others in units of a typical move.
        progress: called with the log-likelihood each time it is evaluated.

    Warns:
        FitWarning: if the fit did not converge, or a parameter is not identified.

    >>> truth = oj.Brownian(0.3, 1.0), oj.Bankruptcy(oj.omega.Constant(0.5))
    >>> panel = oj.mc.panel(*truth, start=0.5, firms=2000, periods=8, key=jax.random.key(0))
    >>> result = oj.fit(oj.Brownian(0.0, 2.0), oj.Bankruptcy(oj.omega.Constant(1.0)), panel)
    >>> result.converged, abs(result.estimates["omega.rate"] - 0.5) < 3 * result.stderr["omega.rate"]
    (True, True)
    """
    likelihood.check_supported(process, stop)
    if is_traced((process, stop)):
        raise TypeError("fit runs its own loop, so it cannot be traced: use log_likelihood under jit")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be an optax optimiser such as optax.adam(0.05), not {optimizer!r}")
    model, steps = (process, stop), as_count(max_steps, "max_steps")
    observations, parameters = observe(data), free_parameters(model, fixed, free)
    _, volatility, gap = guess.typical_move(data)
    coordinates = Coordinates.of(parameters, volatility * gap**0.5, gap)
    context = model, coordinates, observations, parameters

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        (value, _), gradient = _loss_and_gradient(position, *context)
        if progress is not None:
            progress(-float(value))
        return float(value), np.asarray(gradient)

    def descend(point: Point, steps: int) -> tuple[Point, np.ndarray, int]:
        if optimizer is None:
            return search.by_lbfgs(objective, point, steps)
        return search.by_optimizer(
            optimizer, objective, lambda x: _loss(x, *context)[0], len(data), point, steps
        )

    given = read(model, parameters)
    rough = coordinates.point(guess.from_data(data, stop, parameters, given))
    point = min(
        (search.visit(objective, x) for x in (coordinates.point(given), rough)), key=lambda p: p.value
    )
    if point.value == math.inf:
        _explain_impossible(_loss_and_gradient(rough, *context)[0][1], stop, data)
    point, hessian, taken = descend(point, steps)
    if taken < steps and (better := _off_plateau(objective, point, hessian, rough)) is not None:
        point, hessian, more = descend(better, steps - taken)
        taken += more

    result = _result(point, hessian, taken, _loss_and_gradient(point.position, *context)[0][1], context, data)
    for note in result.notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    return result


def _loss(
    position: Array,
    model: Any,
    coordinates: Coordinates,
    data: Observations,
    parameters: tuple[Parameter, ...],
) -> tuple[Array, Faults]:
    process, stop = write(model, parameters, coordinates.values(position))
    value, report = likelihood.evaluate(process, stop, data)
    return -faults.poison(value, faults.merge(process.faults(), stop.faults())), report


_loss_and_gradient = functools.partial(jax.jit, static_argnums=4)(jax.value_and_grad(_loss, has_aux=True))


def _explain_impossible(report: Faults, stop: Any, data: Panel) -> None:
    bound = float(stop.bounds()[0])
    if (below := data.surplus <= bound).any():
        row = np.argmax(below)
        raise ValueError(
            f"firm {data.firm[row]} reports a surplus of {data.surplus[row]:g} at time {data.time[row]:g}, but the "
            f"model stops every firm at {bound:g}. Lower that level, or use Bankruptcy with no floor"
        )
    faults.raise_first(report)
    raise ValueError("the data is impossible under the starting model: start from other values")


def _flat(hessian: np.ndarray) -> np.ndarray:
    """Which parameters take part in a direction along which the likelihood hardly changes."""
    sizes, directions = np.linalg.eigh(hessian)
    return (directions[:, np.abs(sizes) < search.FLAT] ** 2).sum(axis=1) > 1e-3


def _off_plateau(objective: Objective, point: Point, hessian: np.ndarray, rough: np.ndarray) -> Point | None:
    """A better point, if a rate only looks settled because it is so near 0, or so large, that it has no slope."""
    trials = [
        search.visit(objective, np.where(np.arange(len(rough)) == index, rough + shift, point.position))
        for index in np.flatnonzero(_flat(hessian))[:8]
        for shift in (0.0, -2.5, -5.0, 2.5)
    ]
    best = min([point, *trials], key=lambda p: p.value)
    return best if best.value < point.value - search.CLOSE_ENOUGH else None


def _result(
    point: Point, hessian: np.ndarray, steps: int, report: Faults, context: tuple, data: Panel
) -> Fit:
    model, coordinates, _, parameters = context
    names, values = (
        [parameter.name for parameter in parameters],
        np.asarray(coordinates.values(point.position)),
    )
    flat, converged = _flat(hessian), search.shortfall(point, hessian) < search.CLOSE_ENOUGH
    sizes, directions = np.linalg.eigh(hessian)
    scaled = coordinates.slopes(values)[:, None] * directions[:, sizes >= search.FLAT]
    covariance = (scaled / sizes[sizes >= search.FLAT]) @ scaled.T
    covariance[flat], covariance[:, flat] = np.nan, np.nan
    covariance[flat, flat] = np.inf
    if sizes[0] < -search.FLAT:
        covariance[:] = np.nan

    notes = [f"At the estimates, {fault.message}." for fault, flag in report.items() if flag]
    converged = converged and not notes
    if not converged and not notes:
        notes.append(
            "The fit has not converged, so do not rely on the estimates. Raise max_steps, use the default "
            "optimizer, start from other values, or fix a parameter."
        )
    unidentified = tuple(name for name, is_flat in zip(names, flat) if is_flat)
    if unidentified:
        notes.append(
            f"The data does not identify {', '.join(unidentified)}: the likelihood is flat there, or best at 0 or "
            "infinity. Fix such a parameter, or choose a simpler model."
        )
    process, stop = write(model, parameters, jax.numpy.asarray(values))
    return Fit(
        process=process,
        stop=stop,
        estimates=dict(zip(names, values.tolist())),
        stderr=dict(zip(names, np.sqrt(np.diag(covariance)).tolist())),
        covariance=covariance,
        log_likelihood=-point.value,
        converged=converged,
        unidentified=unidentified,
        notes=tuple(notes),
        steps=steps,
        _positive=tuple(parameter.positive for parameter in parameters),
        _data=repr(data).removeprefix("Panel(").removesuffix(")"),
    )
