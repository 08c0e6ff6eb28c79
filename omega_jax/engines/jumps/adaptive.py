"""The adaptive solver for jumps: values, derivatives, moments, and transforms for an inversion."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model import growth
from ...model.component import nudged
from ...model.omega import Constant
from ...model.premiums import is_steady_above
from ...model.problem import FAINT, Problem
from ...model.processes import lundberg
from ...model.profiles import Shifted, Unit
from ...model.stops.local import Bankruptcy, Ruin
from ...numerics import faults
from ...numerics.arrays import clamp, filled_in, varies, with_few_derivatives
from ...numerics.faults import Faults
from ...numerics.laplace.bromwich import Transform
from ...numerics.precision import full_precision
from ...numerics.scaled import Scaled
from ...numerics.transport import change
from ..base import Expansion, Solution
from ..diffusion.boundary_value import Settings
from . import asymptotics, basis, slopes
from .generator import DiscreteGenerator, discretise
from .mesh import breakpoints_of, first_mesh, for_high_orders, region_of
from .refinement import Refined, refine, series, values_at
from .system import Solver, System, system_on

_CROWDED = "there are too many breaks for the mesh: raise max_steps in method=Numerical(...)"
_APART = "the result is infinite from some of the starts, and may not be from others: ask for each on its own"
_MISSED = (
    "the solver for jumps missed its accuracy: the result may be infinite, extremely small or ill-conditioned. "
    "Declare any breaks with with_breaks, or raise max_steps or tolerance in method=Numerical(...)"
)
_NO_SLOPE = "the solver for jumps cannot resolve the slope on the level: start a little above it"
# A mesh that is fitted to two derivatives has been seen to hold five to 1e-7.
_MOST_NESTED = 5
_TOO_NESTED = f"the solver for jumps gives {_MOST_NESTED} nested derivatives. For more, use omega_jax.moments"
_OUTGROWS = (
    "a penalty or cost grows faster than any power, and the sizes have a heavy tail, so the expectation may be "
    "infinite: cap it with jnp.minimum"
)
_AT_TOP = np.stack([basis.tabulate(np.ones(()), derivative) for derivative in (1, 2)])
# In units of the decay length: where a value is taken from the exponential tail, and where that is checked.
_TAIL_BEGINS = 100.0
_TAIL_CHECKED = 85.0
_UNDERFLOW = 750.0


def _tolerance(problem: Problem, settings: Settings) -> float:
    """The error allowed. It is that of the coarse version, so the true one is usually far smaller."""
    smooth = all(stream.size.is_phase_type for stream in problem.process.streams)
    return settings.tolerance * (4 if smooth else 100)


def panels_for(settings: Settings) -> int:
    return max(settings.max_steps // 8, 8)


class _Values(NamedTuple):
    values: Array
    """By order and point."""
    bend: Array
    missed: Array
    infinite: Array
    faults: Faults


def _bend(problem: Problem, edges: Array, solution: Array) -> Array:
    """At a barrier, what is 0 if that is the best one: the curvature, or the kink if the surplus cannot climb there."""
    if problem.barrier is None:
        return jnp.zeros(())
    top = jnp.argmin(jnp.abs(edges[1:] - problem.barrier))
    slope, curvature = _AT_TOP @ solution[top]
    process = problem.process
    width = edges[top + 1] - edges[top]
    unit = process.typical_jump()
    climbs = (process.volatility > 0) | (process.premium_at(problem.barrier - 1e-9 * unit) > 0)
    return jnp.where(climbs, unit * curvature / width**2, 1 - slope / width)


def _search(
    problem: Problem, points: Array, live: Array, settings: Settings, order: int
) -> tuple[Refined, Faults]:
    problem, points = jax.lax.stop_gradient((problem, points))
    mesh, had_room = first_mesh(problem, points, panels_for(settings), is_check=settings.series.is_check)
    invalid = faults.any_of(problem.faults()) | ~jnp.isfinite(points).all()
    found = refine(problem, mesh, points, live & ~invalid, order, _tolerance(problem, settings) / 10)
    several = jnp.where(live, points, -jnp.inf).max() > jnp.where(live, points, jnp.inf).min()
    unsure = found.infinite.any() & several & ~asymptotics.long_run(problem).mixes
    report = found.faults | faults.inaccurate(~had_room, _CROWDED) | faults.inaccurate(unsure, _APART)
    # Only a derivative sets this, but it must report the same faults as the value.
    return found, report | faults.inaccurate(jnp.asarray(False), _NO_SLOPE)


def _missed(problem: Problem, found: Refined, settings: Settings) -> Array:
    return ~found.infinite[:, None] & ~(found.errors <= _tolerance(problem, settings))


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def _solved(problem: Problem, points: Array, live: Array, breakpoints: Array, settings: Settings) -> _Values:
    """`breakpoints` are those of the problem, given apart so that a derivative can tell whether they move."""
    found, report = _search(problem, points, live, settings, settings.order)
    bend = _bend(problem, found.mesh.edges(breakpoints), found.solution[0])
    return _Values(found.values, bend, _missed(problem, found, settings), found.infinite, report)


def _guide(problem: Problem, tangents: Problem, settings: Settings) -> Problem:
    """A problem whose series in the argument is like the derivatives being taken, so a mesh can be fitted to it."""
    problem = jax.lax.stop_gradient(problem)
    guide = problem.nudged().replace(argument=problem.laplace.argument)
    if problem.laplace.weight is not None:
        visible = problem.with_visible_weight(FAINT).laplace
        return guide.replace(weight=nudged(visible.weight, FAINT), argument=visible.argument)
    if varies(tangents.laplace.discount):
        return guide.replace(weight=Unit())
    if settings.series.order and isinstance(problem.stop, Bankruptcy) and varies(tangents.stop.omega):
        return guide.replace(stop=problem.stop, weight=Shifted(Constant(1.0), problem.stop.level))
    return guide


@full_precision
def _with_derivatives(settings: Settings, primals: Any, tangents: Any) -> Any:
    problem, points, live, _ = primals
    order = settings.order
    guide = _guide(problem, tangents[0], settings)
    # A level or a break moves the mesh past the start, so its derivative holds the slope there too.
    in_start = varies((tangents[1], tangents[3]))
    extra = 0 if guide.laplace.weight is None or order else settings.for_derivatives().order
    sharper = settings._replace(tolerance=settings.tolerance / 3)
    # On a bound the value is given and the slope is not, so the mesh must suit a point just inside.
    inward = slopes.step_inside(guide, points) * in_start
    found, report = _search(guide, points + inward, live | (inward != 0), sharper, order + extra)
    missed = _missed(problem, found, settings)
    if problem.laplace.weight is None:
        missed |= found.infinite[:, None] & ~found.infinite[0]
    if extra:
        missed = missed[: 1 + max(settings.series.order, 1)].any(axis=0, keepdims=True)
    report = faults.merge(report, faults.inaccurate((missed[0] & (inward != 0)).any(), _NO_SLOPE))
    mesh = for_high_orders(guide, found.mesh) if settings.series.order and not extra else found.mesh
    tolerance = _tolerance(problem, settings) / 20

    def replay(problem: Problem, points: Array, live: Array) -> _Values:
        generator = discretise(problem, mesh, tolerance)
        matrix, load, weight, copies, _ = system_on(problem, generator)
        fine = System(matrix[:1], load[:1], weight[:1], copies, {})
        if not settings.series.order:
            fine = fine._replace(matrix=with_few_derivatives(fine.matrix, _MOST_NESTED, _TOO_NESTED))
        solution = series(fine, Solver.of(fine.matrix), order)[:, 0]
        bend = _bend(problem, generator.edges, solution[0])
        values = values_at(generator, solution, points)
        if in_start:
            values = values + slopes.correction(problem, generator, solution, points, tolerance)
        return _Values(values, bend, missed, found.infinite[: order + 1], report)

    return jax.jvp(replay, primals[:3], filled_in(tangents[:3]))


_solved.defjvp(_with_derivatives, symbolic_zeros=True)


def _clipped(problem: Problem, starts: Array) -> Array:
    return clamp(starts, *region_of(problem))


def _pays_only_at_the_stop(problem: Problem) -> bool:
    terms = problem.running.cost, problem.running.per_jump, problem.laplace.weight, problem.barrier
    real = not jnp.issubdtype(problem.dtype, jnp.complexfloating)
    return real and all(term is None for term in terms) and isinstance(problem.stop, Ruin | Bankruptcy)


def _top_breakpoint(problem: Problem) -> Array:
    breakpoints = breakpoints_of(problem)[:-1]
    top = jax.lax.stop_gradient(jnp.where(jnp.isfinite(breakpoints), breakpoints, -jnp.inf).max())
    return jnp.where(jnp.isfinite(top), top, 0.0)


def _underflows(problem: Problem, starts: Array) -> Array:
    """Whether Lundberg's bound, at the least premium from part of the way up, puts the stop beyond all floats."""
    if not _pays_only_at_the_stop(problem) or is_steady_above(problem.process.premium):
        return jnp.zeros(starts.shape, bool)
    problem, starts = jax.lax.stop_gradient((problem, starts))
    process = problem.process
    distances = _top_breakpoint(problem) + process.typical_jump() * 2.0 ** np.arange(0.0, 90.0, 0.25)
    least = jax.lax.cummin(process.premium_at(distances), reverse=True)
    rates = jax.vmap(lambda premium: lundberg.root(process, premium, jnp.zeros(()), -1))(least[:64:4])
    far = jnp.where(rates > 0, distances[:64:4] + _UNDERFLOW / rates, jnp.inf).min()
    killing, source, _, _ = problem.terms(distances[:1])
    return (starts > far) & (source[0] == 0) & ((killing[0] == 0) | (problem.final.at_escape == 0))


