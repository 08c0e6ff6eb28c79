"""Kernels for the distribution of an area, by inverting its transform."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...numerics import faults
from ...numerics.arrays import with_value
from ...numerics.faults import Faults
from ...numerics.roots import implicit_root
from ..base import AbstractSolver
from .in_time import FEWER_DIGITS, allowed_error, invert_problem

_MISSED = (
    "the inversion missed its accuracy: the distribution is too sharply concentrated, or has a kink nearby, "
    f"or the value is too far in its tail. {FEWER_DIGITS}"
)
# A tail that is not exponential has no saddle to give it a relative accuracy.
_TAIL_FLOOR = 1e-9


class Law(NamedTuple):
    """P(A ≤ x), P(A > x) and the density, with the absolute errors of the first two and of the last."""

    below: Array
    above: Array
    density: Array
    error: Array
    density_error: Array


def law(method: AbstractSolver, problem: Problem, starts: Array, size: Array) -> tuple[Law, Faults]:
    """Invert both tails at a positive `size`, and take from each what it gives more accurately."""

    def tail(upper: Array) -> tuple:
        def at(problem: Problem, s: Array) -> Problem:
            paid = jnp.where(upper, 0.0, 1 / s)
            return problem.paying(paid).replace(argument=s, per_weight=1.0 * upper)

        return invert_problem(method, at, problem, starts, size, upper)

    (value, slope, value_error, slope_error), report = jax.vmap(tail)(jnp.array([False, True]))
    errors = jnp.nan_to_num(value_error, nan=jnp.inf)
    upper = errors[1] < errors[0]
    below = jnp.where(upper, 1 - value[1], value[0])
    above = jnp.where(upper, value[1], 1 - value[0])
    density = jnp.where(slope_error[1] < slope_error[0], -slope[1], slope[0])
    below, above = (with_value(x, jnp.clip(x, 0.0, 1.0)) for x in (below, above))
    error = errors.min(axis=0)
    result = Law(below, above, with_value(density, jnp.maximum(density, 0.0)), error, slope_error.min(axis=0))
    return result, faults.reduce(report, axis=0)


def laplace(method: AbstractSolver, problem: Problem, starts: Array, s: Array) -> tuple[Array, Faults]:
    solution = method.solve(problem.replace(argument=s), starts)
    return solution.value.value(), solution.faults


def atom(method: AbstractSolver, problem: Problem, starts: Array) -> tuple[Array, Faults]:
    """P(A = 0), the limit of the transform. It is 0 if the transform is still falling at a vast argument."""
    (near, far), report = jax.vmap(lambda s: laplace(method, problem, starts, s))(jnp.array([1e45, 1e70]))
    return jnp.where(far > near / 2, far, 0.0), faults.reduce(report, axis=0)


def _at_any_size(
    method: AbstractSolver, problem: Problem, starts: Array, size: Array
) -> tuple[Law, Array, Faults]:
    regular = (size > 0) & (size < jnp.inf)
    result, report = law(method, problem, starts, jnp.where(regular, size, 1.0))
    return (
        result,
        regular,
        faults.merge(
            faults.only_where(regular, report), faults.bad_input(jnp.isnan(size), "x must not be NaN")
        ),
    )


def cumulative(
    method: AbstractSolver, problem: Problem, starts: Array, size: Array, *, upper: bool, may_be_zero: bool
) -> tuple[Array, Faults]:
    result, regular, report = _at_any_size(method, problem, starts, size)
    at_edge = 1.0 * (size > 0)
    if may_be_zero:
        mass, atom_report = atom(method, problem, starts)
        at_edge = jnp.where(size == 0, mass, at_edge)
        report = faults.merge(report, faults.only_where(size == 0, atom_report))
    value, floor = (result.above, _TAIL_FLOOR) if upper else (result.below, 0.0)
    missed = regular & ~(result.error <= allowed_error(method) * value + floor)
    value = jnp.where(regular, value, 1 - at_edge if upper else at_edge)
    return value, faults.merge(report, faults.inaccurate(missed, _MISSED))


def penalised(
    method: AbstractSolver, problem: Problem, starts: Array, size: Array, *, upper: bool, may_be_zero: bool
) -> tuple[Array, Faults]:
    """`cumulative` with a penalty. The upper tail is what is left of the whole, so its accuracy is absolute."""
    regular = (size > 0) & (size < jnp.inf)
    inverse, report = invert_problem(
        method,
        lambda problem, s: problem.replace(argument=s, at_stop=1 / s),
        problem,
        starts,
        jnp.where(regular, size, 1.0),
        False,
    )
    whole = method.sharpened().solve(problem, starts)
    total = whole.value.value()
    below = jnp.where(regular, inverse.value, 0.0)
    below = jnp.where(size == jnp.inf, total, below)
    if may_be_zero:
        mass, atom_report = atom(method, problem, starts)
        below = jnp.where(size == 0, mass, below)
        report = faults.merge(report, faults.only_where(size == 0, atom_report))
    value = total - below if upper else below
    missed = regular & ~(
        inverse.value_error <= allowed_error(method) * value + upper * 10 * _TAIL_FLOOR * total
    )
    report = faults.merge(
        report,
        whole.faults,
        faults.inaccurate(missed, _MISSED),
        faults.bad_input(jnp.isnan(size), "x must not be NaN"),
    )
    return with_value(value, jnp.maximum(value, 0.0)), report


def density(method: AbstractSolver, problem: Problem, starts: Array, size: Array) -> tuple[Array, Faults]:
    result, regular, report = _at_any_size(method, problem, starts, size)
    missed = regular & ~(result.density_error <= allowed_error(method) * result.density + _TAIL_FLOOR / size)
    return jnp.where(regular, result.density, 0.0), faults.merge(report, faults.inaccurate(missed, _MISSED))


def quantile(method: AbstractSolver, problem: Problem, starts: Array, level: Array) -> tuple[Array, Faults]:
    """For one start."""
    mass, report = atom(method, problem, starts)
    searched = (level > mass[0]) & (level < 1)

    def excess(log_size: Array) -> Array:
        result, _ = law(method, problem, starts, jnp.exp(log_size))
        odds = jnp.log(jnp.maximum(result.below[0], 1e-300)) - jnp.log(jnp.maximum(result.above[0], 1e-300))
        return jnp.where(searched, odds - jax.scipy.special.logit(jnp.where(searched, level, 0.5)), log_size)

    log_size = implicit_root(excess, jnp.zeros(()), jnp.ones(()), tolerance=1e-10, growth=2.0, reach=64.0)
    size = jnp.exp(log_size)
    result, regular, found = _at_any_size(method, *jax.lax.stop_gradient((problem, starts, size)))
    uncertainty = result.error + jnp.abs(result.below - level) - 1e-15
    allowed = allowed_error(method) * jnp.maximum(size * result.density, jnp.minimum(level, 1 - level))
    missed = jnp.isnan(size) | (regular & ~(uncertainty <= allowed))
    report = faults.merge(
        report,
        faults.only_where(
            searched,
            faults.merge(faults.only_where(~jnp.isnan(size), found), faults.inaccurate(missed, _MISSED)),
        ),
        faults.bad_input(~((level >= 0) & (level <= 1)), "probability must be between 0 and 1"),
    )
    return jnp.where(searched, size, jnp.where(level > mass[0], jnp.inf, 0.0))[None], report
