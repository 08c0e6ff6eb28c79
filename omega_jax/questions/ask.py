"""Choosing an engine, and putting a question to it."""

import contextlib
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..closed_form import ClosedForm
from ..model.chart import Chart
from ..model.peak_stops import AbstractPeakStop
from ..model.problem import AbstractMethod, Problem
from ..model.run import Kernel, run
from ..model.stops import Bankruptcy
from ..numerics import faults
from ..solver import Numerical


def choose(method: AbstractMethod | None, problem: Problem) -> AbstractMethod:
    if method is None:
        method = ClosedForm() if ClosedForm().is_best_for(problem) else Numerical()
    if not isinstance(method, AbstractMethod):
        raise TypeError(f"method must be ClosedForm() or Numerical(...), not {method!r}")
    if obstacle := method.obstacle(problem):
        raise NotImplementedError(obstacle)
    return method


def ask(
    kernel: Kernel,
    method: AbstractMethod,
    problem: Problem,
    start: Array,
    *arguments: Any,
    inverts: bool = False,
    one_start: bool = False,
    **static: Any,
) -> Any:
    """Run `kernel(method, problem, starts, *arguments, **static)`."""
    # Each start gets a line of its own in an inversion, where solves are cheap enough for that.
    one_start = one_start or (
        inverts and (not method.shares_solves or isinstance(problem.stop, AbstractPeakStop))
    )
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
    problem: Problem, starts: Array, *arguments: Any, inner: Kernel, method: AbstractMethod, **static: Any
) -> Any:
    value, report = inner(method, _untied(problem), starts, *arguments, **static)
    if getattr(value, "ndim", None) != 1:
        return value, report
    unexplained = jnp.isnan(value) & ~faults.any_of(report)
    message = "the result is NaN: a rate, penalty or cost is NaN where the surplus can go, or overflows"
    return value, faults.merge(report, faults.inaccurate(unexplained, message))


def _untied(problem: Problem) -> Problem:
    """A mesh has one edge for two breaks that coincide, and would give one of them the derivative of both."""
    stop = problem.stop
    if not isinstance(stop, Bankruptcy) or not (gaps := problem.gaps_to_stop()).size:
        return problem
    # With jumps, a thinner panel would lose more to rounding than this does by its width.
    fraction = (3e-8 if problem.process.has_noise else 1e-8) if problem.has_jumps else 1e-10
    sliver = fraction * Chart.around(problem, stop.level).length + 1e-12 * jnp.abs(stop.level)
    tied = (jnp.abs(gaps) < sliver / 2).any() & (stop.floor < stop.level - sliver)
    level = _lowered_if_differentiated(stop.level, gaps, jnp.where(tied, sliver, 0.0))
    return eqx.tree_at(lambda p: p.stop.level, problem, level)


@jax.custom_jvp
def _lowered_if_differentiated(level: Array, gaps: Array, sliver: Array) -> Array:
    return level


@_lowered_if_differentiated.defjvp
def _lowered(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return primals[0] - jax.lax.stop_gradient(primals[2]), tangents[0]
