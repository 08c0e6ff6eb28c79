"""Putting a question to the engines: to the quick ones in turn, and then to a solver."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.hidden_jumps import refusing_unseen_jumps
from ..model.problem import Problem
from ..numerics import faults, resolution
from ..numerics.arrays import float_dtype, with_value
from ..numerics.faults import Faults
from . import driver
from .base import AbstractQuickEngine, AbstractSolver, Attempt, Request
from .closed_form import ClosedForm
from .order import QUICK_ENGINES, Method, Quick, quick_obstacles
from .run import Kernel, run
from .ties import untied


def bad_horizon(horizon: Array | None) -> Faults:
    return {} if horizon is None else faults.bad_input(~(horizon >= 0), "horizon must be at least 0")


def paid_at_once(problem: Problem, starts: Array) -> tuple[Array, Array]:
    """What each start is paid with no time to move, and whether it is on a bound."""
    stopped = problem.is_stopped_at(starts)
    if (stop := problem.stop).follows_maximum:
        boundaries = jnp.vectorize(stop.boundary_at)(stop.first_peak(starts), starts)
        problem = problem.within(boundaries)
    lower, upper = problem.stop.bounds()
    return jnp.where(stopped, problem.payoff(starts, stopped), problem.final.at_escape), (starts == lower) | (
        starts == upper
    )


def expectation(engine: AbstractQuickEngine, problem: Problem, request: Request) -> Attempt:
    """H at each point. One that is stopped at once, or has no time, needs no engine."""
    starts, horizons, wanted, moving = request
    stopped = problem.is_stopped_at(starts)
    has_no_time = jnp.asarray(horizons == 0)
    known, on_bound = paid_at_once(problem, starts)
    # On a bound the value is certain, but it still has a slope.
    has_slope = on_bound & (moving is not None)
    needs_engine = (~stopped | has_slope) & ~has_no_time
    is_solved = wanted & needs_engine
    if horizons is not None:
        is_regular = (horizons > 0) & (horizons < jnp.inf)
        is_solved &= is_regular
        horizons = jnp.where(is_regular, horizons, 1.0)
    attempt = engine.attempt(untied(problem), Request(starts, horizons, is_solved, moving))
    value = jnp.where(
        needs_engine, jnp.where(stopped, with_value(attempt.value, known), attempt.value), known
    )
    error = jnp.where(stopped & jnp.isfinite(attempt.error), with_value(attempt.error, 0.0), attempt.error)
    error = jnp.where(is_solved, error, jnp.where(needs_engine, jnp.inf, 0.0))
    report = faults.merge(problem.process.start_faults(starts), bad_horizon(request.horizons))
    return Attempt(value, error, attempt.tried | ~is_solved, report)


def answer(
    question: driver.Question,
    method: Method,
    inputs: driver.Inputs,
    last_resort: Callable[[Array | None], Array],
    among: Sequence[AbstractQuickEngine] = QUICK_ENGINES,
) -> Array:
    """Put `question` to each quick engine that takes the problem, and then call `last_resort(pending)` for the rest."""
    problem = inputs[0]
    timed = inputs[2] is not None
    insists = isinstance(method, Quick)
    is_exact = not timed and not insists and ClosedForm().is_best_for(problem)
    # Their derivatives are arrays of a fixed order, which `moments` cannot expand.
    is_series = resolution.current().order > 0
    if not (method is None or insists) or is_exact or is_series or float_dtype() != np.float64:
        return last_resort(None)
    obstacles = quick_obstacles(problem, timed=timed, among=among)
    engines = [engine for engine, obstacle in zip(among, obstacles) if obstacle is None]
    if not engines and insists:
        reasons = "; ".join(dict.fromkeys(filter(None, obstacles)))
        raise NotImplementedError(f"no quick engine takes this question, so leave out method: {reasons}")
    if not engines:
        return last_resort(None)
    value = driver.in_turn(question, engines, inputs, None if insists else last_resort)
    return refusing_unseen_jumps(problem, value)


def ask(
    kernel: Kernel,
    method: AbstractSolver,
    problem: Problem,
    start: Array,
    *arguments: Any,
    inverts: bool = False,
    one_start: bool = False,
    **static: Any,
) -> Any:
    """Run `kernel(method, problem, starts, *arguments, **static)`."""
    # Each start gets a line of its own in an inversion, where solves are cheap enough for that.
    one_start = one_start or (inverts and (not method.shares_solves or problem.stop.follows_maximum))
    on_mesh = problem.has_jumps and method.shares_solves
    chunk = 1 if on_mesh else (1 if method.shares_solves else 128) if inverts else None
    call = functools.partial(
        run, _with_method, problem, start, *arguments, chunk=chunk, inner=kernel, method=method, **static
    )
    if on_mesh and not one_start and start.size > 1:
        # One mesh may not have room for what all the starts need.
        with contextlib.suppress(faults.AccuracyError):
            return call(one_start=False)
        one_start = True
    return call(one_start=one_start)


def _with_method(
    problem: Problem, starts: Array, *arguments: Any, inner: Kernel, method: AbstractSolver, **static: Any
) -> Any:
    value, report = inner(method, untied(problem), starts, *arguments, **static)
    if getattr(value, "ndim", None) != 1:
        return value, report
    unexplained = jnp.isnan(value) & ~faults.any_of(report)
    message = "the result is NaN: a rate, penalty or cost is NaN where the surplus can go, or overflows"
    return value, faults.merge(report, faults.inaccurate(unexplained, message))
