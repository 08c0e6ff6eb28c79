"""Random variates for a step, and the exact laws of a Brownian path between two points."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.batching import stored
from ...numerics.source import Source, as_uniform, exponential, normal
from ...numerics.vector_math import scaled_normal_tail

# Korobov's multiplier: the best of 3,000 by the worst-case error of its lattices of 2⁴ to 2²⁰ points.
_MULTIPLIER = 3062962003
_LATTICE_STEPS = 6


def _reversed_bits(word: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0xFFFF)):
        word = (word >> shift) & mask | (word & mask) << shift
    return word


class Variates(NamedTuple):
    """How many of each kind of random number a step takes."""

    exponentials: int
    normals: int
    uniforms: int
    more: Callable[[Source], list[Array]] | None = None
    """Draws any others."""

    @property
    def _count(self) -> int:
        return self.exponentials + self.normals + self.uniforms

    def _from(self, step: Array, words: Callable[[], list[Array]], others: Source) -> list[Array]:
        kinds = [exponential] * self.exponentials + [normal] * self.normals + [jnp.asarray] * self.uniforms
        bits = stored(step, words)
        variates = stored(step, lambda: [kind(as_uniform(word)) for kind, word in zip(kinds, bits)])
        return variates + ([] if self.more is None else stored(step, functools.partial(self.more, others)))

    def draw(self, source: Source, step: Array) -> list[Array]:
        """A vector for each, in the order of the fields."""
        return self._from(step, lambda: source.words(self._count, step), source.branch(step, 1))

    def draw_for(self, source: Source, group: Array, index: Array, step: Array) -> list[Array]:
        """The same for paths that are averaged. In their first steps, those of a group form a shifted lattice.

        With the random shift of Cranley and Patterson (1976), each path still has independent uniforms, so there is
        no bias. Together they fill the cube more evenly.
        """
        others = source.branch(index + 1, group).branch(step, 1)
        if not self._count:
            return self._from(step, list, others)
        powers = [np.uint32(pow(_MULTIPLIER, k, 2**32)) for k in range(self._count * _LATTICE_STEPS)]

        def shared() -> tuple[Source, Array]:
            factors = (
                jnp.where(step == k, powers[k * self._count], np.uint32(0)) for k in range(_LATTICE_STEPS)
            )
            owner = jnp.where(step < _LATTICE_STEPS, 0, index + 1)
            return source.branch(owner, group), _reversed_bits(index.astype(jnp.uint32)) * sum(factors)

        shifts, point = stored(step, shared)

        def words() -> list[Array]:
            shifted = (shift + point * power for shift, power in zip(shifts.words(self._count, step), powers))
            # The tent map, which makes any function periodic.
            return [word << 1 ^ -(word >> 31) for word in shifted]

        return self._from(step, words, others)


def passage_time(distance: Array, speed: Array, normal: Array, uniform: Array) -> Array:
    """The time for a standard Brownian motion to cover `distance`, drifting towards it at `speed` ≥ 0.

    This is the inverse Gaussian sampler of Michael, Schucany and Haas (1976), arranged to hold at a speed of 0.
    A path that drifts away has the same law, given that it arrives.
    """
    noise = normal**2 / (2 * distance)
    pace = speed + noise + jnp.sqrt(noise) * jnp.sqrt(noise + 2 * speed)
    time = distance * jnp.where(uniform * (pace + speed) <= pace, 1 / pace, pace / speed**2)
    return jnp.where(distance > 0, time, 0.0)


def arrival_chance(gap: Array, drift: Array) -> Array:
    """The probability of ever moving by the signed amount `gap`."""
    return jnp.exp(2 * jnp.minimum(gap * drift, 0.0))


def crossing_chance(before: Array, after: Array, variance: Array) -> Array:
    """The probability that a bridge touches a level, from the signed distances of its ends to that level."""
    return jnp.exp(-2 * jnp.maximum(before * after, 0.0) / variance)


def share_below(before: Array, after: Array) -> Array:
    """The mean share of its time that a bridge spends below a level, from the heights of its ends in deviations.

    It is the integral of the mean local time, P(Z > |before - y| + |after - y|) / φ(after - before), over y < 0.
    """
    touches = crossing_chance(before, after, jnp.ones(()))
    mills_ratio = (2 * np.pi) ** 0.5 * scaled_normal_tail(jnp.abs(before) + jnp.abs(after))
    return (1 + jnp.sign(before + after) * (touches - 1) - touches * (before + after) * mills_ratio) / 2


def log_miss(before: Array, after: Array, variance: Array) -> Array:
    """The logarithm of the probability that it does not, for ends on the same side."""
    return jnp.log(-jnp.expm1(-2 * before * after / variance))


def within(duration: Array, passage: Array) -> Array:
    """When a bridge first touches a level, given that it does.

    `passage` is the `passage_time` for the first distance, at a speed of the second distance over `duration`.
    """
    return duration / (1 + duration / passage)
