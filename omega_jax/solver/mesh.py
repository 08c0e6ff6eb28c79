"""Choosing a mesh by adaptive steps, then sweeping over it in a way that can be differentiated.

Each step is taken whole and in two halves. The difference estimates the error of the whole step, and the far
more accurate halves are kept. The search runs without derivatives. Breaks are mesh points that keep theirs,
so derivatives in the position of a break are right.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import faults
from ..numerics.arrays import divide, select
from ..numerics.batching import any_lane
from ..numerics.faults import Faults
from ..numerics.scaled import Scaled
from ..numerics.sweep import Front
from .collocation import NODES, ORDER, Cell, State, collocate
from .side import Coefficients

_CHUNK = 8


class Route(NamedTuple):
    """The stretch to be swept, cut into segments at the breaks."""

    coefficients: Callable[[Array, Array], Coefficients]
    positions: Array
    """The beginning, then the end of each segment."""
    limits: Array
    """The same points as mirrored surpluses, not cut short at the goal."""
    masses: Array
    """A point source at the end of each segment."""
    last: Array
    """The segment that holds the goal."""


class Mesh(NamedTuple):
    ends: Array
    segments: Array
    arrivals: Array
    """Whether a step ends its segment."""
    size: Array


class Controls(NamedTuple):
    tolerance: Callable[[Array], Array]
    longest: float
    max_steps: int
    settled: Array
    """Whether the sweep begins on the smooth solution, with no boundary layer to resolve."""


def _cells(route: Route, segment: Array, lower: Array, upper: Array) -> tuple[list[Cell], Faults]:
    width = upper - lower
    limits = jax.lax.stop_gradient(route.limits[segment + jnp.arange(2)])
    at = route.coefficients(lower[None] + NODES[:, None] * width[None], limits)
    cells = collocate(at.pull, at.decay, at.source, width)
    return [jax.tree.map(lambda x, k=k: x[k], cells) for k in range(len(lower))], faults.reduce(at.faults)


def step(route: Route, state: State, segment: Array, lower: Array, upper: Array, split: Any = 0.5) -> State:
    middle = lower + split * (upper - lower)
    (first, second), _ = _cells(route, segment, jnp.stack([lower, middle]), jnp.stack([middle, upper]))
    return state.across(first).across(second)


def _past_break(route: Route, state: State, segment: Array, arrived: Array) -> State:
    front = state.front()
    front = front._replace(g=front.g.plus(Scaled.of(route.masses[segment] * front.u)))
    return select(arrived & (segment < route.last), State.of(front), state)


def _sizes(front: Front) -> Array:
    """The logarithms of v / u and g / u."""
    return jnp.stack([Scaled.of(front.v).log_size(), front.g.log_size()]) - Scaled.of(front.u).log_size()


def _difference(coarse: Front, fine: Front, floors: Array) -> Array:
    """The larger difference in v / u and g / u, relative to their sizes or else to exp(floors)."""
    sizes = jnp.maximum(_sizes(fine), floors)
    first, second = (
        jnp.stack([x.v, x.g.mantissa])
        * jnp.exp(jnp.minimum(jnp.stack([0.0, x.g.exponent]) - sizes, 690.0))
        * divide(1.0, x.u)
        for x in (coarse, fine)
    )
    # A number far below the smallest float needs only its logarithm to be accurate.
    return (jnp.abs(first - second) / jnp.maximum(1.0, -sizes / 700)).max()


class _March(NamedTuple):
    mesh: Mesh
    state: State
    position: Array
    segment: Array
    width: Array
    folds: Array
    preview: Array
    """How far a rejected step reached, and the `_sizes` that it found there."""
    tries: Array
    oscillates: Array
    faults: Faults


def find_mesh(route: Route, state: State, controls: Controls) -> tuple[Mesh, State, Array, Faults]:
    """The mesh, the final state, and whether u changed sign, which makes the expectation infinite. Pass no derivatives."""
    capacity = -(-controls.max_steps // _CHUNK) * _CHUNK

    def active(march: _March) -> Array:
        trouble = march.oscillates | faults.any_of(march.faults)
        return (
            (march.segment <= route.last)
            & (march.mesh.size < capacity)
            & (march.tries < 3 * capacity)
            & ~trouble
        )

    def attempt(march: _March) -> _March:
        lower, target = march.position, route.positions[jnp.minimum(march.segment, route.last) + 1]
        shortest = 4e-15 * (jnp.abs(lower) + 1e-3)
        width = jnp.clip(march.width, shortest, controls.longest * (1 + 0.1 * jnp.abs(lower)))
        arrives = lower + 1.02 * width >= target
        upper = jnp.where(arrives, target, lower + width)
        middle = (lower + upper) / 2
        ends = jnp.stack([lower, lower, middle]), jnp.stack([upper, middle, upper])
        (whole, first, second), report = _cells(route, march.segment, *ends)
        halfway = march.state.across(first)
        fine = halfway.across(second)

        # Where a rate sets in, v and g start from 0, and matter only next to what they are about to be.
        floors = jnp.where(lower < march.preview[0], march.preview[1:] - 5, -1e20)
        floors = jnp.maximum(floors, jnp.stack([-660.0, jnp.where(fine.g_new == 0, -1e20, -660.0)]))
        ratio = _difference(march.state.across(whole).front(), fine.front(), floors) / controls.tolerance(
            upper
        )
        # The layer after a break is resolved even where the value has none, since its derivatives may.
        layer = jnp.where(march.folds < 25, whole.folds / (4 + 0.6 * march.folds), 0.0)
        excess = jnp.maximum(jnp.nan_to_num(ratio, nan=1e30) ** (1 / (ORDER + 1)), layer)
        going = active(march)
        accept = going & ((excess <= 1) | (width <= shortest))
        arrived = accept & arrives
        factor = jnp.where(
            excess <= 1, jnp.minimum(0.85 / excess, 4.0), jnp.clip(0.75 / excess**1.5, 0.02, 0.7)
        )

        previews = ~accept & (whole.folds < 4) & jnp.isfinite(ratio) & (lower >= march.preview[0])
        slot = jnp.where(accept, march.mesh.size, capacity)
        records = zip(march.mesh[:3], (upper, march.segment, arrives))
        mesh = Mesh(*(x.at[slot].set(new, mode="drop") for x, new in records), march.mesh.size + accept)
        return _March(
            mesh=mesh,
            state=select(accept, _past_break(route, fine, march.segment, arrives), march.state),
            position=jnp.where(accept, upper, lower),
            segment=march.segment + arrived,
            width=jnp.where(arrived, width, (upper - lower) * factor),
            folds=jnp.where(arrived, 0.0, march.folds + jnp.where(accept, whole.folds, 0.0)),
            preview=jnp.where(previews, jnp.append(upper, _sizes(fine.front())), march.preview),
            tries=march.tries + going,
            oscillates=march.oscillates | (accept & (march.state.turns(first) | halfway.turns(second))),
            faults=faults.merge(march.faults, faults.only_where(going, report)),
        )

    zero, begin = jnp.zeros((), int), route.positions[:1]
    no_faults = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: _cells(route, zero, begin, begin)[1]))
    mesh = Mesh(jnp.zeros(capacity), jnp.zeros(capacity, int), jnp.zeros(capacity, bool), zero)
    folds = jnp.where(controls.settled, jnp.inf, 0.0)
    march = _March(
        mesh,
        state,
        begin[0],
        zero,
        jnp.asarray(0.5),
        folds,
        jnp.full(3, -jnp.inf),
        zero,
        jnp.asarray(False),
        no_faults,
    )
    march = jax.lax.while_loop(lambda m: any_lane(active(m)), attempt, march)

    message = (
        "the solver ran out of steps. If the volatility vanishes or a coefficient is infinite inside the state "
        "space, the model is not defined there. Otherwise declare any jumps with with_breaks, or raise max_steps "
        "or tolerance in method=Numerical(...)"
    )
    unfinished = (march.segment <= route.last) & ~march.oscillates
    return (
        march.mesh,
        march.state,
        march.oscillates,
        faults.merge(march.faults, faults.inaccurate(unfinished, message)),
    )


def sweep(route: Route, mesh: Mesh, state: State, goals: Array, segments: Array, split: Any = 0.5) -> State:
    """The state at each goal, a position in the given segment. The route ends at the farthest of them."""
    single = len(goals) == 1

    def advance(here: tuple[State, Array], row: tuple[Array, ...]) -> tuple[tuple[State, Array], Any]:
        (state, lower), (index, end, segment, arrives) = here, row
        used = index < mesh.size
        upper = jnp.where(used, jnp.where(arrives, route.positions[segment + 1], end), lower)
        segment = jnp.where(used, segment, route.last)
        state = _past_break(route, step(route, state, segment, lower, upper, split), segment, arrives)
        return (state, upper), None if single else here

    def visit(here: tuple[State, Array], rows: tuple[Array, ...]) -> tuple[tuple[State, Array], Any]:
        def skip() -> tuple[tuple[State, Array], Any]:
            return here, None if single else jax.tree.map(lambda x: jnp.full(_CHUNK, x), here)

        work = jax.checkpoint(lambda here: jax.lax.scan(advance, here, rows))
        return jax.lax.cond(any_lane(rows[0][0] < mesh.size), lambda: work(here), skip)

    index = jnp.arange(len(mesh.ends))
    chunks = tuple(x.reshape(-1, _CHUNK) for x in (index, *mesh[:3]))
    (final, _), visited = jax.lax.scan(visit, (state, route.positions[0]), chunks)
    if single:
        return jax.tree.map(lambda x: x[None], final)

    # Each goal is one partial step from the mesh point before it.
    def finish(goal: Array, segment: Array, cell: Array) -> State:
        state, lower = jax.tree.map(lambda x: x.ravel()[cell], visited)
        return step(route, state, segment, lower, goal, split)

    used = index < mesh.size
    ordered = jnp.where(used, mesh.segments, route.last + 1)
    cells = jnp.searchsorted(jnp.where(used, mesh.ends, jnp.inf), jax.lax.stop_gradient(goals))
    cells = jnp.clip(
        cells, jnp.searchsorted(ordered, segments), jnp.searchsorted(ordered, segments, side="right") - 1
    )
    return jax.vmap(finish)(goals, segments, cells)
