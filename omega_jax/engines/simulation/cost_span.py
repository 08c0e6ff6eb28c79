"""Where a running cost is paid. With no discount, a path must be followed until it has left that for good."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.problem import Problem
from .path import PathState
from .scale_table import ScaleTable

_OFFSETS = 2.0 ** np.arange(-30, 70, 1 / 8)
_NEGLIGIBLE = 1e-11
_NEGLIGIBLE_JUMP = 1e-7


class CostSpan(NamedTuple):
    """Each field is for the side below the start, and then for the side above."""

    ends: Array
    """The surplus beyond which the cost is negligible, or else the last at which it changes abruptly."""
    lasts: Array
    """Whether it matters as far out as the surplus can go."""
    is_endless: Array
    """Whether that is infinitely far."""

    @staticmethod
    def of(problem: Problem, start: Array, unit: Array, farthest: float) -> "CostSpan":
        """By sampling the cost. One that matters beyond `farthest` times the `unit` of distance is endless."""
        assert problem.running.cost is not None
        signs = jnp.array([[-1.0], [1.0]])
        space = jnp.array(problem.process.state_space)[:, None]
        stop = problem.stop
        breaks = problem.running.cost.breakpoints()
        bounds = space if stop.follows_maximum else jnp.stack(stop.bounds())[:, None]
        # Times its sign, each side runs upwards to its edge.
        first = signs * start
        edges = jnp.minimum(signs * space, signs * bounds)
        breakpoints = jnp.concatenate([signs * breaks[None], edges], axis=1)
        limits = jnp.finfo(start.dtype)
        beside = 8 * limits.eps * jnp.abs(breakpoints) + limits.tiny**0.5
        offsets = unit * jnp.asarray(_OFFSETS)[None]
        points = jnp.concatenate([first + offsets, breakpoints - beside, breakpoints + beside], axis=1)

        def outermost(points: Array, chosen: Array) -> Array:
            return jnp.where(chosen & (first < points) & (points < edges), points, first).max(axis=1)

        inside = (first < points) & (points < edges)
        costs = problem.running.cost(jnp.where(inside, signs * points, start))
        shares = jnp.where(inside, jnp.nan_to_num(jnp.abs(costs) * (points - first)), 0.0)
        reach = outermost(points, shares > _NEGLIGIBLE * shares.max(axis=1, keepdims=True))
        is_endless = reach - first[:, 0] > farthest * unit
        lasts = is_endless | (reach == outermost(points, inside))
        reach = jnp.where(lasts, outermost(breakpoints, jnp.isfinite(breakpoints)), reach)
        return CostSpan(signs[:, 0] * reach, lasts, is_endless & jnp.isinf(edges[:, 0]))

    def is_left(self, problem: Problem, path: PathState, scale_table: ScaleTable) -> tuple[Array, Array]:
        """Whether a path has left the costs for good, and the end for which it is bound."""
        deduction = None if path.boundary is None else problem.stop.deduction(path.boundary)
        low, high = (end + (0.0 if deduction is None else deduction) for end in self.ends)
        x = jax.lax.stop_gradient(path.surplus)
        bottom, top = problem.process.state_space
        beyond = scale_table.has_left(x, jnp.where(x > high, high, low)) | scale_table.is_at_an_end(x)
        return ((x > high) | (x < low)) & beyond, jnp.where(x > high, top, bottom)


def jumps_pay_far_out(problem: Problem, start: Array, safe: Array) -> Array:
    """Whether the mean cost of a jump, over all its sizes, still matters above the `safe` surplus."""
    if (cost := problem.running.per_jump) is None:
        return jnp.asarray(False)
    distances = problem.process.typical_jump() * jnp.asarray(2.0 ** np.arange(-2, 24))
    near = jnp.concatenate([start[None], problem.stop.bounds()[0] + distances, safe - distances])
    near = jnp.where(jnp.isfinite(near) & (near >= problem.stop.bounds()[0]) & (near < safe), near, start)
    points = jnp.stack([near[: len(distances) * 2], jnp.tile(safe + distances, 2)])[..., None]
    means = jnp.zeros(points.shape[:2])
    for direction, rate, size in problem.process.streams:
        nodes, weights = size.rule()
        costs = jnp.abs(cost(points, points + direction * nodes[None, None]))
        means += rate * jnp.nan_to_num(costs * weights[None, None], posinf=0.0).sum(axis=-1)
    return means[1].max() > _NEGLIGIBLE_JUMP * means[0].max()


def still_pays(
    problem: Problem, span: CostSpan | None, path: PathState, proposals: Array, destination: Array | float
) -> Array:
    """Whether a path that has got away would go on gathering running costs that matter."""
    x = path.surplus
    size = jnp.zeros_like(x)
    is_endless = False
    if problem.running.cost is not None and span is not None:
        side = (destination > x).astype(jnp.int32)
        is_endless = span.is_endless[side]
        size = jnp.where(span.lasts[side], jnp.abs(problem.running.cost(x)) / proposals, 0.0)
    return is_endless | (path.weight * size > 1e-9 * jnp.abs(path.paid))
