"""The least value of a function of one positive number: the best of some nodes, and then the root of its slope."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import divide, is_traced
from .compilation import is_staged

State = TypeVar("State")

_MOST_STEPS = 40
_TOLERANCE = 1e-7


class Objective(Protocol):
    """A pytree. Its function is smooth but for the corners."""

    def __call__(self, point: Array) -> Array: ...

    def slope(self, point: Array) -> Array: ...

    def nodes(self) -> tuple[Array, Array]:
        """Points between which to look, and the corners: the two ends, and any kinks. The last may be infinite."""
        ...


class _Search(NamedTuple):
    """In the logarithm of the point."""

    low: Array
    high: Array
    point: Array
    last_point: Array
    last_slope: Array
    steps: Array


def _while(goes_on: Callable[[State], Array], step: Callable[[State], State], state: State) -> State:
    """On the host if it can be, where a question compiles only the engines that it needs."""
    if is_staged() or is_traced(state):
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def each(function: Callable[[Array], Array], points: Array) -> Array:
    """The function at one point after another, so that it is compiled for no other shape."""
    if is_staged() or is_traced(points):
        return jax.lax.map(function, points)
    distinct, places = np.unique(points, return_inverse=True)
    return jnp.stack([function(jnp.asarray(point)) for point in distinct])[places]


def _slope(objective: Objective, position: Array) -> Array:
    point = jnp.exp(position)
    return point * objective.slope(point)


@jax.jit
def _advance(search: _Search, slope: Array) -> _Search:
    """The secant method, which halves the bracket when it would leave it, or is slow."""
    low = jnp.where(slope <= 0, search.point, search.low)
    high = jnp.where(slope >= 0, search.point, search.high)
    secant = search.point - slope * (search.point - search.last_point) / (slope - search.last_slope)
    is_good = (low <= secant) & (secant <= high) & ((search.steps < 8) | (search.steps % 2 == 0))
    point = jnp.where(jnp.isnan(slope), jnp.nan, jnp.where(is_good, secant, (low + high) / 2))
    return _Search(low, high, point, search.point, slope, search.steps + 1)


@jax.jit
def _with_probes(nodes: Array, corners: Array) -> Array:
    """The corners come first. A point just beside each tells whether the function falls away from it."""
    probes = jnp.clip(jnp.outer(corners, jnp.array([1 - 1e-4, 1 + 1e-4])).ravel(), nodes[0], nodes[-1])
    return jnp.concatenate([corners, probes, nodes])


@jax.jit
def _begin(points: Array, values: Array, last_corner: Array) -> tuple[Array, _Search]:
    """The best point, and a search between its neighbours. That has no steps left if the best is a corner."""
    best = jnp.argmin(values)
    # Where the function levels off, rounding must not make a minimum.
    best = jnp.where(
        values[last_corner] <= values[best] + _TOLERANCE * jnp.abs(values[best]), last_corner, best
    )
    here = points[best]
    low = jnp.max(points, where=points < here, initial=0.0)
    high = jnp.min(points, where=points > here, initial=jnp.inf)
    low, high = (jnp.log(jnp.where((end > 0) & (end < jnp.inf), end, here)) for end in (low, high))
    middle = jnp.where(jnp.isnan(values).any(), jnp.nan, jnp.where(here < jnp.inf, (low + high) / 2, 0.0))
    steps = jnp.where(best <= last_corner, _MOST_STEPS, 0)
    return best, _Search(low, high, middle, middle + 1, jnp.full_like(middle, jnp.nan), steps)


@jax.custom_jvp
def minimiser(objective: Objective) -> Array:
    """Where the objective is least, or NaN if it or its slope was NaN on the way."""
    nodes, corners = objective.nodes()
    points = _with_probes(nodes, corners)
    best, search = _begin(points, each(objective, points), len(corners) - 1)

    def goes_on(search: _Search) -> Array:
        return (search.steps < _MOST_STEPS) & (jnp.abs(search.point - search.last_point) > _TOLERANCE)

    search = _while(goes_on, lambda search: _advance(search, _slope(objective, search.point)), search)
    return jnp.where((best < len(corners)) & ~jnp.isnan(search.point), points[best], jnp.exp(search.point))


@minimiser.defjvp
def _minimiser_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A corner moves as the objective says. Elsewhere the slope stays at 0, by the implicit function theorem."""
    (objective,) = primals
    point = minimiser(objective)
    matches = objective.nodes()[1] == point
    is_corner = matches.any()

    def of_corner() -> Array:
        return jax.jvp(lambda objective: objective.nodes()[1][jnp.argmax(matches)], primals, tangents)[1]

    def of_root() -> Array:
        position = jnp.log(point)
        slope, bend = jax.jvp(lambda x: _slope(objective, x), (position,), (jnp.ones_like(position),))
        drift = jax.jvp(lambda objective: _slope(objective, position), primals, tangents)[1]
        # A slope that is not 0 shows a kink that was not declared.
        return drift * jnp.where(jnp.abs(slope) < 100 * _TOLERANCE * bend, -divide(point, bend), jnp.nan)

    if is_traced(is_corner):
        return point, jax.lax.cond(is_corner, of_corner, of_root)
    return point, of_corner() if is_corner else of_root()
