"""The Riccati or sweep method for H'' + advection H' - decay H + source = 0.

Every solution that meets the boundary condition on one side obeys a `Relation`, u H' = v H - g, which is carried in
from that side. The sweep from the right runs in mirrored coordinates. Where the two relations meet they give H, by sums
and products of positive numbers alone, so tiny values keep their relative accuracy. See section 4.5 of Ascher,
Mattheij and Russell (1995).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import divide
from .scaled import Scaled


class Relation(NamedTuple):
    """u solves the homogeneous equation, v is its slope, and g gathers sources. Their scale is arbitrary."""

    u: Array
    v: Array
    g: Scaled


class Transfer(NamedTuple):
    """The linear map that carries a relation across a cell, with its exponential growth taken out."""

    uu: Array
    uv: Array
    vu: Array
    vv: Array
    gu: Array
    gv: Array
    growth: Array  # the logarithm of the factor taken out
    fade: Array  # the old g is multiplied by exp(-fade)


def roots(advection: Array, decay: Array) -> tuple[Array, Array]:
    """The rates (rise, fall) of the solutions exp(rise x) and exp(-fall x), free of cancellation.

    They mean nothing where real coefficients make the solutions oscillate.
    """
    square = advection**2 + 4 * decay
    flat = square == 0 if jnp.iscomplexobj(square) else square <= 0
    gap = jnp.where(flat, 0.0, jnp.sqrt(jnp.where(flat, 1.0, square)))
    large = (gap + jnp.where(advection >= 0, advection, -advection)) / 2
    small = divide(decay, large)
    return jnp.where(advection >= 0, small, large), jnp.where(advection >= 0, large, small)


def advance(relation: Relation, cell: Transfer) -> Relation:
    u = cell.uu * relation.u + cell.uv * relation.v
    v = cell.vu * relation.u + cell.vv * relation.v
    g = relation.g.times_exp(-cell.fade).plus(Scaled.of(cell.gu * relation.u + cell.gv * relation.v))
    scale = 1 / jax.lax.stop_gradient(jnp.where(u == 0, jnp.abs(v), jnp.abs(u)))
    return Relation(u * scale, v * scale, g.times(scale))


def meet(left: Relation, right: Relation) -> tuple[Scaled, Array]:
    """H where the relations meet, and their Wronskian. If that is 0 the process is never stopped."""
    wronskian = left.v * right.u + right.v * left.u
    total = left.g.times(right.u).plus(right.g.times(left.u))
    return total.times(divide(1.0, wronskian)), wronskian
