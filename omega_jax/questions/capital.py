"""How much a firm must start with."""

import math

import jax.numpy as jnp
from jax import Array

from ..engines.ask import Method, answer, ask, bad_horizon
from ..engines.base import AbstractEngine, Attempt, Request, point_by_point
from ..engines.kernels.searches import where_it_meets
from ..model.chart import Chart
from ..model.problem import AbstractMethod, Problem
from ..model.processes.diffusions import AbstractProcess
from ..model.stops.local import AbstractStop, Exit, Ruin
from ..model.stops.running_max import AzemaYor, Drawdown, TaxedRuin
from ..numerics import faults
from ..numerics.arrays import Numbers, as_float, clamp
from ..numerics.faults import Faults
from ..numerics.roots import implicit_root
from .horizons import as_horizon, prepare_horizon, with_and_without_horizon
from .probabilities import chance, quick_chance


def required_capital(
    process: AbstractProcess,
    stop: AbstractStop,
    target: Numbers,
    *,
    horizon: Numbers = math.inf,
    method: Method = None,
) -> Array:
    """The least start at which the probability of the stop, within the horizon, is at most `target`.

    It is negative if a firm may start in the red and still meet the target, and infinite if no capital is
    enough, as with a baseline rate and no horizon. Derivatives come from the implicit function theorem.

    >>> print(f"{oj.required_capital(oj.Brownian(1.0, 2.0), oj.Ruin(), target=0.005):.6f}")
    10.596635
    """
    problem = Problem.of(process, stop, at_stop=1.0)
    if isinstance(stop, Exit | Drawdown | AzemaYor):
        raise NotImplementedError(
            f"more capital need not make {type(stop).__name__} less likely, so there is no least that is enough. "
            "required_capital works with Ruin, Bankruptcy and TaxedRuin"
        )
    targets = as_float(target, "target")

    def by(horizon: Numbers) -> Array:
        def last_resort(wanted: Array | None) -> Array:
            engine, array, ever = prepare_horizon(problem, horizon, method)
            start = jnp.asarray(process.some_surplus)
            return ask(
                _capital,
                engine,
                problem,
                start,
                targets,
                array,
                inverts=not ever[1],
                ever=ever,
                wanted=wanted,
            )

        return answer(_quick_capital, method, (problem, targets, as_horizon(horizon)), last_resort)

    return with_and_without_horizon(by, horizon)


def _chart(problem: Problem) -> tuple[Chart, Array | float]:
    """The coordinate of the search, and the least capital."""
    local = problem.replace(stop=Ruin(problem.stop.level)) if isinstance(problem.stop, TaxedRuin) else problem
    (bottom, top), level = problem.process.state_space, problem.stop.level
    chart = Chart.around(
        local, jnp.where((bottom < level) & (level < top), level, problem.process.some_surplus)
    )
    # With jumps the probability leaps to 1 just below the level, which may itself be enough.
    return chart, local.stop.bounds()[0] if problem.has_jumps else bottom


def _bad_target(target: Array) -> Faults:
    return faults.bad_input(
        ~((target > 0) & (target < 1)), "target must be a probability strictly between 0 and 1"
    )


def _quick_capital(engine: AbstractEngine, problem: Problem, request: Request) -> Attempt:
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


def _capital(
    method: AbstractMethod,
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
