"""Numbers with a separate exponent, for transforms that underflow where their inverse does not."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_NO_EXPONENT = -1e30
_VAST = 1e18


class Scaled(NamedTuple):
    """The number mantissa · exp(exponent), which may be far below the smallest float."""

    mantissa: Array
    exponent: Array

    @staticmethod
    def of(value: Array) -> "Scaled":
        return Scaled(value, jnp.zeros(value.shape, value.real.dtype))

    def value(self) -> Array:
        return self.mantissa * jnp.exp(self.exponent)

    def log_size(self) -> Array:
        size = jnp.abs(self.mantissa)
        # XLA may round a difference in two ways within one expression, so the stand-in for 0 must be tiny too.
        safe = jnp.where(size == 0, jnp.finfo(size.dtype).tiny ** 0.5, size)
        return jnp.where(size == 0, _NO_EXPONENT, jnp.log(safe) + self.exponent)

    def times(self, factor: Array) -> "Scaled":
        return Scaled(self.mantissa * factor, self.exponent)

    def times_exp(self, power: Array) -> "Scaled":
        shift = jax.lax.stop_gradient(power.real)
        return Scaled(self.mantissa * jnp.exp(power - shift), jnp.clip(self.exponent + shift, -_VAST, _VAST))

    def plus(self, other: "Scaled") -> "Scaled":
        limit = 0.95 * math.log(jnp.finfo(self.exponent.dtype).max)
        # No factor may overflow, whether for a mantissa that is nearly 0, or one that is 0 but has a derivative.
        sizes = (
            jnp.maximum(x.log_size(), jnp.where(x.mantissa == 0, _NO_EXPONENT, x.exponent - limit))
            for x in (self, other)
        )
        largest = jax.lax.stop_gradient(jnp.maximum(*sizes))
        exponent = jnp.where(largest == _NO_EXPONENT, jnp.maximum(self.exponent, other.exponent), largest)
        first, second = (
            x.mantissa * jnp.exp(jnp.minimum(x.exponent - exponent, limit)) for x in (self, other)
        )
        return Scaled(first + second, exponent)
