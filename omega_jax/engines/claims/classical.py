"""What the engines for claims share: Lundberg's exponent κ on the real line."""

import jax
import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...model.processes.compound_poisson import CompoundPoisson
from ...model.processes.lundberg import secant
from ..base import Request

MARGIN_FOR_ATOMS = 4.0
"""Atoms make every method converge slowly, so part of the margin between `TOLERANCE` and the promise is used."""


def has_atoms(process: CompoundPoisson) -> bool:
    """Whether every size has atoms, with or without a density beside them."""
    return not any(stream.size.has_density for stream in process.streams)


def exponent(process: CompoundPoisson, theta: Array) -> Array:
    """κ(θ), where E[exp(θ X(t))] = exp(t κ(θ))."""
    return theta * secant(process, process.premium, theta)


def upper_root(process: CompoundPoisson, rate: Array) -> Array:
    """Φ, the largest root of κ = rate, to a few digits. κ is convex, so Newton's method falls to it from above."""
    height = process.claim_rate + rate
    premium = process.premium
    above = 2 * height / (premium + jnp.sqrt(premium**2 + 2 * process.volatility**2 * height))

    def newton(state: tuple[Array, Array]) -> tuple[Array, Array]:
        value, slope = jax.jvp(lambda theta: exponent(process, theta), (state[0],), (jnp.ones(()),))
        return state[0] - (value - rate) / slope, state[0]

    def is_falling(state: tuple[Array, Array]) -> Array:
        return (state[0] < state[1] * (1 - 1e-4)) & (state[0] > 1e-12 * above)

    return jax.lax.while_loop(is_falling, newton, (above, jnp.asarray(jnp.inf)))[0]


def best_tilt(
    process: CompoundPoisson, discount: Array, height: Array, horizon: Array
) -> tuple[Array, Array]:
    """The r that minimises Lundberg's bound exp(-r height + growth · horizon), and growth = max(κ(-r) - discount, 0).

    The horizon is finite, but may be vast. A heavy tail allows no tilt.
    """
    assert process.claims is not None
    pole = process.claims.decay()

    def growth(tilt: Array) -> Array:
        return jnp.maximum(exponent(process, -jnp.where(tilt < pole, tilt, 0.0)) - discount, 0.0)

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ends, kept = state
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        tilts = middle * jnp.array([1.0, 1.00001])
        growths = jax.vmap(growth)(tilts)
        still_falls = (tilts[1] < pole) & (jnp.diff(growths)[0] * horizon < jnp.diff(tilts)[0] * height)
        ends = jnp.where(still_falls == jnp.array([True, False]), middle, ends)
        return ends, jnp.where(still_falls, jnp.stack([middle, growths[0]]), kept)

    tilt, its_growth = jax.lax.fori_loop(0, 20, halve, (jnp.array([1e-4, 1e4]) / height, jnp.zeros(2)))[1]
    return tilt, its_growth


def is_certain(problem: Problem, request: Request) -> Array:
    """Whether ruin is sure to come, and undiscounted, and whether that holds for nearby parameters if they move."""
    process = problem.process
    moving = request.moving
    trend = process.trend_at(jnp.zeros(()))
    is_falling = (trend < 0) | ((trend == 0) & (process.claim_rate > 0) & (moving is None))
    return is_falling & (problem.discount_rate == 0) & (moving is None or not moving.laplace.discount)
