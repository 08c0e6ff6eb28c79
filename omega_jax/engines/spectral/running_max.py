"""A stop that follows the running maximum, up to a horizon.

While the maximum stays at m, the surplus lives between the boundary and m. That small problem gives
H' = (H - paid) / lag at the maximum, and so the formula of Lehoczky (1977) for the transform in time:

    H(m) = ∫ exp(-∫ dy / lag from m to z) paid(z) / lag(z) dz,   over z above m.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from ...model.features import Feature
from ...model.problem import Problem
from ...model.stops.local import Never
from ...numerics import faults
from ...numerics.arrays import clamp, divide
from ...numerics.laplace.parabola import USUAL_CROSSING, Contour
from ...numerics.quadrature import gauss
from ..base import AbstractQuickEngine, Attempt, Request, point_by_point
from .cells import NODES, POWERS, Coefficients, far_ends, solve_cells
from .resolvent import complex_product
from .wkb import running_sum, spread_over

_NODES, _WEIGHTS = gauss(10)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * _NODES - 1, len(_NODES) - 1))
_INTEGRATE = legendre.legval(2 * _NODES - 1, legendre.legint(_TO_LEGENDRE, lbnd=-1, scl=0.5)).T
# In standard deviations over the horizon.
_OFFSETS = np.append(0.0, np.geomspace(1e-7, 4000.0, 160))


class _Resolution(NamedTuple):
    panels: int
    """Over the maximum."""
    cells: int
    """Below each maximum."""
    e_folds: float
    """The maximum is followed until the integrand has fallen by exp(-folds)."""


class _Clock(NamedTuple):
    horizon: Array
    by_weight: bool


_FINE = _Resolution(16, 20, 34.0)
_COARSE = _Resolution(13, 17, 30.0)


@dataclasses.dataclass(frozen=True)
class SpectralPeaks(AbstractQuickEngine):
    """The cells and the contour of `Spectral` below each node of a Gauss rule over the maximum."""

    needs: ClassVar[Feature] = Feature.DIFFUSION | Feature.RUNNING_MAXIMUM | Feature.HORIZON
    knows: ClassVar[Feature] = Feature.DISCOUNT | Feature.WEIGHT | Feature.PENALTY | Feature.COST
    by_weight: bool = False
    """Whether the horizon is a limit to the area under the problem's weight, and not to time."""

    def limitation(self, problem: Problem) -> str | None:
        if np.isfinite(problem.process.state_space[1]):
            return "SpectralPeaks needs a process with no upper end"
        return None

    def attempt(self, problem: Problem, request: Request) -> Attempt:
        def at_point(start: Array, horizon: Array) -> tuple[Array, Array]:
            contour = Contour.through(USUAL_CROSSING, 16)
            weights = contour.weights(jnp.ones(1))[:, 0]
            roots = contour.roots()
            versions = jax.tree.map(lambda *x: jnp.array(x), _FINE, _COARSE)
            solve = jax.vmap(
                lambda resolution, roots: _transform(
                    problem, start, _Clock(horizon, self.by_weight), resolution, roots
                )
            )
            transforms, errors = solve(versions, roots)
            terms = weights * transforms * np.exp(USUAL_CROSSING**2)
            fine, coarse = terms.real.sum(axis=1)
            unseen = jax.lax.stop_gradient((1e-15 * jnp.abs(terms[0])).sum() + errors.max() * jnp.abs(fine))
            return fine, jnp.where(fine != 0, jnp.abs(fine - coarse) + unseen, jnp.inf)

        return point_by_point(at_point, request)


def _coefficients(problem: Problem, boundary: Array, surplus: Array, clock: _Clock) -> Coefficients:
    volatility = problem.process.volatility_at(surplus)
    terms = problem.within(boundary).terms(surplus)
    advection = problem.process.drift_at(surplus) / volatility**2
    stiffness = 2 / (volatility * jnp.abs(volatility))
    pace = terms.weight if clock.by_weight else jnp.ones_like(surplus)
    return Coefficients(advection, stiffness, terms.killing, terms.source, pace / clock.horizon)


def _boundaries(problem: Problem, peaks: Array, start: Array) -> Array:
    return jax.vmap(problem.stop.boundary_at, (0, None))(peaks, start)


