"""The roots of Lundberg's equation."""

import jax.numpy as jnp
from jax import Array

from ..engines.kernels.roots import adjustment, real_roots
from ..engines.run import run
from ..model.problem import Problem
from ..model.processes.base import AbstractGenerator, AbstractProcess
from ..model.stops.local import Ruin
from ..numerics.arrays import Numbers, as_float


def require_levy(process: AbstractGenerator, question: str, hint: str = "") -> None:
    if not process.is_levy:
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
    require_levy(problem.process, "adjustment_coefficient")
    return run(adjustment, problem, jnp.zeros(()))


def lundberg_roots(process: AbstractProcess, *, discount: Numbers = 0.0) -> tuple[Array, Array]:
    """The real roots θ nearest to 0, below it and above it, of E[exp(θ X(t))] = exp(discount · t).

    With no discount one of them is 0. One is infinite if the surplus cannot move that way, and NaN if the jumps
    that way have a heavy tail.

    >>> lower, upper = oj.lundberg_roots(oj.CompoundPoisson(1.5, 1.0, oj.sizes.Exponential(1.0)), discount=0.05)
    >>> print(f"{lower:.6f} {upper:.6f}")
    -0.386291 0.086291
    """
    problem = Problem.of(process, Ruin(), discount=as_float(discount, "discount"))
    require_levy(problem.process, "lundberg_roots")
    return run(real_roots, problem, jnp.zeros(()))
