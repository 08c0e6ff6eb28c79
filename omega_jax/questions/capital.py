"""How much a firm must start with."""

import math

import jax.numpy as jnp
from jax import Array

from ..model.chart import Chart
from ..model.diffusions import AbstractProcess
from ..model.peak_stops import AzemaYor, Drawdown, TaxedRuin
from ..model.problem import AbstractMethod, Problem
from ..model.stops import AbstractStop, Exit, Ruin
from ..numerics import faults
from ..numerics.arrays import Numbers, as_float
from ..numerics.faults import Faults
from ..numerics.roots import implicit_root
from .ask import ask
from .probabilities import chance, prepare_horizon


def required_capital(
    process: AbstractProcess,
    stop: AbstractStop,
    target: Numbers,
    *,
    horizon: Numbers = math.inf,
    method: AbstractMethod | None = None,
) -> Array:
    """The least start at which the probability of the stop, within the horizon, is at most `target`.

    It is negative if a firm may start in the red and still meet the target, and infinite if no capital is
    enough, as with a baseline rate and no horizon. Derivatives come from the implicit function theorem.

    >>> print(f"{oj.required_capital(oj.Brownian(1.0, 2.0), oj.Ruin(), target=0.005):.6f}")
    10.596635
    """
    problem = Problem.of(process, stop)
    if isinstance(stop, Exit | Drawdown | AzemaYor):
        raise NotImplementedError(
            f"more capital need not make {type(stop).__name__} less likely, so there is no least that is enough. "
            "required_capital works with Ruin, Bankruptcy and TaxedRuin"
        )
    method, horizon_array, ever = prepare_horizon(problem, horizon, method)
    arguments = as_float(target, "target"), horizon_array
    return ask(
        _capital,
        method,
        problem,
        jnp.asarray(process.some_surplus),
        *arguments,
        inverts=not ever[1],
        ever=ever,
    )


def _capital(
    method: AbstractMethod,
    problem: Problem,
    starts: Array,
    target: Array,
    horizon: Array,
    *,
    ever: tuple[bool, bool],
) -> tuple[Array, Faults]:
    local = problem.replace(stop=Ruin(problem.stop.level)) if isinstance(problem.stop, TaxedRuin) else problem
    bottom, top = problem.process.state_space
    level = problem.stop.level
    chart = Chart.around(local, jnp.where((bottom < level) & (level < top), level, starts[0]))
    limits = jnp.finfo(starts.dtype)
    # With jumps the probability leaps to 1 just below the level, which may itself be enough.
    lower = local.stop.bounds()[0] if problem.has_jumps else bottom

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
        faults.bad_input(
            ~((target > 0) & (target < 1)), "target must be a probability strictly between 0 and 1"
        ),
        faults.bad_input(~(horizon >= 0), "horizon must be at least 0"),
        faults.inaccurate(
            jnp.isnan(position), "probability failed at a start that the search tried: call it for the cause"
        ),
    )
    return capital[None], report
