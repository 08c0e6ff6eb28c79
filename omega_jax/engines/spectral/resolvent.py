"""Joining the cells: the value and the slope at every edge, for each node of a contour."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .cells import Cells, far_ends


class Condition(NamedTuple):
    """At each end, either the value or the slope is `target`."""

    fixes_value: Array
    target: Array


def complex_product(matrix: Array, real: Array) -> Array:
    """A complex matrix times a real array, as one real product."""
    both = jnp.tensordot(jnp.stack([matrix.real, matrix.imag]), real, 1)
    return jax.lax.complex(both[0], both[1])


def amounts_of_solutions(
    cells: Cells, powers: Array, widths: Array, lengths: Array, offsets: Array, condition: Condition
) -> Array:
    """How much of each of its three solutions each cell holds: by node, solution and cell.

    The unknowns are u and lengths · u' at each edge, in units of exp(offsets), so that neither they nor their adjoints
    underflow. In turn they satisfy a tridiagonal system, in which a cell may have no width.
    """
    (a, b, f), (c, _, g) = jnp.moveaxis(complex_product(powers, far_ends(cells)), 0, 2)
    near = (widths / lengths[:-1])[None]
    # The slopes c and g are of the order of the width squared, so they vanish with it.
    far = jnp.where(widths > 0, lengths[1:] / jnp.where(widths > 0, widths, 1.0), 0.0)[None]
    growth = jnp.exp(jnp.diff(offsets))[None]
    unit = jnp.exp(jnp.minimum(-offsets, 600.0))
    target = (
        condition.target
        * unit[np.array([0, -1])]
        * jnp.where(condition.fixes_value, 1.0, lengths[np.array([0, -1])])
    )
    value = 1.0 * condition.fixes_value
    slope = 1.0 * ~condition.fixes_value

    # The first row gives the far value. The second gives the far slope, with the near value eliminated.
    first = a, b * near, -growth, -f * unit[None, :-1]
    wronskian = (cells.wronskian * lengths[1:] / lengths[:-1])[None]
    second = wronskian, c * far * growth, -a * growth, (c * f - a * g) * far * unit[None, :-1]
    rows = jnp.stack([jnp.stack(jnp.broadcast_arrays(*row)) for row in (first, second)], axis=-1)
    rows = rows.reshape(4, len(powers), -1)
    bottom = jnp.stack([0.0, value[0], slope[0], target[0]])
    top = jnp.stack([value[1], slope[1], 0.0, target[1]])
    bottom, top = (jnp.broadcast_to(row[:, None, None], (4, len(powers), 1)) for row in (bottom, top))
    below, diagonal, above, right = jnp.concatenate([bottom, rows, top], axis=2)
    unknowns = jax.lax.linalg.tridiagonal_solve(below, diagonal, above, right[..., None])[:, :-2, 0]
    sourced = jnp.broadcast_to(unit[None, :-1], a.shape)
    return jnp.stack([unknowns[:, ::2], unknowns[:, 1::2] * near, sourced], axis=1)
