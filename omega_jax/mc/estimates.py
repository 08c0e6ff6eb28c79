"""Monte Carlo answers to the questions, with standard errors."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..model.diffusions import AbstractProcess, Brownian
from ..model.payments import barrier_faults, cost_problem, dividend_problem
from ..model.problem import Problem
from ..model.profiles import as_profile
from ..model.stops import AbstractLocalStop, AbstractStop, Bankruptcy, Ruin
from ..model.strategies import Barrier, Strategy
from ..numerics import faults
from ..numerics.arrays import Numbers, as_float
from ..numerics.faults import Faults
from . import brownian, lanes
from .jumper import Jumper, walker_for
from .lanes import Dynamics, Estimate
from .setup import STEP, estimate, setting_faults
from .walker import Walk, Walker

# After a discount of exp(-2) a path is dropped at the rate of discount instead, which has the same mean.
_WEIGHED = 2.0


def probability(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    horizon: Numbers = math.inf,
    key: Array,
    paths: int,
    step: Numbers = STEP,
) -> Estimate:
    """Estimate `omega_jax.probability`.

    Brownian and geometric Brownian motion are simulated with no time grid and no cut-off of an infinite
    horizon. Any other diffusion takes steps of a fraction `step` of the time in which its coefficients change.

    >>> surplus, bankruptcy = oj.Brownian(1.0, 2.0), oj.Bankruptcy(oj.omega.Linear(0.5))
    >>> key = jax.random.key(0)
    >>> estimate = oj.mc.probability(surplus, bankruptcy, 1.0, horizon=10.0, key=key, paths=10**5)
    >>> print(abs(estimate.value - 0.19663893) < 4 * estimate.stderr)
    True
    """
    arguments = as_float(step, "step"), as_float(horizon, "horizon")
    return estimate(_probability, Problem.of(process, stop), start, *arguments, key=key, paths=paths)


def discounted_penalty(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    discount: Numbers = 0.0,
    penalty: Callable[[Array], Any] | None = None,
    key: Array,
    paths: int,
    step: Numbers = STEP,
) -> Estimate:
    """Estimate `omega_jax.discounted_penalty`. See `probability` for `step`."""
    profile = None if penalty is None else as_profile(penalty, "penalty")
    problem = Problem.of(process, stop, at_stop=1.0, penalty=profile, discount=as_float(discount, "discount"))
    return estimate(_penalty, problem, start, as_float(step, "step"), key=key, paths=paths)


def discounted_cost(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    running: Callable[[Array], Any] | None = None,
    per_jump: Callable[[Array, Array], Any] | None = None,
    discount: Numbers = 0.0,
    key: Array,
    paths: int,
    step: Numbers = STEP,
) -> Estimate:
    """Estimate `omega_jax.discounted_cost`. See `probability` for `step`."""
    problem = cost_problem(process, stop, running, per_jump, discount)
    return estimate(_payments, problem, start, as_float(step, "step"), None, key=key, paths=paths)


def dividends(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    strategy: Strategy,
    *,
    discount: Numbers,
    key: Array,
    paths: int,
    step: Numbers = STEP,
) -> Estimate:
    """Estimate `omega_jax.dividends`. See `probability` for `step`, which a threshold always needs."""
    problem, barrier = (
        dividend_problem(process, stop, strategy, discount),
        strategy if isinstance(strategy, Barrier) else None,
    )
    return estimate(_payments, problem, start, as_float(step, "step"), barrier, key=key, paths=paths)


def _average(
    walker: Walker | Jumper,
    start: Array,
    dynamics: Dynamics,
    score: Callable[[Walk], Array],
    key: Array,
    quotas: Array,
    invalid: Faults,
) -> tuple[Estimate, Faults]:
    quotas = jnp.where(faults.any_of(invalid), 0, quotas)
    fresh = jax.tree.map(lambda x: jnp.broadcast_to(x, quotas.shape), walker.begin(start[None]))
    result, report = lanes.average(dynamics, fresh, score, key, quotas)
    spoilt = faults.inaccurate(
        ~jnp.isfinite(result.value), "a penalty or cost was NaN or infinite on a simulated path"
    )
    return result, faults.merge(report, invalid, spoilt)


def _probability(
    problem: Problem, start: Array, key: Array, step: Array, horizon: Array, quotas: Array
) -> tuple[Estimate, Faults]:
    invalid = setting_faults(step, horizon)
    if isinstance(problem.process, Brownian) and isinstance(problem.stop, Ruin | Bankruptcy):
        result, report = brownian.probability(problem.process, problem.stop, start, horizon, key, quotas)
        return result, faults.merge(report, invalid)
    walker = walker_for(problem, start, step)
    return _average(
        walker, start, walker.until(horizon), lambda walk: 1.0 * walk.stopped, key, quotas, invalid
    )


def _penalty(
    problem: Problem, start: Array, key: Array, step: Array, quotas: Array
) -> tuple[Estimate, Faults]:
    walker, discount = walker_for(problem, start, step), problem.discount
    advance, variates = walker.until(jnp.asarray(jnp.inf))

    def advance_or_drop(walk: Walk, noise: list[Array]) -> tuple[Walk, Faults]:
        moved, report = advance(walk, noise[1:])
        dropped = discount * moved.time - jnp.maximum(discount * walk.time, _WEIGHED) > noise[0]
        return moved._replace(stopped=moved.stopped & ~dropped, done=moved.done | dropped), report

    def score(walk: Walk) -> Array:
        local = isinstance(problem.stop, AbstractLocalStop)
        payoff = (problem if local else problem.within(walk.lower, jnp.asarray(jnp.inf))).payoff(
            walk.surplus, walk.stopped
        )
        return jnp.where(walk.stopped, jnp.exp(-jnp.minimum(discount * walk.time, _WEIGHED)) * payoff, 0.0)

    dynamics = Dynamics(advance_or_drop, variates._replace(exponentials=variates.exponentials + 1))
    return _average(walker, start, dynamics, score, key, quotas, setting_faults(step, discount=discount))


def _payments(
    problem: Problem, start: Array, key: Array, step: Array, barrier: Barrier | None, quotas: Array
) -> tuple[Estimate, Faults]:
    invalid = setting_faults(step, discount=problem.discount) | (
        {} if barrier is None else barrier_faults(problem, barrier)
    )
    walker = walker_for(problem, start, step, barrier=None if barrier is None else barrier.level, pays=True)
    return _average(
        walker, start, walker.until(jnp.asarray(jnp.inf)), lambda walk: walk.paid, key, quotas, invalid
    )
