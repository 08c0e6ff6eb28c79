"""Refusing a derivative that would miss a jump in a user's function.

The engines move their points with each jump that is declared, or that is read from a comparison. Any other jump stays
unseen, and the part of a derivative that comes from its moving would be taken as 0.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.arrays import is_traced, varies
from ..numerics.function import Function
from ..numerics.precision import full_precision
from .component import numeric_fields
from .problem import Problem
from .profiles import Curve

_UNSEEN = (
    "a function of yours jumps at a point that cannot be read from it, so the derivative would miss the moving of "
    "that jump. Compare the surplus itself with a level, as in x < level, or give the point to with_breaks"
)
_SIZES = 2.0 ** np.arange(-50, 50, 1 / 16)
_GRID = np.concatenate([-_SIZES[::-1], _SIZES])


def _is_function(node: Any) -> bool:
    return isinstance(node, Curve | Function)


def _functions(tree: Any) -> list[Curve | Function]:
    return [node for node in jax.tree.leaves(tree, is_leaf=_is_function) if _is_function(node)]


def refusing_unseen_jumps(problem: Problem, result: Any) -> Any:
    """The same result. A derivative that would miss a jump is NaN, or an error if there is no other to give."""
    traced = (node.traced if isinstance(node, Curve) else node for node in _functions(problem))
    if not any(function.program.has_switches for function in traced):
        return result
    zero = _missed_part(problem)
    return jax.tree.map(lambda leaf: leaf + zero if eqx.is_inexact_array(leaf) else leaf, result)


@jax.jit
@full_precision
def _jumps_apart_from(function: Function, known: Array, domain: tuple[Array, Array]) -> Array:
    """Whether it jumps elsewhere in the domain, by bisecting each cell of a grid towards what no slope explains."""

    def unexplained(points: Array) -> tuple[Array, Array]:
        values, slopes = jax.jvp(function, (points,), (jnp.ones_like(points),))
        rises = (slopes[1:] + slopes[:-1]) / 2 * jnp.diff(points, axis=0)
        return values, jnp.abs(jnp.diff(values, axis=0) - jnp.where(jnp.isfinite(rises), rises, 0.0))

    def halve(_: int, ends: Array) -> Array:
        points = jnp.stack([ends[0], ends.mean(axis=0), ends[1]])
        left, right = unexplained(points)[1]
        return jnp.where((left >= right)[None], points[:2], points[1:])

    limits = jnp.finfo(known.dtype)
    cells = jnp.stack([_GRID[:-1], _GRID[1:]]).astype(known.dtype)
    ends = jax.lax.fori_loop(0, limits.nmant - 6, halve, cells)
    heights = jnp.nan_to_num(jnp.abs(function(cells)).max(axis=0), posinf=0.0)
    # Near a zero of the function, as of 1 - exp(x), rounding makes steps that are small only beside its terms.
    rounding = 1e3 * limits.eps * jnp.minimum(heights.max(), 1.0)
    leaps = unexplained(ends)[1][0] > 30 * limits.eps**0.5 * heights + rounding
    near = (
        jnp.abs(ends[0, :, None] - known[None])
        <= 100 * limits.eps**0.75 * jnp.abs(known[None]) + 2 * _SIZES[0]
    )
    return (leaps & ~near.any(axis=1) & (ends[1] >= domain[0]) & (ends[0] <= domain[1])).any()


def _domain(problem: Problem, curve: Curve) -> tuple[Any, Any]:
    """Where a function counts."""
    stop = problem.stop
    if curve is getattr(stop, "omega", None):
        return -jnp.inf, 0.0
    if curve is problem.final.penalty:
        return jax.lax.stop_gradient(stop.range_of_endings(overshoots=problem.has_jumps))
    if not stop.follows_maximum and (curve is problem.running.cost or curve is problem.laplace.weight):
        lower, upper = jax.lax.stop_gradient(stop.bounds())
        return lower.min(), upper.max()
    return -jnp.inf, jnp.inf


def _jumps_unseen(problem: Problem, curve: Curve, *, trusts_breaks: bool = True) -> Array | bool:
    if not curve.traced.program.has_unread_switches and not curve.breaks.size:
        return False
    frozen = jax.lax.stop_gradient(curve)
    return _jumps_apart_from(
        frozen.traced, frozen.breakpoints() if trusts_breaks else jnp.zeros(0), _domain(problem, curve)
    )


def _movers(problem: Problem, node: Curve | Function, tangent: Any) -> Any:
    """`node` with a flag for each leaf: whether it may move a jump that the engines do not follow."""
    if isinstance(node, Function):
        # A cost of two surpluses has too many places to search, so any unread comparison is taken to be a jump.
        suspects = node.feeds_switches(unread_only=True)
        return jax.tree.map(lambda suspect: suspect and node.program.has_unread_switches, suspects)
    # Declared breaks replace those that could be read, so they must move with the function.
    is_stale = node.breaks.size > 0 and not varies(tangent.breaks)
    suspects = node.traced.feeds_switches(unread_only=not node.breaks.size)
    if not varies(eqx.filter(tangent.traced, suspects)):
        return jax.tree.map(lambda _: False, node)
    jumps = _jumps_unseen(problem, node, trusts_breaks=not is_stale)
    flags = jax.tree.leaves(jax.tree.map(lambda suspect: suspect and jumps, suspects))
    return jax.tree.structure(node).unflatten([*flags, False])


def _carried_past(problem: Problem) -> list[Curve]:
    """The functions whose jumps would have to move, against the points of an engine, when the stop does."""
    if problem.has_jumps or problem.stop.follows_maximum:
        return [node for node in _functions(problem) if isinstance(node, Curve)]
    return [node for node in _functions(problem.stop) if isinstance(node, Curve)]


@jax.custom_jvp
def _missed_part(problem: Problem) -> Array:
    return jnp.zeros(())


@functools.partial(_missed_part.defjvp, symbolic_zeros=True)
def _with_refusals(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Array, Array]:
    (problem,) = primals
    (tangent,) = tangents
    wrong = jax.tree.map(
        lambda node, moved: _is_function(node) and _movers(problem, node, moved),
        problem,
        tangent,
        is_leaf=_is_function,
    )
    names = [name for name, _, _ in numeric_fields(problem.stop) if name != "baseline"]
    if varies([getattr(tangent.stop, name) for name in names]):
        unseen = functools.reduce(
            jnp.logical_or, (_jumps_unseen(problem, curve) for curve in _carried_past(problem)), False
        )
        wrong = eqx.tree_at(lambda p: [getattr(p.stop, name) for name in names], wrong, [unseen] * len(names))

    varying = [(flag, leaf) for flag, leaf in zip(*map(jax.tree.leaves, (wrong, tangent))) if varies(leaf)]
    flags = [flag for flag, _ in varying]
    if flags and not is_traced(flags) and all(flags):
        raise NotImplementedError(_UNSEEN)
    missed = (jnp.where(flag, jnp.nan, 0.0) * leaf.sum() for flag, leaf in varying if flag is not False)
    return _missed_part(problem), sum(missed, jnp.zeros(()))
