"""The exact transfer across a cell in which the coefficients are constant."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import divide, select
from .sweep import Transfer, roots

_NARROW = 32.0
_SQUARINGS = 6
_DEGREE = 15
_MEAN_EXP = [1 / math.factorial(k + 1) for k in range(21, -1, -1)]


def is_narrow(advection: Array, decay: Array, width: Array) -> Array:
    """Only in such a cell may real coefficients make the solutions oscillate."""
    return (jnp.abs(advection) + 2 * jnp.sqrt(jnp.abs(jax.lax.stop_gradient(decay)))) * width <= _NARROW


def constant_cell(advection: Array, decay: Array, source: Array, width: Array) -> Transfer:
    """The transfer, accurate in its derivatives of every order, also where the two roots coincide."""
    narrow = is_narrow(advection, decay, width)
    return select(
        narrow,
        _by_squaring(advection, decay, source, jnp.where(narrow, width, 0.0)),
        cell_from_roots(advection, jnp.where(narrow, 1.0, decay), source, width),
    )


def mean_exp(z: Array) -> Array:
    """`relative_growth` of -z, at more cost, but with twenty accurate derivatives."""
    small = jnp.abs(z) < 1
    near = jnp.where(small, z, 0.0)
    far = jnp.where(small, 1.0, z)
    return jnp.where(
        small, jnp.polyval(jnp.asarray(_MEAN_EXP, z.dtype), -near, unroll=1), (1 - jnp.exp(-far)) / far
    )


def cell_from_roots(advection: Array, decay: Array, source: Array, width: Array) -> Transfer:
    """The transfer in terms of the two exponential solutions, which must be distinct."""
    rise, fall = roots(advection, decay)
    growth = rise * width
    fade = fall * width
    remainder = jnp.exp(-growth - fade)
    reach = divide(1 - remainder, rise + fall)
    early = width * jnp.exp(-fade) * mean_exp(growth)
    gv = source * divide(width * mean_exp(fade) - early, rise + fall)
    uu = remainder + fall * reach
    vv = remainder + rise * reach
    return Transfer(uu, reach, decay * reach, vv, source * early + fall * gv, gv, growth, fade)


def _by_squaring(advection: Array, decay: Array, source: Array, width: Array) -> Transfer:
    """exp(M) - I by Taylor's series and squaring, with M shifted to have no negative entry."""
    advection, decay, source, width = jnp.broadcast_arrays(advection, decay, source, width)
    step = width / 2**_SQUARINGS
    shift = jax.lax.stop_gradient(jnp.maximum(advection, 0.0))
    zero = jnp.zeros_like(decay + source)
    rows = [(shift, 1.0, 0.0), (decay, shift - advection, 0.0), (source, 0.0, shift - advection)]
    matrix = jnp.stack([jnp.stack([step * (entry + zero) for entry in row]) for row in rows])

    def product(left: Array, right: Array) -> Array:
        return (left[:, :, None] * right[None]).sum(axis=1)

    def horner(excess: Array, order: Array) -> tuple[Array, None]:
        return (matrix + product(matrix, excess)) / order, None

    excess, _ = jax.lax.scan(horner, jnp.zeros_like(matrix), jnp.arange(_DEGREE, 0, -1, dtype=step.dtype))
    excess, _ = jax.lax.scan(lambda e, _: (2 * e + product(e, e), None), excess, length=_SQUARINGS)
    (uu, uv, _), (vu, vv, _), (gu, gv, _) = excess
    return Transfer(1 + uu, uv, vu, 1 + vv, gu, gv, zero - shift * width, zero + (advection - shift) * width)
