"""Quantiles and tail means of weighted scenarios, whose losses may tie."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...numerics.arrays import divide


class Cut(NamedTuple):
    """A quantile, for the short steps and for the long ones."""

    loss: Array
    tied: Array
    """The share of the scenarios at that loss which belongs to the tail, as in Acerbi and Tasche (2002)."""
    slack: Array
    """Sums that differ by less differ only by rounding."""

    def tail(self, losses: Array) -> Array:
        """The share of each scenario that belongs to the tail."""
        loss, tied, slack = (_aligned(x, losses) for x in self)
        return jnp.where(losses > loss + slack, 1.0, jnp.where(losses >= loss - slack, tied, 0.0))


def _aligned(value: Array, losses: Array) -> Array:
    return value.reshape(value.shape + (1,) * (losses.ndim - value.ndim))


class Layer(eqx.Module):
    """It pays the loss between two cuts. A digital one pays 1 above the lower."""

    lower: Cut
    upper: Cut
    is_digital: bool = eqx.field(static=True, default=False)

    @staticmethod
    def above(cut: Cut, *, is_digital: bool = False) -> "Layer":
        return Layer(cut, cut._replace(loss=jnp.full_like(cut.loss, jnp.inf)), is_digital)

    def pays(self, losses: Array) -> Array:
        if self.is_digital:
            return self.lower.tail(losses)
        lower, upper = (_aligned(cut.loss, losses) for cut in (self.lower, self.upper))
        return jnp.clip(losses, lower, upper) - lower

    def slope(self, losses: Array) -> Array:
        return (self.lower.tail(losses) - self.upper.tail(losses)) * (not self.is_digital)


def cut_at(weights: Array, losses: Array, slack: Array, chance: Array) -> Cut:
    """The least loss that is exceeded with at most that chance. Bisection is quicker than sorting."""

    def of_one(losses: Array) -> Cut:
        def beyond(loss: Array) -> Array:
            return jnp.where(losses > loss, weights, 0.0).sum()

        def halve(_: int, ends: Array) -> Array:
            middle = ends.mean()
            return jnp.where(beyond(middle) > chance, ends.at[0].set(middle), ends.at[1].set(middle))

        low, _ = jax.lax.fori_loop(0, 42, halve, jnp.stack([-slack, losses.max() + slack]))
        loss = jnp.where((losses > low) & (weights > 0), losses, losses.max()).min()
        larger = beyond(loss + slack)
        return Cut(loss, jnp.clip(divide(chance - larger, beyond(loss - slack) - larger), 0.0, 1.0), slack)

    return jax.lax.map(of_one, losses)
