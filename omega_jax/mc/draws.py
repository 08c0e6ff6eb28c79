"""Random variates from uniforms, and the exact laws of a Brownian path between two points."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.arrays import float_dtype


def uniforms(key: Array, count: int, lanes: int) -> list[Array]:
    """`count` vectors of uniforms strictly inside (0, 1).

    Random bits cost more than the arithmetic, so in float64 each gets 32 bits. That moves a probability by
    about 2e-10 at most, which 1e18 paths could not detect.
    """
    if float_dtype() == jnp.float32:
        words = jax.random.bits(key, (count, lanes), jnp.uint32)
        return list(((words >> 9).astype(jnp.float32) + 0.5) * 2.0**-23)
    words = jax.random.bits(key, (-(-count // 2), lanes), jnp.uint64)
    halves = [(word >> shift).astype(jnp.uint32) for word in words for shift in (0, 32)]
    return [(half.astype(jnp.float64) + 0.5) * 2.0**-32 for half in halves[:count]]


def normal(uniform: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)


def passage_time(distance: Array, speed: Array, volatility: Array, first: Array, second: Array) -> Array:
    """The time to cover `distance`, drifting towards it at `speed` ≥ 0, from two uniforms.

    This is the inverse Gaussian sampler of Michael, Schucany and Haas (1976), arranged to hold at a speed of 0.
    A path that drifts away has the same law, given that it arrives.
    """
    noise = (volatility * normal(first)) ** 2 / (2 * distance)
    pace = speed + noise + jnp.sqrt(noise) * jnp.sqrt(noise + 2 * speed)
    time = distance * jnp.where(second * (pace + speed) <= pace, 1 / pace, pace / speed**2)
    return jnp.where(distance > 0, time, 0.0)


def arrival_chance(gap: Array, drift: Array, volatility: Array) -> Array:
    """The probability of ever moving by the signed amount `gap`."""
    return jnp.exp(2 * jnp.minimum((gap / volatility) * (drift / volatility), 0.0))


def crossing_chance(before: Array, after: Array, variance: Array) -> Array:
    """The probability that a bridge touches a level, from the signed distances of its ends to that level."""
    return jnp.exp(-2 * jnp.maximum(before * after, 0.0) / variance)


def within(duration: Array, passage: Array) -> Array:
    """When a bridge first touches a level, given that it does.

    `passage` is the `passage_time` for the first distance, at a speed of the second distance over `duration`.
    """
    return duration / (1 + duration / passage)
