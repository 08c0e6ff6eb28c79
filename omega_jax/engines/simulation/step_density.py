"""The density of a step of a diffusion, for its derivative in the parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...numerics.transport import carried, change
from . import draws
from .breakpoints import breakpoints_of
from .path import PathState


class Bridge(NamedTuple):
    """What was drawn. Distances are in units of the noise, and count towards the edge."""

    edge: Array
    direction: Array
    wait: Array
    normal: Array
    approach: Array
    touched: Array
    elapsed: Array
    overshoot: Array


def follow(problem: Problem, before: PathState, after: PathState, bridge: Bridge) -> tuple[PathState, Array]:
    """`after`, carried along by the breakpoints, and the change in the logarithm of the density of the step to it."""
    process = problem.process
    x = before.surplus
    direction = bridge.direction
    wait = bridge.wait
    bottom, top = process.state_space
    path = before
    overshoot = bridge.overshoot
    lifted = bridge.overshoot > 0
    shape = jnp.zeros_like(x)
    if before.peak is not None:
        peak = after.peak + change(before.peak)
        raised = problem.stop.boundary_after(before.boundary, before.peak, peak, before.start)
        path = path._replace(peak=peak, boundary=jnp.where(lifted, raised, before.boundary))
        overshoot = process.lamperti_distance(before.peak, peak)
        shape = jnp.where(lifted, -jnp.log(process.volatility_at(peak)), 0.0)
    y, stretch = carried(after.surplus, breakpoints_of(problem, path))
    edge = carried(bridge.edge, breakpoints_of(problem, before))[0]
    has_edge = (bottom < edge) & (edge < top)
    distance = direction * process.lamperti_distance(x, edge)

    # Where the bridge would have ended, had it not been stopped or pushed back.
    beyond = jax.lax.stop_gradient(direction * (bridge.approach - distance))
    pushed_back = 0.0 if problem.barrier is None else overshoot
    end = process.lamperti_shift(y, jnp.where(bridge.touched, beyond, pushed_back))
    approach = direction * process.lamperti_distance(x, end)
    highest = distance + overshoot
    arrival = jnp.log(distance) - distance**2 / (2 * bridge.elapsed)
    crest = jnp.log(2 * highest - approach) - 2 * highest * (highest - approach) / wait
    missed = jnp.where(has_edge, draws.log_miss(distance, distance - approach, wait), 0.0)
    landing = stretch - jnp.log(process.volatility_at(y)) + jnp.where(lifted, crest, missed)
    shape += jnp.where(bridge.touched, arrival + approach**2 / (2 * wait), landing)

    timed = shape + _log_transition(problem, x, end, wait, bridge.normal)
    drift = direction * process.lamperti_drift_at(x)
    untimed = jnp.where(bridge.touched, arrival + drift * (distance - drift * bridge.elapsed / 2), 0.0)
    return path._replace(surplus=y), change(jnp.where(wait < jnp.inf, timed, untimed))


def _log_transition(problem: Problem, origin: Array, end: Array, wait: Array, normal: Array) -> Array:
    """The density in units of the noise, from the normal variate that leads to `end`, by a step of Newton's method."""

    def gap(normal: Array) -> tuple[Array, Array]:
        def reached(normal: Array) -> Array:
            return problem.process.lamperti_distance(end, problem.process.transition(origin, wait, normal))

        return jax.jvp(reached, (normal,), (jnp.ones_like(normal),))

    miss, slope = gap(normal)
    normal = normal - miss / slope
    return -(normal**2) / 2 - jnp.log(gap(normal)[1])