def _exponential_tail(problem: Problem) -> tuple[Array, Array] | None:
    """The highest breakpoint, and the rate at which the value falls far above it, where that is so."""
    process = problem.process
    if not _pays_only_at_the_stop(problem) or not is_steady_above(process.premium):
        return None
    top = _top_breakpoint(problem)
    above = top + process.typical_jump()
    killing, source, _, _ = problem.terms(above[None])
    rate = lundberg.root(process, process.premium_at(above), killing[0], -1)
    holds = (rate > 0) & (rate < jnp.inf) & (source[0] == 0) & (problem.final.at_escape == 0)
    return jnp.where(holds, top, jnp.inf), jnp.where(holds, rate, 1.0)


def _outgrows_a_heavy_tail(problem: Problem) -> Array:
    """Whether a penalty or cost overflows where a heavy tail reaches. It may overtake it only beyond the mesh."""
    if problem.final.penalty is None and problem.running.cost is None:
        return jnp.asarray(False)
    problem = jax.lax.stop_gradient(problem)
    lower, upper = problem.stop.bounds()
    found = jnp.asarray(False)
    for direction, rate, size in problem.process.streams:
        landing = (_top_breakpoint(problem) + direction * 1e12 * size.typical())[None]
        stopped = (landing < lower) | (landing > upper)
        paid = jnp.where(stopped, problem.payoff(landing, stopped), problem.terms(landing).source)
        capped = direction > 0 and problem.barrier is not None
        found |= (rate > 0) & (size.decay() == 0) & jnp.isinf(paid[0]) & (not capped)
    return found


