"""Moments from the derivatives of a Laplace transform at 0."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import faults
from ..numerics.arrays import as_count, require_float64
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
    coefficients = jax.jit(lambda s: taylor(lambda x: jnp.asarray(transform(x), float), s, order))(
        jnp.zeros(())
    )
    message = "transform or a derivative of it is NaN at 0: if it is 0/0 there, give it a series for small s"
    faults.raise_first(faults.undefined(jnp.isnan(coefficients), message))
    return from_coefficients(jnp.moveaxis(coefficients[1:], 0, -1))


def as_order(order: int) -> int:
    order = as_count(order, "order")
    if order > _HIGHEST_ORDER:
        raise ValueError(f"order must be at most {_HIGHEST_ORDER}, not {order}")
    if order > _HIGHEST_IN_FLOAT32:
        require_float64(f"A moment of order {order}")
    return order


def from_coefficients(coefficients: Array) -> Array:
    """Moments from the Taylor coefficients 1..order of the transform, on the last axis."""
    factors = np.array([(-1.0) ** n * math.factorial(n) for n in range(1, coefficients.shape[-1] + 1)])
    return coefficients * jnp.broadcast_to(factors.astype(coefficients.dtype), coefficients.shape) + 0.0
