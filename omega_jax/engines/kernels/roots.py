"""The real roots of Lundberg's equation κ(θ) = discount, for any process that moves alike from every surplus."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...model.component import Domain
from ...model.problem import Problem
from ...model.processes import lundberg
from ...numerics import faults
from ...numerics.arrays import divide
from ...numerics.faults import Faults


def _root(process: Any, discount: Array, direction: int) -> Array:
    if process.has_jumps:
        return lundberg.root(process, process.premium, discount, direction)
    toward = direction * process.drift
    variance = process.volatility**2
    total = jnp.sqrt(toward**2 + 2 * variance * discount) + jnp.abs(toward)
    return jnp.where(toward > 0, divide(2 * discount, total), total / variance)


def adjustment(problem: Problem, starts: Array) -> tuple[Array, Faults]:
    value = _root(problem.process, jnp.zeros(()), -1)
    heavy = (
        "there is no adjustment coefficient, since the claims have a heavy tail, as lognormal and Pareto claims do, "
        "or E[exp(r Y)] ends before it is large enough, as it may for inverse Gaussian ones. "
        "The probability of ruin then falls more slowly than any exponential: use probability"
    )
    certain = "there is no adjustment coefficient, since with no positive drift ruin is certain"
    return value[None], faults.undefined(jnp.isnan(value), heavy) | faults.undefined(value <= 0, certain)


def _missing_derivatives(process: Any, discount: Array) -> Array:
    """0, with infinite derivatives in the discount where those of a root at 0 are.

    With no drift the roots part like its square root. With a power tail they have as many derivatives as the sizes
    have moments, and a quadrature would find the rest finite.
    """
    power = jnp.asarray(jnp.inf)
    if process.has_jumps:
        for _, rate, size in process.streams:
            # A moment that only just exists lies partly beyond the last node.
            power = jnp.minimum(power, jnp.where(rate > 0, 0.98 * size.tail_index() - 0.1, jnp.inf))
        power = jnp.where(process.trend_at(jnp.zeros(())) == 0, 0.5, jnp.maximum(power, 1.0))
    rough = (discount == 0) & (power < 21)
    # A whole power would be smooth.
    power = jax.lax.stop_gradient(jnp.where(rough, jnp.floor(power) + 0.5, 1.0))
    return jnp.where(rough, jnp.where(rough, discount, 1.0) ** power, 0.0)


def real_roots(problem: Problem, starts: Array) -> tuple[tuple[Array, Array], Faults]:
    def on_side(direction: int) -> Array:
        size = _root(problem.process, problem.laplace.discount, direction)
        cusp = _missing_derivatives(problem.process, jnp.where(size == 0, problem.laplace.discount, 1.0))
        return direction * (size + cusp)[None]

    return (on_side(-1), on_side(1)), Domain.NON_NEGATIVE.check(problem.laplace.discount, "discount")
