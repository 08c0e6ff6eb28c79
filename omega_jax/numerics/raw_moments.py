"""Raw moments from the Taylor coefficients of a Laplace transform, and the digits that a variance loses."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import faults


def cancellation(variance: Array, mean: Array, noise: float) -> faults.Faults:
    """A variance is a difference of two moments, each with the relative error `noise`, or that of rounding."""
    error = max(noise, 8 * float(jnp.finfo(mean.dtype).eps)) * mean**2
    message = "the variance is too small beside the square of the mean to keep four digits"
    return faults.inaccurate(jnp.isfinite(variance) & (error > 1e-4 * variance), message)


def from_coefficients(coefficients: Array) -> Array:
    """Moments from the Taylor coefficients 1..order of the transform, on the last axis."""
    factors = np.array([(-1.0) ** n * math.factorial(n) for n in range(1, coefficients.shape[-1] + 1)])
    return coefficients * jnp.broadcast_to(factors.astype(coefficients.dtype), coefficients.shape) + 0.0
