"""The base of a size distribution of the user's own."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from ...numerics import faults
from ...numerics.faults import Faults
from .base import AbstractWideTail

# The tanh-sinh rule of Takahasi and Mori (1974) on (0, 1), as the logarithms of its nodes and the weights over them.
_STEPS = np.arange(-60, 27) / 8
_LOG_NODES = special.log_expit(np.pi * np.sinh(_STEPS))
_WEIGHTS = np.pi / 8 * np.cosh(_STEPS) * special.expit(-np.pi * np.sinh(_STEPS))
_LANDMARK_CHANCES = special.expit(np.array([-30.0, -16, -8, -4, -2, 0, 2, 4, 8, 16]))


class AbstractDistribution(AbstractWideTail):
    """A distribution of sizes with a smooth density on all the positive numbers. Subclass it for one of your own.

    Declare each number with `parameter`, and write the four methods below with `jax.numpy`, for one set of
    parameters. The density, the mean, limited means, transforms and samples all follow from them.

    >>> class Rayleigh(oj.sizes.AbstractDistribution):
    ...     scale: jax.Array = oj.parameter(oj.Domain.POSITIVE)
    ...
    ...     def survival(self, size):
    ...         return jnp.exp(-((size / self.scale) ** 2) / 2)
    ...
    ...     def inverse_survival(self, chance):
    ...         return self.scale * jnp.sqrt(-2 * jnp.log(chance))
    ...
    ...     def decay(self):
    ...         return jnp.asarray(jnp.inf)
    ...
    ...     def tail_index(self):
    ...         return jnp.asarray(jnp.inf)
    >>> print(f"{Rayleigh(1.0).expected():.10f}")
    1.2533141373
    """

    @abc.abstractmethod
    def survival(self, size: Array) -> Array:
        """P(Y > size), for an array of positive sizes."""

    @abc.abstractmethod
    def inverse_survival(self, chance: Array) -> Array:
        """The size that is exceeded with each chance, for an array of chances strictly between 0 and 1."""

    @abc.abstractmethod
    def decay(self) -> Array:
        """The supremum of the r for which E[exp(r Y)] is finite. It is 0 for a heavy tail."""

    @abc.abstractmethod
    def tail_index(self) -> Array:
        """The supremum of the p for which E[Y ** p] is finite. It is infinite unless the tail is a power."""

    def joint_faults(self) -> Faults:
        name = type(self).__name__
        mismatch = sum(abs(self.survival(self._size_at(chance)) / chance - 1) for chance in (0.9, 0.5, 0.01))
        has_edge = jnp.asarray(False)
        for near, nearer in ((1 - 1e-9, 1 - 1e-13), (1e-20, 1e-30)):
            has_edge |= abs(self._size_at(near) - self._size_at(nearer)) < 1e-5 * self._size_at(near)
        return faults.merge(
            faults.bad_input(
                ~jnp.less(mismatch, 1e-3), f"inverse_survival of {name} must be the inverse of survival"
            ),
            faults.bad_input(
                has_edge & (self.typical().dtype == jnp.float64),
                f"{name} must have a density on all the positive numbers, with no least or greatest size",
            ),
        )

    def _size_at(self, chance: float) -> Array:
        return self.inverse_survival(jnp.asarray(chance))

    def _least_chance(self) -> Array:
        """The furthest into the tail that the user's formula goes without overflow."""
        chances = float(jnp.finfo(jnp.zeros(()).dtype).tiny) ** np.array([0.9, 0.45, 0.22, 0.11])
        sizes = jax.lax.stop_gradient(self.inverse_survival(jnp.asarray(chances)))
        return jnp.where(sizes < jnp.finfo(sizes.dtype).max ** 0.5, chances, chances[-1]).min()

    def typical(self) -> Array:
        return self._size_at(0.5)

    def landmarks(self) -> Array:
        return self.inverse_survival(jnp.asarray(_LANDMARK_CHANCES))

    def _tail(self, size: Array) -> Array:
        is_beyond = size > jax.lax.stop_gradient(self.inverse_survival(self._least_chance()))
        return jnp.where(is_beyond, 0.0, self.survival(jnp.where(is_beyond, self.typical(), size)))

    def _density(self, size: Array) -> Array:
        return -jax.jvp(self._tail, (size,), (jnp.ones_like(size),))[1]

    def _mean(self) -> Array:
        return self._partial_mean(jnp.ones(()))

    def stop_loss(self, size: Array) -> Array:
        chance = self.sf(size)
        return self._partial_mean(chance) - size * chance

    def _partial_mean(self, chance: Array) -> Array:
        """The integral of `inverse_survival` from 0 to `chance`. Beyond `_least_chance` it is continued as a power."""
        limits = jnp.finfo(chance.dtype)
        nodes, weights = (jnp.asarray(x).reshape(-1, *[1] * chance.ndim) for x in (_LOG_NODES, _WEIGHTS))
        log_chances = jnp.log(jnp.maximum(chance, limits.tiny))[None] + nodes
        log_least = jnp.log(self._least_chance())
        sizes = self.inverse_survival(
            jnp.minimum(jnp.exp(jnp.maximum(log_chances, log_least)), 1 - limits.eps)
        )
        is_finite = self.tail_index() > 1
        log_growth = jnp.maximum(log_least - log_chances, 0.0) / jnp.where(is_finite, self.tail_index(), 2.0)
        return jnp.where(
            is_finite, (weights * sizes * jnp.exp(log_chances + log_growth)).sum(axis=0), jnp.inf
        )
