"""The slope of the solution in the start, taken from the equation.

Where the density of the sizes is unbounded, as that of a gamma law of shape below 1 is, the solution has an
unbounded curvature beside each bound and break. No polynomial has the right slope there. But with no Brownian part
the equation gives it from values alone:

    premium · H' = killing · H - source - Σ rate · (E[H(x ± Y)] - H(x))

This is the iterated Galerkin solution of Sloan (1976).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.problem import Problem
from ...model.processes.compound_poisson import Stream
from ...numerics.arrays import divide, with_value
from ...numerics.transport import change
from .generator import DiscreteGenerator, jump_sources
from .mesh import breakpoints_of, locate, region_of
from .refinement import values_at

# The equation multiplies the error of a value by the rate of events, and the polynomial by about 100 / width.
_MOST_EVENTS_IN_A_PANEL = 30.0
# A polynomial whose slope is further off than this has no curvature worth giving.
_ROUGHEST_SLOPE = 1e-4


def step_inside(problem: Problem, points: Array) -> Array:
    """A tiny step into the region from each point that is stopped on its edge, and 0 from the others."""
    lower, upper = problem.stop.bounds()
    direction = 1.0 * (points == lower) - 1.0 * (points == upper)
    step = 1e-6 * jnp.minimum(problem.process.typical_jump(), upper - lower)
    return jax.lax.stop_gradient(jnp.where(problem.is_stopped_at(points), direction * step, 0.0))


def _mean_step(
    problem: Problem,
    generator: DiscreteGenerator,
    solution: Array,
    is_value: Array,
    stream: Stream,
    point: Array,
    tolerance: float,
) -> Array:
    """E[H(point ± Y)] - H(point). Only the value itself, and none of its Taylor coefficients, is paid anything."""
    direction, _, size = stream
    bound = problem.stop.bounds()[direction > 0]
    here = values_at(generator, solution, point[None])[0]

    def step(jump: Array) -> Array:
        landing = (point + direction * jump).ravel()
        # Compared as a size, since a tiny jump is lost in rounding beside a large level.
        fatal = jump.ravel() > direction * (bound - point)
        value = values_at(generator, solution, jnp.clip(landing, *region_of(problem)))
        if problem.barrier is not None:
            value = value + is_value * jnp.maximum(landing - problem.barrier, 0.0)
        return (jnp.where(fatal, is_value * problem.payoff(landing, fatal), value) - here).reshape(jump.shape)

    breakpoints = breakpoints_of(problem)
    return size.expectation(
        step, tolerance, direction * (jnp.where(jnp.isfinite(breakpoints), breakpoints, point) - point)
    )[0]


def correction(
    problem: Problem, generator: DiscreteGenerator, solution: Array, points: Array, tolerance: float
) -> Array:
    """0 by order and point, with the derivative that turns the slope of the polynomial into that of the equation."""
    process = problem.process
    panel, place = locate(generator.edges, generator.inside, points)
    left = generator.edges[panel]
    width = generator.edges[panel + 1] - left
    # The place in the panel, which moves with the mesh and not with the start.
    anchored = with_value(left + jax.lax.stop_gradient(place) * width, points)
    offset = change(points - anchored)
    # A start on a break takes the coefficients of its own panel.
    inward = jax.lax.stop_gradient(
        (1 - 2 * place) * (4 * jnp.finfo(float).eps * jnp.abs(left) + 1e-15 * width)
    )
    killing, source, _, weight = problem.terms(anchored + inward)
    premium = process.premium_at(anchored + inward)
    nodes = jnp.broadcast_to(anchored[None, :, None], (2, len(points), 1))
    source = source + jump_sources(problem, nodes, jnp.ones(len(points), bool), tolerance)[0][0, :, 0]

    is_value = 1.0 * (np.arange(len(solution)) == 0)
    values, slope = jax.jvp(
        lambda x: values_at(generator, solution, x), (anchored,), (jnp.ones_like(anchored),)
    )
    lower_order = jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])
    balance = killing[None] * values + weight[None] * lower_order - is_value[:, None] * source[None]
    for stream in process.streams:

        def mean_step(row: Array, is_value: Array, point: Array, stream: Any = stream) -> Array:
            return _mean_step(problem, generator, row, is_value, stream, point, tolerance)

        steps = jax.vmap(jax.vmap(mean_step, (None, None, 0)), (0, 0, None))(solution, is_value, anchored)
        balance = balance - stream.rate * steps

    events = (process.claim_rate + process.gain_rate + jnp.abs(killing)) * width
    usable = (process.volatility == 0) & (events < _MOST_EVENTS_IN_A_PANEL * jnp.abs(premium))
    gap = divide(balance, premium[None]) - slope
    gap = jnp.where(usable[None] & jnp.isfinite(gap), gap, 0.0)
    rough = jnp.abs(gap) > _ROUGHEST_SLOPE * (
        jnp.abs(slope) + 1e-3 * jnp.abs(values) / process.typical_jump()
    )
    # 0 with a slope of 0, and a curvature of inf - inf.
    cusp = jnp.where(rough, offset[None], 1.0)
    return gap * offset[None] + (cusp**1.5 - cusp**1.25)
