"""Lundberg's equation κ(θ) = discount, where E[exp(θ X(t))] = exp(t κ(θ)) for a constant premium."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.arrays import divide
from ..numerics.roots import find_root
from .compound_poisson import CompoundPoisson


def secant(process: CompoundPoisson, premium: Array, theta: Array) -> Array:
    """κ(θ) / θ, which rises with θ and is the drift at 0."""
    total = premium + process.volatility**2 / 2 * theta
    for direction, rate, size in process.streams:
        # Jumps that never come set no limit to θ.
        absent = (rate == 0) & (direction * theta >= size.decay())
        total = total + direction * rate * size.tail_transform(jnp.where(absent, 0.0, -direction * theta))
    return total


def polished(function: Callable[[Array], Array], root: Array) -> Array:
    """A simple root with its derivatives, to the third order, which each step of Newton's method doubles."""

    def newton(root: Array, _: None) -> tuple[Array, None]:
        value, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
        return root - divide(value, slope), None

    return jax.lax.scan(newton, jax.lax.stop_gradient(root), length=2)[0]


def root(process: CompoundPoisson, premium: Array, discount: Array, direction: int) -> Array:
    """The size of the root on one side of 0, which is the rate at which a passage that way gets rarer with distance.

    It is 0 where that passage is certain and undiscounted, infinite where it is impossible, and NaN where the
    jumps that way have too heavy a tail for there to be a root.
    """
    frozen, frozen_premium, frozen_discount = jax.lax.stop_gradient((process, premium, discount))
    unit, pole, can_jump = frozen.typical_jump(), jnp.asarray(jnp.inf), jnp.asarray(False)
    for stream in frozen.streams:
        if stream.direction == direction:
            can_jump = stream.rate > 0
            pole = jnp.where(can_jump, stream.size.decay(), jnp.inf)
    certain = (discount == 0) & (direction * secant(frozen, frozen_premium, jnp.zeros(())) >= 0)
    impossible = ~can_jump & (frozen.volatility == 0) & (direction * frozen_premium <= 0)
    skipped = certain | impossible | (pole == 0)

    def size_at(position: Array) -> Array:
        return 1 / (1 / pole + unit * jnp.exp(-position))

    def excess(position: Array) -> Array:
        size = size_at(position)
        value = direction * secant(frozen, frozen_premium, direction * size) - frozen_discount / size
        return jnp.where(skipped, 0.0, jnp.clip(value, -1e30, 1e30))

    position = find_root(excess, jnp.zeros(()), jnp.ones(()), tolerance=0.0, growth=1.5, reach=200.0)
    unusable = impossible | ((pole == 0) & ~certain) | jnp.isnan(position)
    size = jnp.where(skipped | unusable, 0.0, size_at(position))

    def equation(theta: Array) -> Array:
        return jnp.where(unusable, theta, theta * secant(process, premium, theta) - discount)

    size = direction * polished(equation, direction * size)
    return jnp.select([impossible, unusable], [jnp.inf, jnp.nan], size)
