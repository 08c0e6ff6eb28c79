"""Kernels for dividends under a barrier, where a jump can carry the surplus over it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.component import Domain
from ..model.payments import barrier_faults
from ..model.problem import AbstractMethod, Problem
from ..model.strategies import Barrier
from ..numerics import faults
from ..numerics.faults import Faults
from ..numerics.roots import implicit_root
from .penalties import present_value

# A barrier on the level would leave no room for a mesh. This is the least room, in typical jumps.
_SLIVER = 1e-9
_CANDIDATES = np.append(1e-5, 2.0 ** np.arange(-3, 36, 0.75))


def value(method: AbstractMethod, problem: Problem, starts: Array, barrier: Barrier) -> tuple[Array, Faults]:
    (lower, upper), level = problem.stop.bounds(), barrier.level
    least = lower + _SLIVER * problem.process.typical_jump()
    result, report = present_value(
        method, problem.replace(barrier=jnp.where(level < least, least, level)), starts
    )
    if problem.process.gains is not None:
        message = "with gains, a Barrier cannot be combined with an upper Exit"
        report = report | faults.undefined(upper < jnp.inf, message)
    return result, faults.merge(report, barrier_faults(problem, level))


def best(method: AbstractMethod, problem: Problem, starts: Array) -> tuple[Array, Faults]:
    """Climb through candidates to find the highest of several local optima, then solve for it."""
    level, unit = problem.stop.level, jax.lax.stop_gradient(problem.process.typical_jump())

    def solve(method: AbstractMethod, problem: Problem, height: Array) -> tuple[Array, Array, Faults]:
        start = problem.stop.level + unit * _CANDIDATES[:1] / 2
        solution = method.solve(problem.replace(barrier=problem.stop.level + unit * height), start)
        assert solution.bend is not None
        return solution.value.value()[0], solution.bend, faults.reduce(solution.faults)

    frozen, heights = jax.lax.stop_gradient(problem), jnp.asarray(_CANDIDATES)

    def climb(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, values, bends = state
        worth, bend, _ = solve(method, frozen, heights[index])
        return index + 1, values.at[index].set(worth), bends.at[index].set(bend)

    def is_promising(state: tuple[Array, Array, Array]) -> Array:
        index, values, _ = state
        return (index < len(heights)) & ((index == 0) | (values[index - 1] >= 0.5 * values.max()))

    _, values, bends = jax.lax.while_loop(
        is_promising, climb, (jnp.asarray(0), jnp.zeros(len(heights)), jnp.zeros(len(heights)))
    )
    peak = jnp.argmax(values)
    at_level, never = (peak == 0) & (bends[0] >= 0), peak == len(heights) - 1

    def margin(position: Array) -> Array:
        _, bend, report = solve(method.sharpened(), problem, jnp.exp(position))
        return jnp.where(at_level | never, position - jnp.log(heights[peak]), faults.poison(bend, report))

    position = implicit_root(
        margin, jnp.log(heights[peak]), jnp.asarray(0.2), tolerance=1e-10, growth=1.5, reach=30.0
    )
    report = faults.merge(
        Domain.POSITIVE.check(problem.discount, "discount"),
        faults.inaccurate(
            ~jnp.isfinite(position) | jnp.isnan(values).any(), "the search for the barrier failed"
        ),
    )
    return jnp.select([at_level, never], [level, jnp.inf], level + unit * jnp.exp(position))[None], report
