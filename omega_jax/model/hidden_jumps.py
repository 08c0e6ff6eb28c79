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
from .peak_stops import AbstractPeakStop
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


def refusing_unseen_jumps(problem: Problem) -> Problem:
    """The same problem. A derivative that would miss a jump is NaN, or an error if there is no other to give."""
    traced = (node.traced if isinstance(node, Curve) else node for node in _functions(problem))
    return _guarded(problem) if any(function.program.has_switches for function in traced) else problem


@jax.jit
@full_precision
def _jumps_apart_from(function: Function, known: Array) -> Array:
    """Whether it jumps anywhere else, by bisection of each cell of a grid towards what its slope does not explain."""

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
    # Rounding is of the size of the terms of a function, which near a zero of it is not that of its value.
    heights = jnp.nan_to_num(jnp.abs(function(cells)).max(axis=0))
    heights = jnp.maximum(
        heights, 1e-3 * jax.lax.reduce_window(heights, 0.0, jax.lax.max, (129,), (1,), "SAME")
    )
    leaps = unexplained(ends)[1][0] > 30 * limits.eps**0.5 * heights
    near = (
        jnp.abs(ends[0, :, None] - known[None])
        <= 100 * limits.eps**0.75 * jnp.abs(known[None]) + 2 * _SIZES[0]
    )
    return (leaps & ~near.any(axis=1)).any()


def _jumps_unseen(curve: Curve) -> Array | bool:
    curve = jax.lax.stop_gradient(curve)
    may_jump = curve.traced.program.has_unread_switches or curve.breaks.size > 0
    return may_jump and _jumps_apart_from(curve.traced, curve.jumps())


def _movers(node: Curve | Function, tangent: Any) -> Any:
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
    jumps = (
        _jumps_apart_from(jax.lax.stop_gradient(node.traced), jnp.zeros(0))
        if is_stale
        else _jumps_unseen(node)
    )
    flags = jax.tree.leaves(jax.tree.map(lambda suspect: suspect and jumps, suspects))
    return jax.tree.structure(node).unflatten([*flags, False])


def _carried_past(problem: Problem) -> list[Curve]:
    """The functions whose jumps would have to move, against the points of an engine, when the stop does."""
    if problem.has_jumps or isinstance(problem.stop, AbstractPeakStop):
        return [node for node in _functions(problem) if isinstance(node, Curve)]
    return [node for node in _functions(problem.stop) if isinstance(node, Curve)]


@jax.custom_jvp
def _guarded(problem: Problem) -> Problem:
    return problem


@functools.partial(_guarded.defjvp, symbolic_zeros=True)
def _with_refusals(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Problem, Problem]:
    (problem,), (tangent,) = primals, tangents
    wrong = jax.tree.map(
        lambda node, moved: _is_function(node) and _movers(node, moved),
        problem,
        tangent,
        is_leaf=_is_function,
    )
    names = [name for name, _, _ in problem.stop.numeric_fields() if name != "baseline"]
    if varies([getattr(tangent.stop, name) for name in names]):
        unseen = functools.reduce(jnp.logical_or, map(_jumps_unseen, _carried_past(problem)), False)
        wrong = eqx.tree_at(lambda p: [getattr(p.stop, name) for name in names], wrong, [unseen] * len(names))

    flags = [flag for flag, leaf in zip(*map(jax.tree.leaves, (wrong, tangent))) if varies(leaf)]
    if flags and not is_traced(flags) and all(flags):
        raise NotImplementedError(_UNSEEN)

    def spoil(leaf: Any, flag: Any) -> Any:
        if flag is False or not varies(leaf):
            return leaf
        return leaf * jnp.where(flag, jnp.nan, 1.0).astype(leaf.dtype)

    return _guarded(problem), jax.tree.map(spoil, tangent, wrong)