def solve(problem: Problem, starts: Array, settings: Settings) -> Solution:
    stopped = problem.is_stopped_at(starts)
    points = _clipped(problem, starts)
    long_run = asymptotics.long_run(problem)
    outgrown = growth.exponential_infinity(problem)
    long_run = long_run._replace(
        endless=jnp.where(long_run.mixes & (outgrown != 0), outgrown, long_run.endless)
    )
    underflows = _underflows(problem, starts)
    points = jnp.where(underflows, _clipped(problem, _top_breakpoint(problem)), points)
    live = ~stopped & ~underflows & (long_run.endless == 0)
    count = len(starts)
    decay = jnp.zeros_like(starts)
    if (tail := _exponential_tail(problem)) is not None:
        top, rate = tail
        begins, checked = (top + jax.lax.stop_gradient(x / rate) for x in (_TAIL_BEGINS, _TAIL_CHECKED))
        far = points > begins
        decay = rate * jnp.where(far, points - begins, 0.0)
        points = jnp.append(jnp.where(far, begins, points), jnp.where(far.any(), checked, points[0]))
        live = jnp.append(live, far.any())
    if problem.barrier is not None:
        points = jnp.append(points, region_of(problem)[1])
        live = jnp.append(live, True)
    result = _solved(problem, points, live, breakpoints_of(problem), settings)
    values = result.values[0]
    missed = result.missed[0] & live
    value = jnp.where(
        result.infinite[0], jnp.where(values[:count].real < 0, -jnp.inf, jnp.inf), values[:count]
    )
    if tail is not None:
        drift = jnp.abs(values[:count] / values[count] * np.exp(_TAIL_BEGINS - _TAIL_CHECKED) - 1)
        vanishes = (decay > 700) & (jnp.abs(value) < 1e-20)
        missed = missed[:count] | (
            (decay > 0) & ~(drift * (1 + decay / 15) <= 20 * _tolerance(problem, settings))
        )
        missed &= ~vanishes
    if problem.barrier is not None:
        value = value + jnp.where(starts > problem.barrier, starts - problem.barrier, 0.0)
    value = jnp.where(
        long_run.endless == 0, jnp.where(underflows, problem.final.at_escape, value), long_run.endless
    )
    # On a bound the value is known, but it still has a slope.
    paid = problem.payoff(starts, stopped).astype(value.dtype)
    value = jnp.where(
        stopped, paid + jnp.where(starts == _clipped(problem, starts), change(value - paid), 0.0), value
    )
    certain = long_run.certain | stopped
    constant = certain & (
        problem.final.penalty is None and problem.laplace.discount is None and problem.laplace.weight is None
    )
    report = result.faults | faults.inaccurate(missed[:count] & ~stopped & ~constant, _MISSED)
    report |= faults.undefined(_outgrows_a_heavy_tail(problem) & ~stopped & ~jnp.isinf(value), _OUTGROWS)
    return Solution(Scaled.of(value).times_exp(-decay), certain, report, bend=result.bend)


