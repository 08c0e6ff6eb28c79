"""The probability of ruin with heavy-tailed claims and no horizon, by the falls to each new low.

There is a geometric number of those. Ruin comes by one large fall, so each path draws the others, and scores the
chance that one more is the largest and is enough: the estimator of Asmussen and Kroese (2006).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.problem import Problem
from ..model.sizes.base import AbstractWideTail
from ..numerics.faults import Faults
from ..numerics.transport import change
from . import classical, lanes
from .draws import Variates
from .lanes import Dynamics, Share

_LIGHT = 0.02


class _Falls(NamedTuple):
    number: Array
    room: Array
    largest: Array
    weight: Array
    paid: Array
    done: Array


def may_suit(problem: Problem) -> bool:
    return classical.suits(problem) and isinstance(problem.process.claims, AbstractWideTail)


def suits(problem: Problem, start: Array, horizon: Array) -> Array:
    process = problem.process
    return (
        (horizon == jnp.inf)
        & (process.claims.decay() == 0)
        & (process.trend_at(start) > 0)
        & (start >= problem.stop.level)
    )


def ruin(problem: Problem, start: Array, share: Share) -> tuple[Array, Faults]:
    process, claims = problem.process, problem.process.claims
    again, mean = process.claim_rate * claims.expected() / process.premium, claims.expected()

    def step(falls: _Falls, noise: list[Array]) -> tuple[_Falls, Faults]:
        fraction, roulette, claim = noise
        needed, fall = jnp.where(falls.room >= falls.largest, falls.room, falls.largest), fraction * claim
        # From a start on the level, the first fall needs nothing.
        enough = jnp.where(needed > 0, claims.excess(needed), mean - needed) / mean
        count, weight = falls.number + 1, falls.weight * again
        paid = falls.paid + weight * (1 - again) * count * enough
        heft = jax.lax.stop_gradient(weight) / _LIGHT
        weight *= (1 + change(jnp.log(claims.sf(fall) / mean))) / jnp.minimum(heft, 1.0)
        return _Falls(
            count, falls.room - fall, jnp.maximum(falls.largest, fall), weight, paid, ~(roulette < heft)
        ), {}

    zero, fixed = jnp.zeros_like(start), jax.lax.stop_gradient(claims)
    fresh = _Falls(zero, start - problem.stop.level, zero, zero + 1, zero, zero > 0)
    return lanes.total(
        Dynamics(step, Variates(0, 0, 2, lambda source: [fixed.draw_by_size(source)])), fresh, share
    )
