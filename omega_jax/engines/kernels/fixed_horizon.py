"""Kernels for an area up to a fixed time, by inverting the same question at an exponential time."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...model.stops.local import Never
from ...numerics import faults
from ...numerics.faults import Faults
from ...numerics.laplace.bromwich import Inverse, invert
from ...numerics.raw_moments import from_coefficients
from ...numerics.scaled import Scaled
from ..base import AbstractSolver
from .in_time import FEWER_DIGITS, allowed_error, invert_family, invert_problem


def _checked(inverse: Inverse, report: Faults, horizon: Array, allowed: float) -> Faults:
    missed = ~(inverse.value_error <= allowed * inverse.value)
    message = (
        "the inversion in time missed its accuracy: the result is too small or infinite, "
        f"or has a kink nearby, or the weight or penalty is negative. {FEWER_DIGITS}"
    )
    return faults.merge(
        faults.only_where(horizon > 0, faults.merge(report, faults.inaccurate(missed, message))),
        faults.bad_input(
            ~((horizon >= 0) & (horizon < jnp.inf)), "horizon must be at least 0, and finite or left out"
        ),
    )


def transform(
    method: AbstractSolver, problem: Problem, starts: Array, horizon: Array
) -> tuple[Array, Faults]:
    endless = isinstance(problem.stop, Never)

    def at(problem: Problem, rate: Array) -> Problem:
        return problem.replace(
            discount=rate,
            at_stop=0.0 if endless else 1 / rate,
            per_time=problem.final.at_escape,
            at_escape=0.0,
        )

    time = jnp.where(horizon > 0, horizon, 1.0)
    inverse, report = invert_problem(
        method, at, problem, starts, time, endless & (problem.laplace.argument > 0)
    )
    at_once = problem.final.at_escape
    if problem.final.penalty is not None:
        stopped = problem.is_stopped_at(starts)
        at_once = jnp.where(stopped, problem.final.penalty(starts), 0.0)
    return jnp.where(horizon > 0, inverse.value, at_once), _checked(
        inverse, report, horizon, allowed_error(method)
    )


def moments(
    method: AbstractSolver, problem: Problem, starts: Array, horizon: Array, *, order: int
) -> tuple[Array, Faults]:
    if problem.has_jumps:
        return _moments_with_jumps(method, problem, starts, horizon, order)
    allowed = allowed_error(method)
    method = method.sharpened()

    @jax.jit
    def at_rate(problem: Problem, starts: Array, rate: Array) -> tuple[Scaled, Faults]:
        terms, finite, report = method.expand(problem.replace(discount=rate).paying(1.0), starts, order)
        flags = {
            fault: jnp.repeat(jnp.broadcast_to(flag, starts.shape), order) for fault, flag in report.items()
        }
        return Scaled.of(jnp.where(finite, from_coefficients(terms) / rate, jnp.inf).ravel()), flags

    frozen = jax.lax.stop_gradient((problem, starts))
    time = jnp.where(horizon > 0, horizon, 1.0)
    inverse, report = invert(
        lambda rate: at_rate(problem, starts, rate),
        lambda rate: at_rate(frozen[0], frozen[1], rate),
        time,
        falls=False,
        noise=method.noise,
    )
    report = {
        fault: jnp.broadcast_to(flag, inverse.value.shape).reshape(-1, order).any(axis=1)
        for fault, flag in _checked(inverse, report, horizon, allowed).items()
    }
    return jnp.where(horizon > 0, inverse.value, 0.0).reshape(-1, order), report


def _moments_with_jumps(
    method: AbstractSolver, problem: Problem, starts: Array, horizon: Array, order: int
) -> tuple[Array, Faults]:
    time = jnp.where(horizon > 0, horizon, 1.0)

    def moment(power: int) -> tuple[Array, Faults]:
        factor = (-1) ** power * math.factorial(power)
        family = method.family(
            lambda p, s: p.replace(discount=s).paying(factor / s), problem, starts, time, power
        )
        assert family is not None
        inverse, report = invert_family(*family, time)
        return jnp.where(horizon > 0, inverse.value, 0.0), _checked(
            inverse, report, horizon, allowed_error(method)
        )

    values, reports = zip(*map(moment, range(1, order + 1)))
    return jnp.stack(values, axis=1), faults.merge(*reports)
