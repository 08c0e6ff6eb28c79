"""Sampling an area whose distribution is known only through its transform."""

import jax
import jax.numpy as jnp
from jax import Array

from ..model.problem import AbstractMethod, Problem
from ..numerics import faults
from ..numerics.arrays import with_value
from ..numerics.faults import Faults
from .distribution import Law, atom, law

_TABLE_NODES, _TABLE_TAIL, _TABLE_TOLERANCE = 257, 1e-7, 1e-5


def draw(
    method: AbstractMethod, problem: Problem, starts: Array, key: Array, *, count: int
) -> tuple[Array, Faults]:
    """Samples for one start, by inverting a table of the distribution function in log A."""
    mass, atom_report = atom(method, problem, starts)

    def tabulate(problem: Problem, starts: Array, nodes: Array) -> tuple[Law, Faults]:
        return jax.lax.map(lambda y: law(method, problem, starts, jnp.exp(y)), nodes)

    def narrow(ends: Array, _: None) -> tuple[Array, Array]:
        nodes = jnp.linspace(ends[0], ends[1], 33)
        below = tabulate(*jax.lax.stop_gradient((problem, starts)), nodes)[0].below[:, 0]
        first = jnp.clip((below <= below[0] + _TABLE_TAIL).sum() - 1, 0, 31)
        last = jnp.clip((below < below[-1] - _TABLE_TAIL).sum(), first + 1, 32)
        return jnp.stack([nodes[first], nodes[last]]), below[-1]

    ends, finite_mass = jax.lax.scan(narrow, jnp.array([-80.0, 80.0]), length=3)
    nodes = jnp.linspace(ends[0], ends[1], _TABLE_NODES)
    table, report = tabulate(problem, starts, nodes)
    below, slope = table.below[:, 0], table.density[:, 0] * jnp.exp(nodes) * (nodes[1] - nodes[0])

    # The cubic through every other node errs 16 times as much as the one that is used.
    midway = (below[:-2:2] + below[2::2]) / 2 + (slope[:-2:2] - slope[2::2]) / 4
    error = jnp.abs(midway - below[1::2]).max() / 16 + table.error.max() + jnp.abs(below[0] - mass[0])
    fraction = jnp.linspace(0.0, 1.0, 32, endpoint=False)[None]
    gain, first, second = jnp.diff(below)[:, None], slope[:-1, None], slope[1:, None]
    cubic = below[:-1, None] + fraction * (
        gain + (1 - fraction) * ((first - gain) * (1 - fraction) + (gain - second) * fraction)
    )
    dense = jnp.append(cubic.ravel(), below[-1])
    dense = with_value(dense, jax.lax.cummax(jax.lax.stop_gradient(dense)))
    uniforms = jax.random.uniform(key, (count,))
    sizes = jnp.exp(jnp.interp(uniforms, dense, jnp.linspace(ends[0], ends[1], len(dense))))
    endless = (uniforms > finite_mass[0]) & (finite_mass[0] < 1 - _TABLE_TAIL)
    sizes = jnp.where(uniforms < mass[0], 0.0, jnp.where(endless, jnp.inf, sizes))
    missed = faults.inaccurate(
        ~(error <= _TABLE_TOLERANCE), "the distribution is too irregular to sample from a table"
    )
    return sizes[None], faults.merge(atom_report, faults.reduce(report), missed)
