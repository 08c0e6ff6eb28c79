"""The solution of a linear system in time as a Laguerre series, by the method of Weeks (1966).

    u(t) = exp(damping t) Σ a_k exp(-b t) L_k(2 b t)

The coefficients are powers of a Cayley transform, so one real factorisation gives them all. A smooth taper removes what
the stiff modes would leave. Time is in units of the longest horizon.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

_TERMS = 256
_DAMPING = 2.0
_PACE = 90.0

RATE = _DAMPING + _PACE
"""The value of the Laplace variable at which the system is factorised."""
SHORTEST = 0.099
"""The shortest time that the series serves."""

_FULL, _SHORTER = (
    special.betainc(20, 30, np.clip(1 - (np.arange(_TERMS) + 0.5) / _TERMS / end, 0, 1))
    for end in (1.0, 0.92)
)


def _functions(times: Array) -> Array:
    """By degree and time."""
    points = 2 * _PACE * times

    def recur(pair: tuple[Array, Array], degree: Array) -> tuple[tuple[Array, Array], Array]:
        last, this = pair
        return (this, ((2 * degree + 1 - points) * this - degree * last) / (degree + 1)), this

    first = jnp.exp((_DAMPING - _PACE) * times)
    return jax.lax.scan(recur, (jnp.zeros_like(first), first), jnp.arange(float(_TERMS)))[1]


def evolve(resolvent: Callable[[Array], Array], response: Array, times: Array) -> tuple[Array, Array]:
    """u at each time, where u' = A u + f from u = 0; and its difference from a shorter series.

    `resolvent` applies the inverse of RATE - A, and `response` is what that makes of f.
    """

    def advance(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        coefficient, forcing = state
        following = coefficient - 2 * _PACE * (resolvent(coefficient) + forcing / RATE * response)
        return (following, forcing * (1 - 2 * _PACE / RATE)), coefficient

    forcing = jnp.asarray(2 * _PACE / RATE)
    coefficients = jax.lax.scan(advance, (forcing * response, forcing), length=_TERMS)[1]
    weights = np.stack([_FULL, _FULL - _SHORTER])[:, None] * _functions(times).T[None]
    value, error = jnp.tensordot(weights, coefficients, 1)
    return value, error
