"""Moments from the derivatives of a Laplace transform at 0."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import faults
from ..numerics.arrays import as_count, float_dtype, require_float64
from ..numerics.taylor import taylor

_HIGHEST_ORDER, _HIGHEST_IN_FLOAT32 = 20, 4


def moments(transform: Callable[[Array], Any], order: int) -> Array:
    """The raw moments 1..order of A, on the last axis, from its transform s ↦ E[exp(-s A)].

    The transform is differentiated at exactly 0 in Taylor mode, so it must be smooth there as written: 0/0
    needs a branch of its own. It may use any JAX operation that has a derivative, loops included.

    >>> print(oj.moments(lambda s: 1 / (1 + 2 * s), 3))
    [ 2.  8. 48.]
    """
    order = as_order(order)

    def as_array(s: Array) -> Array:
        return jnp.asarray(transform(s), float)

    @jax.jit
    def expand(zero: Array) -> tuple[Array, Array]:
        coefficients = taylor(as_array, zero, order)
        # A branch for 0 alone, or a kink there, has a slope that is not the one just beside it.
        # The first shows as no slope at all, and needs a point where 0/0 has some digits again.
        limits, flat = jnp.finfo(float_dtype()), (coefficients[1:] == 0).all()
        point = jnp.where(flat, limits.eps**0.6, limits.tiny**0.25).astype(zero.dtype)
        slope, beside = coefficients[1], jax.jvp(as_array, (point,), (zero + 1,))[1]
        allowed = 0.1 * jnp.abs(slope) + jnp.where(flat, limits.eps**0.3, 1e-9)
        return coefficients, jnp.isfinite(slope) & (jnp.abs(beside - slope) > allowed)

    coefficients, kinked = expand(jnp.zeros(()))
    report = faults.undefined(
        jnp.isnan(coefficients).any(axis=0) | kinked,
        "transform is NaN or not smooth at 0 as written: if it is 0/0 there, give it a series for small s",
    )
    faults.raise_first(report)
    return faults.poison(from_coefficients(jnp.moveaxis(coefficients[1:], 0, -1)), report)


def as_order(order: int) -> int:
    order = as_count(order, "order")
    if order > _HIGHEST_ORDER:
        raise ValueError(f"order must be at most {_HIGHEST_ORDER}, not {order}")
    if order > _HIGHEST_IN_FLOAT32:
        require_float64(f"A moment of order {order}")
    return order


def cancellation(variance: Array, mean: Array, noise: float) -> faults.Faults:
    """A variance is a difference of two moments, each with the relative error `noise`, or that of rounding."""
    error = max(noise, 8 * float(jnp.finfo(mean.dtype).eps)) * mean**2
    message = "the variance is too small beside the square of the mean to keep four digits"
    return faults.inaccurate(jnp.isfinite(variance) & (error > 1e-4 * variance), message)


def from_coefficients(coefficients: Array) -> Array:
    """Moments from the Taylor coefficients 1..order of the transform, on the last axis."""
    factors = np.array([(-1.0) ** n * math.factorial(n) for n in range(1, coefficients.shape[-1] + 1)])
    return coefficients * jnp.broadcast_to(factors.astype(coefficients.dtype), coefficients.shape) + 0.0
