"""What is owed at the stop, and where the surplus is then."""

import math
from collections.abc import Callable

from jax import Array
from jax.typing import ArrayLike

from ..engines.ask import ask
from ..engines.base import AbstractSolver
from ..engines.kernels.values import density_at_stop, require_density
from ..engines.order import Method, choose
from ..model.payments import penalty_problem
from ..model.problem import Problem
from ..model.processes.base import AbstractProcess
from ..model.stops.base import AbstractStop
from ..numerics.arrays import Numbers, as_float
from .values import ask_value


def discounted_penalty(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    discount: Numbers = 0.0,
    penalty: Callable[[Array], ArrayLike] | None = None,
    horizon: Numbers = math.inf,
    method: Method = None,
) -> Array:
    """E[exp(-discount · T) penalty(X(T)); T ≤ horizon]: the Gerber-Shiu function, (2) of Gerber, Shiu and Yang (2012).

    `penalty` is a function of the surplus at the stop, 1 by default. An infinite expectation is returned as such.

    >>> surplus, bankruptcy = oj.Brownian(1.0, 2.0), oj.Bankruptcy(oj.omega.Constant(0.5))
    >>> deficit = oj.discounted_penalty(surplus, bankruptcy, 0.0, discount=0.05, penalty=lambda x: -x)
    >>> print(f"{deficit:.6f}")
    0.412968

    The chance of leaving an interval at its lower end, and by a given time:

    >>> surplus, at_lower = oj.Brownian(-2.0, 1.0), lambda x: x < 0.5
    >>> print(f"{oj.discounted_penalty(surplus, oj.Exit(0.0, 1.0), 0.5, penalty=at_lower, horizon=0.7):.8f}")
    0.87119892
    """
    return ask_value(penalty_problem(process, stop, penalty, discount), start, horizon, method)


def stopped_density(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    at: Numbers,
    *,
    discount: Numbers = 0.0,
    method: AbstractSolver | None = None,
) -> Array:
    """The discounted density of the surplus at the stop: (12) to (14) of Gerber, Shiu and Yang (2012).

    It integrates to `discounted_penalty` with a penalty of 1, less any atom on a level that the surplus creeps to.

    >>> surplus, bankruptcy = oj.Brownian(1.0, 2.0), oj.Bankruptcy(oj.omega.Constant(0.5))
    >>> print(f"{oj.stopped_density(surplus, bankruptcy, 1.0, at=-0.7, discount=0.05):.8f}")
    0.09234443
    """
    problem = Problem.of(process, stop, point=as_float(at, "at"), discount=as_float(discount, "discount"))
    require_density(problem)
    return ask(density_at_stop, choose(method, problem), problem, as_float(start, "start"))
