"""The boundary value problem of a diffusion, by a Riccati sweep from each end (`numerics.sweep`).

    volatility² H'' / 2 + drift H' - killing · H + source = 0

This is the equation of Feynman and Kac. A `Plan` fixes the coordinates, the open ends and the meshes,
without derivatives. `evaluate` then runs on that plan, and can be differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...model.chart import Chart
from ...model.problem import FAINT, Problem
from ...numerics import faults
from ...numerics.arrays import divide, select
from ...numerics.faults import Faults
from ...numerics.precision import full_precision
from ...numerics.resolution import Resolution
from ...numerics.scaled import Scaled
from ...numerics.sweep import Relation, meet
from ...numerics.taylor import taylor
from ..base import Expansion, Solution
from . import derivative_error
from .collocation import State
from .mesh import Mesh
from .open_ends import OpenEnd, classify_boundary, ending, far_state
from .side import Side
from .stepping import Controls, Route, find_mesh, sweep


class Settings(NamedTuple):
    tolerance: float
    max_steps: int
    order: int
    """The highest derivative that the mesh must suit."""
    series: Resolution
    """That of a Taylor series in some parameter, which `moments` is taking of the result."""

    def for_derivatives(self) -> "Settings":
        return self._replace(order=max(2, self.series.order))


class Plan(NamedTuple):
    """All that is decided without derivatives. Apart from the chart, each part has an entry for each side."""

    chart: Chart
    tail: OpenEnd
    mesh: Mesh
    final: State
    oscillates: Array
    faults: Faults


class _Layout(NamedTuple):
    """The points that matter to one side, as mirrored surpluses."""

    bound: Array
    closed: Array
    breaks: Array
    has_mass: Array
    starts: Array

    @property
    def origin(self) -> Array:
        return jnp.minimum(self.starts.min(), self.breaks.min(initial=jnp.inf))


def _each_side(
    function: Callable[..., Any], problem: Problem, chart: Chart, sides: int, *arguments: Any
) -> Any:
    signs = jnp.array([1.0, -1.0][:sides])
    return jax.vmap(lambda sign, *rest: function(Side(problem, chart, sign), *rest))(signs, *arguments)


def _limits(problem: Problem) -> tuple[Array, Array]:
    lower, upper = problem.stop.bounds()
    bottom, top = problem.process.state_space
    return jnp.where(lower > bottom, lower, bottom), jnp.where(upper < top, upper, top)


def _inside(problem: Problem, starts: Array) -> tuple[Array, Array]:
    """The starts, with a harmless stand-in for those that are beyond a bound; and which those are."""
    lower, upper = problem.stop.bounds()
    beyond = (starts < lower) | (starts > upper)
    return jnp.where(beyond, jax.lax.stop_gradient(jnp.clip(starts, lower, upper)), starts), beyond


def _layout(side: Side, starts: Array) -> _Layout:
    problem = side.problem
    sign = side.sign
    bound = sign * jnp.where(sign > 0, *problem.stop.bounds())
    closed = bound > sign * side.chart.end(sign)
    lower, upper = _limits(problem)
    jumps = problem.breakpoints()
    within = (lower < jumps) & (jumps < upper)
    # A break outside the domain is never reached.
    breaks = jnp.where(within, sign * jumps, jnp.inf)
    order = jnp.argsort(breaks)
    has_mass = (order == len(jumps) - 1) & (problem.running.point is not None)
    return _Layout(bound, closed, breaks[order], has_mass, sign * starts)


def _route(side: Side, layout: _Layout, cut: Array) -> tuple[Route, Array, Array]:
    """The route to the farthest start, with the position and the segment of each start."""
    breaks = layout.breaks[None]
    starts = layout.starts[:, None]
    # A start on a break belongs to the segment above it, for both sweeps alike.
    segments = jnp.where(side.sign > 0, breaks <= starts, breaks < starts).sum(axis=1)
    goal = layout.starts[jnp.argmax(layout.starts)]
    last = segments.max()
    ends = jnp.where(jnp.arange(len(layout.breaks) + 1) < last, jnp.append(layout.breaks, goal), goal)
    positions = side.position(
        side.sign * jnp.concatenate([jnp.where(layout.closed, layout.bound, goal)[None], ends])
    )
    positions = positions.at[0].set(jnp.where(layout.closed, positions[0], cut))
    near, far = side.sign * jnp.where(
        side.sign > 0, jnp.stack(_limits(side.problem)), jnp.stack(_limits(side.problem)[::-1])
    )
    # Points are kept clear of a limit, which would cut off the approach to an open end.
    near = jnp.where(layout.closed, near, -jnp.inf)
    limits = jnp.concatenate([near[None], jnp.minimum(layout.breaks, far), far[None]])

    masses = jnp.zeros(len(ends))
    if side.problem.running.point is not None:
        surplus, slope, _ = side.chart.surplus(side.sign * positions[1:])
        masses = jnp.where(
            jnp.append(layout.has_mass, False),
            2 * slope / side.problem.process.volatility_at(surplus) ** 2,
            0.0,
        )
    route = Route(side.coefficients, positions, limits, masses, last)
    return route, side.position(side.sign * layout.starts), segments


def _first_state(side: Side, layout: _Layout, tail: OpenEnd) -> State:
    problem = side.problem
    payoff = problem.payoff(side.sign * layout.bound, layout.closed).astype(problem.dtype)
    zero = jnp.zeros_like(payoff)
    # The sum moves the smallness of a tiny payoff into its exponent.
    absorbing = State.of(Relation(zero, zero + 1, Scaled.of(payoff).plus(Scaled.of(zero))))
    return select(
        layout.closed, absorbing, far_state(side, tail, ending(side, tail, side.sign * layout.bound).payoff)
    )


def _open_end(side: Side, probe: Side | None, layout: _Layout, settings: Settings) -> OpenEnd:
    order = max(settings.order, 1)
    tail = classify_boundary(side, probe, layout.origin, order, settings.series)
    closed = OpenEnd(
        cut=side.position(side.sign * layout.origin),
        positions=tail.positions,
        shares=jnp.ones_like(tail.shares),
        escapes=jnp.asarray(False),
        attained=jnp.asarray(False),
        farthest=side.chart.centre,
        endless=jnp.zeros(()),
        has_moments=jnp.ones(order, bool),
        faults=faults.only_where(False, tail.faults),
    )
    return select(layout.closed, closed, tail)


def plan(problem: Problem, starts: Array, settings: Settings, sides: int = 2) -> Plan:
    """Plan the sweep from below, and unless `sides` is 1 that from above."""
    problem, starts = jax.lax.stop_gradient((problem, _inside(problem, starts)[0]))
    chart = Chart.around(problem, starts[0])

    def one_side(side: Side) -> tuple[OpenEnd, Mesh, State, Array, Faults]:
        layout = _layout(side, starts)
        probe = side.nudged() if settings.order else side
        tail = _open_end(side, probe if settings.order else None, layout, settings)

        def share(position: Array) -> Array:
            outward = jnp.where(tail.positions >= position, tail.shares, 1.0).min()
            return jnp.where(position >= tail.positions[0], 1.0, outward)

        route, _, _ = _route(probe, layout, tail.cut)
        controls = Controls(
            lambda position: jnp.minimum(settings.tolerance / share(position), max(1e-3, settings.tolerance)),
            min(1.0, 1.5 / max(settings.order, 1)),
            settings.max_steps,
            ~layout.closed,
            derivative_error.of_sweep(probe, route, share) if settings.order else None,
        )
        mesh, final, oscillates, report = find_mesh(route, _first_state(probe, layout, tail), controls)
        # An infinite result needs no mesh.
        return (
            tail,
            mesh,
            final,
            oscillates,
            faults.merge(tail.faults, faults.only_where(tail.endless == 0, report)),
        )

    return Plan(chart, *_each_side(one_side, problem, chart, sides))


def relations(
    problem: Problem, starts: Array, plan: Plan, split: Array | float = 0.5, *, replay: bool
) -> tuple[Relation, Array, Array]:
    """For each side: its relation at each start, whether paths survive by leaving that way, and `OpenEnd.endless`.

    One start with no derivatives needs no `replay` of the sweeps.
    """
    inner, _ = _inside(problem, starts)

    def one_side(side: Side, tail: OpenEnd, mesh: Mesh, state: State) -> tuple[Relation, Array, Array]:
        layout = _layout(side, inner)
        if replay:
            route, goals, segments = _route(side, layout, tail.cut)
            state = sweep(route, mesh, _first_state(side, layout, tail), goals, segments, split)
        at_end = ending(side, tail, side.sign * layout.bound)
        return (
            side.in_surplus(jax.tree.map(jnp.atleast_1d, state.relation()), inner),
            at_end.survives,
            at_end.endless,
        )

    return _each_side(one_side, problem, plan.chart, len(plan.oscillates), plan.tail, plan.mesh, plan.final)


def evaluate(
    problem: Problem, starts: Array, plan: Plan, split: Array | float = 0.5, *, replay: bool = True
) -> Solution:
    _, beyond = _inside(problem, starts)
    both, survives, endless = relations(problem, starts, plan, split, replay=replay)
    left, right = (jax.tree.map(lambda x, side=side: x[side], both) for side in range(2))
    value, wronskian = meet(left, right)

    lower, upper = problem.stop.bounds()
    bottom, top = problem.process.state_space
    never = wronskian == 0
    gathers = left.g.plus(right.g).mantissa.real
    sign = jnp.where(never, jnp.sign(gathers), 0.0) + endless.sum()
    infinite = (never & (gathers != 0)) | (endless != 0).any() | plan.oscillates.any()
    if not jnp.iscomplexobj(wronskian):
        infinite |= wronskian < 0
    zeros = jnp.zeros_like(wronskian)
    value = select(never, Scaled.of(problem.final.at_escape + zeros), value)
    value = select(infinite, Scaled.of(jnp.where(sign < 0, -jnp.inf, jnp.inf) + zeros), value)
    stopped = problem.is_stopped_at(starts)
    value = select(beyond | (stopped & infinite), Scaled.of(problem.payoff(starts, stopped) + zeros), value)

    red = problem.stop.some_ending()
    can_end = (lower > bottom) | (upper < top) | ((red > bottom) & (problem.stop.rate(red) > 0))
    certain = ~survives.any() & (can_end | ~never)
    # However long a certain stop takes, its probability is known.
    terms = (
        problem.laplace.discount,
        problem.laplace.weight,
        problem.final.penalty,
        problem.running.cost,
        problem.running.point,
        problem.final.at_upper,
    )
    trapped = never & (can_end | plan.tail.escapes.any()) & ~(certain & all(term is None for term in terms))
    report = faults.merge(
        faults.only_where(~beyond, faults.reduce(plan.faults)),
        faults.undefined(
            endless.prod() < 0,
            "the expectation is undefined: its positive and negative parts are both infinite",
        ),
        faults.inaccurate(
            trapped & ~stopped, "the process is held so far from the stop that the time to reach it overflows"
        ),
        faults.inaccurate(
            jnp.isnan(value.mantissa), "the solver overflowed: a rate, penalty or cost is too large"
        ),
    )
    return Solution(value, stopped | certain, report, divide(left.u, left.v, jnp.inf))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def solve(problem: Problem, starts: Array, settings: Settings) -> Solution:
    return evaluate(problem, starts, plan(problem, starts, settings), replay=len(starts) > 1)


@solve.defjvp
@full_precision
def _solve_with_derivatives(settings: Settings, primals: Any, tangents: Any) -> Any:
    problem, starts = primals
    fitted = plan(problem, starts, settings.for_derivatives())
    return jax.jvp(lambda problem, starts: evaluate(problem, starts, fitted), primals, tangents)


def expand(problem: Problem, starts: Array, settings: Settings) -> tuple[Expansion, Array]:
    """The Taylor coefficients in the argument, and an estimate of their errors."""
    fitted = plan(problem, starts, settings)

    def coefficients(split: Array) -> tuple[Array, Array, Faults]:
        def transform(argument: Array) -> tuple[Array, Array, Faults]:
            solution = evaluate(problem.shortfall(argument), starts, fitted, split)
            return -solution.value.value(), solution.certain, solution.faults

        terms, certain, report = taylor(transform, jnp.zeros(()), settings.order)
        return terms[1:].T, certain, report

    # The mesh was fitted to the first order alone, so the others are checked against whole steps.
    (fine, coarse), certain, report = jax.vmap(coefficients)(jnp.array([0.5, 0.0]))

    def gathers_at_rest(side: Side, tail: OpenEnd) -> Array:
        return ending(side, tail, jnp.where(side.sign > 0, *problem.stop.bounds())).endless != 0

    # A path that is never stopped and cannot escape comes back for ever to any weight that the plan met.
    met_weight = (jnp.abs(fitted.final.relation().v) > FAINT).any()
    returns = ~certain[0] & ~fitted.tail.escapes.any() & met_weight
    rests = _each_side(gathers_at_rest, problem.mean_area(), fitted.chart, 2, fitted.tail).any()
    finite = (~returns & ~rests)[:, None] & fitted.tail.has_moments.all(axis=0)[None]
    return Expansion(fine, finite, faults.reduce(report, axis=0)), jnp.abs(fine - coarse) / 300


def has_moments(mean: Problem, starts: Array, settings: Settings) -> Array:
    fitted = plan(mean, starts, settings)
    finite = jnp.isfinite(evaluate(mean, starts, fitted, replay=len(starts) > 1).value.mantissa)
    return finite[:, None] & fitted.tail.has_moments.all(axis=0)[None]
