"""The state of a simulated path."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Walk(NamedTuple):
    surplus: Array
    time: Array
    stopped: Array
    done: Array

    @staticmethod
    def begin(start: Array, lanes: int) -> "Walk":
        zeros = jnp.zeros(lanes)
        return Walk(start + zeros, zeros, zeros > 0, zeros > 0)
