"""Brownian motion with rates that are constant between breaks.

This is sections 3 to 5 of Gerber, Shiu and Yang (2012). Their recursion for the coefficients of each band
overflows when bands are wide or many, so the same solution is carried as a normalised relation.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...model.processes.diffusions import Brownian
from ...model.stops.local import AbstractLocalStop
from ...numerics import faults
from ...numerics.arrays import divide, select
from ...numerics.constant_cell import constant_cell, is_narrow
from ...numerics.scaled import Scaled
from ...numerics.sweep import Relation, advance, meet
from ..base import Solution
from .brownian_junction import band_probes, half_line


def has_stepwise_rates(problem: Problem) -> bool:
    local = isinstance(problem.process, Brownian) and isinstance(problem.stop, AbstractLocalStop)
    profiles = [profile for profile in (problem.laplace.weight, problem.running.cost) if profile is not None]
    return local and all(part.stepwise for part in [problem.stop, *profiles])


def solve(problem: Problem, starts: Array, *, penalty_inside: bool = True) -> Solution:
    """Solve at each start. Without `penalty_inside`, only a stop at a bound pays."""
    diffusivity = problem.process.volatility**2 / 2
    advection = problem.process.drift / diffusivity
    jumps = problem.breakpoints()
    order = jnp.argsort(jumps)
    edges = jumps[order]
    masses = jnp.where((order == len(jumps) - 1) & (problem.running.point is not None), 1 / diffusivity, 0.0)
    terms = (problem if penalty_inside else problem.replace(at_stop=0.0, penalty=None)).terms(
        band_probes(edges)
    )
    decay = terms.killing / diffusivity
    source = terms.source / diffusivity
    lower, upper = problem.stop.bounds()
    stopped = problem.is_stopped_at(starts)
    inner = jnp.clip(jax.lax.stop_gradient(starts), lower, upper)
    inner = jnp.where((starts < lower) | (starts > upper), jax.lax.stop_gradient(inner), starts)

    def from_side(sign: Array, bound: Array) -> tuple[Relation, Array, Array, Array]:
        def facing(values: Array) -> Array:
            return jnp.where(sign > 0, values, values[::-1])

        payoff = problem.payoff(bound, jnp.isfinite(bound))
        bands = facing(decay), facing(source), sign * facing(edges), facing(masses)
        return _sweep(
            sign * advection, bands, sign * bound, sign * inner, sign > 0, payoff, problem.final.at_escape
        )

    relations, escapes, diverges, unknown = jax.vmap(from_side)(
        jnp.array([1.0, -1.0]), jnp.stack([lower, upper])
    )
    left, right = (jax.tree.map(lambda x, side=side: x[side], relations) for side in range(2))
    value, wronskian = meet(left, right)

    never = wronskian == 0
    infinite = diverges.any(axis=0) | (never & ((source != 0).any() | (problem.running.point is not None)))
    if not jnp.iscomplexobj(wronskian):
        infinite |= wronskian < 0
    value = select(never, Scaled.of(problem.final.at_escape + jnp.zeros_like(wronskian)), value)
    endless = jnp.where(source.real.sum() < 0, -jnp.inf, jnp.inf) + jnp.zeros_like(wronskian)
    value = select(infinite, Scaled.of(endless), value)
    at_once = Scaled.of(problem.payoff(starts, stopped) + jnp.zeros_like(wronskian))
    value = select((starts < lower) | (starts > upper) | (stopped & infinite), at_once, value)
    message = "the closed form does not reach so negative an argument: pass method=Numerical()"
    report = faults.inaccurate(unknown.any(0) & ~infinite, message)
    return Solution(value, stopped | ~(escapes.any() | never), report, divide(left.u, left.v, jnp.inf))


def _sweep(
    advection: Array,
    bands: tuple[Array, Array, Array, Array],
    bound: Array,
    starts: Array,
    owns_ties: Array,
    payoff: Array,
    at_escape: Array,
) -> tuple[Relation, Array, Array, Array]:
    """The relation at each start, swept up from `bound`; whether paths escape that way, and whether H is infinite."""
    decay, source, edges, masses = bands
    closed = jnp.isfinite(bound)
    real = not jnp.iscomplexobj(decay)
    far = half_line(advection, jnp.where(closed, 1.0, decay[0]), source[0], at_escape)
    ones = jnp.ones(starts.shape, decay.dtype)
    u, v, g = (jnp.where(closed, a, b) * ones for a, b in zip((0.0, 1.0, payoff), (1.0, far.rise, far.gain)))
    relation = Relation(u, v, Scaled.of(g))

    def cross(
        state: tuple[Relation, Array], band: tuple[Array, ...]
    ) -> tuple[tuple[Relation, Array], tuple[Array, Array]]:
        relation, position = state
        decay, source, edge, mass, is_first = band
        passed = jnp.where(owns_ties, edge <= starts, edge < starts)
        end = jnp.where(edge < bound, bound, jnp.where(passed, edge, starts))
        # In an unbounded band the relation is the same everywhere.
        width = jnp.where(is_first & ~closed, 0.0, end - position)
        cell = constant_cell(advection, decay, source, width)
        relation = advance(relation, cell)
        relation = relation._replace(g=relation.g.plus(Scaled.of(jnp.where(passed, mass, 0.0) * relation.u)))
        turn = -(advection**2 + 4 * decay.real) * width**2 / 4 * real
        beyond = (turn > 0) & ~is_narrow(advection, decay, width)
        return (relation, end), ((turn >= math.pi**2) | (real & ~beyond & (relation.u.real < 0)), beyond)

    rows = decay, source, jnp.append(edges, jnp.inf), jnp.append(masses, 0.0), jnp.arange(len(decay)) == 0
    origin = jnp.where(closed, bound, 0.0) + jnp.zeros_like(starts)
    (relation, _), (oscillates, beyond) = jax.lax.scan(cross, (relation, origin), rows)
    return relation, far.escapes, far.diverges | oscillates.any(axis=0), beyond.any(axis=0)
