"""Brownian motion with one constant rate below a level and another above it, or with plain ruin there.

On each side the solution is a constant plus one exponential, and the two join smoothly at the level. This is
(6) and (15) to (21) of Gerber, Shiu and Yang (2012), with (30), (35) and (38) for the time in the red.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...model.omega import Constant
from ...model.problem import Problem
from ...model.processes.diffusions import Brownian
from ...model.profiles import Unit
from ...model.stops.local import Bankruptcy, Never, Ruin
from ...numerics.arrays import divide, select
from ...numerics.constant_cell import mean_exp
from ...numerics.scaled import Scaled
from ...numerics.sweep import roots
from ..base import Solution


class HalfLine(NamedTuple):
    """On a half-line with constant coefficients, seen from its far end, H' = rise · H - gain."""

    rise: Array
    gain: Array
    escapes: Array
    diverges: Array


def half_line(advection: Array, decay: Array, source: Array, at_escape: Array) -> HalfLine:
    rise, fall = roots(advection, decay)
    free = fall == 0
    diverges = free & (source != 0)
    if not jnp.iscomplexobj(decay):
        # Paths that get away gather a negative rate for ever, which matters only if they are paid.
        is_paid = (source != 0) | (at_escape != 0)
        diverges |= (decay < 0) & (((advection <= 0) & is_paid) | (advection**2 + 4 * decay < 0))
    return HalfLine(
        rise, jnp.where(free, at_escape * rise, divide(source, fall)), free & (rise != 0), diverges
    )


def band_probes(edges: Array) -> Array:
    """A point inside each of the bands between sorted edges, the two unbounded ones included."""
    if not len(edges):
        return jnp.zeros(1)
    inner = (edges[1:] + edges[:-1]) / 2
    below = edges[:1] - (1 + jnp.abs(edges[:1]))
    above = edges[-1:] + (1 + jnp.abs(edges[-1:]))
    return jax.lax.stop_gradient(jnp.concatenate([below, inner, above]))


def has_one_junction(problem: Problem) -> bool:
    stop = problem.stop
    weight = problem.laplace.weight
    if (
        not isinstance(problem.process, Brownian)
        or problem.running.cost is not None
        or problem.running.point is not None
    ):
        return False
    if isinstance(stop, Never):
        return isinstance(weight, Constant)
    constant = isinstance(stop, Bankruptcy) and isinstance(stop.omega, Constant) and not stop.has_floor
    return (isinstance(stop, Ruin) or (constant and problem.final.penalty is None)) and isinstance(
        weight, Unit | None
    )


def solve(problem: Problem, starts: Array) -> Solution:
    absorbing = isinstance(problem.stop, Ruin)
    level = problem.stop.level if absorbing else problem.breakpoints()[0]
    diffusivity = problem.process.volatility**2 / 2
    terms = problem.terms(band_probes(level[None]))
    advections = jnp.array([1.0, -1.0]) * problem.process.drift / diffusivity
    source = terms.source / diffusivity
    sides = half_line(advections, terms.killing / diffusivity, source, problem.final.at_escape)

    if absorbing:
        at_level = problem.payoff(level, jnp.asarray(True))
        never = jnp.asarray(False)
        escapes = sides.escapes[1]
        infinite = sides.diverges[1]
    else:
        wronskian = sides.rise.sum()
        at_level = divide(sides.gain.sum(), wronskian, problem.final.at_escape)
        never = wronskian == 0
        escapes = sides.escapes.any()
        infinite = sides.diverges.any() | ((wronskian.real < 0) & (not jnp.iscomplexobj(wronskian)))

    red = starts < level
    rise, gain = (jnp.where(red, *pair) for pair in (sides.rise, sides.gain))
    distance = jnp.where(red, 0.0 if absorbing else level - starts, starts - level)
    on_the_way = gain * distance * mean_exp(rise * distance)
    value = Scaled.of(at_level + jnp.zeros_like(rise)).times_exp(-rise * distance).plus(Scaled.of(on_the_way))

    zeros = jnp.zeros_like(rise)
    stopped = problem.is_stopped_at(starts)
    value = select(infinite, Scaled.of(jnp.where(source.real.sum() < 0, -jnp.inf, jnp.inf) + zeros), value)
    if absorbing:
        at_once = problem.payoff(starts, stopped)
        value = select(red | (stopped & infinite), Scaled.of(at_once + zeros), value)
    return Solution(value, stopped | ~(escapes | never), {})
