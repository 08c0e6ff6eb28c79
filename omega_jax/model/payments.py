"""Penalties, costs and dividends as problems, for the formulas and for simulation alike."""

from collections.abc import Callable

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike

from ..numerics import faults
from ..numerics.arrays import Numbers, as_float
from ..numerics.faults import Faults
from ..numerics.function import Function
from .premiums import Net
from .problem import Problem
from .processes.base import AbstractProcess
from .profiles import as_profile
from .stops.base import AbstractStop
from .strategies import Barrier, Paying, Strategy, Threshold, Thresholds


def penalty_problem(
    process: AbstractProcess,
    stop: AbstractStop,
    penalty: Callable[[Array], ArrayLike] | None,
    discount: Numbers,
) -> Problem:
    profile = None if penalty is None else as_profile(penalty, "penalty", kinks=True)
    return Problem.of(process, stop, at_stop=1.0, penalty=profile, discount=as_float(discount, "discount"))


def cost_problem(
    process: AbstractProcess,
    stop: AbstractStop,
    running: Callable[[Array], ArrayLike] | None,
    per_jump: Callable[[Array, Array], ArrayLike] | None,
    discount: Numbers,
) -> Problem:
    if running is None and per_jump is None:
        raise ValueError("there is no cost to add up: give running, per_jump or both")
    if per_jump is not None and not callable(per_jump):
        raise TypeError(
            f"per_jump must be a function of the surplus before and after a jump, not {per_jump!r}"
        )
    cost = None if running is None else as_profile(running, "running", kinks=True)
    problem = Problem.of(process, stop, cost=cost, discount=as_float(discount, "discount"))
    if per_jump is None or not problem.has_jumps:
        return problem
    return problem.replace(per_jump=Function(per_jump, "per_jump", arity=2, kinks=True))


def dividend_problem(
    process: AbstractProcess, stop: AbstractStop, strategy: Strategy, discount: Numbers
) -> Problem:
    """A threshold becomes a lower drift and a running cost. A barrier is left to the engine."""
    problem = Problem.of(process, stop, discount=as_float(discount, "discount"))
    if isinstance(strategy, Threshold | Thresholds):
        if problem.has_jumps:
            net = eqx.tree_at(lambda p: p.premium, problem.process, Net(problem.process.premium, strategy))
            return problem.replace(process=net, cost=strategy)
        return problem.replace(process=Paying(problem.process, strategy), cost=strategy)
    if not isinstance(strategy, Barrier):
        raise TypeError(
            f"strategy must be Barrier(level), Threshold(level, rate) or Thresholds, not {strategy!r}"
        )
    if problem.stop.follows_maximum:
        raise NotImplementedError(
            f"a Barrier works with Ruin, Bankruptcy and Exit, not {type(stop).__name__}. "
            "A Threshold works with every stop"
        )
    return problem.replace(barrier=strategy.level)


def barrier_faults(problem: Problem, level: Array) -> Faults:
    bottom, top = problem.process.state_space
    outside = ~((bottom < level) & (level < top) & (level >= problem.stop.bounds()[0]))
    return faults.bad_input(
        outside, "level of Barrier must be inside the state space, and not below where the stop is immediate"
    )
