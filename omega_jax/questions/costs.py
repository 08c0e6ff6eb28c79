"""What is paid while the business runs: costs and dividends."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..model.chart import Chart
from ..model.component import Domain
from ..model.diffusions import AbstractProcess
from ..model.payments import barrier_faults, cost_problem, dividend_problem
from ..model.problem import AbstractMethod, Problem
from ..model.stops import AbstractStop, Bankruptcy, Ruin, Window
from ..model.strategies import Barrier, Strategy
from ..numerics import faults
from ..numerics.arrays import Numbers, as_float, require_float64
from ..numerics.faults import Faults
from ..numerics.roots import implicit_root
from . import jump_barriers
from .ask import ask, choose
from .penalties import present_value

_CANDIDATES, _SEARCH_FOLDS = 160, 18.0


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
            jump_barriers.value, choose(method, problem.replace(barrier=0.0)), problem, start, strategy
        )
    return ask(_under_barrier, choose(method, _capped(problem, jnp.inf)), problem, start, strategy)


def optimal_barrier(
    process: AbstractProcess,
    stop: Ruin | Bankruptcy,
    *,
    discount: Numbers,
    method: AbstractMethod | None = None,
) -> Array:
    """The barrier, at or above the level of the stop, that maximises `dividends` from any start below it.

    It is where h' is least. It is infinite if paying later is always better, as when the surplus grows
    faster than the discount.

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
        return ask(jump_barriers.best, choose(method, problem.replace(barrier=0.0)), problem, jnp.zeros(()))
    return ask(
        _best_barrier, choose(method, _capped(problem, jnp.inf)), problem, jnp.asarray(process.some_surplus)
    )


def _capped(problem: Problem, level: Any) -> Problem:
    """The discounted chance of reaching `level` before the stop, which is h(start) / h(level)."""
    return problem.replace(
        stop=Window(problem.stop, problem.stop.bounds()[0], jnp.asarray(level)), at_upper=1.0
    )


def _under_barrier(
    method: AbstractMethod, problem: Problem, starts: Array, barrier: Barrier
) -> tuple[Array, Faults]:
    (lower, upper), level = problem.stop.bounds(), barrier.level
    solution = method.solve(
        _capped(problem, level), jnp.append(jnp.where(starts < level, starts, level), level)
    )
    assert solution.lag is not None
    # On the barrier the chance is 1 whatever the start.
    reaches = jnp.where(starts < level, solution.value.value()[:-1], 1.0)
    later = jnp.where(reaches == 0, 0.0, reaches * solution.lag[-1])
    value = later + jnp.where(starts < level, 0.0, starts - level)
    report = faults.merge(
        faults.reduce(solution.faults),
        Domain.NON_NEGATIVE.check(problem.discount, "discount"),
        barrier_faults(problem, level),
    )
    return jnp.where((starts < lower) | (starts >= upper) | (level >= upper), 0.0, value), report


def _best_barrier(method: AbstractMethod, problem: Problem, starts: Array) -> tuple[Array, Faults]:
    process, level, (bottom, top) = problem.process, problem.stop.level, problem.process.state_space
    inside = (bottom < level) & (level < top)
    anchor = jax.lax.stop_gradient(jnp.where(inside, level, starts[0]))
    reach = jax.lax.stop_gradient(process.volatility_at(anchor) / jnp.sqrt(problem.discount))
    chart = Chart(anchor, reach * 1e-3, bottom, top)
    first = chart.position(anchor) - jnp.where(inside, 0.0, _SEARCH_FOLDS)
    positions = jnp.linspace(first, chart.position(anchor) + _SEARCH_FOLDS, _CANDIDATES)

    def killing_of(problem: Problem) -> Array:
        return problem.discount + (problem.stop.baseline if isinstance(problem.stop, Bankruptcy) else 0.0)

    def bend(problem: Problem, barriers: Array) -> tuple[Array, Array, Faults]:
        """h'' / h' in units of 2 / volatility², and log h'."""
        solution = method.solve(_capped(problem, barriers[-1]), barriers)
        assert solution.lag is not None
        return (
            killing_of(problem) * solution.lag - problem.process.drift_at(barriers),
            solution.value.log_size() - jnp.log(solution.lag),
            solution.faults,
        )

    # The first candidate is just above the level, where h and h / h' may both be 0.
    candidates = chart.surplus(positions.at[0].add(1e-6))[0]
    bends, slopes, report = bend(*jax.lax.stop_gradient((problem, candidates)))
    best = jnp.argmin(slopes)
    at_level, never = (best == 0) & (bends[0] >= 0), best == _CANDIDATES - 1
    size = jax.lax.stop_gradient(jnp.abs(process.drift_at(candidates[best])) + problem.discount * reach)

    def margin(position: Array) -> Array:
        value = bend(problem, chart.surplus(jnp.maximum(position, first + 1e-6))[0][None])[0][0] / size
        return jnp.where(at_level | never, position - positions[best], value)

    position = implicit_root(
        margin,
        jnp.maximum(positions[best], first + 1e-3),
        jnp.asarray(0.05),
        tolerance=1e-13,
        growth=1.5,
        reach=16.0,
    )
    barrier = jnp.select(
        [at_level, never], [jnp.where(inside, level, bottom), top], chart.surplus(position)[0]
    )
    # The margin is a difference of two terms of the size of the drift, and this is its slope.
    found = jax.lax.stop_gradient(chart.surplus(position)[0])
    drift, drift_slope = jax.jvp(process.drift_at, (found,), (jnp.ones_like(found),))
    steepness = jnp.abs(killing_of(problem) - drift_slope) * jnp.abs(found - anchor)
    is_flat = ~at_level & ~never & (method.noise * jnp.abs(drift) > 1e-5 * steepness)
    report = faults.merge(
        faults.reduce(report),
        faults.inaccurate(
            is_flat, "the dividends hardly depend on the barrier, so the best one cannot be told"
        ),
        Domain.POSITIVE.check(problem.discount, "discount"),
        faults.bad_input(level >= top, "level must be below the upper end of the state space"),
        faults.inaccurate(~jnp.isfinite(position), "the search for the barrier failed"),
    )
    return barrier[None], report
