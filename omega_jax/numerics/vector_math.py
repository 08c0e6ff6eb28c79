"""Elementary functions as plain arithmetic, which XLA vectorises on a CPU.

In float64 its own `log` and `erf_inv` call the C library for one number at a time, and take five times as long.
Each ends in a division, which XLA does once, where it would repeat a polynomial in every expression that uses it.
"""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, chebyshev

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _interpolant(function: Callable[[float], float], degree: int, low: float) -> Callable[[Array], Array]:
    """The polynomial through the values of `function` at Chebyshev points between `low` and 1."""
    series = Chebyshev.interpolate(np.vectorize(function), degree, [low, 1.0])
    coefficients = chebyshev.cheb2poly(series.coef).tolist()
    return lambda x: _horner(coefficients, x * (2 / (1 - low)) - (1 + low) / (1 - low))


def log(x: Array) -> Array:
    """The logarithm of a positive, finite, normal number. It has no derivative."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _horner([2 / (2 * k + 1) for k in range(10)], ratio * ratio)
    whole = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    return (whole * (mantissa + 1) + (mantissa - 1) * series) / (mantissa + 1)


def _half_normal_ratio(position: float) -> float:
    radius = 3 / position - 3
    return -(radius**2) / NormalDist().inv_cdf(math.exp(-(radius**2) / 2) / 2)


_HALF_NORMAL = _interpolant(_half_normal_ratio, 22, 0.3)


def half_normal(tail: Array) -> Array:
    """The z with P(|Z| > z) = tail, to a relative 1e-10, for a tail of at least 3e-11."""
    square = -2 * log(tail)
    return square / _HALF_NORMAL(3 / (3 + jnp.sqrt(square)))


def _mills_ratio(position: float) -> float:
    x = 4 / position - 4
    if x < 4:
        return math.erfc(x / math.sqrt(2)) / 2 * math.exp(x * x / 2) / position
    fraction = x
    for depth in range(200, 0, -1):
        fraction = x + depth / fraction
    return 1 / (fraction * position * math.sqrt(2 * math.pi))


_MILLS = _interpolant(_mills_ratio, 20, 0.0)


def scaled_normal_tail(x: Array) -> Array:
    """P(Z > x) exp(x² / 2), for x ≥ 0."""
    return _MILLS(4 / (4 + x)) / (1 + x / 4)
