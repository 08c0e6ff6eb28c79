"""A mesh of the line that moves with the points at which something jumps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.problem import Problem
from ...model.sizes.transformed import is_transformed_density

_FARTHEST = 1e90


def breakpoints_of(problem: Problem) -> Array:
    """Where several coincide the first counts, so a level goes before a mere kink in the premium."""
    own = [jnp.stack(problem.stop.bounds())]
    own += [x[None] for x in (problem.barrier, problem.running.point) if x is not None]
    parts = (
        problem.stop,
        problem.running.cost,
        problem.laplace.weight,
        problem.final.penalty,
        problem.process,
    )
    own += [part.breakpoints() for part in parts if part is not None]
    own += [] if problem.running.per_jump is None else [problem.running.per_jump.levels(2)]
    return jnp.concatenate([*own, *_echoes(problem), jnp.zeros(1)])


def _echoes(problem: Problem) -> list[Array]:
    """The points from which one or two jumps by an atom, or by the edge of a density, land where the solution jumps."""
    lower, upper = region_of(problem)
    echoes = []
    for direction, _, size in problem.process.streams:
        if is_transformed_density(size):
            origins = [upper if direction > 0 else lower]
            origins += [] if problem.running.point is None else [problem.running.point]
            steps = -direction * size.function().heights
            points = jnp.concatenate([origin + count * steps for count in (1, 2) for origin in origins])
            echoes.append(jnp.where((lower < points) & (points < upper), points, jnp.inf))
    return echoes


def region_of(problem: Problem) -> tuple[Array, Array]:
    """Where the solution is unknown."""
    lower, upper = problem.stop.bounds()
    return lower, upper if problem.barrier is None else jnp.minimum(upper, problem.barrier)


def extent_of(problem: Problem) -> tuple[Array, Array]:
    """The region, and whatever a jump can reach beyond it if what is paid there varies."""
    lower, upper = region_of(problem)
    process = problem.process
    margin = process.typical_jump()
    if problem.final.penalty is not None or problem.barrier is not None:
        upper = upper + margin if process.gains is None else jnp.asarray(jnp.inf)
    if problem.final.penalty is not None:
        lower = lower - margin if process.claims is None else jnp.asarray(-jnp.inf)
    return lower, upper


class Mesh(NamedTuple):
    """Each edge is an offset from a breakpoint. The first is repeated once, and the last fills the free places."""

    anchors: Array
    offsets: Array

    def edges(self, breakpoints: Array) -> Array:
        return breakpoints[self.anchors] + self.offsets

    @staticmethod
    def of(breakpoints: Array, anchors: Array, offsets: Array, valid: Array, panels: int) -> "Mesh":
        order = jnp.argsort(jnp.where(valid, breakpoints[anchors] + offsets, jnp.inf))
        chosen = order[jnp.clip(jnp.arange(panels + 1) - 1, 0, jnp.minimum(valid.sum(), panels - 1) - 1)]
        return Mesh(anchors[chosen], offsets[chosen])


def _last_change(problem: Problem, origins: Array) -> Array:
    """How far beyond two points something that was constant begins to change. A shorter mesh would not see it."""
    unit = problem.process.typical_jump()
    lower, upper = problem.stop.bounds()
    distances = unit * 2.0 ** np.arange(36)
    points = origins[:, None] + np.array([[-1.0], [1.0]]) * distances[None]
    outside = (points < lower) | (points > upper)
    within = jnp.where(outside, origins[:, None], points)
    killing, source, _, weight = problem.terms(within)
    rows = [killing, source, weight, problem.process.premium_at(within), problem.payoff(points, outside)]
    if problem.running.per_jump is not None:
        rows += [
            problem.running.per_jump(within, within + stream.direction * unit)
            for stream in problem.process.streams
        ]
    values = jnp.stack(rows)
    changes = jnp.abs(jnp.diff(values))
    # Far out, a difference such as before - after changes by rounding alone.
    begins = (changes[..., :-1] == 0) & (changes[..., 1:] > 1e-4 * jnp.abs(values[..., 1:-1]))
    return jnp.where(begins, distances[None, None, 2:], 0.0).max()


def distinct_breakpoints(problem: Problem, unit: Array) -> tuple[Array, Array]:
    """The breakpoints, and which of them are within the extent and no repeat of an earlier one."""
    breakpoints = breakpoints_of(problem)
    lower, upper = extent_of(problem)
    index = np.arange(len(breakpoints))
    useful = jnp.isfinite(breakpoints) & (breakpoints >= lower) & (breakpoints <= upper)
    # The last breakpoint is only there in case there is no other.
    useful = useful.at[-1].set(~useful[:-1].any())
    gaps = jnp.where(useful[None] & useful[:, None], breakpoints[None] - breakpoints[:, None], jnp.inf)
    repeats = (jnp.abs(gaps) <= 1e-13 * (unit + jnp.abs(breakpoints[:, None]))) & (
        index[None] < index[:, None]
    )
    return breakpoints, useful & ~repeats.any(axis=1)


def first_mesh(problem: Problem, starts: Array, panels: int, *, is_check: bool = False) -> tuple[Mesh, Array]:
    """Panels that widen eightfold away from each breakpoint, and whether they all had room.

    The mesh for a check shares no edge with the usual one but the breakpoints.
    """
    lower, upper = extent_of(problem)
    unit = problem.process.typical_jump() * (0.7 if is_check else 1.0)
    breakpoints, useful = distinct_breakpoints(problem, unit)
    index = np.arange(len(breakpoints))
    gaps = jnp.where(useful[None] & useful[:, None], breakpoints[None] - breakpoints[:, None], jnp.inf)

    reached = jnp.concatenate(
        [jnp.where(useful, breakpoints, jnp.nan), jnp.clip(starts, *region_of(problem))]
    )
    origins = jnp.stack([jnp.nanmin(reached), jnp.nanmax(reached)])
    reach = 1.5 * (origins[1] - origins[0]) + jnp.maximum(64 * unit, 2 * _last_change(problem, origins))
    distances = unit * 8.0 ** np.arange(16)
    sides = []
    for sign, end in ((-1, lower), (1, upper)):
        nearest = jnp.where(useful[None] & (sign * gaps > 0), sign * gaps, jnp.inf).min(axis=1)
        outermost = jnp.minimum(sign * (end - breakpoints), reach)
        room = jnp.where(jnp.isinf(nearest), outermost, nearest)[:, None]
        offsets = jnp.concatenate(
            [jnp.broadcast_to(distances[None], (len(breakpoints), len(distances))), room], axis=1
        )
        last = jnp.isinf(nearest)[:, None] & (room > 1e-13 * unit)
        sides.append((sign * offsets, jnp.concatenate([distances[None] < 0.4 * room, last], axis=1)))
    offsets = jnp.concatenate([jnp.zeros((len(breakpoints), 1)), sides[0][0], sides[1][0]], axis=1)
    valid = useful[:, None] & jnp.concatenate([useful[:, None], sides[0][1], sides[1][1]], axis=1)
    anchors = np.repeat(index, offsets.shape[1])
    return Mesh.of(
        breakpoints, jnp.asarray(anchors), offsets.ravel(), valid.ravel(), panels
    ), valid.sum() < panels


def refined(
    mesh: Mesh, breakpoints: Array, unit: Array, errors: Array, at_ends: Array, tolerance: float
) -> Mesh:
    """Split the panels with the largest `errors`, and reach further at an end that matters, as far as there is room."""
    edges = mesh.edges(breakpoints)
    panels = len(errors)
    widths = jnp.diff(edges)
    left, right = mesh.offsets[:-1], mesh.offsets[1:]
    shared = mesh.anchors[:-1] == mesh.anchors[1:]
    # Beside a breakpoint the trouble is usually on it. Further out, a power law is split evenly in its logarithm.
    spread = jnp.sign(left + right) * jnp.sqrt(jnp.abs(left) + unit) * jnp.sqrt(jnp.abs(right) + unit)
    middle = jnp.where(left * right == 0, (left + right) / 5, spread - jnp.sign(left + right) * unit)
    middle = jnp.where(
        jnp.maximum(jnp.abs(left), jnp.abs(right)) < unit / 8,
        jnp.where(left * right == 0, middle, (left + right) / 2),
        middle,
    )
    middle = jnp.where(shared, middle, left + widths / 2)
    outer = mesh.offsets[jnp.array([0, -1])]
    further = outer * jnp.clip(jnp.abs(outer / unit) ** 0.25, 8.0, 1e4)

    divisible = widths > 1e-11 * (jnp.abs(edges[1:]) + 1e-3 * unit)
    scores = jnp.concatenate(
        [jnp.where(divisible, errors, 0.0), jnp.where(jnp.abs(further) < _FARTHEST * unit, at_ends, 0.0)]
    )
    scores = jnp.nan_to_num(scores)
    worst = jnp.minimum(scores[:-2].max(), 1.0)
    least = jnp.minimum(jnp.maximum(0.03 * worst, tolerance / 20), scores.max())
    wanted = (scores > 0) & (
        scores >= jnp.where(jnp.arange(panels + 2) < panels, least, jnp.minimum(least, tolerance / 4))
    )
    free = panels - 2 - (widths > 0).sum()
    wanted &= (scores[None] > scores[:, None]).sum(axis=1) < free
    wanted &= jnp.cumsum(wanted) <= free
    return Mesh.of(
        breakpoints,
        jnp.concatenate([mesh.anchors, mesh.anchors[:-1], mesh.anchors[jnp.array([0, -1])]]),
        jnp.concatenate([mesh.offsets, middle, further]),
        jnp.concatenate([jnp.append(True, widths > 0), wanted]),
        panels,
    )


def filled(mesh: Mesh, breakpoints: Array, coarseness: Callable[[Mesh], Array], unit: Array) -> Mesh:
    """Use the panels that are free to split those that are coarsest."""

    def split(_: int, mesh: Mesh) -> Mesh:
        scores = coarseness(mesh)
        return refined(mesh, breakpoints, unit, (scores / scores.max()) ** 4, jnp.zeros(2), 0.0)

    return jax.lax.fori_loop(0, 6, split, mesh)


def for_high_orders(problem: Problem, mesh: Mesh) -> Mesh:
    """A mesh that suits the value, made to reach further and to be finer far out, where high derivatives live."""
    breakpoints = breakpoints_of(problem)
    unit = problem.process.typical_jump()
    is_open = jnp.isinf(jnp.stack(extent_of(problem)))

    def coarseness(mesh: Mesh) -> Array:
        nearest = jnp.minimum(jnp.abs(mesh.offsets[:-1]), jnp.abs(mesh.offsets[1:]))
        return jnp.log1p(jnp.diff(mesh.edges(breakpoints)) / (nearest + unit))

    longer = refined(mesh, breakpoints, unit, jnp.zeros(len(mesh.offsets) - 1), 1.0 * is_open, 0.0)
    return filled(longer, breakpoints, coarseness, unit)


def locate(edges: Array, inside: Array, points: Array) -> tuple[Array, Array]:
    """The panel of each point, among those `inside`, and its place in it."""
    index = jnp.arange(len(inside))
    panel = jnp.searchsorted(*jax.lax.stop_gradient((edges, points)), side="right", method="compare_all") - 1
    panel = jnp.clip(panel, jnp.argmax(inside), jnp.where(inside, index, 0).max())
    place = (points - edges[panel]) / (edges[panel + 1] - edges[panel])
    return panel, jnp.where(place < 0, 0.0, jnp.where(place > 1, 1.0, place))
