"""The inversion of a Laplace transform as a damped Fourier series, with a smooth taper.

    f(x) ≈ (2 / period) Re Σ taper(k) F(θ_k) exp(θ_k x),   θ_k = damping + 2πi (k + 1/2) / period

This is the method of Abate and Whitt (1992). Where f is smooth but for a kink or a jump at 0, the error falls
exponentially with count · x / period. So one series serves the x within a factor of `RATIO` of the largest.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

RATIO = 4.0


@dataclasses.dataclass(frozen=True)
class Lines:
    """The nodes of `scales` series, each for x that are `RATIO` times smaller than those of the one before."""

    period: Array
    """Of the first series."""
    shift: Array | float
    """f is known to grow no faster than exp(shift · x)."""
    aliasing: float
    """What f is a period further on counts with the weight exp(-aliasing)."""
    count: int
    scales: int = 1

    @property
    def periods(self) -> Array:
        return self.period / RATIO ** np.arange(self.scales)

    def nodes(self) -> Array:
        """By scale and term."""
        return self.shift + jnp.divide(unit_nodes(self.aliasing, self.count)[None], self.periods[:, None])

    def scale_of(self, fraction: Array) -> Array:
        """The series for an x that is this fraction of the largest. It is `scales` if there is none."""
        limits = RATIO ** -np.arange(1.0, self.scales + 1)
        return (fraction[..., None] <= limits.reshape(*[1] * fraction.ndim, -1)).sum(axis=-1)

    def summed(self, terms: Array, case: ArrayLike, scale: Array, x: Array) -> tuple[Array, Array]:
        """The series at each x, whose real part is f, as a sum and the logarithm of its factor.

        `terms` is by kind, case, scale and term. Each x has its own case and scale, and gets every kind.
        """
        period = self.periods[scale]
        half_turn = jnp.exp(1j * np.pi * x / period)[None]
        turn = half_turn * half_turn
        column = case * self.scales + scale
        rows = jnp.moveaxis(terms.reshape(len(terms), -1, self.count), -1, 0)

        def horner(total: Array, row: Array) -> tuple[Array, None]:
            return total * turn + row.at[:, column].get(mode="promise_in_bounds"), None

        zeros = jnp.zeros((len(terms), *column.shape), terms.dtype)
        total = jax.lax.scan(horner, zeros, rows, reverse=True)[0]
        return total * half_turn * (2 / period)[None], (self.shift + self.aliasing / period) * x


def unit_nodes(aliasing: float, count: int) -> np.ndarray:
    return aliasing + 2j * np.pi * (np.arange(count) + 0.5)


@functools.cache
def tapers(count: int) -> np.ndarray:
    """The taper, and its difference from a shorter one. The modulus of a sum with the second estimates the error."""
    position = (np.arange(count) + 0.5) / count
    full, shorter = (special.betainc(23, 24, np.clip(1 - position / end, 0, 1)) for end in (1.0, 0.88))
    return np.stack([full, full - shorter])


def modulus(number: Array) -> Array:
    """`abs`, with finite derivatives at 0."""
    direction = jax.lax.stop_gradient(number / jnp.where(number == 0, 1.0, jnp.abs(number)))
    return (number * jnp.where(number == 0, 1.0, direction.conj())).real
