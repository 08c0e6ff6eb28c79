"""Legendre polynomials, orthonormal on [0, 1]."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

MODES = 12
NORMS = np.sqrt(2 * np.arange(MODES) + 1.0)
PARITY = (-1.0) ** np.arange(MODES)


def tabulate(points: np.ndarray, derivative: int = 0) -> np.ndarray:
    """Each polynomial at fixed points, on the last axis."""
    coefficients = legendre.legder(np.diag(NORMS), derivative, scl=2)
    return np.moveaxis(legendre.legval(2 * np.asarray(points, float) - 1, coefficients), 0, -1)


def evaluate(points: Array) -> Array:
    """Each polynomial at computed points, on the first axis."""

    def recur(pair: tuple[Array, Array], degree: Array) -> tuple[tuple[Array, Array], Array]:
        last, this = pair
        following = ((2 * degree + 1) * (2 * points - 1) * this - degree * last) / (degree + 1)
        return (this, following), this * jnp.sqrt(2 * degree + 1)

    return jax.lax.scan(recur, (jnp.zeros_like(points), jnp.ones_like(points)), jnp.arange(float(MODES)))[1]
