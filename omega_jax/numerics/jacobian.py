"""Derivatives of a broadcast kernel in forward mode, held as arrays.

Each entry of a batch depends on its own parameters only. So one direction serves a parameter of the whole batch, and a
model has as many directions as one member has numbers. Directions are on a new first axis.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .batching import batch_shapes

_SIDE_BY_SIDE = 16


def _own_shapes(tree: Any, moving: tuple[bool, ...]) -> list[tuple[int, ...]]:
    parts = zip(jax.tree.leaves(tree), batch_shapes(tree), moving)
    return [jnp.shape(leaf)[len(batch) :] for leaf, batch, moves in parts if moves]


def count_directions(tree: Any, moving: tuple[bool, ...]) -> int:
    return sum(map(math.prod, _own_shapes(tree, moving)))


def with_jacobian(function: Callable[[Any], Any], moving: tuple[bool, ...]) -> Callable[[Any], Any]:
    """From tree ↦ (results, extras) to tree ↦ ((results, their derivatives in the moving leaves), extras)."""

    def differentiated(tree: Any) -> Any:
        leaves, structure = jax.tree.flatten(tree)
        free = [leaf for leaf, moves in zip(leaves, moving) if moves]
        shapes = _own_shapes(tree, moving)
        count = count_directions(tree, moving)

        def of_free(*free: Array) -> Any:
            given = iter(free)
            return function(
                structure.unflatten([next(given) if moves else x for x, moves in zip(leaves, moving)])
            )

        def along(index: Array) -> Any:
            parts = jnp.split(1.0 * (np.arange(count) == index), np.cumsum([*map(math.prod, shapes)])[:-1])
            tangents = [
                jnp.broadcast_to(x.reshape(own), jnp.shape(leaf)) for x, own, leaf in zip(parts, shapes, free)
            ]
            results, slopes, extras = jax.jvp(of_free, free, tangents, has_aux=True)
            return slopes, (results, extras)

        several = jax.vmap(along, out_axes=(0, None))
        if count <= _SIDE_BY_SIDE:
            slopes, (results, extras) = several(jnp.arange(count))
            return (results, slopes), extras
        groups = jnp.arange(-(-count // _SIDE_BY_SIDE) * _SIDE_BY_SIDE).reshape(-1, _SIDE_BY_SIDE)
        slopes, repeated = jax.lax.map(several, groups)
        results, extras = jax.tree.map(lambda x: x[0], repeated)
        return (results, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], slopes)), extras

    return differentiated


def by_direction(tree: Any, moving: tuple[bool, ...], shape: tuple[int, ...]) -> Array:
    """The entries of the moving leaves, for each direction and each member of a batch of that shape."""
    rows = []
    for leaf, batch, moves in zip(jax.tree.leaves(tree), batch_shapes(tree), moving):
        if moves:
            entries = jnp.reshape(leaf, (*batch, math.prod(jnp.shape(leaf)[len(batch) :])))
            rows.append(jnp.moveaxis(jnp.broadcast_to(entries, (*shape, entries.shape[-1])), -1, 0))
    return jnp.concatenate(rows)


def widened(rows: Array, like: Array) -> Array:
    """The result of `by_direction`, with room for the directions of earlier derivatives that `like` has."""
    return jnp.expand_dims(rows, range(1, 1 + like.ndim - rows.ndim))


def in_any_direction(function: Callable[[Any], Array], tree: Any, moving: Any) -> Array:
    """The derivative in one arbitrary direction of the leaves that are `moving`, or 0 where it is not finite.

    In ω(x) + c · bump(x) at c = 0, the bump leaves no trace in the solution, and yet it is the whole derivative in c.
    So a mesh must resolve this change of the coefficients too.
    """
    free, fixed = eqx.partition(tree, moving)
    leaves, structure = jax.tree.flatten(free)
    direction = [
        (1 + np.sin(index + np.arange(leaf.size)).reshape(leaf.shape) / 2).astype(leaf.dtype)
        for index, leaf in enumerate(leaves)
    ]

    def of_leaves(*leaves: Array) -> Array:
        return function(eqx.combine(structure.unflatten(leaves), fixed))

    slopes = jax.jvp(of_leaves, leaves, direction)[1]
    return jnp.where(jnp.isfinite(slopes), slopes, 0.0)
