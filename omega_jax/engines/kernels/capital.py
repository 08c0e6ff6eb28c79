"""The capital at which the probability of the stop meets a target: a root in the start, by `numerics.roots`."""

import jax.numpy as jnp
from jax import Array

from ...model.chart import Chart
from ...model.problem import Problem
from ...model.stops.local import Ruin
from ...numerics import faults
from ...numerics.arrays import clamp
from ...numerics.faults import Faults
from ...numerics.roots import implicit_root
from ..ask import bad_horizon
from ..base import AbstractQuickEngine, AbstractSolver, Attempt, Request, point_by_point
from .probabilities import chance, quick_chance
from .searches import where_it_meets


def _chart(problem: Problem) -> tuple[Chart, Array | float]:
    """The coordinate of the search, and the least capital."""
    local = problem.replace(stop=Ruin(problem.stop.level)) if problem.stop.follows_maximum else problem
    bottom, top = problem.process.state_space
    level = problem.stop.level
    chart = Chart.around(
        local, jnp.where((bottom < level) & (level < top), level, problem.process.some_surplus)
    )
    # With jumps the probability leaps to 1 just below the level, which may itself be enough.
    return chart, local.stop.bounds()[0] if problem.has_jumps else bottom


def _bad_target(target: Array) -> Faults:
    return faults.bad_input(
        ~((target > 0) & (target < 1)), "target must be a probability strictly between 0 and 1"
    )


def quick_capital(engine: AbstractQuickEngine, problem: Problem, request: Request) -> Attempt:
    """The targets take the place of the starts."""
    chart, lower = _chart(problem)

    def at_point(target: Array, horizon: Array | None) -> tuple[Array, Array]:
        def probability(position: Array) -> Attempt:
            start = clamp(chart.surplus(position)[0], lower, jnp.inf)[None]
            horizons = None if horizon is None else horizon[None]
            return quick_chance(engine, problem, Request(start, horizons, jnp.ones(1, bool), request.moving))

        position, error = where_it_meets(
            probability, target, 0.7, falls=True, is_differentiated=request.moving is not None
        )
        capital, slope, _ = chart.surplus(jnp.where(jnp.isinf(position), 0.0, position))
        capital = jnp.where(jnp.isinf(position), jnp.where(position > 0, jnp.inf, lower), capital)
        return capital, error * slope

    report = faults.merge(_bad_target(request.starts), bad_horizon(request.horizons))
    return point_by_point(
        at_point, request._replace(wanted=request.wanted & ~faults.any_of(report))
    )._replace(faults=report)


def capital_by(
    method: AbstractSolver,
    problem: Problem,
    starts: Array,
    target: Array,
    horizon: Array,
    *,
    ever: tuple[bool, bool],
) -> tuple[Array, Faults]:
    chart, lower = _chart(problem)
    limits = jnp.finfo(starts.dtype)

    def probability(position: Array) -> tuple[Array, Faults]:
        start = chart.surplus(position)[0][None]
        return chance(
            method, problem, jnp.where(start < lower, lower, start), horizon, ever=ever, survives=False
        )

    def margin(position: Array) -> Array:
        value, report = probability(position)
        # Far below the target a value only steers the search, and needs no digits.
        may_miss = problem.has_jumps or value.dtype == jnp.float32
        value = faults.poison(value, faults.only_where(~(value < 1e-3 * target) | (not may_miss), report))
        return jnp.log(target) - jnp.log(jnp.maximum(value[0], limits.tiny))

    tolerance = max(10 * method.noise, 10 * float(limits.eps), 0.0 if ever[1] else 1e-9)
    position = implicit_root(
        margin, jnp.asarray(0.7), jnp.ones(()), tolerance=tolerance, growth=1.5, reach=50.0
    )
    capital = chart.surplus(jnp.where(jnp.isinf(position), 0.0, position))[0]
    capital = jnp.where(jnp.isinf(position), jnp.where(position > 0, jnp.inf, lower), capital)
    report = faults.merge(
        _bad_target(target),
        bad_horizon(horizon),
        faults.inaccurate(
            jnp.isnan(position), "probability failed at a start that the search tried: call it for the cause"
        ),
    )
    return capital[None], report
