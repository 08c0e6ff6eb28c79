"""The expected present value of whatever a problem pays, with or without a horizon.

For a diffusion, the dividends under a barrier b are h(start) / h'(b), where h solves the homogeneous equation and meets
the lower boundary condition (Shreve, Lehoczky and Gaver, 1984).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from ...model.component import Domain
from ...model.features import Feature
from ...model.payments import barrier_faults
from ...model.problem import Laplace, Problem
from ...model.profiles import Unit
from ...numerics import faults
from ...numerics.arrays import select, varies
from ...numerics.faults import Faults
from ...numerics.laplace.bromwich import invert
from ...numerics.precision import full_precision
from ...numerics.scaled import Scaled
from ..ask import bad_horizon, expectation, paid_at_once
from ..base import AbstractQuickEngine, AbstractSolver, Attempt, Request
from .in_time import FEWER_DIGITS, allowed_error, invert_family, with_ripple

# A barrier on the level would leave no room for a mesh. This is the least room, in typical jumps.
_SLIVER = 1e-9
_MISSED = (
    "the inversion in time missed its accuracy: the result is too small or infinite, or has a kink nearby, "
    f"or the penalty or cost is negative somewhere. {FEWER_DIGITS}"
)


def as_solved(problem: Problem) -> Problem:
    """The kind of problem that an adaptive engine is given."""
    return problem if problem.has_jumps or problem.barrier is None else problem.capped(jnp.inf)


def _below_barrier(problem: Problem, starts: Array) -> tuple[Array, Array, Faults]:
    """Where each start is once its excess over a barrier has been paid out, and that excess."""
    if (barrier := problem.barrier) is None:
        return starts, jnp.zeros(()), {}
    upper = problem.stop.bounds()[1]
    is_above = (starts >= barrier) & (starts < upper)
    report = barrier_faults(problem, barrier)
    if problem.has_jumps and problem.process.gains is not None:
        report |= faults.undefined(
            upper < jnp.inf, "with gains, a Barrier cannot be combined with an upper Exit"
        )
    return jnp.where(is_above, barrier, starts), jnp.where(is_above, starts - barrier, 0.0), report


def quick_value(engine: AbstractQuickEngine, problem: Problem, request: Request) -> Attempt:
    starts, excess, report = _below_barrier(problem, request.starts)
    attempt = expectation(engine, problem, request._replace(starts=starts))
    report = faults.merge(attempt.faults, report, problem.process.start_faults(request.starts))
    return attempt._replace(value=attempt.value + excess, faults=report)


def value_by(
    method: AbstractSolver, problem: Problem, starts: Array, horizon: Array, *, ever: tuple[bool, bool]
) -> tuple[Array, Faults]:
    some_infinite, all_infinite = ever
    starts, excess, report = _below_barrier(problem, starts)
    if problem.has_jumps and problem.barrier is not None:
        least = problem.stop.bounds()[0] + _SLIVER * problem.process.typical_jump()
        problem = problem.replace(barrier=jnp.where(problem.barrier < least, least, problem.barrier))
    if all_infinite:
        value, own = present_value(method, problem, starts)
    else:
        is_finite = horizon < jnp.inf
        value, own = _by(method, problem, starts, jnp.where(is_finite, horizon, 0.0))
        if some_infinite:
            limit, limit_report = present_value(method, problem, starts)
            value = select(is_finite, value, limit)
            own = faults.merge(own, faults.only_where(~is_finite, limit_report))
    discount = Domain.NON_NEGATIVE.check(problem.laplace.discount, "discount")
    return value + excess, faults.merge(own, report, discount, bad_horizon(horizon))


def _solved(method: AbstractSolver, problem: Problem, starts: Array) -> tuple[Scaled, Array, Faults]:
    """The value, and whether a path is sure to end. Under a barrier b it is h(start) / h'(b) for a diffusion."""
    if problem.has_jumps or (level := problem.barrier) is None:
        return method.solve(problem, starts)[:3]
    lower, upper = problem.stop.bounds()
    solution = method.solve(
        problem.capped(level), jnp.append(jnp.where(starts < level, starts, level), level)
    )
    assert solution.lag is not None
    # On the barrier the chance is 1 whatever the start.
    reaches = jnp.where(starts < level, solution.value.value()[:-1], 1.0)
    is_unpaid = (reaches == 0) | (starts < lower) | (starts >= upper) | (level >= upper)
    value = Scaled.of(jnp.where(is_unpaid, 0.0, reaches * solution.lag[-1]))
    return value, jnp.zeros(starts.shape, bool), faults.reduce(solution.faults)


