"""Elementary functions as plain arithmetic, which XLA vectorises on a CPU.

In float64 its own `log` and `erf_inv` call the C library for one number at a time, and take five times as long.
A result that ends in a division is computed once, where XLA would repeat a polynomial wherever it is used.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, chebyshev

from .batching import stored

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """By Estrin's scheme, whose products do not wait for one another as Horner's do."""
    while len(coefficients) > 1:
        pairs = itertools.zip_longest(coefficients[::2], coefficients[1::2])
        coefficients = [low if high is None else low + high * x for low, high in pairs]
        x = x * x
    return coefficients[0]


def _interpolant(
    function: Callable[[float], float], degree: int, low: float, high: float = 1.0
) -> Callable[[Array], Array]:
    """The polynomial through the values of `function` at Chebyshev points between `low` and `high`."""
    series = Chebyshev.interpolate(np.vectorize(function), degree, [low, high])
    coefficients = chebyshev.cheb2poly(series.coef).tolist()
    return lambda x: _polynomial(coefficients, x * (2 / (high - low)) - (high + low) / (high - low))


_LOG = _interpolant(lambda x: (math.log1p(x) / x - 1) / x, 18, math.sqrt(0.5) - 1, math.sqrt(2) - 1)


def log(x: Array) -> Array:
    """The logarithm of a positive, finite, normal number. It has no derivative."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    excess = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + (
        excess + excess * excess * _LOG(excess)
    )


def _half_normal_ratio(position: float) -> float:
    radius = 3 / position - 3
    return -(radius**2) / NormalDist().inv_cdf(math.exp(-(radius**2) / 2) / 2)


_HALF_NORMAL = _interpolant(_half_normal_ratio, 22, 0.3)


def half_normal(tail: Array) -> Array:
    """The z with P(|Z| > z) = tail, to a relative 1e-10, for a tail of at least 3e-11."""
    square = stored(tail, lambda: -2 * log(tail))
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
