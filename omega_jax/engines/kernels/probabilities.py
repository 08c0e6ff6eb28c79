"""The probability of the stop, or of survival.

With a horizon t it is the inverse Laplace transform of E[exp(-s T)] / s. A baseline rate b is an independent clock,
so it is taken out and put back exactly: the survival is exp(-b t) times that without it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...numerics import faults
from ...numerics.arrays import with_value
from ...numerics.faults import Faults
from ...numerics.precision import UNDERFLOWS, full_precision
from ..ask import bad_horizon, expectation
from ..base import AbstractQuickEngine, AbstractSolver, Attempt, Request
from .in_time import FEWER_DIGITS, allowed_error, invert_after_delay, invert_problem, with_ripple


def quick_chance(engine: AbstractQuickEngine, problem: Problem, request: Request) -> Attempt:
    """The probability of the stop or of survival, whichever the problem pays."""
    if request.horizons is None:
        value, error, tried, report = expectation(engine, _with_fixed_baseline(problem), request)
    else:
        exposure = problem.stop.baseline_rate() * request.horizons
        if request.moving is not None:
            request = request._replace(moving=request.moving.with_baseline(False))
        value, error, tried, report = expectation(engine, problem.with_baseline(jnp.zeros(())), request)
        if problem.stop.has_rate:
            value = jnp.exp(-exposure) * value - jnp.expm1(-exposure) * problem.final.at_stop
            error = jnp.exp(-exposure) * error
    return Attempt(with_value(value, jnp.clip(value, 0.0, 1.0)), error, tried, report)


def _with_fixed_baseline(problem: Problem) -> Problem:
    """Any baseline makes bankruptcy certain in the end, so its slope is 0, and is taken to be so at 0 too."""
    return problem.with_baseline(jax.lax.stop_gradient(problem.stop.baseline_rate()))


def chance(
    method: AbstractSolver,
    problem: Problem,
    starts: Array,
    horizon: Array,
    *,
    ever: tuple[bool, bool],
    survives: bool,
) -> tuple[Array, Faults]:
    some_infinite, all_infinite = ever
    problem = problem.replace(at_stop=float(not survives), at_escape=float(survives))
    forever = _with_fixed_baseline(problem)
    if all_infinite:
        value, report = _ever(method, survives, forever, starts)
    else:
        finite = horizon < jnp.inf
        value, report = _by(method, problem, starts, jnp.where(finite, horizon, 0.0), survives)
        if some_infinite:
            limit, limit_report = _ever(method, survives, forever, starts)
            value = jnp.where(finite, value, limit)
            report = faults.merge(report, faults.only_where(~finite, limit_report))
    report = faults.merge(report, bad_horizon(horizon))
    return with_value(value, jnp.clip(value, 0.0, 1.0)), report


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _ever(method: AbstractSolver, survives: bool, problem: Problem, starts: Array) -> tuple[Array, Faults]:
    return _outcome(method, problem, starts, float(not survives))


@_ever.defjvp
@full_precision
def _ever_with_derivatives(method: AbstractSolver, survives: bool, primals: Any, tangents: Any) -> Any:
    # The derivative of a probability close to 1 would cancel, so it is taken from its complement.
    def from_smaller(problem: Problem, starts: Array) -> tuple[Array, Faults]:
        at_stops = jnp.array([float(not survives), float(survives)])
        (own, other), report = jax.vmap(lambda at_stop: _outcome(method, problem, starts, at_stop))(at_stops)
        flipped = other < 1e-3
        # A complement that underflows leaves the result at 1, which is right.
        report = {
            fault: flag[0] if fault.message == UNDERFLOWS else jnp.where(flipped, flag[1], flag[0])
            for fault, flag in report.items()
        }
        return jnp.where(flipped, 1 - other, own), report

    return jax.jvp(from_smaller, primals, tangents)


def _outcome(method: AbstractSolver, problem: Problem, starts: Array, at_stop: Any) -> tuple[Array, Faults]:
    problem = problem.replace(at_stop=at_stop, at_escape=1 - at_stop)
    solution = method.solve(problem, starts)
    value = solution.value.value()
    if method.shares_solves:
        # The rounding of a long sweep must not pass for a chance of the other outcome.
        value = with_value(value, jnp.where(value > 1 - 1e-13, 1.0, value))
    # On a bound the value is certain, but it still has a slope.
    exact = jnp.where(
        problem.is_stopped_at(starts), with_value(value, problem.final.at_stop), problem.final.at_stop
    )
    report = {fault: jnp.broadcast_to(flag, starts.shape) for fault, flag in solution.faults.items()}
    return jnp.where(solution.certain, exact, value), report


def _by(
    method: AbstractSolver, problem: Problem, starts: Array, horizon: Array, survives: bool
) -> tuple[Array, Faults]:
    baseline = problem.stop.baseline_rate()
    problem = problem.with_baseline(jnp.zeros(()))

    def at(problem: Problem, s: Array) -> Problem:
        if survives:
            return problem.replace(discount=s, per_time=1.0, at_escape=0.0)
        return problem.replace(discount=s, at_stop=1 / s)

    if method.delay(problem, starts) is None:
        waits = horizon > 0
        inverse, report = invert_problem(
            method, at, problem, starts, jnp.where(waits, horizon, 1.0), survives
        )
    else:
        waits, inverse, report = invert_after_delay(method, problem, starts, horizon, survives)
    inverse = with_ripple(inverse, problem, jnp.where(waits, horizon, 1.0))
    stopped = problem.is_stopped_at(starts)
    at_once = 1.0 * (stopped != survives)
    value = jnp.where(waits, with_value(inverse.value, jnp.where(stopped, at_once, inverse.value)), at_once)
    message = (
        "the inversion in time missed its accuracy: the time of the stop is too sharply concentrated, "
        f"or its distribution has a kink nearby, or the result is too small. {FEWER_DIGITS}"
    )
    missed = ~stopped & ~(inverse.value_error <= allowed_error(method) * inverse.value)
    report = faults.only_where(waits, faults.merge(report, faults.inaccurate(missed, message)))
    value = value * jnp.exp(-baseline * horizon)
    return value if survives else value - jnp.expm1(-baseline * horizon), report
