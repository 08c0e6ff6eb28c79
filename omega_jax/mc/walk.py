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
    def begin(starts: Array) -> "Walk":
        zeros = jnp.zeros_like(starts)
        return Walk(starts, zeros, zeros > 0, zeros > 0)
