"""Numbers with a separate exponent, for transforms that underflow where their inverse does not."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_NO_EXPONENT = -1e30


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
        return jnp.where(size == 0, _NO_EXPONENT, jnp.log(jnp.where(size == 0, 1.0, size)) + self.exponent)

    def times(self, factor: Array) -> "Scaled":
        return Scaled(self.mantissa * factor, self.exponent)

    def times_exp(self, power: Array) -> "Scaled":
        shift = jax.lax.stop_gradient(power.real)
        return Scaled(self.mantissa * jnp.exp(power - shift), self.exponent + shift)

    def plus(self, other: "Scaled") -> "Scaled":
        largest = jax.lax.stop_gradient(jnp.maximum(self.log_size(), other.log_size()))
        # A term that is 0 may still have a derivative, so its factor must stay finite.
        exponent = jnp.where(largest == _NO_EXPONENT, jnp.maximum(self.exponent, other.exponent), largest)
        limit = 0.95 * math.log(jnp.finfo(exponent.dtype).max)
        first, second = (
            x.mantissa * jnp.exp(jnp.minimum(x.exponent - exponent, limit)) for x in (self, other)
        )
        return Scaled(first + second, exponent)
