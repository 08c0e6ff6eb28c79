"""Any diffusion with any rate of killing, up to a horizon.

    ∂H/∂t = volatility² H'' / 2 + drift H' - killing · H + source

Its Laplace transform in time is solved on each cell as a power series (`cells`), joined across the mesh (`resolvent`),
and inverted on a parabola (Weideman and Trefethen, 2007). The WKB approximation places the mesh (`wkb`).
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.features import LOCAL_STOPS, Feature
from ...model.problem import Problem
from ...numerics.arrays import clamp, divide
from ...numerics.laplace.parabola import LEEWAY, USUAL_CROSSING, Contour
from ..base import UNDERFLOW, AbstractQuickEngine, Attempt, Request, largest
from ..closed_form.first_passage import FirstPassage
from .cells import NODES, POWERS, Cells, evaluate, polynomials, solve_cells
from .mesh import Mesh, mesh_for
from .resolvent import Condition, amounts_of_solutions
from .terms import coefficients_of, ends_of
from .wkb import Wkb, wkb_of

# The crossings among which the saddle point of a tail is looked for.
_CROSSINGS = USUAL_CROSSING + 1.5 * np.arange(36)


class Spectral(AbstractQuickEngine):
    """Spectral collocation in the surplus, and a contour integral in time.

    One solve serves every start, and all horizons within a factor of ten of the longest.
    """

    needs: ClassVar[Feature] = Feature.DIFFUSION | Feature.HORIZON
    knows: ClassVar[Feature] = (
        LOCAL_STOPS | Feature.DISCOUNT | Feature.WEIGHT | Feature.PENALTY | Feature.COST | Feature.BARRIER
    )
    attempts: ClassVar[int] = 6
    models_at_once: ClassVar[int] = 16

    def limitation(self, problem: Problem) -> str | None:
        return None if FirstPassage().obstacle(problem, timed=True) else "FirstPassage is exact here"

    def attempt(self, problem: Problem, request: Request) -> Attempt:
        frozen, starts, horizons = _frozen(problem, request)
        one_horizon = horizons.size == 1
        contour = Contour.through(USUAL_CROSSING, 16 if one_horizon else 52)
        longest = largest(horizons, request.wanted)
        tried = request.wanted & (horizons >= longest * contour.shortest_time())
        hull = _hull(starts, tried)
        wkb = wkb_of(frozen, request.moving, hull[0], longest, count=64, finest=0.1)
        shortest = jnp.where(tried, horizons, longest).min() / longest
        count = 20 + 12 * (starts.size > 1) + 40 * (not one_horizon)
        mesh = mesh_for(problem, wkb, hull, contour.crossing[0] ** 2, contour.largest_rate(shortest), count)
        value, error = _solve(problem, request, mesh, contour, longest, jnp.zeros(mesh.edges.shape))
        return Attempt(
            value, jnp.where(tried & ((value != 0) | frozen.is_stopped_at(starts)), error, jnp.inf), tried
        )


class SpectralTails(Spectral):
    """`Spectral` on a larger mesh, with the contour through the saddle point of one start and horizon at a time."""

    attempts: ClassVar[int] = 64
    models_at_once: ClassVar[int] = 1

    def attempt(self, problem: Problem, request: Request) -> Attempt:
        frozen, starts, horizons = _frozen(problem, request)
        longest = largest(horizons, request.wanted)
        lowest = _hull(starts, request.wanted & (horizons == longest))[0]
        wkb = wkb_of(frozen, request.moving, lowest, longest, count=192, finest=1e-4)
        times = horizons / longest
        saddles, bounds = _saddles(wkb, starts, times, longest)
        vanishes = (bounds < UNDERFLOW).all(axis=0) & wkb.is_valid & _is_on_grid(wkb, starts)

        is_first = request.wanted & (horizons == longest)
        nearest = jnp.where(is_first & ~vanishes, saddles, jnp.inf).min()
        contour = Contour.through(
            jnp.where((nearest > 5) & (nearest < jnp.inf), nearest + 1.5, USUAL_CROSSING), 64
        )
        suits = (times * (saddles - contour.crossing[0]) ** 2 < (LEEWAY - 0.5) ** 2) & (times >= 0.25)
        tried = request.wanted & ~vanishes & (suits | (is_first & (saddles == nearest)))
        hull = jnp.where(tried.any(), _hull(starts, tried), lowest)
        rate = contour.crossing[0] ** 2
        shortest = jnp.where(tried, times, 1.0).min()
        mesh = mesh_for(problem, wkb, hull, rate, contour.largest_rate(shortest), 320)
        offsets = wkb.log_worths(rate, jax.lax.stop_gradient(mesh.edges).ravel())[0].max(axis=1)
        offsets = jnp.where(offsets > -jnp.inf, offsets, 0.0).reshape(mesh.edges.shape)
        value, error = _solve(problem, request, mesh, contour, longest, offsets)

        is_kept = tried & ((value != 0) | (bounds[0] < UNDERFLOW + 40))
        error = jnp.where(vanishes, 0.0, jnp.where(is_kept, error, jnp.inf))
        return Attempt(jnp.where(vanishes, 0.0, value), error, tried | vanishes)


def _frozen(problem: Problem, request: Request) -> tuple[Problem, Array, Array]:
    """With no derivatives, and with each start moved within the bounds."""
    assert request.horizons is not None
    problem, starts, horizons = jax.lax.stop_gradient((problem, request.starts, request.horizons))
    return problem, jnp.clip(starts, *ends_of(problem)[0]), horizons


def _hull(starts: Array, chosen: Array) -> Array:
    """The lowest and the highest of the chosen starts, or of all if there is none."""
    chosen |= ~chosen.any()
    return jnp.stack([jnp.where(chosen, starts, jnp.inf).min(), jnp.where(chosen, starts, -jnp.inf).max()])


def _is_on_grid(wkb: Wkb, starts: Array) -> Array:
    return (wkb.points[0] <= starts) & (starts <= wkb.points[-1])


def _saddles(wkb: Wkb, starts: Array, times: Array, longest: Array) -> tuple[Array, Array]:
    """The best crossing for each point, and the logarithm of Chernoff's bound there, for each row of payments."""
    # Nothing is known of what lies beyond the grid, so its open ends count as paying.
    is_open_end = (wkb.widths > 0) & (np.arange(len(wkb.widths)) % (len(wkb.widths) - 1) == 0)
    wkb = wkb._replace(payments=jnp.where(is_open_end[None], wkb.payments + 1 / longest, wkb.payments))
    at_points = jax.vmap(lambda s: wkb.log_worths(s, wkb.points).max(axis=2))(jnp.asarray(_CROSSINGS**2))
    at_points = jnp.maximum(at_points, -1e9)
    at_starts = jnp.vectorize(lambda row: jnp.interp(starts.ravel(), wkb.points, row), signature="(p)->(s)")(
        at_points
    )
    growth = _CROSSINGS.reshape(-1, 1, *[1] * times.ndim) ** 2 * times[None, None]
    bounds = at_starts.reshape(*at_starts.shape[:2], *starts.shape) + growth
    return jnp.asarray(_CROSSINGS)[jnp.argmin(bounds[:, 0], axis=0)], bounds.min(axis=0)


