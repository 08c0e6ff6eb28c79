"""Random numbers that depend only on which path asks for them, and at which of its steps.

So a simulation gives the same paths however they are spread over lanes and devices. A JAX key of any
implementation seeds it. The generator is SplitMix64 (Steele, Lea and Flood, 2014), or without 64-bit integers
Threefry-2x32 of 13 rounds (Salmon, Moraes, Dror and Shaw, 2011). A uniform takes 32 bits: that grid moves a
probability by about 2e-10 at most, which 1e18 paths could not detect.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import vector_math
from .arrays import float_dtype
from .batching import any_lane

_MOST_TRIES = 10_000
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROTATIONS = 13, 15, 26, 6, 17, 29, 16, 24

Pair = tuple[Array, Array]


def keys_for(key: Array, shape: tuple[int, ...]) -> Array:
    """An independent typed key for each element of a batch. The key may be of any implementation."""
    if getattr(key, "dtype", None) == jnp.uint32 and jnp.ndim(key) == 1:
        key = jax.random.wrap_key_data(key)
    if not isinstance(key, jax.Array) or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.shape:
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}")
    if jax.random.key_impl(key) != "threefry2x32":
        # Under vmap, the other generators draw from the first key of a batch alone.
        words = jax.random.key_data(key)
        key = jax.random.key(0, impl="threefry2x32")
        key = functools.reduce(jax.random.fold_in, words, key)
    return jax.random.split(key, shape) if shape else key


def threefry(key: Pair, counter: Pair, rounds: int = 13) -> Pair:
    keys = *key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    left = counter[0] + keys[0]
    right = counter[1] + keys[1]
    for turn in range(rounds):
        shift = _ROTATIONS[turn % 8]
        left = left + right
        right = ((right << shift) | (right >> (32 - shift))) ^ left
        if turn % 4 == 3:
            block = turn // 4 + 1
            left = left + keys[block % 3]
            right = right + keys[(block + 1) % 3] + block
    return left, right


def _split_mix(word: Array) -> Array:
    word = (word ^ (word >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> 27)) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> 31)


def as_uniform(word: Array) -> Array:
    """32 bits as a number strictly inside (0, 1)."""
    if float_dtype() == jnp.float32:
        return jnp.minimum((word.astype(jnp.float32) + 0.5) * 2.0**-32, 1 - 2.0**-24)
    # The bits of a float between 1 and 2, with a last 1 that centres it in its cell.
    bits = word.astype(jnp.uint64) << 20 | np.uint64(0x3FF0000000080000)
    return jax.lax.bitcast_convert_type(bits, jnp.float64) - 1


def exponential(uniform: Array) -> Array:
    return -vector_math.log(uniform)


def normal(uniform: Array) -> Array:
    size = vector_math.half_normal(2 * jnp.minimum(uniform, 1 - uniform))
    return jnp.where(uniform < 0.5, -size, size)


def pick(shares: Array, uniform: Array) -> Array:
    """An index, with a chance in proportion to its share."""
    edges = jnp.cumsum(shares)
    method = "compare_all" if len(shares) < 32 else "scan_unrolled"
    return jnp.searchsorted(edges[:-1], uniform * edges[-1], side="right", method=method)


class Source(NamedTuple):
    """64 random bits for each lane, in one word or two, from which any number of others follow."""

    state: tuple[Array, ...]

    @staticmethod
    def of(key: Array) -> "Source":
        if float_dtype() == jnp.float32:
            return Source(tuple(jax.random.bits(key, (2,), jnp.uint32)))
        return Source((jax.random.bits(key, (), jnp.uint64),))

    @staticmethod
    def lanes(key: Array, count: int) -> "Source":
        return Source.of(key).branch(jnp.arange(count))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.state[0].shape

    def branch(self, low: Array | int, high: Array | int = 0) -> "Source":
        """An independent source for each label of two 32-bit halves."""
        labels = jnp.asarray(low, jnp.uint32), jnp.asarray(high, jnp.uint32)
        if len(self.state) == 2:
            return Source(threefry((self.state[0], self.state[1]), labels))
        label = labels[0].astype(jnp.uint64) + (labels[1].astype(jnp.uint64) << 32)
        return Source((_split_mix(self.state[0] + (label + 1) * _GOLDEN),))

    def several(self, count: int) -> "Source":
        """`count` branches of every lane, one set after another."""
        rows = Source(tuple(word[None] for word in self.state)).branch(jnp.arange(count)[:, None])
        return Source(tuple(word.ravel() for word in rows.state))

    def words(self, count: int, block: Array | int = 0) -> list[Array]:
        """The `block`th set of `count` words of 32 bits. They use up the branches whose high half is 0."""
        pairs = -(-count // 2)
        words = []
        for pair in range(pairs):
            state = self.branch(block * pairs + pair).state
            words += state if len(state) == 2 else [(state[0] >> 32), state[0]]
        return [word.astype(jnp.uint32) for word in words[:count]]

    def word_rows(self, count: int, block: Array) -> list[Array]:
        """The `block`th set of `count` pairs of words, as two vectors in which one row of lanes follows another."""
        lanes = Source(tuple(word[None] for word in self.state))
        return [word.ravel() for word in lanes.words(2, block * count + jnp.arange(count)[:, None])]

    def uniforms(self, count: int, block: Array | int = 0) -> list[Array]:
        return [as_uniform(word) for word in self.words(count, block)]

    def first_accepted(self, count: int, propose: Callable[..., tuple[Array, Array]]) -> Array:
        """Rejection sampling. `propose` turns `count` uniforms into a value, and whether to keep it."""

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            tries, value, kept = state
            proposal, accepted = propose(*self.uniforms(count, tries))
            return tries + 1, jnp.where(kept, value, proposal), kept | accepted

        state = jnp.zeros((), jnp.int32), jnp.zeros(self.shape), jnp.zeros(self.shape, bool)
        _, value, kept = jax.lax.while_loop(lambda s: any_lane(~s[2]) & (s[0] < _MOST_TRIES), attempt, state)
        return jnp.where(kept, value, jnp.nan)


def gamma(shape: Array, source: Source) -> Array:
    """The standard gamma distribution, after Marsaglia and Tsang (2000)."""
    small = shape < 1
    offset = jnp.where(small, shape + 1, shape) - 1 / 3

    def propose(first: Array, test: Array, shrink: Array) -> tuple[Array, Array]:
        score = normal(first)
        cube = (1 + score / jnp.sqrt(9 * offset)) ** 3
        bar = score**2 / 2 + offset * (1 - cube + vector_math.log(jnp.where(cube > 0, cube, 1.0)))
        value = offset * cube * jnp.where(small, jnp.exp(-exponential(shrink) / shape), 1.0)
        return value, (cube > 0) & (-exponential(test) < bar)

    return source.first_accepted(3, propose)
