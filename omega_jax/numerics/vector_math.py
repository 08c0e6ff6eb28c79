"""Elementary functions as plain arithmetic, which XLA vectorises on a CPU.

In float64 its own `log`, `sin` and `cos` call the C library for one number at a time, and take five times as long.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _horner(coefficients: list[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def log(x: Array) -> Array:
    """The logarithm of a positive, finite, normal number. It has no derivative."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _horner([2 / (2 * k + 1) for k in range(10)], ratio * ratio)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + ratio * series


def on_circle(fraction: Array) -> tuple[Array, Array]:
    """The cosine and sine of 2π (fraction - 1/2), for a fraction between 0 and 1."""
    half = math.pi * (fraction - 0.5)
    sine = half * _horner([(-1) ** k / math.factorial(2 * k + 1) for k in range(10)], half * half)
    cosine = _horner([(-1) ** k / math.factorial(2 * k) for k in range(11)], half * half)
    return (cosine - sine) * (cosine + sine), 2 * sine * cosine
