"""Derivatives that a given number of paths cannot show.

If the start is a hair from a bound, its derivative rests on the few paths that do not touch it at once. With too few
of those, the estimate and its standard error would both be wrong.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ...model.features import Feature
from ...model.problem import Problem
from ...model.sizes.transformed import is_mixed
from .breakpoints import breakpoints_of, merged_atoms, unknown_slope
from .brownian import is_bridged

_FEWEST_PATHS = 30


def unresolved_slopes(problem: Problem, start: Array, horizon: Array, paths: Array) -> Array:
    """0, with a derivative of NaN in each of them."""
    process = problem.process
    stop = problem.stop
    barrier = problem.barrier
    if is_bridged(problem):
        return jnp.zeros(())
    near = jax.lax.stop_gradient(_length(problem, start, horizon)) * jnp.minimum(_FEWEST_PATHS / paths, 0.01)

    def unresolved(gap: Array, matters: Array | bool = True) -> Array:
        return unknown_slope(gap, (gap >= 0) & (gap < near) & matters).sum()

    if stop.follows_maximum:
        peak = stop.first_peak(start)
        return unresolved(start - stop.boundary_at(peak, start)) + unresolved(peak - start, peak > start)
    lower, upper = stop.bounds()
    if problem.has_jumps and not process.has_noise:
        direction = jnp.sign(jax.lax.stop_gradient(process.premium_at(start)))
        total = sum(
            unresolved(direction * (point - start), point != start) for point in breakpoints_of(problem)
        )
        total += unresolved(start - lower, problem.is_stopped_at(start)) + unresolved(
            upper - start, start == upper
        )
    else:
        total = unresolved(start - lower) + unresolved(upper - start)
        total += 0.0 if barrier is None else unresolved(barrier - start, barrier > start)
    total += 0.0 if barrier is None else unresolved(barrier - lower)
    for _, _, size in process.streams if problem.has_jumps else []:
        if is_mixed(size):
            # No path meets an atom that is about to appear.
            masses = merged_atoms(size).masses
            total += unknown_slope(masses, masses == 0).sum()
    if stop.has_rate:
        gaps = problem.gaps_to_stop()
        total += unresolved(jnp.where(gaps < 0, -gaps, gaps))
        if (
            Feature.OMEGA in stop.features()
            and problem.laplace.discount is not None
            and problem.running.cost is None
        ):
            # A path in the black gets no proposals, though a baseline would act there.
            total += unknown_slope(stop.baseline, (stop.baseline == 0) & (problem.laplace.discount == 0))
    return total


def _length(problem: Problem, start: Array, horizon: Array) -> Array:
    """How far a path goes in one step."""
    process = problem.process
    stop = problem.stop
    if problem.has_jumps:
        return process.typical_jump()
    volatility = process.volatility_at(start)
    pace = (
        (process.drift_at(start) / volatility) ** 2
        + 1 / horizon
        + (0.0 if problem.laplace.discount is None else problem.laplace.discount)
    )
    if stop.follows_maximum:
        peak = stop.first_peak(start)
        return jnp.minimum(volatility / jnp.sqrt(pace), peak - stop.boundary_at(peak, start))
    lower, upper = stop.bounds()
    width = (upper if problem.barrier is None else jnp.minimum(upper, problem.barrier)) - lower
    length = jnp.minimum(volatility / jnp.sqrt(pace + stop.rate(start)), jnp.where(width > 0, width, jnp.inf))
    return jnp.where(length < jnp.inf, length, volatility)
