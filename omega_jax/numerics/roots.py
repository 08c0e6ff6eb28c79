"""Roots of monotone functions, with derivatives from the implicit function theorem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from . import resolution
from .arrays import divide, select, with_value

_MOST_STEPS = 200
# Each step of Newton's method doubles the count of Taylor coefficients that are right, so five give 32.
_NEWTON_STEPS = 5


class _Search(NamedTuple):
    """The newest point, the one across the root from it, and the one most recently dropped."""

    points: Array
    values: Array
    trial: Array
    step: Array
    tries: Array
    done: Array
    slope: Array
    extra: Array


def _chandrupatla(points: Array, values: Array, margin: Array) -> Array:
    """The next point of Chandrupatla's method (1997): inverse quadratic where that is safe, else halving."""
    a, b, c = points
    fa, fb, fc = values
    position = (a - b) / (c - b)
    height = (fa - fb) / (fc - fb)
    quadratic = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    safe = (height**2 < position) & ((1 - height) ** 2 < 1 - position) & jnp.isfinite(quadratic)
    least = jnp.minimum(margin / jnp.abs(b - a), 0.5)
    return a + jnp.clip(jnp.where(safe, quadratic, 0.5), least, 1 - least) * (b - a)


def find_root(
    rising: Callable[[Array], Array],
    guess: Array,
    step: Array,
    *,
    tolerance: float,
    growth: float,
    reach: float,
) -> Array:
    """The point where a non-decreasing function passes 0, with no derivatives.

    The search widens from `guess` by a `step` that grows by the factor `growth`, and ends when the function
    is within `tolerance` of 0 or the bracket cannot shrink. The result is ±inf if the step outgrows `reach`
    times its first size, and NaN if the function was NaN.
    """
    return search_root(
        lambda x: (rising(x), guess), guess, step, tolerance=tolerance, growth=growth, reach=reach
    )[0]


def search_root(
    rising: Callable[[Array], tuple[Array, Array]],
    guess: Array,
    step: Array,
    *,
    tolerance: float,
    growth: float,
    reach: float,
) -> tuple[Array, Array, Array]:
    """`find_root` for a function with a second result. It gives the root, roughly the slope, and that result there."""

    def advance(search: _Search) -> _Search:
        point = search.trial
        value, extra = rising(search.trial)
        crossed = jnp.sign(value) != jnp.sign(search.values[0])
        order = jnp.where(crossed, jnp.array([0, 1]), jnp.array([1, 0]))
        points = jnp.concatenate([point[None], search.points[order]])
        values = jnp.concatenate([value[None], search.values[order]])
        bracketed = values[1] * jnp.sign(value) < 0
        margin = 2 * jnp.finfo(point.dtype).eps * jnp.abs(point)
        outward = point - jnp.sign(value) * search.step
        found = (jnp.abs(value) <= tolerance) | (bracketed & (jnp.abs(points[1] - point) <= 2 * margin))
        lost = ~bracketed & (search.step > reach * step)
        trial = jnp.where(bracketed, _chandrupatla(points, values, margin), outward)
        trial = jnp.select([jnp.isnan(value), found, lost], [jnp.nan, point, -value * jnp.inf], trial)
        done = found | lost | jnp.isnan(value)
        rise = value - search.values[0]
        slope = jnp.where(jnp.abs(rise) > 1e4 * tolerance, rise / (point - search.points[0]), search.slope)
        return _Search(points, values, trial, search.step * growth, search.tries + 1, done, slope, extra)

    unknown = jnp.full(3, jnp.nan, guess.dtype)
    search = _Search(
        unknown, unknown, guess, step, jnp.asarray(0), jnp.asarray(False), unknown[0], unknown[0]
    )
    search = jax.lax.while_loop(lambda s: ~s.done & (s.tries < _MOST_STEPS), advance, search)
    return jnp.where(search.done, search.trial, jnp.nan), search.slope, search.extra


def implicit_root(
    rising: Callable[[Array], Array],
    guess: Array,
    step: Array,
    *,
    tolerance: float,
    growth: float,
    reach: float,
) -> Array:
    """`find_root`, differentiable to any order in whatever `rising` closes over."""
    guess, step = jax.lax.stop_gradient((guess, step))

    def solve(function: Callable[[Array], Array], first: Array) -> tuple[Array, Array]:
        root = find_root(function, first, step, tolerance=tolerance, growth=growth, reach=reach)
        return jnp.where(jnp.isfinite(root), root, first), root

    def solve_tangent(linear: Callable[[Array], Array], change: Array) -> Array:
        return change * divide(1.0, linear(jnp.ones_like(change)))

    finite_root, root = jax.lax.custom_root(rising, guess, solve, solve_tangent, has_aux=True)
    if resolution.current().order > 2:
        # The rule of `custom_root` would compile `rising` once more for each order.
        finite_root = with_value(polished(rising, finite_root), finite_root)
    return select(jnp.isfinite(root), finite_root, jax.lax.stop_gradient(root))


def polished(function: Callable[[Array], Array], root: Array) -> Array:
    """A simple root that is already known, with its derivatives up to order 31 in whatever `function` closes over.

    Unlike `implicit_root`, it takes a complex root, and compiles once however many derivatives are taken.
    """

    def newton(root: Array, _: None) -> tuple[Array, None]:
        value, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
        return root - divide(value, slope), None

    return jax.lax.scan(newton, jax.lax.stop_gradient(root), length=_NEWTON_STEPS)[0]
