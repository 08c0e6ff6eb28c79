"""Lehoczky's integral over the running maximum, by adaptive Lobatto quadrature.

    V(m) = ∫ gain(z) exp(-∫ hazard from m to z) dz,   over the peaks z above m

V(m) is the value when the surplus is at a new peak m (Lehoczky, 1977). The hazard is the rate, for each unit by which
the peak rises, at which the stop or the discount ends a path. The gain is what is paid in that unit. Both come from one
sweep below the peak: see `integrand`. The steps are found without derivatives, and replayed with them.
"""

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
from ..diffusion import boundary_value
from ..diffusion.boundary_value import Settings
from ..diffusion.mesh import Mesh, step_factor
from .integrand import Integrand, Sum

_FARTHEST = 60.0


class _Stepping(NamedTuple):
    mesh: Mesh
    sum: Sum
    position: Array
    segment: Array
    width: Array
    last_width: Array
    preview: Array
    """Where a rejected step ended, and the logarithm of the total there. It sets the scale of errors until then."""
    tries: Array
    done: Array
    closed: Array
    """Whether the boundary has met the peak."""
    leaks: Array
    endless: Array
    faults: Faults


def _integrate(integrand: Integrand) -> _Stepping:
    """Integrate without derivatives, and record the mesh."""
    integrand = jax.lax.stop_gradient(integrand)
    positions = integrand.positions()
    tolerance, max_steps, order, _ = integrand.settings
    roughness = integrand.roughness()

    def active(stepping: _Stepping) -> Array:
        return (
            ~stepping.done
            & (stepping.mesh.size < max_steps)
            & (stepping.tries < 3 * max_steps)
            & ~faults.any_of(stepping.faults)
        )

    def attempt(stepping: _Stepping) -> _Stepping:
        lower = stepping.position
        target = positions[stepping.segment + 1]
        before = stepping.sum
        shortest = 1e-12 * (1 + jnp.abs(lower))
        width = jnp.clip(
            stepping.width, shortest, min(1.0, 2 / max(order, 1)) * (1 + 0.1 * (lower - positions[0]))
        )
        arrives = lower + 1.02 * width >= target
        upper = jnp.where(arrives, target, lower + width)
        width = upper - lower
        middle = (lower + upper) / 2
        rates = integrand.rates_in(
            jnp.stack([lower, lower, middle]), jnp.stack([upper, middle, upper]), positions, stepping.segment
        )
        coarse = before.across(rates, 0, width)
        fine = before.across(rates, 1, width / 2).across(rates, 2, width / 2)

        size = jnp.maximum(fine.total.log_size(), -1e20)
        size = jnp.where(lower < stepping.preview[0], jnp.maximum(size, stepping.preview[1] - 5), size)
        error = jnp.exp(fine.total.plus(coarse.total.times(jnp.asarray(-1.0))).log_size() - size)
        error = jnp.maximum(error, jnp.abs(fine.fading - coarse.fading)) / jnp.maximum(
            1.0, fine.fading.real / 100
        )
        if roughness is not None:
            error = jnp.maximum(error, roughness(lower, upper) * jnp.exp(-jnp.abs(before.fading.real) / 2))
        fall = jnp.abs(fine.fading - before.fading)
        excess = jnp.nan_to_num(error / tolerance, nan=1e30) ** (1 / 11)
        # A step may lose only so many e-folds of the paths. Derivatives allow fewer, since they weigh far peaks more.
        excess = jnp.maximum(
            excess, jnp.where((order > 0) | (fine.total.mantissa != 0), fall / (6 if order else 12), 0.0)
        )
        going = active(stepping)
        endless = rates.endless.any() | (fine.fading.real < -200)
        accept = going & ((excess <= 1) | (width <= 2 * shortest) | endless)

        first, last = fine.gains.log_size()
        dwindles = last - first <= width / 2 * fine.hazards.real.mean()
        negligible = (fine.total.mantissa != 0) & (last - fine.fading.real < fine.total.log_size() - 30)
        # A tiny remainder may still be infinite, if the gain grows as fast as the coordinates stretch.
        stretch = jnp.diff(jnp.log(integrand.chart.surplus(jnp.stack([middle, upper]))[1]))[0] - 1e-3
        negligible &= (last - first < stretch) | (jnp.diff(jnp.log(jnp.abs(fine.hazards)))[0] > stretch)
        spent = dwindles & (fine.fading.real > jnp.where(negligible, 36 + 12 * order, 1500))
        room = rates.room[2, -1]
        done = spent | endless | (upper - positions[0] > _FARTHEST) | (room < 1e-5)
        previews = ~accept & (fall < 4) & (lower >= stepping.preview[0])
        return _Stepping(
            mesh=stepping.mesh.recording(accept, upper, stepping.segment, arrives),
            sum=select(accept, fine, before),
            position=jnp.where(accept, upper, lower),
            segment=stepping.segment + (accept & arrives),
            width=jnp.where(accept & arrives, stepping.width, width * step_factor(excess)),
            last_width=jnp.where(accept, width / 2, stepping.last_width),
            preview=jnp.where(previews, jnp.stack([upper, fine.total.log_size()]), stepping.preview),
            tries=stepping.tries + going,
            done=stepping.done | (accept & done),
            closed=jnp.where(accept, room < 2e-9, stepping.closed),
            leaks=stepping.leaks | (accept & rates.leaks.any()),
            endless=stepping.endless | (accept & endless),
            faults=faults.merge(stepping.faults, faults.only_where(going, faults.reduce(rates.faults))),
        )

    no = jnp.asarray(False)
    zero = jnp.zeros((), int)
    no_faults = dict.fromkeys(jax.eval_shape(integrand.rates, positions[0]).faults, no)
    stepping = _Stepping(
        mesh=Mesh.empty(max_steps),
        sum=Sum.nothing(integrand.problem.dtype),
        position=positions[0],
        segment=zero,
        width=jnp.asarray(0.5),
        last_width=jnp.asarray(0.5),
        preview=jnp.full(2, -jnp.inf),
        tries=zero,
        done=no,
        closed=no,
        leaks=no,
        endless=no,
        faults=no_faults,
    )
    return jax.lax.while_loop(lambda m: any_lane(active(m)), attempt, stepping)


