"""What is paid while the business runs: costs and dividends."""

import math
from collections.abc import Callable

from jax import Array
from jax.typing import ArrayLike

from ..engines.kernels import best_barrier
from ..engines.order import Method
from ..model.payments import cost_problem, dividend_problem
from ..model.problem import Problem
from ..model.processes.base import AbstractProcess
from ..model.stops.base import AbstractStop
from ..model.stops.local import Bankruptcy, Ruin
from ..model.strategies import Strategy
from ..numerics.arrays import Numbers, as_float, require_float64
from .values import ask_value


def discounted_cost(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    running: Callable[[Array], ArrayLike] | None = None,
    per_jump: Callable[[Array, Array], ArrayLike] | None = None,
    discount: Numbers = 0.0,
    horizon: Numbers = math.inf,
    method: Method = None,
) -> Array:
    """E[∫ exp(-discount · t) running(X(t)) dt up to the stop or the horizon]: H of Cai, Feng and Willmot (2009).

    `per_jump(before, after)` is a cost for each jump, of which a diffusion has none. An infinite expectation
    is returned as such.

    >>> annuity = oj.discounted_cost(oj.Brownian(-0.5, 1.0), oj.Ruin(), 2.0, running=lambda x: 1.0)
    >>> print(f"{annuity:.6f}")
    4.000000
    """
    return ask_value(cost_problem(process, stop, running, per_jump, discount), start, horizon, method)


def dividends(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    strategy: Strategy,
    *,
    discount: Numbers,
    horizon: Numbers = math.inf,
    method: Method = None,
) -> Array:
    """The expected discounted dividends up to the stop or the horizon, under a `Barrier`, `Threshold` or `Thresholds`.

    Under a barrier b, with no gains and no horizon, this is h(start) / h'(b), where h solves the homogeneous equation.

    >>> print(f"{oj.dividends(oj.Brownian(1.0, 2.0), oj.Ruin(), 1.0, oj.Barrier(5.0), discount=0.05):.6f}")
    5.014717
    """
    return ask_value(dividend_problem(process, stop, strategy, discount), start, horizon, method)


def optimal_barrier(
    process: AbstractProcess,
    stop: Ruin | Bankruptcy,
    *,
    discount: Numbers,
    method: Method = None,
) -> Array:
    """The barrier, at or above the level of the stop, that maximises `dividends` from any start below it.

    It is where h' is least, among all its local minima. It is infinite if paying later is always better,
    as when the surplus grows faster than the discount.

    >>> print(f"{oj.optimal_barrier(oj.Brownian(1.0, 2.0), oj.Ruin(), discount=0.05):.6f}")
    8.376793
    """
    problem = Problem.of(process, stop, discount=as_float(discount, "discount"))
    if problem.stop.follows_maximum or not problem.stop.capital_helps:
        raise NotImplementedError(
            f"optimal_barrier works with Ruin and Bankruptcy, not {type(stop).__name__}"
        )
    require_float64("The optimal barrier")
    return best_barrier.find(problem, method)
