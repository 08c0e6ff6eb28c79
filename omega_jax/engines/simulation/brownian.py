"""The probability of bankruptcy of Brownian motion, by paths that carry weights.

A step runs to the next proposal of bankruptcy. By the Wiener-Hopf factorisation it is an exponential distance
towards an edge and another back, and takes an inverse Gaussian time. Descents from above the level are not
drawn at all: together they are one passage over their total distance, whose law weighs the path. Paths drift
down whatever the true drift, and Girsanov's theorem puts that right, so a rare event is as easy as any other.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...model.omega import NEGATIVE_RATE
from ...model.problem import Problem
from ...model.processes.diffusions import Brownian
from ...model.stops.local import Bankruptcy, Ruin
from ...numerics import faults
from ...numerics.batching import by_partials, stored
from ...numerics.faults import Faults
from ...numerics.transport import carried, change
from ...numerics.vector_math import scaled_normal_tail
from . import draws, lanes
from .breakpoints import breakpoints_of
from .draws import Variates
from .lanes import Dynamics, Share
from .rate_bounds import MARGIN, rate_bounds_for

# A path lighter than this plays Russian roulette.
_LIGHT = 0.03


class _Path(NamedTuple):
    surplus: Array
    """At most the level."""
    descent: Array
    time: Array
    """Without the time of the descents."""
    weight: Array
    paid: Array
    done: Array


def suits(problem: Problem) -> bool:
    return isinstance(problem.process, Brownian) and isinstance(problem.stop, Ruin | Bankruptcy)


def is_bridged(problem: Problem) -> bool:
    """Whether it asks for the probability of ruin, where a path is a smooth function of one variate."""
    return suits(problem) and not problem.stop.has_rate and problem.laplace.discount is None


def _passage(distance: Array, drift: Array, time: Array) -> tuple[Array, Array]:
    """P(a standard Brownian motion with this drift falls by `distance` within `time`), as a factor and an exponent."""
    root = jnp.sqrt(jnp.clip(time, 1e-30, jnp.finfo(time.dtype).max ** 0.5))
    shortfall, mirrored = (distance / root + sign * jnp.abs(drift) * root for sign in (-1, 1))
    near = scaled_normal_tail(jnp.abs(shortfall))
    far = scaled_normal_tail(mirrored)
    late = shortfall > 0
    gaussian = -(shortfall**2) / 2
    factor = jnp.where(late, near + far, 1 + jnp.exp(gaussian) * (far - near))
    return factor, jnp.where(late, gaussian, 0.0) - (drift + jnp.abs(drift)) * distance


def probability(
    problem: Problem, start: Array, horizon: Array, share: Share, differentiated: bool
) -> tuple[Array, Faults]:
    if not problem.stop.has_rate:
        return _ruin(problem, start, horizon, share)
    return _bankruptcy(problem, start, horizon, share, differentiated)


class _Bridged(NamedTuple):
    paid: Array
    done: Array


def _normal_tail(score: Array, exponent: Array, exponential: Array) -> Array:
    """An unbiased estimate of exp(exponent) P(Z > score), from one exponential variate.

    It draws the smaller side of the normal law, from an exponential proposal. At the best rate (Robert, 1995) the
    weights would be equal but for a rare few. At two thirds of it they are evenly spread, and show their error.
    """
    edge = jnp.where(score < 0, -score, score)
    rate = jax.lax.stop_gradient((edge + jnp.sqrt(edge**2 + 4)) / 3)
    beyond = exponential / rate
    log_weight = exponent - edge**2 / 2 + (rate - edge) * beyond - beyond**2 / 2
    smaller = jnp.exp(log_weight) / (rate * math.sqrt(2 * math.pi))
    return jnp.where(score < 0, jnp.exp(jnp.where(score < 0, exponent, 0.0)) - smaller, smaller)


def _ruin(problem: Problem, start: Array, horizon: Array, share: Share) -> tuple[Array, Faults]:
    """A ruined path ends below the level, or is the mirror image of one that does.

    Each path draws an end of both kinds, on the side of the level that is less likely. So the part of the result
    that is left to chance is never rare, however long the horizon.
    """
    process = problem.process
    drift = process.drift / process.volatility
    height = (start - problem.stop.level) / process.volatility
    root = jnp.sqrt(jnp.minimum(horizon, jnp.finfo(start.dtype).max ** 0.5))

    def step(path: _Bridged, noise: list[Array]) -> tuple[_Bridged, Faults]:
        below = _normal_tail(height / root + drift * root, jnp.zeros_like(height), noise[0])
        mirrored = _normal_tail(height / root - drift * root, -2 * drift * height, noise[0])
        return _Bridged(below + mirrored, ~path.done), {}

    return lanes.total(Dynamics(step, Variates(1, 0, 0)), _Bridged(1.0 * (height < 0), height < 0), share)


def _log_density(
    to_edge: Array, move: Array, volatility: Array, side: Array, touched: Array, wait: Array, speed: Array
) -> Array:
    """Of a step that ends on the edge or misses it, up to a term that does not depend on the model."""
    before = jnp.abs(to_edge) / volatility
    move = move / volatility
    misses = jnp.where(before < jnp.inf, -jnp.expm1(-2 * before * (before - side * move) / wait), 1.0)
    return jnp.log(jnp.where(touched > 0, before, misses / volatility)) - (move + speed * wait) ** 2 / (
        2 * wait
    )


def _bankruptcy(
    problem: Problem, start: Array, horizon: Array, share: Share, differentiated: bool
) -> tuple[Array, Faults]:
    """Thinning is carried as a weight. A bound that is too low only makes that negative, so any rate will do."""
    stop = problem.stop
    volatility = problem.process.volatility
    drift = problem.process.drift / volatility
    breakpoints = breakpoints_of(problem)
    fixed, fixed_start = jax.lax.stop_gradient((problem.nudged() if differentiated else problem, start))
    level = fixed.stop.level
    unit = fixed.process.volatility
    fixed_drift = fixed.process.drift / unit
    rate_bounds = rate_bounds_for(fixed.stop, fixed.process)

    def log_reach(points: Array) -> Array:
        factor, exponent = _passage(jnp.maximum(fixed_start - points, 0.0) / unit, fixed_drift, horizon)
        return jnp.log(factor) + exponent

    least = jnp.maximum(
        jnp.maximum(fixed_drift, 0.0) ** 2, jnp.maximum(2 / horizon, (unit / (level - fixed.stop.floor)) ** 2)
    )
    region = rate_bounds.stop_region(log_reach, least, fixed.stop.floor)
    speed = jnp.maximum(jnp.abs(fixed_drift), (fixed_start - region.likeliest) / unit / horizon)
    speed = jnp.where(region.lies_below(fixed_start), speed, -fixed_drift)
    rate_bounds = rate_bounds._replace(
        bounds=jnp.where(
            rate_bounds.bounds > 0,
            jnp.maximum(MARGIN * rate_bounds.bounds, jnp.maximum(least, speed**2 - fixed_drift**2)),
            0.0,
        )
    )

    def log_ratio(surplus: Array, descent: Array, time: Array) -> tuple[Array, Array]:
        """Girsanov's ratio, times the chance that the descents fit into the time that is left."""
        factor, exponent = by_partials(_passage, (descent / volatility, drift, horizon - time))
        exponent += (drift + speed) * (surplus - start + descent) / volatility + (
            speed**2 - drift**2
        ) * time / 2
        return jnp.where(time < horizon, factor, 0.0), exponent

    def importance(surplus: Array, exponent: Array) -> Array:
        return exponent - (fixed_drift + speed) * jnp.maximum(surplus - region.lowest, 0.0) / unit

    zero = jnp.zeros_like(start)
    first = jnp.where(start < stop.level, start, stop.level)
    floored = start <= stop.floor
    fresh = _Path(first, start - first, zero, zero + 1, zero + floored, floored)
    factor, exponent = log_ratio(*fresh[:3])
    typical = jax.lax.stop_gradient(importance(first, exponent) + jnp.log(factor))

    def step(path: _Path, noise: list[Array]) -> tuple[_Path, Faults]:
        toward, back, passage_normal, passage_uniform, roulette = noise
        x = jax.lax.stop_gradient(path.surplus)
        edge, bound = rate_bounds.at(x)
        side = jnp.where(edge < x, -1.0, 1.0)
        pace = jnp.sqrt(speed**2 + 2 * bound)
        # The two mean distances, written so that neither cancels.
        with_drift = (pace + jnp.abs(speed)) / (2 * bound)
        against = 1 / (pace + jnp.abs(speed))
        toward = toward * jnp.where(side * speed < 0, with_drift, against)
        back = back * jnp.where(side * speed < 0, against, with_drift)
        gap = jnp.abs(edge - x) / unit
        touched = ~(toward < gap)
        y = jnp.where(touched, edge, x + side * unit * (toward - back))
        wait = draws.passage_time(
            jnp.where(touched, gap, toward + back), pace, passage_normal, passage_uniform
        )
        lost = ~(jnp.abs(y) < jnp.inf)
        weight = path.weight
        if differentiated:
            (y, stretch), edge = stored(x, lambda: (carried(y, breakpoints), carried(edge, breakpoints)[0]))
            moves = edge - path.surplus, y - path.surplus
            constants = jax.lax.stop_gradient((side, 1.0 * touched, wait, speed))
            log_density = by_partials(_log_density, (*moves, volatility, *constants))
            weight = stored(x, lambda: weight * (1 + change(log_density + jnp.where(touched, 0.0, stretch))))

        rate = jnp.minimum(stop.rate(y), jnp.finfo(y.dtype).max ** 0.5)
        killed = jnp.where(touched, 1.0 * (y <= stop.floor), rate / bound)
        surplus = jnp.where(y < stop.level, y, stop.level)
        descent = path.descent + (y - surplus)
        time = path.time + wait
        factor, exponent = log_ratio(surplus, descent, time)
        ratio = factor * jnp.exp(exponent)
        if differentiated:
            killed, ratio = stored(x, lambda: (1.0 * killed, factor * jnp.exp(exponent)))
        paid = path.paid + jnp.where(lost | (factor == 0), 0.0, weight * killed * ratio)
        weight = weight * (1 - killed)
        relative_weight = (
            jax.lax.stop_gradient(jnp.abs(weight) * factor * jnp.exp(importance(surplus, exponent) - typical))
            / _LIGHT
        )
        moved = _Path(
            surplus,
            descent,
            time,
            weight / jnp.minimum(relative_weight, 1.0),
            paid,
            ~(roulette < relative_weight) | lost,
        )
        return moved, faults.bad_input(~touched & ~lost & ~(rate >= 0), NEGATIVE_RATE)

    return lanes.total(Dynamics(step, Variates(2, 1, 2)), fresh, share)