def _edges(problem: Problem, start: Array, clock: _Clock, resolution: _Resolution) -> Array:
    """Panels over the maximum that each span the same number of e-folds, by the formula for constant coefficients."""
    first = problem.stop.first_peak(start)
    live = problem, start
    problem, start, origin = jax.lax.stop_gradient((problem, start, first))
    clock = clock._replace(horizon=jax.lax.stop_gradient(clock.horizon))
    window = origin - problem.stop.boundary_at(origin, start)
    deviation = jnp.abs(problem.process.volatility_at(origin)) * jnp.sqrt(clock.horizon)
    peaks = spread_over(
        problem.process.state_space, origin, (window if clock.by_weight else deviation) * _OFFSETS
    )
    middles = (peaks[1:] + peaks[:-1]) / 2
    boundaries = _boundaries(problem, middles, start)
    at = _coefficients(problem, boundaries, middles, clock)
    width = middles - boundaries
    root = (
        jnp.sqrt(at.advection**2 + at.stiffness * (at.killing + USUAL_CROSSING**2 * at.clock)) + 1e-9 / width
    )
    e_folds = jnp.minimum((root / jnp.tanh(root * width) - at.advection) * jnp.diff(peaks), 1e3)
    # A window that widens or a volatility that changes needs small panels too.
    change = jnp.abs(jnp.diff(jnp.log(width * jnp.sqrt(at.stiffness)), append=jnp.nan))
    change += jnp.abs(jnp.diff(jnp.log(at.stiffness), append=jnp.nan))
    e_folds, change = (jnp.where(x > 0, x, 0.0) for x in (e_folds, change))
    fallen, effort = (jnp.append(0.0, running_sum(x)) for x in (e_folds, e_folds + 3 * change))
    shares = jnp.minimum(np.arange(_FINE.panels + 1) / resolution.panels, 1.0) ** 1.3
    edges = jnp.interp(shares * jnp.interp(resolution.e_folds, fallen, effort), effort, peaks) + (
        first - origin
    )
    # The integrand has a kink where the maximum or the boundary passes a break.
    problem, start = live
    boundaries = _boundaries(problem, peaks, start)
    taxes = problem.stop.deduction(boundaries)
    seen = jnp.stack([peaks, boundaries] + ([] if taxes is None else [peaks - taxes]))
    passing = jax.vmap(lambda row: jnp.interp(_breaks(problem, None), row, peaks))(seen).ravel()
    kinks = clamp(jnp.concatenate([passing, problem.stop.peak_breakpoints()]), edges[0], edges[-1])
    return jnp.sort(jnp.concatenate([edges, kinks]))


def _breaks(problem: Problem, boundary: Array | None) -> Array:
    """Of the coefficients and the payments, which are shifted by any tax that a boundary stands for."""
    local = problem.replace(stop=Never()) if boundary is None else problem.within(boundary)
    return local.breakpoints()


def _transform(
    problem: Problem, start: Array, clock: _Clock, resolution: _Resolution, roots: Array
) -> tuple[Array, Array]:
    """s times the transform at each node of the contour, and the share of it that may lie beyond the panels."""
    edges = _edges(problem, start, clock, resolution)
    widths = jnp.diff(edges)
    peaks = jnp.append(edges[:-1, None] + widths[:, None] * _NODES[None], edges[0])
    boundaries = _boundaries(problem, peaks, start)
    # The last two windows are the parts of the first one, below and above the start.
    lows = jnp.append(boundaries, start)
    highs = jnp.append(peaks[:-1], jnp.stack([start, edges[0]]))
    boundaries = jnp.append(boundaries, boundaries[-1])
    transfers, is_sound = _transfers(problem, boundaries, lows, highs, clock, resolution, roots)
    payoffs = problem.within(boundaries).payoff(boundaries, jnp.ones(len(lows), bool))
    zeros = jnp.zeros((len(roots), len(lows)), complex)
    at_top = _swept(transfers, _Relation(zeros, zeros + payoffs[None], zeros + 1, zeros))

    lag, paid = (x[:, :-2].reshape(len(roots), len(widths), -1) for x in at_top[:2])
    rates = widths[None, :, None] / lag
    whole = rates @ _WEIGHTS
    fallen = (jnp.cumsum(whole, axis=1) - whole)[..., None] + rates @ _INTEGRATE.T
    parts = (jnp.exp(-fallen) * rates * paid) @ _WEIGHTS
    value = parts.sum(axis=1)
    beyond = jnp.abs(jnp.exp(-whole[0].sum()) * jnp.abs(paid[0, -1]).max() / value[0])
    if problem.stop.earlier_peak() is not None:
        below = _Relation(at_top.lag[:, -2:-1], at_top.paid[:, -2:-1], zeros[:, :1] + 1, zeros[:, :1])
        above = _swept(transfers[..., -1:], below)
        slope = above.carried * (value[:, None] - above.paid) / above.lag + above.added
        value = (below.lag * slope + below.paid)[:, 0]
    is_sound &= (whole[0].sum().real > 20) & ~faults.any_of(problem.stop.faults_at(peaks)).any()
    return value, jnp.where(is_sound, beyond, jnp.inf)


