"""The distribution of a time or an area, as questions for the quick engines. Sizes take the place of horizons."""

import jax
import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...model.profiles import Unit
from ...model.stops.local import Never
from ...numerics import faults
from ..ask import expectation
from ..base import AbstractQuickEngine, Attempt, Request, point_by_point
from ..closed_form.exact_transform import ExactTransform
from ..order import QUICK_ENGINES
from ..spectral import SpectralPeaks
from .probabilities import quick_chance
from .searches import where_it_meets

_BY_WEIGHT = ExactTransform(), SpectralPeaks(by_weight=True)


def posed(problem: Problem, *, upper: bool) -> tuple[Problem, tuple[AbstractQuickEngine, ...]]:
    """The problem that pays 1 if the area is above a size, or if it is not; and the engines for it."""
    amounts = {"at_stop": float(not upper), "at_escape": float(upper), "per_time": 0.0}
    if (
        isinstance(problem.laplace.weight, Unit)
        and problem.laplace.discount is None
        and not isinstance(problem.stop, Never)
    ):
        return problem.replace(weight=None, **amounts), QUICK_ENGINES
    return problem.replace(**amounts), _BY_WEIGHT


def tail(engine: AbstractQuickEngine, problem: Problem, request: Request) -> Attempt:
    """P(A ≤ size) or P(A > size). The atom of an area at 0, and what is not a finite size, are passed on."""
    sizes = request.horizons
    assert sizes is not None
    if problem.laplace.discount is not None:
        problem = problem.replace(per_time=problem.final.at_stop * problem.laplace.discount)
    is_regular = (sizes < jnp.inf) & ((sizes >= 0) if problem.laplace.weight is None else (sizes > 0))
    inner = request._replace(horizons=jnp.where(is_regular, sizes, 1.0), wanted=request.wanted & is_regular)
    value, error, tried, report = quick_chance(engine, problem, inner)
    error = jnp.where(is_regular, error, jnp.where(sizes < 0, 0.0, jnp.inf))
    return Attempt(jnp.where(sizes < 0, problem.final.at_escape, value), error, tried | ~is_regular, report)


def density(engine: AbstractQuickEngine, problem: Problem, request: Request) -> Attempt:
    sizes = request.horizons
    assert sizes is not None

    def at(sizes: Array) -> tuple[tuple[Array, Array], Attempt]:
        attempt = tail(engine, problem, request._replace(horizons=sizes))
        return attempt[:2], attempt

    _, (slope, slope_error), attempt = jax.jvp(at, (sizes,), (jnp.ones_like(sizes),), has_aux=True)
    # The part of the error that is only a bound has no slope of its own.
    error = jnp.abs(slope_error) + jax.lax.stop_gradient(
        10 * jnp.abs(attempt.error / jnp.where(sizes > 0, sizes, 1.0))
    )
    return attempt._replace(value=jnp.where(sizes > 0, slope, 0.0), error=error / 4)


def quantile(engine: AbstractQuickEngine, problem: Problem, request: Request) -> Attempt:
    """The probabilities take the place of the sizes."""
    levels = request.horizons
    assert levels is not None

    def at_point(start: Array, level: Array) -> tuple[Array, Array]:
        upper = level > 0.5
        smaller = problem.replace(at_stop=1.0 - upper, at_escape=1.0 * upper)

        def chance(log_size: Array) -> Attempt:
            return tail(
                engine,
                smaller,
                Request(start[None], jnp.exp(log_size)[None], jnp.ones(1, bool), request.moving),
            )

        target = jnp.where(upper, 1 - level, level)
        log_size, error = where_it_meets(
            chance, target, 0.0, falls=upper, is_differentiated=request.moving is not None
        )
        size = jnp.exp(jnp.where(jnp.isinf(log_size), 0.0, log_size))
        return jnp.where(jnp.isinf(log_size), jnp.maximum(log_size, 0.0), size), error * size

    attempt = point_by_point(at_point, request._replace(wanted=request.wanted & (levels > 0) & (levels < 1)))
    is_inside = (levels > 0) & (levels < 1)
    report = faults.bad_input(~((levels >= 0) & (levels <= 1)), "probability must be between 0 and 1")
    report = faults.merge(report, problem.process.start_faults(request.starts))
    return Attempt(attempt.value, jnp.where(is_inside, attempt.error, jnp.inf), request.wanted, report)


def second_moment(engine: AbstractQuickEngine, problem: Problem, request: Request) -> Attempt:
    """Up to a horizon, for `Problem.mean_area`, whose slope in the argument is minus half of it."""

    def at(argument: Array) -> tuple[tuple[Array, Array], Attempt]:
        attempt = expectation(engine, problem.replace(argument=argument), request)
        return attempt[:2], attempt

    _, (slope, error), attempt = jax.jvp(at, (jnp.zeros(()),), (jnp.full((), -2.0),), has_aux=True)
    return attempt._replace(value=slope, error=jnp.abs(error) + jnp.abs(attempt.error * attempt.value))
