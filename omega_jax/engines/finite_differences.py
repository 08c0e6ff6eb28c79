"""The chance of the stop from every start at once, by finite differences on a graded grid.

    ∂P/∂t = generator P + rate · (1 - P),   P = 0 at t = 0

The generator is that of a Markov chain (Kushner and Dupuis, 2001), of second order, and a step in time is the (3, 4)
Padé approximant of its exponential. It gives a few digits whatever the parameters, which is what a search needs.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Polynomial

from ..model.features import JUMPS, Feature
from ..model.problem import Problem
from ..numerics.quadrature import gauss
from .base import AbstractEngine

_NODES, _WEIGHTS = gauss(2)
_STEPS_IN_PERIOD = 4
# The grid reaches this many standard deviations beyond the starts.
_MARGIN = 5.0


def _pade_fractions(above: int, below: int) -> tuple[np.ndarray, np.ndarray]:
    """The poles in the upper half-plane, and twice their residues."""

    def polynomial(degree: int, sign: int) -> Polynomial:
        return Polynomial(
            [sign**k * math.comb(degree, k) / math.perm(above + below, k) for k in range(degree + 1)]
        )

    denominator = polynomial(below, -1)
    poles = np.array([pole for pole in denominator.roots() if pole.imag > 0])
    return poles, 2 * polynomial(above, 1)(poles) / denominator.deriv()(poles)


_POLES, _RESIDUES = _pade_fractions(3, 4)


class FiniteDifferences(AbstractEngine):
    knows = (
        JUMPS | Feature.DIFFUSION | Feature.DENSITY | Feature.LOWER_BOUND | Feature.OMEGA | Feature.INTENSITY
    )


class Grid(NamedTuple):
    """Points that are evenly spaced in asinh((surplus - level) / scale)."""

    level: Array
    scale: Array
    first: Array
    spacing: Array
    is_bounded: Array
    """Whether the first point is on the bound of the stop."""
    points: Array

    @staticmethod
    def of(problem: Problem, starts: Array, scale: Array, horizon: Array, count: int) -> "Grid":
        """For the lowest and the highest of `starts`, up to `horizon`."""
        process, ends = jax.lax.stop_gradient((problem.process, jnp.stack([starts.min(), starts.max()])))
        level = problem.stop.level
        sides = np.array([-1.0, 1.0])
        reach = _MARGIN * process.between_jumps().volatility_at(ends) * horizon**0.5
        reach += jnp.maximum(sides * process.between_jumps().drift_at(ends), 0.0) * horizon
        reach += _MARGIN * process.typical_jump() if process.has_jumps else 0.0
        room = jnp.abs(np.array(process.state_space) - ends)
        outer = jnp.arcsinh((ends + sides * jnp.minimum(reach, 0.99 * room) - level) / scale)
        # The ends move in steps, so that the error does not ripple with the parameters.
        limits = jnp.arcsinh((ends + sides * jnp.minimum(0.999 * room, 1e100) - level) / scale)
        low, high = jax.lax.stop_gradient(
            sides * jnp.minimum(jnp.ceil(8 * sides * outer) / 8, sides * limits)
        )
        bound = jnp.arcsinh((jnp.maximum(problem.stop.bounds()[0], -1e100) - level) / scale)
        first = jnp.maximum(low, bound)
        spacing = (jnp.maximum(high, first + 1) - first) / (count - 1)
        points = level + scale * jnp.sinh(first + spacing * np.arange(count))
        return Grid(level, scale, first, spacing, bound >= low, points)

    def interpolated(self, table: Array, starts: Array) -> Array:
        """By the cubic through the four nearest rows."""
        place = (jnp.arcsinh((starts - self.level) / self.scale) - self.first) / self.spacing
        index = jnp.clip(jnp.floor(place).astype(int) - 1, 0, len(table) - 4)
        x = (place - index)[:, None]
        first, second, third, fourth = (table[index + offset] for offset in range(4))
        inner = (x - 2) * second - (x - 1) * third
        return (x - 1) * (x - 2) * (x * fourth - (x - 3) * first) / 6 + x * (x - 3) * inner / 2


def chances_by_period(problem: Problem, grid: Grid, period: Array, periods: int) -> Array:
    """By point of the grid and period, the chance of the stop by the end of that period."""
    step = period / _STEPS_IN_PERIOD
    is_free = ~(grid.is_bounded & (np.arange(len(grid.points)) == 0))
    down, up = _rates_to_neighbours(problem, grid.points) * (step * is_free)[None]
    killing = _mean_rate(problem, grid.points) * step * is_free
    diagonals = (-down - up - killing)[None] - _POLES[:, None]
    if problem.has_jumps:
        jumps = _rates_of_jumps(problem, grid.points) * (step * is_free)[:, None]
        jumps += jnp.diag(down[1:], -1) + jnp.diag(up[:-1], 1)
        factors = jax.vmap(lambda diagonal: jax.scipy.linalg.lu_factor(jumps + jnp.diag(diagonal)))(diagonals)

        def solve(right: Array) -> Array:
            return jax.vmap(jax.scipy.linalg.lu_solve)(factors, right)
    else:
        below, above = (jnp.broadcast_to(x[None], diagonals.shape).astype(complex) for x in (down, up))

        def solve(right: Array) -> Array:
            return jax.lax.linalg.tridiagonal_solve(below, diagonals, above, right[..., None])[..., 0]

    def advance(chances: Array, _: None) -> tuple[Array, Array]:
        right = _RESIDUES[:, None] * (chances[None] + killing[None] / _POLES[:, None])
        chances = solve(right).real.sum(axis=0)
        return chances, chances

    steps = jax.lax.scan(advance, 1.0 * ~is_free, length=periods * _STEPS_IN_PERIOD)[1]
    return steps[_STEPS_IN_PERIOD - 1 :: _STEPS_IN_PERIOD].T


def _rates_to_neighbours(problem: Problem, points: Array) -> Array:
    """Down and up, by central differences. At an end the surplus only follows a drift inwards."""
    gaps = jnp.diff(points)
    below = gaps[:-1]
    above = gaps[1:]
    drift = problem.process.between_jumps().drift_at(points)
    variance = problem.process.between_jumps().volatility_at(points[1:-1]) ** 2
    down = (variance - drift[1:-1] * above) / (below * (below + above))
    up = (variance + drift[1:-1] * below) / (above * (below + above))
    inwards = jnp.maximum(drift[np.array([0, -1])] * np.array([1, -1]), 0.0) / gaps[np.array([0, -1])]
    zero = jnp.zeros(1)
    return jnp.stack([jnp.concatenate([zero, down, inwards[1:]]), jnp.concatenate([inwards[:1], up, zero])])


def _mean_rate(problem: Problem, points: Array) -> Array:
    """Over the cell round each point, so that a break counts at its true place. Any baseline is left out.

    A negative rate gives NaN.
    """
    edges = jnp.concatenate([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]])[:, None]
    breaks = jnp.clip(jnp.sort(problem.stop.breakpoints())[None], edges[:-1], edges[1:])
    cuts = jnp.concatenate([edges[:-1], breaks, edges[1:]], axis=1)
    rates = problem.stop.rate((cuts[:, 1:] + cuts[:, :-1]) / 2) - problem.stop.baseline_rate()
    rates = jnp.where(rates >= 0, rates, jnp.nan)
    return (jnp.minimum(rates, 1e30) * jnp.diff(cuts)).sum(axis=1) / jnp.diff(edges[:, 0])


def _rates_of_jumps(problem: Problem, points: Array) -> Array:
    """A jump is shared between the two points beside its end, so as to keep its mean. It stops at an end."""
    inner = points[:-1, None] + jnp.diff(points)[:, None] * _NODES[None]
    distances = inner[None] - points[:, None, None]
    # By start and cell: the rate of crossing the cell upwards, or minus that of crossing it downwards.
    flows = jnp.zeros(distances.shape[:2])
    for direction, rate, size in problem.process.streams:
        is_ahead = direction * distances > 0
        flows += direction * rate * jnp.where(is_ahead, size.sf(jnp.abs(distances)), 0.0) @ _WEIGHTS
    return -jnp.diff(flows, prepend=0.0, append=0.0)
