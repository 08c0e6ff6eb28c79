"""Points that keep their side of marks which move.

A sum or an integral over fixed points has no derivative in the position of a jump of its integrand. If the mark
at each jump carries the points near it along, and their weights take the stretch into account, it has the true one.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array


def change(value: Array) -> Array:
    """0, with the derivative of `value`, or with none if that is infinite."""
    value = jnp.where(jnp.isfinite(value), value, 0.0)
    return value - jax.lax.stop_gradient(value)


def carried(points: Array, marks: Iterable[Array]) -> tuple[Array, Array]:
    """The points, moved by interpolating between the marks on either side, and the relative stretch there.

    Where marks coincide, the first counts.
    """
    points = jax.lax.stop_gradient(points)
    low, high = jnp.full_like(points, -jnp.inf), jnp.full_like(points, jnp.inf)
    for mark in marks:
        low = jnp.where((low < mark) & (mark <= points), mark, low)
        high = jnp.where((points < mark) & (mark < high), mark, high)
    below = change(jnp.where(low > -jnp.inf, low, high))
    above = change(jnp.where(high < jnp.inf, high, low))
    between = (low > -jnp.inf) & (high < jnp.inf)
    width, offset = jax.lax.stop_gradient((high - low, jnp.where(between, points - low, 0.0)))
    stretch = jnp.where(between, (above - below) / width, 0.0)
    return points + below + offset * stretch, stretch
