"""Sampling an area whose distribution is known only through its transform."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.problem import Problem
from ...numerics import faults
from ...numerics.arrays import with_value
from ...numerics.batching import any_lane
from ...numerics.faults import Faults
from ...numerics.laplace.tabulation import tabulate
from ..base import AbstractSolver
from ..simulation import occupation
from .distribution import atom, laplace

_NODES = 513
_TAIL = 1e-6
_TOLERANCE = 1e-5
_REACH = 80
_DIFFERENCES = np.array([(-1) ** k * math.comb(4, k) for k in range(5)], float)


class _Table(NamedTuple):
    """The distribution function at evenly spaced values of log A, and its slope for each of those spaces."""

    ends: Array
    below: Array
    slope: Array
    error: Array
    faults: Faults


def _laplace(method: AbstractSolver, problem: Problem, starts: Array, s: Array) -> tuple[Array, Faults]:
    values, report = laplace(method, problem, starts, s)
    return values[0], faults.reduce(report)


def _bracket(
    method: AbstractSolver, problem: Problem, starts: Array, mass: Array
) -> tuple[Array, Array, Faults]:
    """Values of log A with little mass beyond them, by Markov's inequality; and P(A < ∞)."""
    logs = math.log(2) * np.arange(-round(_REACH / math.log(2)), round(_REACH / math.log(2)) + 1)

    arguments = jnp.exp(-logs)[:, None] * jnp.arange(1.0, 5.0)[None]
    values, report = jax.vmap(jax.vmap(functools.partial(_laplace, method, problem, starts)))(arguments)
    finite = values[-1, 0]
    values = jnp.where(faults.any_of(report), jnp.nan, values)
    # These are E[exp(-A / x); A > 0] and E[(1 - exp(-A / x))⁴; A < ∞].
    small = values[:, 0] - mass
    large = finite + values @ _DIFFERENCES[1:]
    lower = jnp.where(math.e * small <= _TAIL, logs, logs[0]).max()
    upper = jnp.where(large <= (1 - 1 / math.e) ** 4 * _TAIL, logs, logs[-1]).min()
    ends = jnp.stack([lower, upper])
    return (
        jnp.where(lower < upper, ends, jnp.array([0.0, 1.0])),
        finite,
        {k: v[-1, 0] for k, v in report.items()},
    )


def _table(method: AbstractSolver, problem: Problem, starts: Array, mass: Array) -> tuple[_Table, Array]:
    ends, finite, report = _bracket(method, *jax.lax.stop_gradient((problem, starts, mass)))

    @jax.jit
    def transform(s: Array) -> tuple[Array, Faults]:
        value, report = _laplace(method, problem, starts, s)
        return value / s, report

    def between(ends: Array) -> _Table:
        nodes = jnp.linspace(ends[0], ends[1], _NODES)
        below, slope, error, report = tabulate(transform, nodes, _TAIL / 3)
        slope = slope * (nodes[1] - nodes[0])
        # The cubic through every other node errs 16 times as much as the one that is used.
        midway = (below[:-2:2] + below[2::2]) / 2 + (slope[:-2:2] - slope[2::2]) / 4
        error += (
            jnp.abs(midway - below[1::2]).max() / 16 + jnp.abs(below[0] - mass) + jnp.abs(finite - below[-1])
        )
        return _Table(ends, below, slope, jax.lax.stop_gradient(error), report)

    def narrower(table: _Table) -> _Table:
        below = jax.lax.stop_gradient(table.below)
        first = jnp.argmax(below > mass + 2 * _TAIL) - 1
        last = _NODES - jnp.argmax(below[::-1] < finite - 2 * _TAIL)
        places = jnp.clip(jnp.stack([first, last]), 0, _NODES - 1) / (_NODES - 1)
        return between(table.ends[0] + (table.ends[1] - table.ends[0]) * places)

    def improve(table: _Table, _: None) -> tuple[_Table, None]:
        unmet = ~(table.error <= _TOLERANCE) & ~faults.any_of(table.faults)
        return jax.lax.cond(any_lane(unmet), narrower, lambda table: table, table), None

    # A table with no values narrows to its whole range. A concentrated distribution needs a second one.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(between, ends))
    blank = blank._replace(ends=ends, below=blank.below + jnp.nan, error=blank.error + jnp.inf)
    table, _ = jax.lax.scan(improve, blank, length=2)
    return table._replace(faults=faults.merge(table.faults, report)), finite


def draw(
    method: AbstractSolver, problem: Problem, starts: Array, key: Array, *, count: int
) -> tuple[Array, Faults]:
    """Samples for one start, by inverting a table of the distribution function in log A."""
    mass, atom_report = atom(method, problem, starts)
    (ends, below, slope, error, report), finite = _table(method, problem, starts, mass[0])
    fraction = jnp.linspace(0.0, 1.0, 32, endpoint=False)[None]
    gain = jnp.diff(below)[:, None]
    first = slope[:-1, None]
    second = slope[1:, None]
    cubic = below[:-1, None] + fraction * (
        gain + (1 - fraction) * ((first - gain) * (1 - fraction) + (gain - second) * fraction)
    )
    dense = jnp.append(cubic.ravel(), below[-1])
    dense = with_value(dense, jax.lax.cummax(jax.lax.stop_gradient(dense)))
    uniforms = jax.random.uniform(key, (count,))
    sizes = jnp.exp(jnp.interp(uniforms, dense, jnp.linspace(ends[0], ends[1], len(dense))))
    endless = (uniforms > finite) & (finite < 1 - _TAIL / 10)
    sizes = jnp.where(uniforms < mass[0], 0.0, jnp.where(endless, jnp.inf, sizes))
    missed = faults.inaccurate(
        ~(error <= _TOLERANCE), "the distribution is too irregular to sample from a table"
    )
    return sizes[None], faults.merge(atom_report, report, missed)


def require_table(method: AbstractSolver, problem: Problem) -> None:
    """A table takes thousands of solves, each of which is slow with jumps or with an integral over the maximum."""
    if method.shares_solves and (problem.has_jumps or problem.stop.follows_maximum):
        raise NotImplementedError(
            "with jumps or a stop that follows the maximum, sampling from the transform would take hours, unless "
            "that transform has a formula. "
            "Use mc.outcomes for the time of any stop, and mc.trajectories for paths"
        )


def is_exact(problem: Problem) -> bool:
    return occupation.is_brownian_time_in_red(problem)


def draw_exactly(
    method: AbstractSolver, problem: Problem, starts: Array, key: Array, *, count: int
) -> tuple[Array, Faults]:
    return occupation.draw(problem, starts[0], key, count)[None], {}
