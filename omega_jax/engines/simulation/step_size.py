"""Step-size control for a diffusion with no exact transition."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ...model.processes.diffusions import AbstractDiffusion


def time_scale(process: AbstractDiffusion, surplus: Array, step: Array) -> Array:
    """The longest step from `surplus`: a fraction `step` of the time in which the coefficients change."""
    if process.constant_lamperti_drift() is not None:
        return jnp.full_like(surplus, jnp.inf)
    ones = jnp.ones_like(surplus)

    def scaled(x: Array) -> tuple[Array, Array]:
        return process.lamperti_drift_at(x), jax.jvp(process.volatility_at, (x,), (ones,))[1]

    (drift, slope), (drift_slope, bend) = jax.jvp(scaled, (surplus,), (process.volatility_at(surplus),))
    pace = jnp.abs(drift_slope) + slope**2 + jnp.abs(bend) + jnp.abs(drift * slope)
    # A drift that is flat here may not be further on, so a step may not go far in one leap either.
    reach = (jnp.abs(surplus) + process.volatility_at(surplus)) / process.volatility_at(surplus)
    pace += 1 / reach**2 + jnp.abs(drift) / reach
    for end in filter(math.isfinite, process.state_space):
        pace += 2 * (process.volatility_at(surplus) / (surplus - end)) ** 2
    longest = step / pace
    for jump in process.breakpoints():
        # Beside a jump the error is of first order, so steps there are shorter.
        gap = jnp.abs(process.lamperti_distance(surplus, jump))
        near = step**2 / (pace + drift**2 + (process.lamperti_drift_at(2 * jump - surplus) - drift) ** 2)
        longest = jnp.minimum(
            longest, jnp.fmax(near, jnp.minimum((gap / 3) ** 2, gap / (3 * jnp.abs(drift))))
        )
    return longest
