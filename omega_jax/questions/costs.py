"""What is paid while the business runs: costs and dividends."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..model.diffusions import AbstractProcess
from ..model.payments import cost_problem, dividend_problem
from ..model.problem import AbstractMethod, Problem
from ..model.stops import AbstractStop, Bankruptcy, Ruin
from ..model.strategies import Barrier, Strategy
from ..numerics.arrays import Numbers, as_float, require_float64
from . import barriers, best_barrier
from .ask import ask, choose
from .penalties import present_value


def discounted_cost(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    running: Callable[[Array], Any] | None = None,
    per_jump: Callable[[Array, Array], Any] | None = None,
    discount: Numbers = 0.0,
    method: AbstractMethod | None = None,
) -> Array:
    """E[∫ exp(-discount · t) running(X(t)) dt up to the stop]: H of Cai, Feng and Willmot (2009).

    `per_jump(before, after)` is a cost for each jump, of which a diffusion has none. An infinite expectation
    is returned as such.

    >>> annuity = oj.discounted_cost(oj.Brownian(-0.5, 1.0), oj.Ruin(), 2.0, running=lambda x: 1.0)
    >>> print(f"{annuity:.6f}")
    4.000000
    """
    problem = cost_problem(process, stop, running, per_jump, discount)
    return ask(present_value, choose(method, problem), problem, as_float(start, "start"))


def dividends(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    strategy: Strategy,
    *,
    discount: Numbers,
    method: AbstractMethod | None = None,
) -> Array:
    """The expected discounted dividends up to the stop, under a `Barrier`, a `Threshold` or `Thresholds`.

    Under a barrier b, and with no gains, this is h(start) / h'(b), where h solves the homogeneous equation.

    >>> print(f"{oj.dividends(oj.Brownian(1.0, 2.0), oj.Ruin(), 1.0, oj.Barrier(5.0), discount=0.05):.6f}")
    5.014717
    """
    problem, start = dividend_problem(process, stop, strategy, discount), as_float(start, "start")
    if not isinstance(strategy, Barrier):
        return ask(present_value, choose(method, problem), problem, start)
    if problem.has_jumps:
        return ask(
            barriers.with_jumps, choose(method, problem.replace(barrier=0.0)), problem, start, strategy
        )
    return ask(
        barriers.of_diffusion, choose(method, barriers.capped(problem, jnp.inf)), problem, start, strategy
    )


def optimal_barrier(
    process: AbstractProcess,
    stop: Ruin | Bankruptcy,
    *,
    discount: Numbers,
    method: AbstractMethod | None = None,
) -> Array:
    """The barrier, at or above the level of the stop, that maximises `dividends` from any start below it.

    It is where h' is least, among all its local minima. It is infinite if paying later is always better,
    as when the surplus grows faster than the discount.

    >>> print(f"{oj.optimal_barrier(oj.Brownian(1.0, 2.0), oj.Ruin(), discount=0.05):.6f}")
    8.376793
    """
    problem = Problem.of(process, stop, discount=as_float(discount, "discount"))
    if not isinstance(stop, Ruin | Bankruptcy):
        raise NotImplementedError(
            f"optimal_barrier works with Ruin and Bankruptcy, not {type(stop).__name__}"
        )
    require_float64("The optimal barrier")
    if problem.has_jumps:
        return ask(
            best_barrier.with_jumps, choose(method, problem.replace(barrier=0.0)), problem, jnp.zeros(())
        )
    engine = choose(method, barriers.capped(problem, jnp.inf))
    return ask(best_barrier.of_diffusion, engine, problem, jnp.asarray(process.some_surplus))
