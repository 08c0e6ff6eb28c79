"""How coefficients change with the parameters of a user's functions.

In ω(x) + c · bump(x) at c = 0, the bump leaves no trace in the solution, and yet it is the whole derivative in c.
So a mesh must also resolve the change of the coefficients, which is taken in one arbitrary direction.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.function import Function


def _split(model: Any) -> tuple[Any, Any]:
    def is_function(node: Any) -> bool:
        return isinstance(node, Function)

    def chosen(node: Any) -> Any:
        return is_function(node) and jax.tree.map(eqx.is_inexact_array, node)

    return eqx.partition(model, jax.tree.map(chosen, model, is_leaf=is_function))


def has_parameters(model: Any) -> bool:
    return bool(jax.tree.leaves(_split(model)[0]))


def change(coefficients: Callable[[Any], Array], model: Any) -> Array:
    """The derivative of `coefficients(model)` in that direction, or 0 where it is not finite."""
    free, fixed = _split(model)
    leaves, structure = jax.tree.flatten(free)
    direction = [
        (1 + np.sin(index + np.arange(leaf.size)).reshape(leaf.shape) / 2).astype(leaf.dtype)
        for index, leaf in enumerate(leaves)
    ]
    slopes = jax.jvp(
        lambda *leaves: coefficients(eqx.combine(structure.unflatten(leaves), fixed)), leaves, direction
    )[1]
    return jnp.where(jnp.isfinite(slopes), slopes, 0.0)
