"""Inverting a Laplace transform at many times, to an absolute accuracy.

One Bromwich line serves all the times within a factor of e. Its Fourier series (Abate and Whitt, 1992) is summed
under a smooth filter, and lengthened until a shorter filter gives the same.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..batching import any_lane
from ..faults import Faults, any_of, merge, reduce

# In units of a line's latest time. Aliasing is exp(-PERIOD · OFFSET), and errors of F grow by exp(OFFSET).
_PERIOD = 3.0
_OFFSET = 5.5
_BLOCK = 32
_MOST_BLOCKS = 64
_MOST_LINES = 162
_STEEPNESS = 8.0


def _line(
    transform: Callable[[Array], tuple[Array, Faults]], latest: Array, times: Array, tolerance: float
) -> tuple[Array, Array, Faults]:
    """f and t f' at `times`, which are in units of `latest`; and the largest error of f."""
    index = jnp.arange(_BLOCK * _MOST_BLOCKS)
    nodes = _OFFSET + 2j * math.pi / _PERIOD * index
    exponents = times[:, None] * nodes[None]
    waves = jnp.exp(exponents) * jnp.where(index == 0, 1.0, 2.0)[None] / _PERIOD

    def filtered(terms: Array, length: Array) -> Array:
        return terms * jnp.where(index < length, jax.lax.erfc(_STEEPNESS * (index / length - 0.5)) / 2, 0.0)

    def extend(state: tuple, block: Array) -> tuple:
        terms, _, _, report = state
        values, new = jax.vmap(transform)(nodes.reshape(-1, _BLOCK)[block] / latest)
        terms = terms.at[block].set(values / latest)
        length = (block + 1.0) * _BLOCK
        frozen = jax.lax.stop_gradient(terms).ravel()
        gap = waves @ (filtered(frozen, length) - filtered(frozen, 0.75 * length))
        return terms, length, jnp.abs(gap.real).max(), merge(report, reduce(new))

    def step(state: tuple, block: Array) -> tuple[tuple, None]:
        unsettled = (state[2] > tolerance) & ~any_of(state[3])
        return jax.lax.cond(any_lane(unsettled), jax.checkpoint(extend), lambda s, _: s, state, block), None

    no_faults = jax.tree.map(jnp.zeros_like, jax.eval_shape(transform, nodes[0])[1])
    state = jnp.zeros((_MOST_BLOCKS, _BLOCK), complex), jnp.ones(()), jnp.full((), jnp.inf, float), no_faults
    (terms, length, error, report), _ = jax.lax.scan(step, state, jnp.arange(_MOST_BLOCKS))
    terms = filtered(terms.ravel(), length)
    return jnp.stack([waves @ terms, (waves * exponents) @ terms]).real, error, report


def tabulate(
    transform: Callable[[Array], tuple[Array, Faults]], log_times: Array, tolerance: float
) -> tuple[Array, Array, Array, Faults]:
    """For a function f between 0 and 1: f and t f' at rising times, and an estimate of the largest error of f."""
    lines = jnp.floor(log_times[-1] - log_times)

    def add(state: tuple, line: Array) -> tuple:
        values, error, report = state
        top = log_times[-1] - line
        new = _line(transform, jnp.exp(top), jnp.exp(jnp.clip(log_times - top, -1.0, 0.0)), tolerance)
        return (
            jnp.where((lines == line)[None], new[0], values),
            jnp.maximum(error, new[1]),
            merge(report, new[2]),
        )

    def step(state: tuple, line: Array) -> tuple[tuple, None]:
        return jax.lax.cond(any_lane(lines == line), jax.checkpoint(add), lambda s, _: s, state, line), None

    no_faults = jax.tree.map(jnp.zeros_like, jax.eval_shape(transform, 1 + 0j * log_times[0])[1])
    state = jnp.full((2, len(log_times)), jnp.nan, float), jnp.zeros(()), no_faults
    (values, error, report), _ = jax.lax.scan(step, state, jnp.arange(float(_MOST_LINES)))
    return values[0], values[1], error + math.exp(-_PERIOD * _OFFSET), report
