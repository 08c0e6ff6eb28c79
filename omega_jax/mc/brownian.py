"""Brownian motion with ruin or bankruptcy, exactly and with no time grid.

Bankruptcy is proposed at Poisson times and thinned. Between two proposals the path is a bridge, so whether
and when it touched a fence is known exactly. Where nothing is proposed, as above the level, the path
reaches the fence in one step, or never. That makes an infinite horizon finite work.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..model.diffusions import Brownian
from ..model.omega import Constant, in_the_red
from ..model.stops import Bankruptcy, Ruin
from ..numerics import faults
from ..numerics.faults import Faults
from . import draws, lanes
from .draws import Variates
from .lanes import Dynamics, Estimate
from .walk import Walk
from .zones import Zones, zones_for

# A path lighter than this plays Russian roulette.
_LIGHT = 0.3


def as_bankruptcy(stop: Ruin | Bankruptcy) -> Bankruptcy:
    return (
        stop
        if isinstance(stop, Bankruptcy)
        else Bankruptcy(Constant(0.0), level=stop.level, floor=stop.level)
    )


def _rate(stop: Bankruptcy, surplus: Array) -> tuple[Array, Array]:
    rate = jnp.minimum(in_the_red(stop.omega, surplus - stop.level), jnp.finfo(surplus.dtype).max ** 0.5)
    return rate, ~(rate >= 0)


_NEGATIVE = "omega must be at least 0, and not NaN, at every negative surplus"


class Walker(NamedTuple):
    """Real paths, each stopped or not."""

    process: Brownian
    stop: Bankruptcy
    zones: Zones

    @staticmethod
    def of(process: Brownian, stop: Ruin | Bankruptcy) -> "Walker":
        stop = as_bankruptcy(stop)
        return Walker(process, stop, zones_for(stop, process.volatility))

    def until(self, time: Array) -> Dynamics:
        return Dynamics(lambda walk, noise: self._step(walk, time, noise), Variates(2, 2, 3))

    def _step(self, walk: Walk, until: Array, noise: list[Array]) -> tuple[Walk, Faults]:
        (process, stop, zones), x = self, walk.surplus
        clock, other_clock, move, first, second, touch, thin = noise
        fence, bound = zones.at(x)
        proposal, hazard = clock / bound, other_clock / stop.baseline
        left = until - walk.time
        wait = jnp.minimum(jnp.minimum(proposal, hazard), left)
        timed = wait < jnp.inf
        y = x + process.drift * wait + process.volatility * jnp.sqrt(wait) * move

        bridged = draws.crossing_chance(x - fence, y - fence, process.volatility**2 * wait)
        chance = jnp.where(timed, bridged, draws.arrival_chance(fence - x, process.drift, process.volatility))
        touched = jnp.isfinite(fence) & (touch < chance)
        speed = jnp.where(timed, jnp.abs(y - fence) / wait, jnp.abs(process.drift))
        passage = draws.passage_time(jnp.abs(x - fence), speed, process.volatility, first, second)
        early = walk.time + jnp.where(timed, draws.within(wait, passage), passage)

        rate, negative = _rate(stop, y)
        proposed = ~touched & timed & (wait == proposal)
        killed = (proposed & (thin * bound < rate)) | (~touched & timed & (wait == hazard))
        expired = ~touched & (wait == left)
        at_once = x <= stop.floor
        stopped = at_once | killed | (touched & (fence <= stop.floor))
        surplus = jnp.where(touched, fence, jnp.where(timed, y, process.drift * jnp.inf))
        time = jnp.where(touched, early, jnp.where(expired, until, walk.time + wait))
        message = "omega has a peak too narrow for the simulator to bound: declare its edges with with_breaks"
        report = faults.merge(
            faults.bad_input(proposed & negative, _NEGATIVE),
            faults.inaccurate(proposed & (rate > bound * (1 + 1e-6)), message),
        )
        moved = walk._replace(
            surplus=jnp.where(at_once, x, surplus),
            time=jnp.where(at_once, walk.time, time),
            stopped=stopped,
            done=stopped | expired,
        )
        return moved, faults.only_where(~at_once, report)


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
    _, stop, zones = Walker.of(process, stop)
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
        rate, negative = _rate(stop, y)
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
            timed & ~touched & negative, _NEGATIVE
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
