"""Where a solution matters and how fast it varies, by the WKB approximation on a coarse grid.

With constant coefficients, a payment at y is worth exp(-rate · |y - x|) at x, where

    rate = sqrt(pull² + stiffness · (killing + s clock)) ∓ advection,   for y above or below x.

Sums of those rates along the grid count e-folds, each a factor of e. Nothing here has a derivative.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.problem import Problem
from ...numerics.arrays import divide
from ...numerics.jacobian import in_any_direction
from .cells import Coefficients
from .terms import coefficients_of, ends_of

# More e-folds than this in one step of the grid would only cost the sums their digits.
_MOST_FOLDS = 1e7
_LARGEST_LOG = 700.0
# In standard deviations of the surplus over the horizon.
_FARTHEST = 4000.0
_NEARBY = 50.0
# Nearer than exp(-30) of the way to an end of the state space, floats may not tell the surplus from it.
_NEAREST_TO_END = 30.0


class Wkb(NamedTuple):
    points: Array
    """Increasing, with every break among them, and clipped to the bounds."""
    between: Coefficients
    """At the middle of each step."""
    payments: Array
    """What each step pays, per unit of time inside the bounds and at once on them. A second row, if there is one,
    has the change of that with the parameters that are being differentiated."""
    is_valid: Array

    @property
    def widths(self) -> Array:
        return jnp.diff(self.points)

    def rates(self, s: Array) -> Array:
        """Downwards and upwards, in e-folds for each step."""
        at = self.between
        root = jnp.sqrt(at.advection**2 + at.stiffness * (at.killing + s * at.clock))
        e_folds = self.widths[None] * (root[None] + np.array([[1.0], [-1.0]]) * at.advection[None])
        return jnp.where(e_folds < _MOST_FOLDS, e_folds, _MOST_FOLDS) * (self.widths > 0)[None]

    def log_payments(self, s: Array) -> Array:
        """Of what a path that stayed in each step would be paid, at the discount s."""
        rate = self.between.killing + s * self.between.clock
        logarithm = jnp.log(self.payments / jnp.where(self.widths > 0, rate, 1.0)[None])
        return jnp.where(logarithm < _LARGEST_LOG, logarithm, _LARGEST_LOG)

    def shares_below(self, surplus: Array) -> Array:
        """The share of each step that is below each surplus."""
        gaps = surplus[..., None] - jnp.expand_dims(self.points[:-1], range(surplus.ndim))
        return jnp.clip(divide(gaps, jnp.expand_dims(self.widths, range(surplus.ndim)), gaps > 0), 0.0, 1.0)

    def surplus_at(self, e_folds: Array, totals: Array) -> Array:
        """Where the sum of `e_folds` from the bottom reaches each of `totals`."""
        before = (running_sum(e_folds) - e_folds)[None]
        shares = jnp.clip(divide(totals[:, None] - before, e_folds[None]), 0.0, 1.0)
        return self.points[0] + shares @ self.widths

    def log_worths(self, s: Array, origins: Array) -> Array:
        """Roughly the logarithm of what each step adds to s times the transform: by payment, origin and step."""
        rates = self.rates(s)
        after = running_sum(rates)
        at_origin = rates @ self.shares_below(origins).T
        down = at_origin[0, :, None] - after[0, None]
        up = (after - rates)[1, None] - at_origin[1, :, None]
        return self.log_payments(s)[:, None] - jnp.maximum(jnp.maximum(down, up), 0.0)[None]


def running_sum(steps: Array) -> Array:
    """`cumsum` on the last axis, as a product, which compiles several times sooner."""
    return steps @ np.tri(steps.shape[-1]).T


def spread_over(space: tuple[float, float], centre: Array, offsets: Array) -> Array:
    """centre + offsets nearby, but bent so as to stay within the state space."""
    lower, upper = space
    if math.isinf(lower) and math.isinf(upper):
        return centre + offsets
    below = centre - lower
    above = upper - centre
    growth = jnp.exp(jnp.clip(offsets * (1 / below + 1 / above), -_NEAREST_TO_END, _NEAREST_TO_END))
    if math.isinf(upper):
        return lower + below * growth
    if math.isinf(lower):
        return upper - above / growth
    return lower + (upper - lower) * below * growth / (below * growth + above)


def wkb_of(
    problem: Problem, moving: Problem | None, start: Array, time: Array, *, count: int, finest: float
) -> Wkb:
    """On a grid that is graded about the break or bound nearest to `start`, down to `finest` standard deviations."""
    bottom, top = space = problem.process.state_space
    (lower, upper), payoffs = ends_of(problem)
    deviation = jnp.abs(problem.process.volatility_at(start)) * jnp.sqrt(time)
    breaks = problem.breakpoints()
    breakpoints = jnp.concatenate([breaks, jnp.stack([lower, upper])])
    gaps = jnp.where((bottom < breakpoints) & (breakpoints < top), jnp.abs(breakpoints - start), jnp.inf)
    centre = jnp.where(gaps.min() < _NEARBY * deviation, breakpoints[jnp.argmin(gaps)], start)

    offsets = finest * np.sinh(np.linspace(-1, 1, count) * np.arcsinh(_FARTHEST / finest))
    grid = spread_over(space, centre, deviation * offsets)
    points = jnp.clip(jnp.sort(jnp.concatenate([grid, jnp.clip(breaks, grid[0], grid[-1])])), lower, upper)
    middles = (points[1:] + points[:-1]) / 2
    inside = points[1:] > points[:-1]
    between = coefficients_of(problem, middles, time)

    def payments(problem: Problem) -> Array:
        payoffs = ends_of(problem)[1]
        on_bound = jnp.where(middles <= lower, payoffs[0], jnp.where(middles >= upper, payoffs[1], 0.0))
        at = coefficients_of(problem, middles, time)
        return jnp.where(
            inside, jnp.abs(at.source) + 10 * at.clock * jnp.abs(problem.final.at_escape), on_bound
        )

    rows = [payments(problem)]
    if moving is not None:
        rows.append(in_any_direction(payments, problem, moving))
    is_valid = ~inside | ((between.killing >= 0) & (between.stiffness > 0) & (between.clock >= 0))
    return Wkb(points, between, jnp.abs(jnp.stack(rows)), is_valid.all() & jnp.isfinite(payoffs).all())


def reach(wkb: Wkb, s: Array, starts: Array, margins: Array) -> tuple[Array, Array]:
    """How far below the first of two starts, and above the second, a mesh must go, for each of `margins`.

    What is paid further out, or reflected from there, is worth less than exp(-margin) of the rest. The results are
    by margin and side: the surplus, and whether it is an end of the grid.
    """
    rates = wkb.rates(s)
    signs = np.array([[-1.0], [1.0]])
    gaps = rates.sum(axis=0)
    after = running_sum(gaps)
    at_starts = wkb.shares_below(starts) @ gaps
    # From here on, e-folds are counted outwards from each start.
    far = signs * (jnp.stack([after - gaps, after]) - at_starts[:, None])
    near = jnp.maximum(far - gaps[None], 0.0)
    worths = wkb.log_worths(s, starts)
    best = worths.max(axis=2, keepdims=True)
    behind = jnp.where(best > -jnp.inf, worths - best, -jnp.inf).max(axis=0)

    def folds_needed(margin: Array) -> Array:
        # Worth falls at the one-way rate while the payments last, and at the two-way rate beyond them.
        left = margin + behind
        one_way = divide(rates, gaps[None], 1.0)
        needed = jnp.minimum(near + left / one_way, far + left - (far - near) * one_way)
        return jnp.where((left > 0) & (far >= 0), needed, margin).max(axis=1, initial=0.0).clip(margin)

    totals = at_starts[None] + signs.T * jax.vmap(folds_needed)(margins)
    ends = wkb.surplus_at(gaps, totals.ravel()).reshape(totals.shape)
    return ends, (totals <= 0) | (totals >= after[-1])
