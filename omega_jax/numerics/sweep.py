"""The algebra of solving H'' + pull H' - decay H + source = 0 by sweeping in from both ends.

Everything on one side of a point is summed up by a `Front`: the relation u H' = v H - g, which every
solution that meets that side's boundary condition obeys there. The sweep from the right runs in mirrored
coordinates. Where two fronts meet they give H, by sums and products of positive numbers alone, so that tiny
values keep their relative accuracy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import divide
from .scaled import Scaled


class Front(NamedTuple):
    """u solves the homogeneous equation, v is its slope, and g gathers sources. Their scale is arbitrary."""

    u: Array
    v: Array
    g: Scaled


class Transfer(NamedTuple):
    """The linear map that carries a front across a cell, with its exponential growth taken out."""

    uu: Array
    uv: Array
    vu: Array
    vv: Array
    gu: Array
    gv: Array
    growth: Array  # the logarithm of the factor taken out
    fade: Array  # the old g is multiplied by exp(-fade)


def roots(pull: Array, decay: Array) -> tuple[Array, Array]:
    """The rates (rise, fall) of the solutions exp(rise x) and exp(-fall x), free of cancellation.

    They mean nothing where real coefficients make the solutions oscillate.
    """
    square = pull**2 + 4 * decay
    flat = square == 0 if jnp.iscomplexobj(square) else square <= 0
    gap = jnp.where(flat, 0.0, jnp.sqrt(jnp.where(flat, 1.0, square)))
    large = (gap + jnp.where(pull >= 0, pull, -pull)) / 2
    small = divide(decay, large)
    return jnp.where(pull >= 0, small, large), jnp.where(pull >= 0, large, small)


def advance(front: Front, cell: Transfer) -> Front:
    u, v = cell.uu * front.u + cell.uv * front.v, cell.vu * front.u + cell.vv * front.v
    g = front.g.times_exp(-cell.fade).plus(Scaled.of(cell.gu * front.u + cell.gv * front.v))
    scale = 1 / jax.lax.stop_gradient(jnp.where(u == 0, jnp.abs(v), jnp.abs(u)))
    return Front(u * scale, v * scale, g.times(scale))


def meet(left: Front, right: Front) -> tuple[Scaled, Array]:
    """H where the fronts meet, and their Wronskian. If that is 0 the process is never stopped."""
    wronskian = left.v * right.u + right.v * left.u
    total = left.g.times(right.u).plus(right.g.times(left.u))
    return total.times(divide(1.0, wronskian)), wronskian
