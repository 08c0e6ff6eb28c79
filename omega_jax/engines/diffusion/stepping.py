"""One sweep: choosing its mesh by adaptive steps, and replaying it.

The control is by step doubling, as in section II.4 of Hairer, Nørsett and Wanner (1993). Each step is taken whole and
in two halves. The difference estimates the error of the whole step, and the far more accurate halves are kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics import faults
from ...numerics.arrays import divide, select
from ...numerics.batching import any_lane
from ...numerics.faults import Faults
from ...numerics.scaled import Scaled
from ...numerics.sweep import Relation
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
    cells = collocate(at.advection, at.decay, at.source, width)
    return [jax.tree.map(lambda x, k=k: x[k], cells) for k in range(len(lower))], at


def step(
    route: Route, state: State, segment: Array, lower: Array, upper: Array, split: Array | float = 0.5
) -> State:
    middle = lower + split * (upper - lower)
    (first, second), _ = _cells(route, segment, jnp.stack([lower, middle]), jnp.stack([middle, upper]))
    return state.across(first).across(second)


def _past_break(route: Route, state: State, segment: Array, arrived: Array) -> State:
    relation = state.relation()
    relation = relation._replace(g=relation.g.plus(Scaled.of(route.masses[segment] * relation.u)))
    return select(arrived & (segment < route.last), State.of(relation), state)


def _sizes(relation: Relation) -> Array:
    """The logarithms of v / u and g / u."""
    return (
        jnp.stack([Scaled.of(relation.v).log_size(), relation.g.log_size()])
        - Scaled.of(relation.u).log_size()
    )


def _difference(coarse: Relation, fine: Relation, floors: Array) -> Array:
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


class _Stepping(NamedTuple):
    mesh: Mesh
    state: State
    position: Array
    segment: Array
    width: Array
    e_folds: Array
    preview: Array
    """How far a rejected step reached, and the `_sizes` that it found there."""
    loudest: Array
    tries: Array
    oscillates: Array
    faults: Faults


def find_mesh(route: Route, state: State, controls: Controls) -> tuple[Mesh, State, Array, Faults]:
    """The mesh, the final state, and whether u changed sign, as it does if H is infinite. Pass no derivatives."""
    capacity = controls.max_steps

    def active(stepping: _Stepping) -> Array:
        trouble = stepping.oscillates | faults.any_of(stepping.faults)
        return (
            (stepping.segment <= route.last)
            & (stepping.mesh.size < capacity)
            & (stepping.tries < 3 * capacity)
            & ~trouble
        )

    def attempt(stepping: _Stepping) -> _Stepping:
        lower = stepping.position
        target = route.positions[jnp.minimum(stepping.segment, route.last) + 1]
        shortest = 4e-15 * (jnp.abs(lower) + 1e-3)
        width = jnp.clip(stepping.width, shortest, controls.longest * (1 + 0.1 * jnp.abs(lower)))
        arrives = lower + 1.02 * width >= target
        upper = jnp.where(arrives, target, lower + width)
        middle = (lower + upper) / 2
        ends = jnp.stack([lower, lower, middle]), jnp.stack([upper, middle, upper])
        (whole, first, second), at = _cells(route, stepping.segment, *ends)
        halfway = stepping.state.across(first)
        fine = halfway.across(second)

        # Where a rate sets in, v and g start from 0, and matter only next to what they are about to be.
        floors = jnp.where(lower < stepping.preview[0], stepping.preview[1:] - 5, _LOST)
        floors = jnp.maximum(floors, jnp.stack([-660.0, jnp.where(fine.g_new == 0, _LOST, -660.0)]))
        error = _difference(stepping.state.across(whole).relation(), fine.relation(), floors)
        if controls.roughness is not None:
            error = jnp.maximum(error, controls.roughness(stepping.segment, lower, upper))
        ratio = error / controls.tolerance(upper)
        # The layer after a break is resolved even where the value has none, since its derivatives may.
        layer = jnp.where(stepping.e_folds < 25, whole.e_folds / (4 + 0.6 * stepping.e_folds), 0.0)
        # A step must not pass over a zero of the volatility, which may leave no trace in the solution.
        spread = jnp.minimum(
            at.volatility.max() / at.volatility.min(), jnp.sqrt(at.pace.max() / at.pace.min())
        )
        excess = jnp.nan_to_num(ratio, nan=1e30) ** (1 / (ORDER + 1))
        excess = jnp.maximum(jnp.maximum(excess, layer), jnp.minimum((spread - 1) / 1.2, 4.0))
        vanishes = (width < 1e-10) & (spread > 2) & (at.volatility.min() < 1e-4 * stepping.loudest)
        report = faults.merge(faults.reduce(at.faults), faults.bad_input(vanishes, VANISHES))
        going = active(stepping)
        accept = going & ((excess <= 1) | (width <= shortest))
        arrived = accept & arrives
        factor = step_factor(excess)
        # Otherwise a change of sign is an error of the method in u alone, which cancels.
        may_turn = (at.decay.real < 0).any() | (stepping.state.relation().v.real < 0)
        previews = ~accept & (whole.e_folds < 4) & jnp.isfinite(ratio) & (lower >= stepping.preview[0])
        return _Stepping(
            mesh=stepping.mesh.recording(accept, upper, stepping.segment, arrives),
            state=select(accept, _past_break(route, fine, stepping.segment, arrives), stepping.state),
            position=jnp.where(accept, upper, lower),
            segment=stepping.segment + arrived,
            width=jnp.where(arrived, width, (upper - lower) * factor),
            e_folds=jnp.where(arrived, 0.0, stepping.e_folds + jnp.where(accept, whole.e_folds, 0.0)),
            preview=jnp.where(previews, jnp.append(upper, _sizes(fine.relation())), stepping.preview),
            loudest=jnp.maximum(stepping.loudest, at.volatility.max()),
            tries=stepping.tries + going,
            oscillates=stepping.oscillates
            | (accept & may_turn & (stepping.state.turns(first) | halfway.turns(second))),
            faults=faults.merge(stepping.faults, faults.only_where(going, report)),
        )

    zero = jnp.zeros((), int)
    begin = route.positions[:1]
    no_faults = dict.fromkeys(
        jax.eval_shape(lambda: _cells(route, zero, begin, begin)[1]).faults, jnp.asarray(False)
    )
    stepping = _Stepping(
        mesh=Mesh.empty(capacity),
        state=state,
        position=begin[0],
        segment=zero,
        width=jnp.asarray(0.5),
        e_folds=jnp.where(controls.settled, jnp.inf, 0.0),
        preview=jnp.full(3, -jnp.inf),
        loudest=jnp.zeros(()),
        tries=zero,
        oscillates=jnp.asarray(False),
        faults=no_faults,
    )
    stepping = jax.lax.while_loop(lambda m: any_lane(active(m)), attempt, stepping)

    message = (
        "the solver ran out of steps. If a coefficient is infinite or the volatility vanishes inside the state "
        "space, the model is not defined there. Otherwise declare any jumps with with_breaks, or raise max_steps "
        "or tolerance in method=Numerical(...)"
    )
    unfinished = (stepping.segment <= route.last) & ~stepping.oscillates
    return (
        stepping.mesh,
        stepping.state,
        stepping.oscillates,
        faults.merge(stepping.faults, faults.inaccurate(unfinished, message)),
    )


def sweep(
    route: Route, mesh: Mesh, state: State, goals: Array, segments: Array, split: Array | float = 0.5
) -> State:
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
