"""Points that keep their side of marks which move.

A sum or an integral over fixed points has no derivative in the position of a jump of its integrand. If the mark
at each jump carries the points near it along, and their weights take the stretch into account, it has the true one.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

from .batching import stored


def change(value: Array) -> Array:
    """0, with the derivative of `value`, or with none if that is infinite."""
    value = jnp.where(jnp.isfinite(value), value, 0.0)
    return value - jax.lax.stop_gradient(value)


def carried(points: Array, marks: Iterable[Array]) -> tuple[Array, Array]:
    """The points, moved by interpolating between the marks on either side, and the relative stretch there.

    Where marks coincide, the first counts.
    """
    points, marks = jax.lax.stop_gradient(points), list(marks)
    below, above, fraction, over_width = stored(points, lambda: _place(points, jax.lax.stop_gradient(marks)))
    low, high = (_change_of(index, marks) for index in (below, above))
    return points + low + fraction * (high - low), (high - low) * over_width


def _place(points: Array, marks: list[Array]) -> tuple[Array, Array, Array, Array]:
    """The indices of the marks on either side, how far along each point lies, and 1 over the distance between them.

    Beyond the last mark, both indices are that mark's.
    """
    low, high = jnp.full_like(points, -jnp.inf), jnp.full_like(points, jnp.inf)
    below = above = jnp.full_like(points, -1.0)
    for index, mark in enumerate(marks):
        is_below, is_above = (low < mark) & (mark <= points), (points < mark) & (mark < high)
        low, below = jnp.where(is_below, mark, low), jnp.where(is_below, index, below)
        high, above = jnp.where(is_above, mark, high), jnp.where(is_above, index, above)
    between = (below >= 0) & (above >= 0)
    over_width = jnp.where(between, 1 / (high - low), 0.0)
    fraction = jnp.where(between, (points - low) * over_width, 0.0)
    return jnp.where(below < 0, above, below), jnp.where(above < 0, below, above), fraction, over_width


def _change_of(chosen: Array, marks: list[Array]) -> Array:
    result = jnp.zeros_like(chosen)
    for index, mark in enumerate(marks):
        result = jnp.where(chosen == index, change(mark), result)
    return result