def _replay(integrand: Integrand, stepping: _Stepping) -> Sum:
    positions = integrand.positions()

    def step(state: Sum, segment: Array, lower: Array, upper: Array, arrives: Array) -> Sum:
        middle = (lower + upper) / 2
        rates = integrand.rates_in(
            jnp.stack([lower, middle]), jnp.stack([middle, upper]), positions, segment, replay=True
        )
        return state.across(rates, 0, middle - lower).across(rates, 1, upper - middle)

    return stepping.mesh.replay(step, Sum.nothing(integrand.problem.dtype), positions, stepping.segment)[0]


def _tail_allows(stepping: _Stepping, order: int) -> Array:
    """Whether the integral converges, and if its source is the weight, each moment up to `order`."""
    sizes = stepping.sum.gains.log_size()
    hazards = stepping.sum.hazards.real
    growth = (sizes[1] - sizes[0]) / stepping.last_width
    steady = (hazards[1] <= (1 + 1e-6) * hazards[0]) & (sizes[1] > -1e15)
    # Rounding in the growth of the gain must not outweigh a hazard that is tiny but constant.
    growth = jnp.where(jnp.abs(growth) < 1e-7, 0.0, growth)
    hazard = jnp.where(_escapes(stepping), 0.0, hazards.mean())
    outgrows = growth + jnp.arange(order) * jnp.maximum(growth, 0) >= hazard * (1 - 1e-7)
    return ~(steady & outgrows) & ~stepping.endless


def _escapes(stepping: _Stepping) -> Array:
    """Whether the hazard dies away so fast that some paths are never stopped."""
    hazards = jnp.abs(stepping.sum.hazards)
    return (hazards[1] <= 0.9 * hazards[0]) & (hazards[1] < 1e-9)


