"""One sweep: choosing its mesh by adaptive steps, and replaying it.

Each step is taken whole and in two halves. The difference estimates the error of the whole step, and the far
more accurate halves are kept.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics import faults
from ...numerics.arrays import divide, select
from ...numerics.batching import any_lane
from ...numerics.faults import Faults
from ...numerics.scaled import Scaled
from ...numerics.sweep import Front
from .collocation import NODES, ORDER, Cell, State, collocate
from .mesh import Mesh, step_factor
from .side import VANISHES, Coefficients

# The logarithm of a number so small that not even that logarithm matters.
_LOST = -1e9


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


class Controls(NamedTuple):
    tolerance: Callable[[Array], Array]
    longest: float
    max_steps: int
    settled: Array
    """Whether the sweep begins on the smooth solution, with no boundary layer to resolve."""
    roughness: Callable[[Array, Array, Array], Array] | None
    """For a step in a segment, the error that it would leave in derivatives."""


def _cells(route: Route, segment: Array, lower: Array, upper: Array) -> tuple[list[Cell], Coefficients]:
    width = upper - lower
    limits = jax.lax.stop_gradient(route.limits[segment + jnp.arange(2)])
    at = route.coefficients(lower[None] + NODES[:, None] * width[None], limits)
    cells = collocate(at.pull, at.decay, at.source, width)
    return [jax.tree.map(lambda x, k=k: x[k], cells) for k in range(len(lower))], at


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
    loudest: Array
    tries: Array
    oscillates: Array
    faults: Faults


def find_mesh(route: Route, state: State, controls: Controls) -> tuple[Mesh, State, Array, Faults]:
    """The mesh, the final state, and whether u changed sign, as it does if H is infinite. Pass no derivatives."""
    capacity = controls.max_steps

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
        (whole, first, second), at = _cells(route, march.segment, *ends)
        halfway = march.state.across(first)
        fine = halfway.across(second)

        # Where a rate sets in, v and g start from 0, and matter only next to what they are about to be.
        floors = jnp.where(lower < march.preview[0], march.preview[1:] - 5, _LOST)
        floors = jnp.maximum(floors, jnp.stack([-660.0, jnp.where(fine.g_new == 0, _LOST, -660.0)]))
        error = _difference(march.state.across(whole).front(), fine.front(), floors)
        if controls.roughness is not None:
            error = jnp.maximum(error, controls.roughness(march.segment, lower, upper))
        ratio = error / controls.tolerance(upper)
        # The layer after a break is resolved even where the value has none, since its derivatives may.
        layer = jnp.where(march.folds < 25, whole.folds / (4 + 0.6 * march.folds), 0.0)
        # A step must not pass over a zero of the volatility, which may leave no trace in the solution.
        spread = jnp.minimum(
            at.volatility.max() / at.volatility.min(), jnp.sqrt(at.pace.max() / at.pace.min())
        )
        excess = jnp.nan_to_num(ratio, nan=1e30) ** (1 / (ORDER + 1))
        excess = jnp.maximum(jnp.maximum(excess, layer), jnp.minimum((spread - 1) / 1.2, 4.0))
        vanishes = (width < 1e-10) & (spread > 2) & (at.volatility.min() < 1e-4 * march.loudest)
        report = faults.merge(faults.reduce(at.faults), faults.bad_input(vanishes, VANISHES))
        going = active(march)
        accept = going & ((excess <= 1) | (width <= shortest))
        arrived = accept & arrives
        factor = step_factor(excess)
        # Otherwise a change of sign is an error of the method in u alone, which cancels.
        may_turn = (at.decay.real < 0).any() | (march.state.front().v.real < 0)
        previews = ~accept & (whole.folds < 4) & jnp.isfinite(ratio) & (lower >= march.preview[0])
        return _March(
            mesh=march.mesh.recording(accept, upper, march.segment, arrives),
            state=select(accept, _past_break(route, fine, march.segment, arrives), march.state),
            position=jnp.where(accept, upper, lower),
            segment=march.segment + arrived,
            width=jnp.where(arrived, width, (upper - lower) * factor),
            folds=jnp.where(arrived, 0.0, march.folds + jnp.where(accept, whole.folds, 0.0)),
            preview=jnp.where(previews, jnp.append(upper, _sizes(fine.front())), march.preview),
            loudest=jnp.maximum(march.loudest, at.volatility.max()),
            tries=march.tries + going,
            oscillates=march.oscillates
            | (accept & may_turn & (march.state.turns(first) | halfway.turns(second))),
            faults=faults.merge(march.faults, faults.only_where(going, report)),
        )

    zero, begin = jnp.zeros((), int), route.positions[:1]
    no_faults = dict.fromkeys(
        jax.eval_shape(lambda: _cells(route, zero, begin, begin)[1]).faults, jnp.asarray(False)
    )
    march = _March(
        mesh=Mesh.empty(capacity),
        state=state,
        position=begin[0],
        segment=zero,
        width=jnp.asarray(0.5),
        folds=jnp.where(controls.settled, jnp.inf, 0.0),
        preview=jnp.full(3, -jnp.inf),
        loudest=jnp.zeros(()),
        tries=zero,
        oscillates=jnp.asarray(False),
        faults=no_faults,
    )
    march = jax.lax.while_loop(lambda m: any_lane(active(m)), attempt, march)

    message = (
        "the solver ran out of steps. If a coefficient is infinite or the volatility vanishes inside the state "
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

    def advance(state: State, segment: Array, lower: Array, upper: Array, arrives: Array) -> State:
        return _past_break(route, step(route, state, segment, lower, upper, split), segment, arrives)

    final, visited = mesh.replay(advance, state, route.positions, route.last, record=not single)
    if single:
        return jax.tree.map(lambda x: x[None], final)

    # Each goal is one partial step from the mesh point before it.
    def finish(goal: Array, segment: Array, cell: Array) -> State:
        state, lower = jax.tree.map(lambda x: x[cell], visited)
        return step(route, state, segment, lower, goal, split)

    used = jnp.arange(len(mesh.ends)) < mesh.size
    ordered = jnp.where(used, mesh.segments, route.last + 1)
    cells = jnp.searchsorted(jnp.where(used, mesh.ends, jnp.inf), jax.lax.stop_gradient(goals))
    cells = jnp.clip(
        cells, jnp.searchsorted(ordered, segments), jnp.searchsorted(ordered, segments, side="right") - 1
    )
    return jax.vmap(finish)(goals, segments, cells)
