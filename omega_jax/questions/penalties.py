"""What is owed at the stop, and where the surplus is then."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..engines.ask import Method, ask, choose
from ..model.component import Domain
from ..model.payments import penalty_problem
from ..model.problem import AbstractMethod, Problem
from ..model.processes.diffusions import AbstractProcess
from ..model.sizes.base import AbstractDensity
from ..model.stops.local import AbstractStop, Bankruptcy
from ..numerics import faults
from ..numerics.arrays import Numbers, as_float
from ..numerics.faults import Faults
from .values import ask_value, present_value


def discounted_penalty(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    discount: Numbers = 0.0,
    penalty: Callable[[Array], Any] | None = None,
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
    method: AbstractMethod | None = None,
) -> Array:
    """The discounted density of the surplus at the stop: (12) to (14) of Gerber, Shiu and Yang (2012).

    It integrates to `discounted_penalty` with a penalty of 1, less any atom on a level that the surplus creeps to.

    >>> surplus, bankruptcy = oj.Brownian(1.0, 2.0), oj.Bankruptcy(oj.omega.Constant(0.5))
    >>> print(f"{oj.stopped_density(surplus, bankruptcy, 1.0, at=-0.7, discount=0.05):.8f}")
    0.09234443
    """
    problem = Problem.of(process, stop, point=as_float(at, "at"), discount=as_float(discount, "discount"))
    if problem.has_jumps:
        if not all(isinstance(stream.size, AbstractDensity) for stream in problem.process.streams):
            raise NotImplementedError("Empirical sizes have no density. Use discounted_penalty")
    elif not isinstance(stop, Bankruptcy):
        raise NotImplementedError(
            f"a diffusion is stopped by {type(stop).__name__} only on its boundary, so there is no density to give. "
            "Use Bankruptcy, or discounted_penalty for any expectation of the surplus at the stop"
        )
    return ask(_density, choose(method, problem), problem, as_float(start, "start"))


def _density(method: AbstractMethod, problem: Problem, starts: Array) -> tuple[Array, Faults]:
    occupation, report = present_value(method, problem, starts)
    # With jumps the engine counts each way of being stopped at the point.
    rate = 1.0 if problem.has_jumps else problem.stop.rate(problem.point)
    value = rate * jnp.where(jnp.isinf(occupation) & (rate == 0), 0.0, occupation)
    return value, faults.merge(report, Domain.REAL.check(problem.point, "at"))