def _solve(
    problem: Problem, request: Request, mesh: Mesh, contour: Contour, longest: Array, offsets: Array
) -> tuple[Array, Array]:
    """The value at each point on the first mesh, and its distance from that on the second."""
    assert request.horizons is not None
    (lower, upper), payoffs = ends_of(problem)
    reflects = np.array([False, True]) & (upper < problem.stop.bounds()[1])
    times = jnp.where(request.horizons <= longest, request.horizons / longest, 1.0)
    inside = clamp(request.starts, lower, upper)
    widths = jnp.diff(mesh.edges)
    nodes = mesh.edges[:, :-1].reshape(1, -1) + widths.reshape(1, -1) * NODES[:, None]
    at_nodes = coefficients_of(problem, nodes, longest)
    cells = solve_cells(widths.ravel(), at_nodes, jnp.asarray(problem.final.at_escape), POWERS)
    is_sound = (
        mesh.is_complete & ~cells.too_wide.any() & ((at_nodes.killing >= 0) & (at_nodes.stiffness > 0)).all()
    )

    def on_one_mesh(cells: Cells, mesh: Mesh, offsets: Array, roots: Array, weights: Array) -> Array:
        widths = jnp.diff(mesh.edges)
        powers = jnp.exp(2 * jnp.log(roots)[:, None] * np.arange(POWERS)[None])
        condition = Condition(mesh.on_bound & ~reflects, jnp.where(mesh.on_bound, payoffs, 0.0))
        amounts = amounts_of_solutions(cells, powers, widths, mesh.lengths, offsets, condition)
        weighted = weights[:, None] * powers.T[None]
        real_parts = jnp.concatenate([weighted.real, -weighted.imag], axis=-1)
        in_time = polynomials(
            cells, jnp.tensordot(real_parts, jnp.concatenate([amounts.real, amounts.imag]), 1)
        )

        cell = jnp.searchsorted(mesh.edges[1:-1], inside, side="right", method="compare_all")
        fraction = divide(inside - mesh.edges[cell], widths[cell])
        fraction = jnp.where(jnp.abs(fraction) < 2, fraction, 0.0)
        value = evaluate(in_time[np.arange(times.size).reshape(times.shape), cell], fraction)
        half = jnp.exp(jnp.minimum(offsets[cell] + contour.crossing[0] ** 2 * times, 600.0) / 2)
        return value * half * half

    paired = Cells(*(x.reshape(*x.shape[:-1], 2, -1) for x in cells))
    axes = Cells._make([3, 0, 0]), Mesh._make([0, 0, 0, None]), 0, 0, 0
    fine, coarse = jax.vmap(on_one_mesh, axes)(
        paired, mesh, offsets, contour.roots(), contour.weights(times.ravel())
    )
    is_meshed = (mesh.edges[:, 0].max() <= inside) & (inside <= mesh.edges[:, -1].min())
    return fine, jnp.where(is_sound & is_meshed, fine - coarse, jnp.inf)
