"""A change of variable that keeps each point on its own side of breakpoints which move.

A sum or an integral over fixed points has no derivative in the position of a jump of its integrand. If the points
move with the breakpoints on either side, and their weights take the Jacobian of that move, it has the true one.
This is Leibniz's rule for an integral with moving limits.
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


def carried(points: Array, breakpoints: Iterable[Array]) -> tuple[Array, Array]:
    """The points, moved by interpolating between the breakpoints on either side, and the relative stretch there.

    Where breakpoints coincide, the first counts.
    """
    points = jax.lax.stop_gradient(points)
    breakpoints = list(breakpoints)
    below, above, fraction, over_width = stored(
        points, lambda: _place(points, jax.lax.stop_gradient(breakpoints))
    )
    low, high = (_change_of(index, breakpoints) for index in (below, above))
    return points + low + fraction * (high - low), (high - low) * over_width


def _place(points: Array, breakpoints: list[Array]) -> tuple[Array, Array, Array, Array]:
    """The indices of the breakpoints on either side, how far along each point lies, and 1 over their distance.

    Beyond the last breakpoint, both indices are that breakpoint's.
    """
    low = jnp.full_like(points, -jnp.inf)
    high = jnp.full_like(points, jnp.inf)
    below = above = jnp.full_like(points, -1.0)
    for index, location in enumerate(breakpoints):
        is_below = (low < location) & (location <= points)
        is_above = (points < location) & (location < high)
        low = jnp.where(is_below, location, low)
        below = jnp.where(is_below, index, below)
        high = jnp.where(is_above, location, high)
        above = jnp.where(is_above, index, above)
    between = (below >= 0) & (above >= 0)
    over_width = jnp.where(between, 1 / (high - low), 0.0)
    fraction = jnp.where(between, (points - low) * over_width, 0.0)
    return jnp.where(below < 0, above, below), jnp.where(above < 0, below, above), fraction, over_width


def _change_of(chosen: Array, breakpoints: list[Array]) -> Array:
    result = jnp.zeros_like(chosen)
    for index, location in enumerate(breakpoints):
        result = jnp.where(chosen == index, change(location), result)
    return result
