"""What the derivative of a simulation must know of a path.

The method is that of the likelihood ratio (Glynn, 1990): d E[payment] = E[d payment + payment · d log density]. A path
is drawn at fixed parameters. As those change, its points stay where they are or move with the breakpoints, so that none
changes sides, and its weight changes with its density.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...model.sizes.transformed import AbstractTransformed, Atoms, is_mixed
from ...model.stops.local import Never
from ...numerics.arrays import divide
from ...numerics.transport import change
from .path import PathState


def merged_atoms(size: AbstractTransformed) -> Atoms:
    """Atoms at one size count as one, which moves as their centre of mass does."""
    sizes, masses = size.atoms()
    together = jnp.where(sizes[:, None] == sizes[None], masses[None], 0.0)
    total = together.sum(axis=1)
    moved = jnp.where(total > 0, divide(together @ change(sizes), total), change(sizes))
    return Atoms(jax.lax.stop_gradient(sizes) + moved, total)


def _before_atoms(problem: Problem, points: list[Array]) -> list[Array]:
    """A jump by an atom cannot stretch, so it must begin on the same side of these to land on the same side."""
    streams = problem.process.streams if problem.has_jumps else []
    return [
        point - direction * atom
        for direction, _, size in streams
        if is_mixed(size)
        for atom in merged_atoms(size).sizes
        for point in points
    ]


def breakpoints_of(problem: Problem, path: PathState | None = None) -> list[Array]:
    """Where something jumps, the bounds first."""
    ends = [jnp.asarray(end) for end in problem.process.state_space if math.isfinite(end)]
    if path is None or path.boundary is None:
        own = [
            *problem.stop.bounds(),
            *problem.stop.breakpoints(),
            *([] if problem.barrier is None else [problem.barrier]),
        ]
        own += [*problem.replace(stop=Never()).breakpoints()]
        return [*own, *_before_atoms(problem, own), *ends]
    deduction = problem.stop.deduction(path.boundary)
    breaks = (
        point
        for part in (problem.final.penalty, problem.running.cost)
        if part is not None
        for point in part.breakpoints()
    )
    return [
        path.boundary,
        path.peak,
        *(point + (0.0 if deduction is None else deduction) for point in breaks),
        *ends,
    ]


@jax.custom_jvp
def unknown_slope(value: Array, condition: Array) -> Array:
    """0. Where `condition` holds its derivative in `value` is NaN, because the paths do not show the true one."""
    return jnp.zeros_like(value)


@unknown_slope.defjvp
def _unknown_slope_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return unknown_slope(*primals), jnp.where(primals[1] & (tangents[0] != 0), jnp.nan, 0.0)
