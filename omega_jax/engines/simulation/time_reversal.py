"""The probability of ruin by heavy-tailed claims within a horizon, with the time of ruin drawn apart from ruin itself.

A claim x + y that comes at the height x above the lowest surplus so far sets a new low, y further down. Such pairs have
the density claim_rate / premium · f(x + y), and by time reversal each takes as long as a first rise by x (Dickson and
Willmot, 2005). So ruin comes in time if the heights add up to at most the peak of an independent path from 0. A path
here draws that peak, and then scores the chance that each next fall is both fatal and in time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...numerics.arrays import divide
from ...numerics.batching import any_lane, stored
from ...numerics.faults import Faults
from ...numerics.source import Source, as_uniform, exponential
from . import lanes
from .draws import Variates
from .ladder import fall_shares
from .lanes import Dynamics, Share

# How many are drawn at once. Most paths need no more falls, and so only one peak.
_CLAIMS = 8
_FALLS = 10
# A path lighter than this plays Russian roulette.
_LIGHT = 0.15


class _Falls(NamedTuple):
    room: Array
    """How much further the surplus may fall."""
    height: Array
    """What is left of the peak. It is negative until that is drawn."""
    weight: Array
    paid: Array
    done: Array


def _peak(problem: Problem, horizon: Array, source: Source) -> Array:
    """The highest surplus within the horizon, from a start of 0."""
    process = problem.process

    def more_claims(state: tuple[Array, ...]) -> tuple[Array, ...]:
        turn, time, total, peak = state
        words = stored(time, lambda: source.word_rows(_CLAIMS, turn))
        waits = stored(time, lambda: exponential(as_uniform(words[0])) / process.claim_rate)
        rows = waits, stored(time, lambda: process.claims.from_uniform(as_uniform(words[1])))
        for wait, claim in zip(*(row.reshape(_CLAIMS, -1) for row in rows)):
            time = jnp.minimum(time + wait, horizon)
            peak = jnp.maximum(peak, process.premium * time - total)
            total = total + claim
        return turn + 1, time, total, peak

    zeros = jnp.zeros(source.shape)
    state = jnp.zeros((), jnp.int32), zeros, zeros, zeros
    return jax.lax.while_loop(lambda state: any_lane(state[1] < horizon), more_claims, state)[3]


def _index_in(edges: Array, points: Array) -> Array:
    """How many of the increasing edges are at or below each point, by bisection."""
    size = 1 << len(edges).bit_length()
    edges = jnp.concatenate([edges, jnp.full(size - len(edges), jnp.inf)])

    def halve(index: Array, half: Array) -> tuple[Array, None]:
        return jnp.where(edges[index + half - 1] <= points, index + half, index), None

    halves = size >> jnp.arange(1, size.bit_length(), dtype=jnp.int32)
    return jax.lax.scan(halve, jnp.zeros(points.shape, jnp.int32), halves)[0]


def ruin(problem: Problem, start: Array, horizon: Array, share: Share) -> tuple[Array, Faults]:
    claims = problem.process.claims
    scale = problem.process.claim_rate / problem.process.premium
    capital = jnp.maximum(start - problem.stop.level, 1e-12 * claims.typical())
    edges, shares, tilt = fall_shares(claims, scale, capital)
    widths = jnp.diff(edges)
    shares = shares[:-1]
    below = jnp.cumsum(shares) - shares

    def fall(path: _Falls, noise: Array) -> tuple[_Falls, None]:
        paid = path.paid + path.weight * scale * claims.layer(path.room, path.height)
        # The fall is drawn short of the room, and then the height within what is left.
        last = _index_in(edges[1:-1], path.room)
        allowed = below[last] + shares[last] * divide(path.room - edges[last], widths[last])
        index = jnp.minimum(_index_in(below[1:], noise[0] * allowed), last)
        span = divide(widths[index], shares[index])
        depth = jnp.clip(edges[index] + (noise[0] * allowed - below[index]) * span, 0.0, path.room)
        reached, passed = claims.sf(jnp.stack([depth, depth + path.height]))
        chance = jnp.clip(
            reached - noise[1] * (reached - passed),
            jnp.finfo(depth.dtype).tiny,
            1 - jnp.finfo(depth.dtype).epsneg,
        )
        rise = jnp.clip(claims.inverse_survival(chance) - depth, 0.0, path.height)
        weight = path.weight * scale * (reached - passed) * allowed * span
        relative_weight = weight * jnp.exp(jnp.minimum(tilt * (capital - path.room + depth), 80.0)) / _LIGHT
        goes_on = ~path.done & (noise[2] < relative_weight)
        weight = jnp.where(goes_on, weight / jnp.minimum(relative_weight, 1.0), 0.0)
        return _Falls(path.room - depth, path.height - rise, weight, paid, ~goes_on), None

    def step(path: _Falls, noise: list[Array]) -> tuple[_Falls, Faults]:
        *uniforms, peak = noise
        path = path._replace(height=jnp.where(path.height < 0, peak, path.height))
        return jax.lax.scan(fall, path, jnp.stack(uniforms).reshape(_FALLS, 3, -1))[0], {}

    zero = jnp.zeros_like(start)
    is_idle = share.last < 0
    variates = Variates(
        0, 0, 3 * _FALLS, lambda source: [_peak(problem, jnp.where(is_idle, 0.0, horizon), source)]
    )
    return lanes.total(Dynamics(step, variates), _Falls(capital, zero - 1, zero + 1, zero, zero > 0), share)
