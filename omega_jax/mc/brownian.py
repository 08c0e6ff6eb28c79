"""The probability of ruin or bankruptcy of Brownian motion, by paths that carry weights.

It takes the same exact steps as the general walker, but each does more, and none ends a path by a coin flip.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..model.diffusions import Brownian
from ..model.omega import Constant
from ..model.stops import Bankruptcy, Ruin
from ..numerics import faults
from ..numerics.faults import Faults
from . import draws, lanes
from .draws import Variates
from .lanes import Dynamics, Estimate
from .zones import NEGATIVE_RATE, rate_at, zones_for

# A path lighter than this plays Russian roulette.
_LIGHT = 0.3


def _as_bankruptcy(stop: Ruin | Bankruptcy) -> Bankruptcy:
    return (
        stop
        if isinstance(stop, Bankruptcy)
        else Bankruptcy(Constant(0.0), level=stop.level, floor=stop.level)
    )


class _Weighted(NamedTuple):
    surplus: Array
    time: Array
    weight: Array
    score: Array
    done: Array


def probability(
    process: Brownian, stop: Ruin | Bankruptcy, start: Array, horizon: Array, key: Array, quotas: Array
) -> tuple[Estimate, Faults]:
    """The probability of the stop, with thinning and escape carried as weights and not as coin flips.

    A light path is kept or dropped by Russian roulette, which leaves the mean as it is. A bound that is too
    low only makes a weight negative, so this is unbiased for any rate.
    """
    stop = _as_bankruptcy(stop)
    zones = zones_for(stop, process)
    drift, volatility = process.drift, process.volatility
    # However small the rate, look at each visit to the red a few times.
    least_rate = jnp.maximum(jnp.where(drift > 0, (drift / volatility) ** 2, 0.0), 2 / horizon)
    zones = zones._replace(bounds=jnp.where(zones.bounds > 0, jnp.maximum(zones.bounds, least_rate), 0.0))
    # The first descent has the same weight on every path, however tiny, so it is left to the end.
    descent = draws.arrival_chance(jnp.minimum(stop.level - start, 0.0), drift, volatility)

    def step(path: _Weighted, noise: list[Array]) -> tuple[_Weighted, Faults]:
        x = path.surplus
        clock, move, first, second, touch, roulette = noise
        fence, bound = zones.at(x)
        timed = bound > 0
        wait = jnp.where(timed, clock / bound, 0.0)
        y = x + drift * wait + volatility * jnp.sqrt(wait) * move
        touched = timed & (touch < draws.crossing_chance(x - fence, y - fence, volatility**2 * wait))
        rate, negative = rate_at(stop, y)
        share = jnp.where(timed & ~touched & (path.time + wait <= horizon), rate / bound, 0.0)

        # One passage serves either a touch of the fence or the way back from where nothing is proposed.
        origin = jnp.where(touched, x, y)
        goal = jnp.where(touched | ~timed, fence, jnp.minimum(y, stop.level))
        speed = jnp.where(touched, jnp.abs(y - fence) / wait, jnp.abs(drift))
        passage = draws.passage_time(jnp.abs(goal - origin), speed, volatility, first, second)
        time = path.time + jnp.where(touched, draws.within(wait, passage), wait + passage)
        chance = jnp.where(
            touched | (x > stop.level), 1.0, draws.arrival_chance(goal - origin, drift, volatility)
        )
        weight = path.weight * (1 - share) * chance

        lost = ~(time <= horizon) | jnp.isinf(goal)
        floored = ~lost & (goal <= stop.floor)
        score = path.score + path.weight * share + jnp.where(floored, weight, 0.0)
        done = lost | floored | (roulette * _LIGHT >= jnp.abs(weight))
        weight = jnp.sign(weight) * jnp.maximum(jnp.abs(weight), _LIGHT)
        return _Weighted(goal, time, weight, score, done), faults.bad_input(
            timed & ~touched & negative, NEGATIVE_RATE
        )

    zeros = jnp.zeros(len(quotas))
    fresh = _Weighted(jnp.maximum(start, stop.floor) + zeros, zeros, zeros + 1, zeros, zeros > 0)
    (mean, stderr), report = lanes.average(
        Dynamics(step, Variates(1, 2, 3)), fresh, lambda path: path.score, key, quotas
    )
    # A baseline is an independent clock, so it is put back exactly.
    exposure = jnp.where(stop.baseline > 0, stop.baseline * horizon, 0.0)
    scale = jnp.where(start <= stop.floor, 0.0, descent * jnp.exp(-exposure))
    return Estimate(
        jnp.where(start <= stop.floor, 1.0, scale * mean - jnp.expm1(-exposure)), scale * stderr
    ), report