class _Relation(NamedTuple):
    """At an edge, u = lag · u' + paid. At the edge where the sweep began, the slope is carried · u' + added."""

    lag: Array
    paid: Array
    carried: Array
    added: Array


def _transfers(
    problem: Problem,
    boundaries: Array,
    lows: Array,
    highs: Array,
    clock: _Clock,
    resolution: _Resolution,
    roots: Array,
) -> tuple[Array, Array]:
    """From the value, the slope and 1 at the bottom of each cell to the value and the slope at its top.

    The axes are those two, those three, the cell, the node and the window.
    """
    bottom = problem.process.state_space[0]
    shares = jnp.minimum(np.arange(_FINE.cells + 1) / resolution.cells, 1.0)[:, None]
    if np.isfinite(bottom):
        cuts = bottom + (lows - bottom)[None] * jnp.exp(
            shares * jnp.log((highs - bottom) / (lows - bottom))[None]
        )
    else:
        cuts = lows[None] + shares * (highs - lows)[None]
    breaks = jax.vmap(lambda boundary: _breaks(problem, boundary), out_axes=1)(boundaries)
    if len(breaks):
        cuts = jnp.sort(jnp.concatenate([cuts, clamp(breaks, lows[None], highs[None])]), axis=0)
    widths = jnp.diff(cuts, axis=0)
    nodes = cuts[:-1].reshape(1, -1) + widths.reshape(1, -1) * NODES[:, None]
    at_nodes = _coefficients(problem, jnp.tile(boundaries, len(widths))[None], nodes, clock)
    cells = solve_cells(widths.ravel(), at_nodes, jnp.asarray(problem.final.at_escape), POWERS)
    powers = jnp.exp(2 * jnp.log(roots)[:, None] * np.arange(POWERS)[None])
    stretched = complex_product(powers, far_ends(cells)).reshape(len(roots), 2, 3, *widths.shape)
    ones = jnp.ones_like(widths)
    inverse = divide(1.0, widths)
    units = jnp.stack([jnp.stack([ones, widths, ones]), jnp.stack([inverse, ones, inverse])])
    is_sound = (
        ~cells.too_wide.any()
        & ((at_nodes.stiffness > 0) & (at_nodes.killing >= 0) & (at_nodes.clock >= 0)).all()
        & (highs >= lows).all()
    )
    return jnp.moveaxis(stretched * units[None], 0, 3), is_sound


def _swept(transfers: Array, relation: _Relation) -> _Relation:
    """Carry a relation up through the cells of each window. This is the sweep of Riccati's equation."""

    def through_cell(relation: _Relation, transfer: Array) -> tuple[_Relation, None]:
        (a, b, f), (c, d, g) = transfer
        lag, paid, carried, added = relation
        inverse = 1 / (c * lag + d)
        offset = c * paid + g
        new_lag = (a * lag + b) * inverse
        new_paid = a * paid + f - new_lag * offset
        return _Relation(new_lag, new_paid, carried * inverse, added - carried * inverse * offset), None

    return jax.lax.scan(through_cell, relation, jnp.moveaxis(transfers, 2, 0))[0]
