"""The roots of Lundberg's equation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..engines.run import run
from ..model.component import Domain
from ..model.problem import Problem
from ..model.processes import lundberg
from ..model.processes.compound_poisson import CompoundPoisson
from ..model.processes.diffusions import AbstractProcess, Brownian
from ..model.stops.local import Ruin
from ..numerics import faults
from ..numerics.arrays import Numbers, as_float, divide
from ..numerics.faults import Faults


def require_levy(process: Any, question: str, hint: str = "") -> None:
    if not (isinstance(process, Brownian) or (isinstance(process, CompoundPoisson) and process.is_levy)):
        raise NotImplementedError(
            f"{question} needs a process that moves alike from every surplus: "
            f"Brownian, or CompoundPoisson with a number for its premium{hint}"
        )


def adjustment_coefficient(process: AbstractProcess) -> Array:
    """The R > 0 with E[exp(-R X(t))] = 1 from a start of 0. The probability of ruin is at most exp(-R · start).

    There is none if ruin is certain, or if the claims have a heavy tail. It is infinite if ruin is impossible.

    >>> insurer = oj.CompoundPoisson(1.25, 1.0, oj.sizes.Exponential(1.0))
    >>> print(f"{oj.adjustment_coefficient(insurer):.6f}")
    0.200000
    """
    problem = Problem.of(process, Ruin())
    require_levy(process, "adjustment_coefficient")
    return run(_adjustment, problem, jnp.zeros(()))


def lundberg_roots(process: AbstractProcess, *, discount: Numbers = 0.0) -> tuple[Array, Array]:
    """The real roots θ nearest to 0, below it and above it, of E[exp(θ X(t))] = exp(discount · t).

    With no discount one of them is 0. One is infinite if the surplus cannot move that way, and NaN if the jumps
    that way have a heavy tail.

    >>> lower, upper = oj.lundberg_roots(oj.CompoundPoisson(1.5, 1.0, oj.sizes.Exponential(1.0)), discount=0.05)
    >>> print(f"{lower:.6f} {upper:.6f}")
    -0.386291 0.086291
    """
    problem = Problem.of(process, Ruin(), discount=as_float(discount, "discount"))
    require_levy(process, "lundberg_roots")
    return run(_roots, problem, jnp.zeros(()))


def _root(process: Any, discount: Array, direction: int) -> Array:
    if isinstance(process, CompoundPoisson):
        return lundberg.root(process, process.premium, discount, direction)
    toward, variance = direction * process.drift, process.volatility**2
    total = jnp.sqrt(toward**2 + 2 * variance * discount) + jnp.abs(toward)
    return jnp.where(toward > 0, divide(2 * discount, total), total / variance)


def _adjustment(problem: Problem, starts: Array) -> tuple[Array, Faults]:
    value = _root(problem.process, jnp.zeros(()), -1)
    heavy = (
        "there is no adjustment coefficient, since the claims have a heavy tail, as lognormal and Pareto claims do. "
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
    if isinstance(process, CompoundPoisson):
        for _, rate, size in process.streams:
            # A moment that only just exists lies partly beyond the last node.
            power = jnp.minimum(power, jnp.where(rate > 0, 0.98 * size.tail_index() - 0.1, jnp.inf))
        power = jnp.where(process.trend_at(jnp.zeros(())) == 0, 0.5, jnp.maximum(power, 1.0))
    rough = (discount == 0) & (power < 21)
    # A whole power would be smooth.
    power = jax.lax.stop_gradient(jnp.where(rough, jnp.floor(power) + 0.5, 1.0))
    return jnp.where(rough, jnp.where(rough, discount, 1.0) ** power, 0.0)


def _roots(problem: Problem, starts: Array) -> tuple[tuple[Array, Array], Faults]:
    def on_side(direction: int) -> Array:
        size = _root(problem.process, problem.discount, direction)
        cusp = _missing_derivatives(problem.process, jnp.where(size == 0, problem.discount, 1.0))
        return direction * (size + cusp)[None]

    return (on_side(-1), on_side(1)), Domain.NON_NEGATIVE.check(problem.discount, "discount")
