"""Problems whose stop follows the peak: adaptive steps outward over peaks, with a sweep at every node."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.problem import Problem
from ...numerics import faults
from ...numerics.arrays import divide, select
from ...numerics.batching import any_lane
from ...numerics.faults import Faults
from ...numerics.precision import full_precision
from ...numerics.scaled import Scaled
from ...numerics.taylor import taylor
from ..base import Expansion, Solution
from ..diffusion import two_sided
from ..diffusion.mesh import Mesh, step_factor
from ..diffusion.two_sided import Settings
from .climb import Climb, Sum

_FARTHEST = 60.0


class _March(NamedTuple):
    mesh: Mesh
    sum: Sum
    position: Array
    segment: Array
    width: Array
    last_width: Array
    preview: Array
    tries: Array
    done: Array
    closed: Array
    """Whether the boundary has met the peak."""
    leaks: Array
    endless: Array
    faults: Faults


def _march(climb: Climb) -> _March:
    """Integrate without derivatives, and record the mesh."""
    climb = jax.lax.stop_gradient(climb)
    positions, (tolerance, max_steps, order, _) = climb.positions(), climb.settings
    roughness = climb.roughness()

    def active(march: _March) -> Array:
        return (
            ~march.done
            & (march.mesh.size < max_steps)
            & (march.tries < 3 * max_steps)
            & ~faults.any_of(march.faults)
        )

    def attempt(march: _March) -> _March:
        lower, target, before = march.position, positions[march.segment + 1], march.sum
        shortest = 1e-12 * (1 + jnp.abs(lower))
        width = jnp.clip(
            march.width, shortest, min(1.0, 2 / max(order, 1)) * (1 + 0.1 * (lower - positions[0]))
        )
        arrives = lower + 1.02 * width >= target
        upper = jnp.where(arrives, target, lower + width)
        width, middle = upper - lower, (lower + upper) / 2
        rates = climb.rates_in(
            jnp.stack([lower, lower, middle]), jnp.stack([upper, middle, upper]), positions, march.segment
        )
        coarse, fine = (
            before.across(rates, 0, width),
            before.across(rates, 1, width / 2).across(rates, 2, width / 2),
        )

        size = jnp.maximum(fine.total.log_size(), -1e20)
        size = jnp.where(lower < march.preview[0], jnp.maximum(size, march.preview[1] - 5), size)
        error = jnp.exp(fine.total.plus(coarse.total.times(jnp.asarray(-1.0))).log_size() - size)
        error = jnp.maximum(error, jnp.abs(fine.fading - coarse.fading)) / jnp.maximum(
            1.0, fine.fading.real / 100
        )
        if roughness is not None:
            error = jnp.maximum(error, roughness(lower, upper) * jnp.exp(-jnp.abs(before.fading.real) / 2))
        fall = jnp.abs(fine.fading - before.fading)
        excess = jnp.nan_to_num(error / tolerance, nan=1e30) ** (1 / 11)
        # Derivatives weigh far peaks more than the value does, so no step may pass over them.
        excess = jnp.maximum(
            excess, jnp.where((order > 0) | (fine.total.mantissa != 0), fall / (6 if order else 12), 0.0)
        )
        going = active(march)
        endless = rates.endless.any() | (fine.fading.real < -200)
        accept = going & ((excess <= 1) | (width <= 2 * shortest) | endless)

        first, last = fine.gains.log_size()
        dwindles = last - first <= width / 2 * fine.hazards.real.mean()
        negligible = (fine.total.mantissa != 0) & (last - fine.fading.real < fine.total.log_size() - 30)
        # However few paths are left, they count if they may go on gathering for ever.
        stretch = jnp.diff(jnp.log(climb.chart.surplus(jnp.stack([middle, upper]))[1]))[0] - 1e-3
        negligible &= (last - first < stretch) | (jnp.diff(jnp.log(jnp.abs(fine.hazards)))[0] > stretch)
        spent = dwindles & (fine.fading.real > jnp.where(negligible, 36 + 12 * order, 1500))
        room = rates.room[2, -1]
        done = spent | endless | (upper - positions[0] > _FARTHEST) | (room < 1e-5)
        previews = ~accept & (fall < 4) & (lower >= march.preview[0])
        return _March(
            mesh=march.mesh.recording(accept, upper, march.segment, arrives),
            sum=select(accept, fine, before),
            position=jnp.where(accept, upper, lower),
            segment=march.segment + (accept & arrives),
            width=jnp.where(accept & arrives, march.width, width * step_factor(excess)),
            last_width=jnp.where(accept, width / 2, march.last_width),
            preview=jnp.where(previews, jnp.stack([upper, fine.total.log_size()]), march.preview),
            tries=march.tries + going,
            done=march.done | (accept & done),
            closed=jnp.where(accept, room < 2e-9, march.closed),
            leaks=march.leaks | (accept & rates.leaks.any()),
            endless=march.endless | (accept & endless),
            faults=faults.merge(march.faults, faults.only_where(going, faults.reduce(rates.faults))),
        )

    no, zero = jnp.asarray(False), jnp.zeros((), int)
    no_faults = dict.fromkeys(jax.eval_shape(climb.rates, positions[0]).faults, no)
    half, nothing = jnp.asarray(0.5), Sum.nothing(climb.problem.dtype)
    march = _March(
        Mesh.empty(max_steps),
        nothing,
        positions[0],
        zero,
        half,
        half,
        jnp.full(2, -jnp.inf),
        zero,
        no,
        no,
        no,
        no,
        no_faults,
    )
    return jax.lax.while_loop(lambda m: any_lane(active(m)), attempt, march)


def _replay(climb: Climb, march: _March) -> Sum:
    positions = climb.positions()

    def step(state: Sum, segment: Array, lower: Array, upper: Array, arrives: Array) -> Sum:
        middle = (lower + upper) / 2
        rates = climb.rates_in(
            jnp.stack([lower, middle]), jnp.stack([middle, upper]), positions, segment, replay=True
        )
        return state.across(rates, 0, middle - lower).across(rates, 1, upper - middle)

    return march.mesh.replay(step, Sum.nothing(climb.problem.dtype), positions, march.segment)[0]


def _tail_allows(march: _March, order: int) -> Array:
    """Whether the integral converges, and for a march whose source is the weight, each moment up to `order`."""
    sizes, hazards = march.sum.gains.log_size(), march.sum.hazards.real
    growth = (sizes[1] - sizes[0]) / march.last_width
    steady = (hazards[1] <= (1 + 1e-6) * hazards[0]) & (sizes[1] > -1e15)
    # A growth that is only noise must not outweigh a hazard that is tiny but lasts.
    growth = jnp.where(jnp.abs(growth) < 1e-7, 0.0, growth)
    hazard = jnp.where(_escapes(march), 0.0, hazards.mean())
    outgrows = growth + jnp.arange(order) * jnp.maximum(growth, 0) >= hazard * (1 - 1e-7)
    return ~(steady & outgrows) & ~march.endless


def _escapes(march: _March) -> Array:
    hazards = jnp.abs(march.sum.hazards)
    return (hazards[1] <= 0.9 * hazards[0]) & (hazards[1] < 1e-9)


def _finish(climb: Climb, march: _March, total: Sum) -> tuple[Solution, Array]:
    """The value at the start, and an estimate of the error from ending the integral."""
    problem, start, escapes = climb.problem, climb.start, _escapes(march)
    # Beyond the last peak the value is taken to stay as it is.
    beyond = total.gains.times(divide(1.0, jnp.where(escapes, 0.0, total.hazards))).times_exp(
        -total.fading + jnp.zeros(2)
    )
    rest = select(
        escapes,
        Scaled.of(problem.final.at_escape + jnp.zeros_like(total.fading)).times_exp(-total.fading),
        jax.tree.map(lambda x: x[1], beyond),
    )
    value = total.total.plus(rest)
    unknown = select(escapes, total.gains.times_exp(-total.fading + jnp.zeros(2)), beyond)
    slip = jax.tree.map(lambda x: x[1], unknown).plus(
        jax.tree.map(lambda x: x[0], unknown).times(jnp.asarray(-1.0))
    )
    # The value changes for about one unit of position, or until the hazard ends the climb.
    lasts = 1 / jnp.maximum(1.0, jnp.abs(march.sum.hazards[1]))
    slip = slip.times(jnp.where(march.closed, 0.0, lasts / march.last_width))

    far_sign = climb.endless_sign()
    infinite = ~_tail_allows(march, 1)[0] | (far_sign != 0)
    # Beyond the pole of a transform the sum has no meaning, and nor has its sign.
    negative = (total.total.mantissa.real < 0) & ~(march.endless & (problem.laplace.argument != 0))
    negative = jnp.where(far_sign != 0, far_sign < 0, negative)
    endless = jnp.where(negative, -jnp.inf, jnp.inf) + jnp.zeros_like(value.mantissa)
    value = select(infinite, Scaled.of(endless), value)
    report = faults.merge(
        march.faults,
        faults.inaccurate(
            ~march.done & ~faults.any_of(march.faults),
            "the solver ran out of steps over the maximum: raise max_steps in method=Numerical(...)",
        ),
        faults.inaccurate(
            ~infinite & (slip.log_size() > value.log_size() - 20) & (slip.log_size() > -745),
            "the maximum can rise too far before the stop for the solver to follow it",
        ),
    )

    peak = problem.stop.first_peak(start)
    boundary = problem.stop.boundary_at(peak, start)
    stopped, certain = problem.is_stopped_at(start), ~escapes & ~march.leaks
    if problem.stop.earlier_peak() is not None:
        # The surplus must first climb back to the old peak, where it is worth what was just found.
        window = problem.within(jnp.minimum(boundary, peak - 1e-9 * climb.chart.length), peak)
        back = two_sided.solve(
            window.replace(at_upper=jnp.where(infinite, 0.0, value.value())), start[None], climb.settings
        )
        value = select(infinite, value, jax.tree.map(lambda x: x[0], back.value))
        report = faults.merge(report, faults.reduce(back.faults))
    at_once = problem.within(boundary).payoff(start, stopped) + jnp.zeros_like(value.mantissa)
    value = select(stopped & ((start < boundary) | (boundary >= peak) | infinite), Scaled.of(at_once), value)
    return Solution(value, certain | stopped, faults.only_where(~stopped, report)), jnp.where(
        stopped, 0.0, slip.value()
    )


def _guide(climb: Climb) -> _March:
    """A mesh that suits derivatives. At an argument of 0 only the mean area shows the shape of the weight."""
    problem = climb.problem.with_visible_weight(1.0)
    if problem.laplace.weight is not None:
        scale = jnp.where(problem.laplace.argument == 0, 1e20, 0.0)
        problem = problem.replace(per_weight=problem.running.per_weight + scale)
    return _march(Climb(problem.nudged(), climb.start, climb.chart, climb.settings))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_one(settings: Settings, problem: Problem, start: Array) -> Solution:
    climb = Climb.of(problem, start, settings)
    march = _march(climb)
    return _finish(climb, march, march.sum)[0]


def _on_mesh(climb: Climb, march: _March) -> tuple[Solution, Array]:
    total = _replay(climb, march)
    # The guide may have had a source of its own, which says nothing of whether this problem is finite.
    return _finish(climb, march._replace(sum=jax.lax.stop_gradient(total)), total)


@_solve_one.defjvp
@full_precision
def _solve_with_derivatives(settings: Settings, primals: Any, tangents: Any) -> Any:
    problem, start = primals
    settings = settings.for_derivatives()
    march = _guide(Climb.of(problem, start, settings))
    return jax.jvp(
        lambda problem, start: _on_mesh(Climb.of(problem, start, settings), march)[0], primals, tangents
    )


def solve(problem: Problem, starts: Array, settings: Settings) -> Solution:
    return jax.vmap(lambda start: _solve_one(settings, problem, start))(starts)


def expand(problem: Problem, starts: Array, settings: Settings) -> tuple[Expansion, Array]:
    def one(start: Array) -> tuple[Expansion, Array]:
        march = _guide(Climb.of(problem, start, settings))

        def transform(argument: Array) -> tuple[Array, Array, Faults]:
            solution, slip = _on_mesh(Climb.of(problem.replace(argument=argument), start, settings), march)
            return solution.value.value(), slip, solution.faults

        terms, slips, report = taylor(transform, jnp.zeros(()), settings.order)
        return Expansion(terms[1:], _finite(problem, start, march, settings), report), jnp.abs(slips[1:])

    return jax.vmap(one)(starts)


def _finite(problem: Problem, start: Array, march: _March, settings: Settings) -> Array:
    gathers = Climb.of(problem.mean_area(), start, settings).endless_sign() != 0
    finite = _tail_allows(march, settings.order) & ~gathers
    if np.isinf(problem.process.state_space[0]):
        return finite
    # A boundary below the state space leaves a tail open, and most so at the first peak.
    peak = problem.stop.first_peak(start)
    window = problem.within(problem.stop.boundary_at(peak, start))
    return finite & two_sided.plan(window, peak[None], settings, sides=1).tail.has_moments[0]


def has_moments(mean: Problem, starts: Array, settings: Settings) -> Array:
    return jax.vmap(lambda start: _finite(mean, start, _march(Climb.of(mean, start, settings)), settings))(
        starts
    )
