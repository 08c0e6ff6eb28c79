"""The chances that make up the likelihood of a Brownian panel, apart from the baseline rate."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm

from ....model.omega import in_the_red
from ....model.processes.base import AbstractGenerator
from ....model.processes.diffusions import Brownian
from ....model.stops.base import AbstractKilling
from ....model.stops.local import Bankruptcy, Ruin
from ....numerics.arrays import divide, select
from .observations import Endings, Moves
from .resolvent import FARTHEST_LINE, NODES, WEIGHTS, Table, interpolate, nearest_line, square_root

Model = tuple[Brownian, Ruin | Bankruptcy, Table | None]

# Below this a chance of survival is lost in rounding.
SMALLEST_SURVIVAL = 1e-8


class Failure(NamedTuple):
    """Logarithms of the chance of failing by a time and of the density at it; and the error of that chance."""

    by: Array
    at: Array
    error: Array


def suits(process: AbstractGenerator, stop: AbstractKilling) -> bool:
    return isinstance(process, Brownian) and isinstance(stop, Ruin | Bankruptcy)


def log_passage(height: Array, drift: Array, time: Array) -> Array:
    """The log chance that a standard Brownian motion falls by `height` within `time`."""
    near = height / jnp.sqrt(time)
    travel = drift * jnp.sqrt(time)
    return jnp.logaddexp(log_ndtr(-near - travel), log_ndtr(travel - near) - 2 * near * travel)


def near_red(process: Brownian, stop: Ruin | Bankruptcy, moves: Moves) -> Array:
    """Whether a bridge in each chunk has more than a negligible chance of touching the level."""
    before, after = (
        jnp.maximum(x - stop.level, 0.0) / process.volatility for x in (moves.before, moves.after)
    )
    return (moves.counts & (2 * before * after / moves.gap < 25)).any(axis=1)


def within_reach(process: Brownian, stop: Ruin | Bankruptcy, endings: Endings) -> Array:
    time = endings.time[..., 0]
    height = endings.surplus - stop.level + jnp.minimum(process.drift, 0.0) * time
    return (endings.counts & (endings.failed | (height < 7 * process.volatility * jnp.sqrt(time)))).any(
        axis=1
    )


def bridges(model: Model, moves: Moves) -> tuple[Array, Array]:
    """The log chance that each bridge between reports survives, and whether one was lost in rounding."""
    process, stop, tables = model
    unit = process.volatility * jnp.sqrt(moves.scale)
    time = moves.gap / moves.scale
    lower = jnp.minimum(moves.before, moves.after)
    upper = jnp.maximum(moves.before, moves.after)
    low = (lower - stop.level) / unit
    high = (upper - stop.level) / unit
    black = low > 0
    impossible = lower <= stop.bounds()[0]
    log_touches = -2 * jnp.where(black, low * high, 1.0) / time
    if isinstance(stop, Ruin) or tables is None:
        value = jnp.where(impossible, -jnp.inf, jnp.log(-jnp.expm1(log_touches)))
        return jnp.where(moves.counts, value, 0.0), jnp.asarray(False)

    # Between two positive reports only a path that touches the level can fail, so its length counts.
    speed = jnp.where(black, high + low, high - low) / time
    line = nearest_line(speed)
    far = speed > FARTHEST_LINE
    floor = tables.grid[moves.table, 0]
    ends = jnp.stack([low, high])
    ends = jnp.where(ends > 0, 0.0, jnp.maximum(ends, floor[None]))
    amplitude = jnp.exp(
        interpolate(tables, moves.table[None], jnp.arange(2)[:, None], line[None], ends).sum(axis=0)
    )
    amplitude = amplitude * (ends[0] - floor)[:, None] if stop.has_floor else amplitude
    w = jnp.asarray(NODES)[line]
    gaussian = jnp.exp(time[:, None] / 2 * (w - jnp.where(far, w[:, 0].real, speed)[:, None]) ** 2)
    total = jnp.sqrt(2 * math.pi * time) * (
        ((amplitude - black[:, None]) * gaussian).real * WEIGHTS[None]
    ).sum(axis=1)
    survives = jnp.where(black, 1 + jnp.exp(log_touches) * total, total)

    # A move beyond the last line is all but straight. The same guess steers a fit away from hopeless rates.
    deep = jnp.minimum(lower - stop.level, 0.0)
    shallow = jnp.minimum(upper - stop.level, 0.0)
    rate = (
        sum(in_the_red(stop.omega, deep + f * (shallow - deep)) for f in 0.5 + np.array([-1, 1]) / 12**0.5)
        / 2
    )
    straight = -moves.gap * rate * divide(shallow - deep, upper - lower, 1.0)
    lost = ~far & ~impossible & ~(survives > SMALLEST_SURVIVAL)
    guess = jnp.where(far, straight, jnp.minimum(straight, math.log(SMALLEST_SURVIVAL)))
    value = jnp.where(far | lost, guess, jnp.log(jnp.where(far | lost | impossible, 1.0, survives)))
    return jnp.where(moves.counts, jnp.where(impossible, -jnp.inf, value), 0.0), (lost & moves.counts).any()


def failure(model: Model, endings: Endings) -> Failure:
    process, stop, tables = model
    surplus = endings.surplus[:, None]
    unit = process.volatility * jnp.sqrt(endings.scale)
    time = endings.time / endings.scale
    position = (surplus - stop.level) / unit
    drift = process.drift * endings.scale / unit
    at_once = Failure(*jnp.array([0.0, -1e3, 0.0]))
    if isinstance(stop, Ruin) or tables is None:
        height = jnp.where(position > 0, position, 1.0)
        by = log_passage(height, drift, time)
        near = height / jnp.sqrt(time)
        at = jnp.log(near / endings.time) + norm.logpdf(near + drift * jnp.sqrt(time))
        return select(position > 0, Failure(by, at, jnp.zeros_like(by)), at_once)

    height = jnp.where(position > 0, position, 0.0)
    best = jnp.sqrt(jax.lax.stop_gradient(jnp.maximum((height / time) ** 2 - drift**2, 0.0)))
    line = nearest_line(best)
    depth = jnp.where(position > 0, 0.0, jnp.maximum(position, tables.grid[endings.table, 0]))
    w = jnp.asarray(NODES)[line]
    over_w = jnp.asarray(1 / NODES)[line]
    descent = drift[..., None] + square_root(drift[..., None] ** 2 + w**2)
    exponent = time[..., None] * w**2 / 2 - descent * height[..., None]
    shift = jax.lax.stop_gradient(exponent[..., 0].real)
    terms = interpolate(tables, endings.table, 1, line, depth) * jnp.exp(exponent - shift[..., None])
    totals = (
        ((terms * factor).real * WEIGHTS[None, None]).sum(axis=-1)
        for factor in (2 * over_w, w / endings.scale[..., None])
    )
    by, at = (shift + jnp.log(jnp.maximum(total, 1e-300)) for total in totals)
    first, last = (jnp.abs(jax.lax.stop_gradient(terms * over_w)[..., k]) for k in (0, -1))
    result = Failure(by, at, jnp.exp(shift) * (0.05 * last + 1e-13 * first))

    # So far up, the chance is that of ruin, as far as its logarithm can tell.
    bound = -((height + drift * time) ** 2) / (2 * time)
    result = select(best > FARTHEST_LINE, Failure(bound, bound, jnp.exp(bound)), result)
    return select(surplus <= stop.floor, at_once, result)
