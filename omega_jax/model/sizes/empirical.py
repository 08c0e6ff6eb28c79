"""Sizes drawn from a sample."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics import faults
from ...numerics.arrays import Numbers, as_float
from ...numerics.faults import Faults
from ...numerics.source import pick
from ..component import Domain, parameter
from .base import AbstractSize, Sampler, at_limit


class Empirical(AbstractSize):
    """Each of `values` is equally likely. Some may be 0, as claims that are closed with no payment are.

    >>> print(oj.sizes.Empirical([1.0, 2.0, 2.0, 7.0]).sf([0.5, 2.0]))
    [1.   0.25]
    """

    values: Array = parameter(Domain.NON_NEGATIVE, ndim=1)

    def __init__(self, values: Numbers) -> None:
        self.values = jnp.atleast_1d(as_float(values, "values"))
        if not self.values.shape[-1]:
            raise ValueError("values of Empirical must not be empty")

    def joint_faults(self) -> Faults:
        return faults.bad_input(self.values.max(axis=-1) <= 0, "values of Empirical must not all be 0")

    def _mean(self) -> Array:
        return self.values.mean()

    def typical(self) -> Array:
        return self.expected()

    def decay(self) -> Array:
        return jnp.asarray(jnp.inf)

    def sampler(self, tilt: Array) -> Sampler:
        shares = jax.nn.softmax(tilt * self.values)
        return lambda source: self.values[pick(shares, *source.uniforms(1))]

    def breakpoints(self) -> Array:
        return self.values

    def rule(self) -> tuple[Array, Array]:
        return self.values, jnp.full(len(self.values), 1 / len(self.values))

    def expectation(
        self, function: Callable[[Array], Array], tolerance: float, breaks: Array
    ) -> tuple[Array, Array]:
        return function(self.values).mean(), jnp.asarray(True)

    def _moment(self, order: int) -> Array:
        return (self.values**order).mean()

    def _limited_moment(self, limit: Array, order: int) -> Array:
        values = jnp.sort(self.values)
        below = jnp.cumsum(jnp.append(0.0, values**order))[jnp.searchsorted(values, limit, side="right")]
        return below / len(values) + at_limit(self._tail(limit), limit, order)

    def stop_loss(self, size: Array) -> Array:
        values = jnp.sort(self.values)
        above = jnp.cumsum(jnp.append(values, 0.0)[::-1])[::-1][jnp.searchsorted(values, size, side="right")]
        return above / len(values) - at_limit(self._tail(size), size, 1)

    def layer(self, low: Array, width: Array) -> Array:
        return self.stop_loss(low) - self.stop_loss(low + width)

    def inverse_survival(self, chance: Array) -> Array:
        count = len(self.values)
        tails = jnp.arange(count, dtype=chance.dtype) / count
        return jnp.sort(self.values)[count - jnp.searchsorted(tails, chance, side="right")]

    def _tail(self, size: Array) -> Array:
        count = len(self.values)
        return (count - jnp.searchsorted(jnp.sort(self.values), size, side="right")).astype(
            size.dtype
        ) / count
