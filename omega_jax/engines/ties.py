"""Parting a breakpoint of the stop from another that it coincides with.

A mesh has one edge for both, and would give one of them the derivative of the two together.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..model.chart import Chart
from ..model.problem import Problem


def untied(problem: Problem) -> Problem:
    """The same problem. If it is being differentiated, the rate of its stop is lowered by a sliver at a tie."""
    stop = problem.stop
    if not stop.has_rate or not (gaps := problem.gaps_to_stop()).size:
        return problem
    # With jumps, a thinner panel would lose more to rounding than this does by its width.
    fraction = (3e-8 if problem.process.has_noise else 1e-8) if problem.has_jumps else 1e-10
    sliver = fraction * Chart.around(problem, stop.level).length + 1e-12 * jnp.abs(stop.level)
    is_tied = (jnp.abs(gaps) < sliver / 2).any() & (stop.bounds()[0] < stop.level - sliver)
    return problem.replace(stop=stop.lowered(_if_differentiated(jnp.where(is_tied, sliver, 0.0), gaps)))


@jax.custom_jvp
def _if_differentiated(amount: Array, watched: Array) -> Array:
    """0, or `amount` where a derivative of `watched` is being taken."""
    return jnp.zeros_like(amount)


@_if_differentiated.defjvp
def _with_derivatives(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return jax.lax.stop_gradient(primals[0]), jnp.zeros_like(primals[0])
