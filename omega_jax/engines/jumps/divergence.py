"""Telling where a transform with a negative argument is infinite.

Beyond its first pole the linear equations still have a solution, but that is no longer the expectation. Split the
killing into its positive and negative parts, k⁺ - k⁻. The expectation is infinite if (k⁺ - generator)⁻¹ k⁻ has an
eigenvalue above 1, which is the principle of Birman and Schwinger. To stop the paths at the ends of a window can only
lower that eigenvalue, so one window in which it is above 1 settles the matter.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.problem import Problem
from ...model.stops.local import Window
from ...numerics import faults
from ...numerics.arrays import divide, select
from ...numerics.batching import any_lane
from ...numerics.scaled import Scaled
from ..base import Solution
from ..diffusion.boundary_value import Settings
from . import adaptive, asymptotics
from .basis import MODES
from .generator import between, discretise
from .mesh import breakpoints_of, filled, first_mesh
from .system import Solver, system_on

_SIDES = np.array([-1.0, 1.0])
_DISTANCES = 4.0 ** np.arange(-12, 16)
_HALF_WIDTHS = 3.0 ** np.arange(12)
_POWER_STEPS = 200
_SOME_STARTS = (
    "the transform is infinite from some starts, and the solver cannot tell whether it is from this one"
)


def _most_negative(problem: Problem, start: Array) -> tuple[Array, Array]:
    """Where the killing is lowest, and what it is there. Of equal points, the one nearest to a breakpoint."""
    lower, upper = problem.stop.bounds()
    breakpoints = breakpoints_of(problem)
    origins = jnp.append(jnp.where(jnp.isfinite(breakpoints), breakpoints, start), start)
    offsets = problem.process.typical_jump() * np.outer(_DISTANCES, _SIDES).ravel()
    points = (offsets[:, None] + origins[None]).ravel()
    inside = (lower < points) & (points < upper)
    killing = jnp.where(inside, problem.terms(jnp.where(inside, points, start)).killing, jnp.inf)
    lowest = jnp.nanargmin(killing)
    return points[lowest], killing[lowest]


def _exceeds_one(problem: Problem, lower: Array, upper: Array, panels: int) -> Array:
    """Whether the largest eigenvalue in a window is surely above 1, by the power method on two bases."""
    window = problem.replace(stop=Window(problem.stop, lower, upper), penalty=None)
    breakpoints = breakpoints_of(window)
    unit = problem.process.typical_jump()
    mesh, _ = first_mesh(window, lower[None], panels)
    generator = discretise(
        window, filled(mesh, breakpoints, lambda mesh: jnp.diff(mesh.edges(breakpoints)), unit), 1e-9
    )
    inside = generator.inside[None, :, None]
    killing = window.terms(jnp.where(inside, generator.nodes, (lower + upper) / 2)).killing
    negative_part = between(jnp.where(inside, jnp.maximum(-killing, 0.0), 0.0))
    matrix = system_on(window, generator).matrix
    on_diagonal = np.eye(panels)[None, :, None, :, None] * negative_part[:, :, :, None, :]
    solver = Solver.of(matrix - on_diagonal.reshape(matrix.shape))

    def multiply(vector: Array, _: None) -> tuple[Array, Array]:
        product = solver.solve((negative_part @ vector.reshape(2, panels, MODES, 1)).reshape(vector.shape))
        size = jnp.linalg.norm(product, axis=1, keepdims=True)
        return divide(product, size), (product * vector).sum(axis=(1, 2))

    constant = jnp.zeros((2, panels, MODES)).at[..., 0].set(1.0).reshape(2, -1, 1)
    earlier, (fine, coarse) = jax.lax.scan(multiply, constant, length=_POWER_STEPS)[1][-2:]
    doubt = 10 * jnp.abs(fine - coarse) + 2 * _POWER_STEPS * jnp.abs(fine - earlier[0]) + 1e-9
    return fine - doubt > 1


def _in_some_window(problem: Problem, centre: Array, needed: Array, panels: int) -> Array:
    lower, upper = problem.stop.bounds()
    reaches = problem.process.typical_jump() * _HALF_WIDTHS

    def widen(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, found, going = state
        low = jnp.maximum(centre - reaches[index], lower)
        high = jnp.minimum(centre + reaches[index], upper)
        found |= going & _exceeds_one(problem, low, high, panels)
        is_whole = (low == lower) & (high == upper)
        return index + 1, found, going & ~found & ~is_whole & (index + 1 < len(reaches))

    return jax.lax.while_loop(lambda s: any_lane(s[2]), widen, (jnp.asarray(0), jnp.asarray(False), needed))[
        1
    ]


def _far_out(problem: Problem) -> Array:
    """Whether a negative killing that lasts makes it infinite by paths which get away, or which stay long away."""
    process = problem.process
    far = 1e60 * process.typical_jump() * _SIDES
    outward = _SIDES * asymptotics.far_trend(process, far)
    # The logarithm of what a path gains while its distance changes by a factor of e.
    gain = -problem.terms(far).killing * jnp.abs(far) / jnp.minimum(jnp.abs(outward), 1e200)
    heavy = jnp.zeros(2, bool)
    for direction, rate, size in process.streams:
        heavy |= (direction == _SIDES) & (rate > 0) & (size.decay() == 0)
    escapes = outward > 0
    by_escape = escapes & (problem.final.at_escape != 0) & (gain > 1e-20)
    # A heavy tail leaves the time away with no exponential moment, whether it throws paths out or fetches them back.
    by_tail = (heavy | (escapes & heavy[::-1])) & (gain > 1e20)
    return (jnp.isinf(jnp.stack(problem.stop.bounds())) & (by_escape | by_tail)).any()


def solve(problem: Problem, starts: Array, settings: Settings) -> Solution:
    """`scheme.solve`, for a transform whose killing may be negative."""
    frozen, first = jax.lax.stop_gradient((problem, jnp.clip(starts[0], *problem.stop.bounds())))
    centre, least = _most_negative(frozen, first)
    is_negative = (least < 0) & ~faults.any_of(frozen.faults())
    mixes = asymptotics.long_run(frozen).mixes
    infinite = _far_out(frozen)
    in_a_window = _in_some_window(frozen, centre, is_negative & ~infinite, adaptive.panels_for(settings) // 2)
    infinite |= in_a_window

    # Just beyond the pole no window is sure. That shows where the killing is negative, but perhaps not at the starts.
    breakpoints = breakpoints_of(frozen)
    nearest = breakpoints[jnp.argmin(jnp.abs(breakpoints - centre))]
    unit = frozen.process.typical_jump()
    witness = jnp.where(is_negative & ~infinite, jnp.clip(centre, nearest - unit, nearest + unit), starts[0])
    harmless = eqx.tree_at(
        lambda p: p.laplace.argument, problem, jnp.where(infinite, 0.0, problem.laplace.argument)
    )
    both = adaptive.solve(harmless, jnp.append(starts, jax.lax.stop_gradient(witness)), settings)
    if problem.final.penalty is None:
        infinite |= is_negative & (both.value.mantissa[-1] < 0) & ~faults.any_of(both.faults)[-1]

    value = jax.tree.map(lambda x: x[:-1], both.value)
    stopped = problem.is_stopped_at(starts)
    endless = (
        jnp.where(jax.lax.stop_gradient(value.mantissa) < 0, -1.0, 1.0) if problem.final.penalty else 1.0
    )
    value = select(infinite & ~stopped, Scaled.of(endless * jnp.full_like(starts, jnp.inf)), value)
    flags = {fault: jnp.broadcast_to(flag, len(starts) + 1) for fault, flag in both.faults.items()}
    report = {
        fault: (flag[:-1] | (flag[-1] & is_negative & ~stopped)) & ~infinite for fault, flag in flags.items()
    }
    report |= faults.inaccurate(in_a_window & ~mixes & ~stopped, _SOME_STARTS)
    return Solution(value, both.certain[:-1], report)
