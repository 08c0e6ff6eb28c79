"""Random variates from uniforms, and the exact laws of a Brownian path between two points."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import vector_math
from ..numerics.arrays import float_dtype


def _uniforms(key: Array, count: int, lanes: int) -> list[Array]:
    """`count` vectors of uniforms strictly inside (0, 1).

    Random bits cost more than the arithmetic, so in float64 the key only seeds a SplitMix64 stream (Steele, Lea
    and Flood, 2014), and each uniform takes 32 bits. That grid moves a probability by about 2e-10 at most,
    which 1e18 paths could not detect.
    """
    if float_dtype() == jnp.float32:
        words = jax.random.bits(key, (count, lanes), jnp.uint32)
        return list(((words >> 9).astype(jnp.float32) + 0.5) * 2.0**-23)
    seed, result = jax.random.bits(key, (), jnp.uint64), []
    for row in range(-(-count // 2)):
        word = seed + (jnp.arange(lanes, dtype=jnp.uint64) + row * lanes) * np.uint64(0x9E3779B97F4A7C15)
        word = (word ^ (word >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        word = (word ^ (word >> 27)) * np.uint64(0x94D049BB133111EB)
        word = word ^ (word >> 31)
        for half in (word >> 32, word & 0xFFFFFFFF):
            # The bits of a float between 1 and 2, with a last 1 that centres it in its cell.
            result.append(
                jax.lax.bitcast_convert_type(half << 20 | np.uint64(0x3FF0000000080000), jnp.float64) - 1
            )
    return result[:count]


class Variates(NamedTuple):
    """How many of each kind of random number a step takes. Normals come in pairs."""

    exponentials: int
    normals: int
    uniforms: int
    more: Callable[[Array, int], list[Array]] | None = None
    """Draws any others, from a key."""

    def draw(self, key: Array, lanes: int) -> list[Array]:
        """A vector for each, in the order of the fields."""
        pool = _uniforms(key, self.exponentials + self.normals + self.uniforms, lanes)
        result = [-vector_math.log(pool.pop()) for _ in range(self.exponentials)]
        for _ in range(self.normals // 2):
            # The Box-Muller transform.
            radius = jnp.sqrt(-2 * vector_math.log(pool.pop()))
            result += [radius * side for side in vector_math.on_circle(pool.pop())]
        return result + pool + ([] if self.more is None else self.more(jax.random.fold_in(key, 1), lanes))


def passage_time(distance: Array, speed: Array, volatility: Array, normal: Array, uniform: Array) -> Array:
    """The time to cover `distance`, drifting towards it at `speed` ≥ 0.

    This is the inverse Gaussian sampler of Michael, Schucany and Haas (1976), arranged to hold at a speed of 0.
    A path that drifts away has the same law, given that it arrives.
    """
    noise = (volatility * normal) ** 2 / (2 * distance)
    pace = speed + noise + jnp.sqrt(noise) * jnp.sqrt(noise + 2 * speed)
    time = distance * jnp.where(uniform * (pace + speed) <= pace, 1 / pace, pace / speed**2)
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