def expand(problem: Problem, starts: Array, settings: Settings) -> Expansion:
    stopped = problem.is_stopped_at(starts)
    # A chance of getting away can be too small for any mesh to show, and still make every moment infinite.
    endless = asymptotics.long_run(problem.mean_area()).endless != 0
    result = _solved(
        problem, _clipped(problem, starts), ~stopped & ~endless, breakpoints_of(problem), settings
    )
    report = result.faults | faults.inaccurate(result.missed.any(axis=0) & ~stopped, _MISSED)
    terms = jnp.where(stopped[:, None], 0.0, result.values[1:].T)
    return Expansion(terms, stopped[:, None] | ~(result.infinite[None, 1:] | endless), report)


def has_moments(problem: Problem, starts: Array, settings: Settings) -> Array:
    rough = settings._replace(tolerance=1e-4)
    problem = problem.replace(per_weight=0.0).paying(1.0)
    if problem.process.is_levy:
        return expand(problem, starts, rough).finite
    return jax.lax.map(lambda start: expand(problem, start[None], rough).finite[0], starts)


def family(
    at: Callable[[Problem, Array], Problem], problem: Problem, starts: Array, time: Array, settings: Settings
) -> tuple[Transform, Transform, Faults]:
    """The transform on one mesh for every s, the same without derivatives, and any fault of that mesh.

    Each gives the fine values and then the coarse ones, of the highest order. On a fixed mesh they are the exact
    transforms of two approximations, so the error shows in their inverses, not at each s.
    """
    points = _clipped(problem, starts)
    stopped = problem.is_stopped_at(starts)
    order = settings.order
    frozen, frozen_points, frozen_time = jax.lax.stop_gradient((problem.nudged(), points, time))
    panels = panels_for(settings) * 5 // 8
    mesh, had_room = first_mesh(frozen, frozen_points, panels, is_check=settings.series.is_check)
    # An inversion amplifies the errors of the mesh, so a loose tolerance does not loosen that.
    live = ~stopped & ~faults.any_of(frozen.faults())
    tolerance = 10 * min(settings.tolerance, 5e-9)

    def suit(mesh: Any, s: Array) -> tuple[Any, tuple[Array, Faults]]:
        found = refine(at(frozen, s), mesh, frozen_points, live, order, tolerance)
        return found.mesh, (found.truncation.sum(), found.faults)

    mesh, (truncation, report) = jax.lax.scan(suit, mesh, jnp.array([1.0, 6 + 20j]) / frozen_time)
    generator = discretise(problem, mesh, tolerance)

    @jax.jit
    def transform(
        problem: Problem, generator: DiscreteGenerator, points: Array, s: Array
    ) -> tuple[Scaled, Faults]:
        system = system_on(at(problem, s), generator)
        values = values_at(generator, series(system, Solver.of(system.matrix), order)[-1], points)
        paid = at(problem, s).payoff(starts, stopped) * (order == 0)
        return Scaled.of(jnp.where(stopped[None], paid[None], values).ravel()), {}

    still = jax.lax.stop_gradient(generator)
    report = faults.reduce(report) | faults.inaccurate(~had_room | ~(truncation[0] <= 1e-7), _MISSED)
    return (
        lambda s: transform(problem, generator, points, s),
        lambda s: transform(frozen, still, frozen_points, s),
        report,
    )