def _finish(integrand: Integrand, stepping: _Stepping, total: Sum) -> tuple[Solution, Array]:
    """The value at the start, and an estimate of the error from ending the integral."""
    problem = integrand.problem
    start = integrand.start
    escapes = _escapes(stepping)
    # Beyond the last peak V is taken to be constant, and so equal to gain / hazard.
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
    truncation = jax.tree.map(lambda x: x[1], unknown).plus(
        jax.tree.map(lambda x: x[0], unknown).times(jnp.asarray(-1.0))
    )
    # The value changes for about one unit of position, or until the hazard has ended the paths.
    lasts = 1 / jnp.maximum(1.0, jnp.abs(stepping.sum.hazards[1]))
    truncation = truncation.times(jnp.where(stepping.closed, 0.0, lasts / stepping.last_width))

    far_sign = integrand.endless_sign()
    infinite = ~_tail_allows(stepping, 1)[0] | (far_sign != 0)
    # Beyond the pole of a transform the sum has no meaning, and nor has its sign.
    negative = (total.total.mantissa.real < 0) & ~(stepping.endless & (problem.laplace.argument != 0))
    negative = jnp.where(far_sign != 0, far_sign < 0, negative)
    endless = jnp.where(negative, -jnp.inf, jnp.inf) + jnp.zeros_like(value.mantissa)
    value = select(infinite, Scaled.of(endless), value)
    report = faults.merge(
        stepping.faults,
        faults.inaccurate(
            ~stepping.done & ~faults.any_of(stepping.faults),
            "the solver ran out of steps over the maximum: raise max_steps in method=Numerical(...)",
        ),
        faults.inaccurate(
            ~infinite & (truncation.log_size() > value.log_size() - 20) & (truncation.log_size() > -745),
            "the maximum can rise too far before the stop for the solver to follow it",
        ),
    )

    peak = problem.stop.first_peak(start)
    boundary = problem.stop.boundary_at(peak, start)
    stopped = problem.is_stopped_at(start)
    certain = ~escapes & ~stepping.leaks
    if problem.stop.earlier_peak() is not None:
        # The surplus must first climb back to the old peak, where it is worth what was just found.
        window = problem.within(jnp.minimum(boundary, peak - 1e-9 * integrand.chart.length), peak)
        back = boundary_value.solve(
            window.replace(at_upper=jnp.where(infinite, 0.0, value.value())), start[None], integrand.settings
        )
        value = select(infinite, value, jax.tree.map(lambda x: x[0], back.value))
        report = faults.merge(report, faults.reduce(back.faults))
    at_once = problem.within(boundary).payoff(start, stopped) + jnp.zeros_like(value.mantissa)
    value = select(stopped & ((start < boundary) | (boundary >= peak) | infinite), Scaled.of(at_once), value)
    return Solution(value, certain | stopped, faults.only_where(~stopped, report)), jnp.where(
        stopped, 0.0, truncation.value()
    )


def _guide(integrand: Integrand) -> _Stepping:
    """A mesh that suits derivatives. At an argument of 0 the weight has no effect, so it is added as a source."""
    problem = integrand.problem.with_visible_weight(1.0)
    if problem.laplace.weight is not None:
        scale = jnp.where(problem.laplace.argument == 0, 1e20, 0.0)
        problem = problem.replace(per_weight=problem.running.per_weight + scale)
    return _integrate(Integrand(problem.nudged(), integrand.start, integrand.chart, integrand.settings))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_one(settings: Settings, problem: Problem, start: Array) -> Solution:
    integrand = Integrand.of(problem, start, settings)
    stepping = _integrate(integrand)
    return _finish(integrand, stepping, stepping.sum)[0]


def _on_mesh(integrand: Integrand, stepping: _Stepping) -> tuple[Solution, Array]:
    total = _replay(integrand, stepping)
    # The mesh was fitted to another source, so convergence is judged from the sum of this problem.
    return _finish(integrand, stepping._replace(sum=jax.lax.stop_gradient(total)), total)


@_solve_one.defjvp
@full_precision
def _solve_with_derivatives(settings: Settings, primals: Any, tangents: Any) -> Any:
    problem, start = primals
    settings = settings.for_derivatives()
    stepping = _guide(Integrand.of(problem, start, settings))
    return jax.jvp(
        lambda problem, start: _on_mesh(Integrand.of(problem, start, settings), stepping)[0],
        primals,
        tangents,
    )


def solve(problem: Problem, starts: Array, settings: Settings) -> Solution:
    return jax.vmap(lambda start: _solve_one(settings, problem, start))(starts)


def expand(problem: Problem, starts: Array, settings: Settings) -> tuple[Expansion, Array]:
    def one(start: Array) -> tuple[Expansion, Array]:
        stepping = _guide(Integrand.of(problem, start, settings))

        def transform(argument: Array) -> tuple[Array, Array, Faults]:
            solution, truncation = _on_mesh(
                Integrand.of(problem.replace(argument=argument), start, settings), stepping
            )
            return solution.value.value(), truncation, solution.faults

        terms, truncations, report = taylor(transform, jnp.zeros(()), settings.order)
        return Expansion(terms[1:], _finite(problem, start, stepping, settings), report), jnp.abs(
            truncations[1:]
        )

    return jax.vmap(one)(starts)


def _finite(problem: Problem, start: Array, stepping: _Stepping, settings: Settings) -> Array:
    gathers = Integrand.of(problem.mean_area(), start, settings).endless_sign() != 0
    finite = _tail_allows(stepping, settings.order) & ~gathers
    if np.isinf(problem.process.state_space[0]):
        return finite
    # A boundary below the state space leaves a tail open, and most so at the first peak.
    peak = problem.stop.first_peak(start)
    window = problem.within(problem.stop.boundary_at(peak, start))
    return finite & boundary_value.plan(window, peak[None], settings, sides=1).tail.has_moments[0]


def has_moments(mean: Problem, starts: Array, settings: Settings) -> Array:
    return jax.vmap(
        lambda start: _finite(mean, start, _integrate(Integrand.of(mean, start, settings)), settings)
    )(starts)
