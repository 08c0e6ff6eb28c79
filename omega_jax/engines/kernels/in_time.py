"""From a problem's Laplace transform to a function of time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ...model.problem import Problem
from ...numerics.arrays import with_value
from ...numerics.faults import Faults
from ...numerics.laplace.bromwich import Inverse, Transform, invert
from ...numerics.scaled import Scaled
from ..base import AbstractSolver
from ..claims.atoms import ripple

FEWER_DIGITS = "For fewer digits, pass method=Numerical(tolerance=1e-3); or simulate"


def allowed_error(method: AbstractSolver) -> float:
    """Of an inversion. Beside a kink its estimate runs low, so that must be within a tenth of a loose tolerance."""
    return max(1e-6, 10 * method.noise)


def invert_problem(
    method: AbstractSolver,
    at: Callable[[Problem, Array], Problem],
    problem: Problem,
    starts: Array,
    time: Array,
    falls: ArrayLike,
) -> tuple[Inverse, Faults]:
    """Invert the solution of `at(problem, s)` in s. `falls` says that the result decreases with time."""
    if family := method.family(at, problem, starts, time):
        return invert_family(*family, time)
    method = method.sharpened()

    def transform(problem: Problem, starts: Array, s: Array) -> tuple[Scaled, Faults]:
        solution = method.solve(at(problem, s), starts)
        return solution.value, solution.faults

    compiled = jax.jit(transform)
    frozen, frozen_starts = jax.lax.stop_gradient((problem.nudged(), starts))
    return invert(
        lambda s: compiled(problem, starts, s),
        lambda s: compiled(frozen, frozen_starts, s),
        time,
        falls=falls,
        noise=method.noise,
    )


def with_ripple(inverse: Inverse, problem: Problem, time: Array) -> Inverse:
    """Count as error the sawtooth in time that sizes with atoms make, and that an inversion smooths away."""
    if not problem.has_jumps:
        return inverse
    # The first three blocks of an inversion reach about this frequency in the surplus.
    lowest = 100 / jnp.abs(problem.process.premium_at(problem.process.typical_jump()) * time)
    unseen = ripple(problem.process, lowest, time[None])[0] * jnp.abs(inverse.slope)
    return inverse._replace(value_error=inverse.value_error + jax.lax.stop_gradient(unseen))


def invert_family(
    transform: Transform, guide: Transform, report: Faults, time: Array
) -> tuple[Inverse, Faults]:
    """Invert a fine and a coarse approximation, and count their difference as error."""
    both, _ = invert(transform, guide, time, falls=False, noise=1e-13, costly=True)
    fine, coarse = (Inverse(*(x.reshape(2, -1)[version] for x in both)) for version in range(2))
    value_gap, slope_gap = jax.lax.stop_gradient(
        (jnp.abs(fine.value - coarse.value), jnp.abs(fine.slope - coarse.slope))
    )
    fine = fine._replace(value_error=fine.value_error + value_gap, slope_error=fine.slope_error + slope_gap)
    return fine, {fault: jnp.broadcast_to(flag, value_gap.shape) for fault, flag in report.items()}


def invert_after_delay(
    method: AbstractSolver, problem: Problem, starts: Array, horizon: Array, survives: bool
) -> tuple[Array, Inverse, Faults]:
    """For one start: whether the stop can come by the horizon, and its law from the first moment that it can."""

    def delay_of(problem: Problem, starts: Array) -> Array:
        delay = method.delay(problem, starts)
        assert delay is not None
        return delay[0]

    def transform(problem: Problem, starts: Array, s: Array) -> tuple[Scaled, Faults]:
        solution = method.solve(problem.replace(discount=s, at_stop=1.0, at_escape=0.0), starts)
        value = solution.value.times_exp(s * delay_of(problem, starts))
        return (Scaled.of(1 - value.value()) if survives else value).times(1 / s), solution.faults

    compiled = jax.jit(transform)
    frozen = jax.lax.stop_gradient((problem, starts))
    left = horizon - delay_of(problem, starts)
    waits = (left >= 0) & (horizon > 0)
    inverse, report = invert(
        lambda s: compiled(problem, starts, s),
        lambda s: compiled(*frozen, s),
        jnp.where(waits, with_value(left, jnp.maximum(left, 1e-7 * horizon)), 1.0),
        falls=survives,
        noise=method.noise,
    )
    return waits, inverse, report
