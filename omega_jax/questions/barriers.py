"""Kernels for dividends under a barrier."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..model.component import Domain
from ..model.payments import barrier_faults
from ..model.problem import AbstractMethod, Problem
from ..model.stops import Window
from ..model.strategies import Barrier
from ..numerics import faults
from ..numerics.faults import Faults
from .penalties import present_value

# A barrier on the level would leave no room for a mesh. This is the least room, in typical jumps.
_SLIVER = 1e-9


def capped(problem: Problem, level: Any) -> Problem:
    """The discounted chance of reaching `level` before the stop, which is h(start) / h(level)."""
    return problem.replace(
        stop=Window(problem.stop, problem.stop.bounds()[0], jnp.asarray(level)), at_upper=1.0
    )


def of_diffusion(
    method: AbstractMethod, problem: Problem, starts: Array, barrier: Barrier
) -> tuple[Array, Faults]:
    (lower, upper), level = problem.stop.bounds(), barrier.level
    solution = method.solve(
        capped(problem, level), jnp.append(jnp.where(starts < level, starts, level), level)
    )
    assert solution.lag is not None
    # On the barrier the chance is 1 whatever the start.
    reaches = jnp.where(starts < level, solution.value.value()[:-1], 1.0)
    later = jnp.where(reaches == 0, 0.0, reaches * solution.lag[-1])
    value = later + jnp.where(starts < level, 0.0, starts - level)
    report = faults.merge(
        faults.reduce(solution.faults),
        Domain.NON_NEGATIVE.check(problem.discount, "discount"),
        barrier_faults(problem, level),
    )
    return jnp.where((starts < lower) | (starts >= upper) | (level >= upper), 0.0, value), report


def with_jumps(
    method: AbstractMethod, problem: Problem, starts: Array, barrier: Barrier
) -> tuple[Array, Faults]:
    (lower, upper), level = problem.stop.bounds(), barrier.level
    least = lower + _SLIVER * problem.process.typical_jump()
    result, report = present_value(
        method, problem.replace(barrier=jnp.where(level < least, least, level)), starts
    )
    if problem.process.gains is not None:
        message = "with gains, a Barrier cannot be combined with an upper Exit"
        report = report | faults.undefined(upper < jnp.inf, message)
    return result, faults.merge(report, barrier_faults(problem, level))
