"""Cells that each span the same number of e-folds, and meet at every break."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.features import Feature
from ...model.omega import Constant, Linear, Piecewise, Spline
from ...model.problem import Problem
from ...model.stops.local import Bankruptcy
from .terms import ends_of
from .wkb import Wkb, reach

# The two meshes end this many e-folds beyond what matters, so their difference shows the error of ending at all.
_MARGINS = np.array([30.0, 26.0])
_GRADING = 6.0 ** -np.arange(1, 8)


class Mesh(NamedTuple):
    """Two meshes, on the first axis."""

    edges: Array
    lengths: Array
    """At each edge, the distance over which a solution can change by a factor of e or so."""
    on_bound: Array
    """Whether each end is on a bound. Otherwise it reflects, out where that no longer matters."""
    is_complete: Array


def _may_be_singular(problem: Problem) -> bool:
    """As ω = |x| ** 0.5 is at the level."""
    stop = problem.stop
    if Feature.INTENSITY in stop.features():
        return True
    return isinstance(stop, Bankruptcy) and not isinstance(stop.omega, Constant | Linear | Piecewise | Spline)


def mesh_for(
    problem: Problem, wkb: Wkb, starts: Array, crossing_rate: Array, largest_rate: Array, count: int
) -> Mesh:
    """`count` cells and one more for each break, for all starts between two. Only bounds and breaks have slopes."""
    bounds = ends_of(problem)[0]
    ends, at_limit = reach(wkb, crossing_rate, starts, jnp.asarray(_MARGINS))
    on_bound = at_limit & (wkb.points[np.array([0, -1])] == bounds)[None]

    # A volatility that changes fast needs small cells too.
    unevenness = jnp.abs(jnp.diff(jnp.log(wkb.between.stiffness), append=jnp.nan))
    e_folds = wkb.rates(largest_rate).max(axis=0) + 4 * jnp.where(unevenness < 2, unevenness, 0.0)
    first, last = (wkb.shares_below(ends) @ e_folds).T
    # The second mesh is staggered, so that the two do not share their errors.
    shares = (np.arange(1, count)[None] - np.array([[0.0], [0.3]])) / (count - np.array([[0.0], [0.3]]))
    totals = first[:, None] + (last - first)[:, None] * shares
    inner = wkb.surplus_at(e_folds, totals.ravel()).reshape(totals.shape)

    breaks = jnp.broadcast_to(problem.breakpoints()[None], (2, len(problem.breakpoints())))
    if _may_be_singular(problem):
        level = problem.stop.level
        depth = jnp.where(inner < level, level - inner, 0.0)
        second_below = (
            jax.lax.stop_gradient(level - ends[:, :1]) * 2 / jnp.maximum((depth > 0).sum(1, keepdims=True), 2)
        )
        breaks = jnp.concatenate([breaks, level - second_below * _GRADING[None]], axis=1)
    # A break that is out of range still makes a cell, in a place where it does no harm.
    spare = ends[:, :1] + (inner[:, :1] - ends[:, :1]) * np.linspace(0, 1, breaks.shape[1] + 2)[None, 1:-1]
    breaks = jnp.where((ends[:, :1] < breaks) & (breaks < ends[:, 1:]), breaks, spare)
    ends = jnp.where(on_bound, bounds[None], ends)
    edges = jnp.concatenate(
        [ends[:, :1], jnp.sort(jnp.concatenate([inner, breaks], axis=1)), ends[:, 1:]], axis=1
    )

    frozen = jax.lax.stop_gradient(edges)
    step = (frozen[..., None] > wkb.points[None, None, 1:-1]).sum(axis=-1)
    lengths = (wkb.widths / e_folds)[step]
    lengths = jnp.where(lengths > 0, lengths, (frozen[:, -1:] - frozen[:, :1]) / count)
    return Mesh(edges, lengths, on_bound, wkb.is_valid & (on_bound | ~at_limit).all())
