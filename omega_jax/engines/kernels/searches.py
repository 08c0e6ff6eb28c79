"""The argument at which a quick engine's probability meets a target."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ...numerics.roots import polished, search_root
from ..base import Attempt


def where_it_meets(
    chance: Callable[[Array], Attempt],
    target: Array,
    guess: float,
    *,
    falls: ArrayLike,
    is_differentiated: bool,
) -> tuple[Array, Array]:
    """The position at which `chance` is `target`, and its error.

    The position is a logarithm, or like one. It is infinite if the target is never met.
    """
    sign = jnp.where(falls, -1.0, 1.0)
    tiny = jnp.finfo(float).tiny

    def margin(position: Array) -> tuple[Array, Array]:
        """In the logarithm, with its error. Far from the target a value only steers the search, and needs no digits."""
        value, error = (x.reshape(()) for x in chance(position)[:2])
        is_known = jnp.abs(error) < jnp.abs(value - target) + 1e-3 * target
        gap = sign * (jnp.log(jnp.maximum(value, tiny)) - jnp.log(target))
        return jnp.where(is_known, jnp.clip(gap, -30.0, 30.0), jnp.nan), error / target

    def frozen(position: Array) -> tuple[Array, Array]:
        return jax.lax.stop_gradient(margin(position))

    position, slope, error = search_root(
        frozen, jnp.asarray(guess), jnp.ones(()), tolerance=1e-11, growth=1.5, reach=50.0
    )
    is_found = jnp.isfinite(position) & (slope > 0)
    root = jnp.where(is_found, position, guess)
    if is_differentiated:
        root = polished(lambda position: margin(position)[0], root)
        error = margin(root)[1]
    unreached = jnp.where(jnp.isinf(position), 0.0, jnp.inf)
    return jnp.where(jnp.isinf(position), position, root), jnp.where(is_found, error / slope, unreached)
