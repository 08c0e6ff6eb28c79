"""Lundberg's equation κ(θ) = discount, where E[exp(θ X(t))] = exp(t κ(θ)) for a constant premium."""

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics.roots import find_root, polished
from .compound_poisson import CompoundPoisson


def secant(process: CompoundPoisson, premium: Array, theta: Array) -> Array:
    """κ(θ) / θ, which rises with θ and is the drift at 0."""
    total = premium + process.volatility**2 / 2 * theta
    for direction, rate, size in process.streams:
        # Jumps that never come set no limit to θ.
        absent = (rate == 0) & (direction * theta >= size.decay())
        total = total + direction * rate * size.tail_transform(jnp.where(absent, 0.0, -direction * theta))
    return total


def _pole(process: CompoundPoisson, direction: int) -> Array:
    """How large θ may be on one side of 0."""
    for stream in process.streams:
        if stream.direction == direction:
            return jnp.where(stream.rate > 0, stream.size.decay(), jnp.inf)
    return jnp.asarray(jnp.inf)


def _size_at(position: Array, pole: Array, unit: Array) -> Array:
    """The whole line, mapped to the sizes from 0 to the pole."""
    return 1 / (1 / pole + unit * jnp.exp(-position))


def root(process: CompoundPoisson, premium: Array, discount: Array, direction: int) -> Array:
    """The size of the root on one side of 0, which is the rate at which a passage that way gets rarer with distance.

    It is 0 where that passage is certain and undiscounted, infinite where it is impossible, and NaN where the
    jumps that way have too heavy a tail for there to be a root.
    """
    frozen, frozen_premium, frozen_discount = jax.lax.stop_gradient((process, premium, discount))
    unit = frozen.typical_jump()
    pole = _pole(frozen, direction)
    can_jump = (frozen.claim_rate if direction < 0 else frozen.gain_rate) > 0
    certain = (discount == 0) & (direction * secant(frozen, frozen_premium, jnp.zeros(())) >= 0)
    impossible = ~can_jump & (frozen.volatility == 0) & (direction * frozen_premium <= 0)
    skipped = certain | impossible | (pole == 0)

    def excess(position: Array) -> Array:
        size = _size_at(position, pole, unit)
        value = direction * secant(frozen, frozen_premium, direction * size) - frozen_discount / size
        return jnp.where(skipped, 0.0, jnp.clip(value, -1e30, 1e30))

    position = find_root(excess, jnp.zeros(()), jnp.ones(()), tolerance=0.0, growth=1.5, reach=200.0)
    unusable = impossible | ((pole == 0) & ~certain) | jnp.isnan(position)
    size = jnp.where(skipped | unusable, 0.0, _size_at(position, pole, unit))

    def equation(theta: Array) -> Array:
        return jnp.where(unusable, theta, theta * secant(process, premium, theta) - discount)

    size = direction * polished(equation, direction * size)
    return jnp.select([impossible, unusable], [jnp.inf, jnp.nan], size)


def steering(process: CompoundPoisson, premium: Array, speed: Array) -> Array:
    """The size of the negative θ whose Esscher transform drifts down at `speed`, or 0 if there is none."""
    unit = process.typical_jump()
    pole = _pole(process, -1)

    def excess(position: Array) -> Array:
        theta = -_size_at(position, pole, unit)
        drift = jax.jvp(lambda theta: theta * secant(process, premium, theta), (theta,), (jnp.ones(()),))[1]
        return jnp.clip(-drift - speed, -1e30, 1e30)

    position = find_root(excess, jnp.zeros(()), jnp.ones(()), tolerance=0.0, growth=1.5, reach=10.0)
    return jnp.where(jnp.isfinite(position), _size_at(position, pole, unit), 0.0)