def present_value(method: AbstractSolver, problem: Problem, starts: Array) -> tuple[Array, Faults]:
    scaled, certain, report = _solved(method, problem, starts)
    value = scaled.value()
    # The engines for jumps see an infinite slope themselves.
    if not problem.has_jumps and problem.barrier is None:
        value = value + _infinite_slope(method, problem, starts, certain * jnp.sign(value))
    return value, faults.merge(report, Domain.NON_NEGATIVE.check(problem.laplace.discount, "discount"))


def _by(method: AbstractSolver, problem: Problem, starts: Array, horizon: Array) -> tuple[Array, Faults]:
    """The transform in the horizon is the value at the discount plus s, over s."""
    waits = (horizon > 0) & ~problem.is_stopped_at(starts)
    time = jnp.where(horizon > 0, horizon, 1.0)

    def at(problem: Problem, s: Array) -> Problem:
        return problem.replace(discount=problem.laplace.discount + s)

    def over_s(transform: Any) -> Any:
        def integrated(s: Array) -> tuple[Scaled, Faults]:
            value, *_, report = transform(s)
            return value.times(1 / s), report

        return integrated

    if family := method.family(at, problem, starts, time):
        inverse, report = invert_family(over_s(family[0]), over_s(family[1]), family[2], time)
    else:
        solve = jax.jit(lambda problem, starts, s: _solved(method.sharpened(), at(problem, s), starts))
        frozen = jax.lax.stop_gradient((problem.nudged(), starts))
        transform, guide = (
            over_s(functools.partial(solve, *inputs)) for inputs in ((problem, starts), frozen)
        )
        inverse, report = invert(transform, guide, time, falls=False, noise=method.noise)
    missed = ~(
        with_ripple(inverse, problem, time).value_error <= allowed_error(method) * jnp.abs(inverse.value)
    )
    report = faults.only_where(waits, faults.merge(report, faults.inaccurate(missed, _MISSED)))
    return jnp.where(waits, inverse.value, paid_at_once(problem, starts)[0]), report


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _infinite_slope(method: AbstractSolver, problem: Problem, starts: Array, sign: Array) -> Array:
    """0. Its slope in a discount of 0 is infinite where the stop is certain and its time has no mean."""
    return jnp.zeros_like(starts)


@functools.partial(_infinite_slope.defjvp, symbolic_zeros=True)
@full_precision
def _with_slope(method: AbstractSolver, primals: Any, tangents: Any) -> tuple[Array, Any]:
    problem, starts, sign = jax.lax.stop_gradient(primals)
    zeros = jnp.zeros_like(starts)
    if not varies(tangents[0].laplace.discount):
        return zeros, zero_from_primal(zeros, symbolic_zeros=True)
    time = Problem(problem.process, problem.stop, Laplace(problem.laplace.discount, Unit()))
    infinite = (problem.laplace.discount == 0) & (sign != 0) & ~method.has_moments(time, starts, 1)[:, 0]
    return zeros, jnp.where(infinite, -sign * jnp.inf, 0.0) * tangents[0].laplace.discount


def require_density(problem: Problem) -> None:
    if Feature.ATOMS in problem.features():
        raise NotImplementedError("Empirical sizes have no density. Use discounted_penalty")
    if not problem.has_jumps and not problem.stop.has_rate:
        raise NotImplementedError(
            f"a diffusion is stopped by {type(problem.stop).__name__} only on its boundary, so there is no density to "
            "give. Use Bankruptcy, or discounted_penalty for any expectation of the surplus at the stop"
        )


def density_at_stop(method: AbstractSolver, problem: Problem, starts: Array) -> tuple[Array, Faults]:
    occupation, report = present_value(method, problem, starts)
    # With jumps the engine counts each way of being stopped at the point.
    rate = 1.0 if problem.has_jumps else problem.stop.rate(problem.running.point)
    value = rate * jnp.where(jnp.isinf(occupation) & (rate == 0), 0.0, occupation)
    return value, faults.merge(report, Domain.REAL.check(problem.running.point, "at"))
