"""Derivatives that a given number of paths cannot show.

If the start is a hair from a bound, its derivative rests on the few paths that do not touch it at once. With too few
of those, the estimate and its standard error would both be wrong.
"""

import jax
import jax.numpy as jnp
from jax import Array

from omega_jax.engines.simulation.brownian import is_bridged

from ...model.features import Feature
from ...model.problem import Problem
from .marks import marks_of, unknown_slope

_FEWEST_PATHS = 30


def blind_spots(problem: Problem, start: Array, horizon: Array, paths: Array) -> Array:
    """0, with a derivative of NaN in each of them."""
    process, stop, barrier = problem.process, problem.stop, problem.barrier
    if is_bridged(problem):
        return jnp.zeros(())
    near = jax.lax.stop_gradient(_length(problem, start, horizon)) * jnp.minimum(_FEWEST_PATHS / paths, 0.01)

    def blind(gap: Array, matters: Array | bool = True) -> Array:
        return unknown_slope(gap, (gap >= 0) & (gap < near) & matters).sum()

    if stop.follows_maximum:
        peak = stop.first_peak(start)
        return blind(start - stop.boundary_at(peak, start)) + blind(peak - start, peak > start)
    lower, upper = stop.bounds()
    if problem.has_jumps and not process.has_noise:
        direction = jnp.sign(jax.lax.stop_gradient(process.premium_at(start)))
        total = sum(blind(direction * (mark - start), mark != start) for mark in marks_of(problem))
        total += blind(start - lower, problem.is_stopped_at(start)) + blind(upper - start, start == upper)
    else:
        total = blind(start - lower) + blind(upper - start)
        total += 0.0 if barrier is None else blind(barrier - start, barrier > start)
    total += 0.0 if barrier is None else blind(barrier - lower)
    if stop.has_rate:
        gaps = problem.gaps_to_stop()
        total += blind(jnp.where(gaps < 0, -gaps, gaps))
        if (
            Feature.OMEGA in stop.features()
            and problem.laplace.discount is not None
            and problem.running.cost is None
        ):
            # Nothing looks at a path in the black, where a baseline would act.
            total += unknown_slope(stop.baseline, (stop.baseline == 0) & (problem.laplace.discount == 0))
    return total


def _length(problem: Problem, start: Array, horizon: Array) -> Array:
    """How far a path goes in one step."""
    process, stop = problem.process, problem.stop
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
