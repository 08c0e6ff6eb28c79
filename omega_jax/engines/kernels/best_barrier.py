"""Kernels for the barrier that maximises the dividends.

Below a barrier b they are h(start) / h'(b), so the best one is where h' is least. That may have several local minima,
as it does for Erlang claims (Azcue and Muler, 2005). So each kernel scans a fine grid, solves for the few best local
optima on it, and compares those.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.chart import Chart
from ...model.component import Domain
from ...model.problem import Problem
from ...model.sizes.lattices import atoms_of
from ...model.sizes.transformed import is_mixed
from ...numerics import faults
from ...numerics.faults import Faults
from ...numerics.roots import implicit_root
from ..ask import answer, ask
from ..base import AbstractQuickEngine, AbstractSolver, Attempt, Request
from ..claims import ScaleFunction
from ..order import Method, choose

_CANDIDATES = 3
# An optimum that the scan puts this far behind the best, in the logarithm of its worth, is not solved for.
_HOPELESS = 0.02
_FAILED = "the search for the barrier failed"

_DIFFUSION_POINTS = 1024
_SEARCH_FOLDS = 18.0
# In typical jumps above the level. One solve at each of these barriers gives h' on a finer grid below it.
_HEIGHTS = np.append(1e-5, 2.0 ** np.arange(-3, 36, 0.75))
_FRACTIONS = 2.0 ** (-0.75 * np.arange(31, -1, -1) / 32)
_DIFFERENCE = 1e-4
_PAST_AN_ATOM = 1e-8


def find(problem: Problem, method: Method) -> Array:
    if not problem.has_jumps:
        engine = choose(method, problem.capped(jnp.inf))
        return ask(_of_diffusion, engine, problem, jnp.asarray(problem.process.some_surplus))
    with_barrier = problem.replace(barrier=0.0)
    start = jnp.zeros(())

    def last_resort(wanted: Array | None) -> Array:
        return ask(_with_jumps, choose(method, with_barrier), problem, start, wanted=wanted)

    inputs = with_barrier, start, None
    return answer(_from_scale_function, method, inputs, last_resort, among=[ScaleFunction()])


def _candidates(log_worths: Array) -> tuple[Array, Array]:
    """The indices of the highest local maxima, and which of those could be the highest of all."""
    padded = jnp.pad(jnp.nan_to_num(log_worths, nan=-jnp.inf, neginf=-jnp.inf), 1, constant_values=-jnp.inf)
    is_peak = (padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:])
    worths, indices = jax.lax.top_k(jnp.where(is_peak, padded[1:-1], -jnp.inf), _CANDIDATES)
    return indices, worths >= worths[0] - _HOPELESS


def _on_a_break(problem: Problem, barrier: Array) -> Array:
    """An optimum on a kink of h' moves with that kink, and not as a root does."""
    points = [*problem.process.breakpoints()]
    if problem.has_jumps and is_mixed(problem.process.claims):
        points += [*(problem.stop.level + 2 * atoms_of(problem.process.claims)[0])]
    for point in points:
        is_there = jnp.abs(barrier - point) <= 1e-9 * jnp.abs(point - problem.stop.level)
        barrier = jnp.where(is_there, point, barrier)
    return barrier


def _from_scale_function(engine: AbstractQuickEngine, problem: Problem, request: Request) -> Attempt:
    assert isinstance(engine, ScaleFunction)
    attempt = engine.best_barrier(problem, request)
    return attempt._replace(faults=Domain.POSITIVE.check(problem.laplace.discount, "discount"))


def _of_diffusion(method: AbstractSolver, problem: Problem, starts: Array) -> tuple[Array, Faults]:
    process = problem.process
    level = problem.stop.level
    bottom, top = process.state_space
    inside = (bottom < level) & (level < top)
    anchor = jax.lax.stop_gradient(jnp.where(inside, level, starts[0]))
    reach = jax.lax.stop_gradient(process.volatility_at(anchor) / jnp.sqrt(problem.laplace.discount))
    chart = Chart(anchor, reach * 1e-3, bottom, top)
    first = chart.position(anchor) - jnp.where(inside, 0.0, _SEARCH_FOLDS)
    positions = jnp.linspace(first, chart.position(anchor) + _SEARCH_FOLDS, _DIFFUSION_POINTS)
    frozen = jax.lax.stop_gradient(problem)

    def killing_of(problem: Problem) -> Array:
        return problem.laplace.discount + problem.stop.baseline_rate()

    def bend(problem: Problem, positions: Array) -> tuple[Array, Array, Faults]:
        """h'' / h' in units of 2 / volatility², and -log h'."""
        # Just above the level, where h and h / h' may both be 0.
        barriers = chart.surplus(jnp.maximum(positions, first + 1e-6))[0]
        solution = method.solve(problem.capped(barriers.max()), barriers)
        assert solution.lag is not None
        bends = killing_of(problem) * solution.lag - problem.process.drift_at(barriers)
        return bends, jnp.log(solution.lag) - solution.value.log_size(), solution.faults

    bends, log_worths, report = bend(frozen, positions)
    candidates, contends = _candidates(log_worths)
    at_level = (candidates == 0) & (bends[0] >= 0)
    never = candidates == _DIFFUSION_POINTS - 1

    def solved(index: Array, is_settled: Array) -> Array:
        guess = positions[index]
        size = jnp.abs(frozen.process.drift_at(chart.surplus(guess)[0])) + frozen.laplace.discount * reach

        def margin(position: Array) -> Array:
            return jnp.where(is_settled, position - guess, bend(problem, position[None])[0][0] / size)

        return implicit_root(margin, guess, jnp.asarray(0.02), tolerance=1e-13, growth=1.5, reach=40.0)

    found = jax.vmap(solved)(candidates, at_level | never | ~contends)
    lost = contends & ~jnp.isfinite(found)
    compared = jax.lax.stop_gradient(jnp.where(contends & ~lost, found, found[0]))
    best = jnp.argmax(bend(frozen, compared)[1])
    at_level = at_level[best]
    never = never[best]
    barrier = chart.surplus(found[best])[0]

    # The margin is a difference of two terms of the size of the drift, and this is its slope.
    point = jax.lax.stop_gradient(barrier)
    drift, drift_slope = jax.jvp(process.drift_at, (point,), (jnp.ones_like(point),))
    steepness = jnp.abs(killing_of(problem) - drift_slope) * jnp.abs(point - anchor)
    is_flat = ~at_level & ~never & (method.noise * jnp.abs(drift) > 1e-5 * steepness)
    report = faults.merge(
        faults.reduce(report),
        faults.inaccurate(
            is_flat, "the dividends hardly depend on the barrier, so the best one cannot be told"
        ),
        Domain.POSITIVE.check(problem.laplace.discount, "discount"),
        faults.bad_input(level >= top, "level must be below the upper end of the state space"),
        faults.inaccurate(lost.any(), _FAILED),
    )
    ends = [jnp.where(inside, level, bottom), top]
    return jnp.select([at_level, never], ends, _on_a_break(problem, barrier))[None], report


def _scan(method: AbstractSolver, problem: Problem, unit: Array) -> tuple[Array, Array]:
    """The log worth of a start beside the level, by height and fraction; and the bend at the lowest barrier.

    With gains the worth is exact only at the heights themselves, and a guide in between.
    """
    heights = jnp.asarray(_HEIGHTS)
    pairs = np.outer([1 - _DIFFERENCE, 1.0], _FRACTIONS).ravel()

    def next_height(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, worths, bends = state
        points = problem.stop.level + unit * jnp.append(heights[index] * pairs, _HEIGHTS[0] / 2)
        solution = method.solve(problem.replace(barrier=points[-2]), points)
        assert solution.bend is not None
        values = solution.value.value()
        slopes = (
            jnp.diff(values[:-1].reshape(2, -1), axis=0)[0] / jnp.diff(points[:-1].reshape(2, -1), axis=0)[0]
        )
        # At the lowest height the points are too close for a difference.
        row = values[-1] * jnp.where(index == 0, 1.0, slopes[-1] / slopes)
        return index + 1, worths.at[index].set(row), bends.at[index].set(solution.bend)

    def is_promising(state: tuple[Array, Array, Array]) -> Array:
        index, worths, _ = state
        return (index < len(heights)) & ((index == 0) | (worths[index - 1, -1] >= 0.5 * worths[:, -1].max()))

    state = jnp.asarray(0), jnp.zeros((len(heights), len(_FRACTIONS))), jnp.zeros(len(heights))
    _, worths, bends = jax.lax.while_loop(is_promising, next_height, state)
    return jnp.log(worths), bends[0]


def _with_jumps(method: AbstractSolver, problem: Problem, starts: Array) -> tuple[Array, Faults]:
    frozen = jax.lax.stop_gradient(problem)
    level = problem.stop.level
    unit = frozen.process.typical_jump()

    def solve(problem: Problem, position: Array) -> tuple[Array, Array]:
        """The worth and the bend of a barrier, by the logarithm of its height."""
        start, barrier = (problem.stop.level + unit * x for x in (_HEIGHTS[:1] / 2, jnp.exp(position)))
        solution = method.sharpened().solve(problem.replace(barrier=barrier), start)
        return faults.poison((solution.value.value()[0], solution.bend), faults.reduce(solution.faults))

    log_worths, first_bend = _scan(method, frozen, unit)
    positions = jnp.log(np.append(_HEIGHTS[0], np.outer(_HEIGHTS[1:], _FRACTIONS)))
    candidates, contends = _candidates(jnp.append(log_worths[0, -1], log_worths[1:]))
    at_level = (candidates == 0) & (first_bend >= 0)
    never = candidates == len(positions) - 1

    def solved(candidate: tuple[Array, Array]) -> Array:
        guess = positions[candidate[0]]
        is_settled = candidate[1]

        def margin(position: Array) -> Array:
            return jnp.where(is_settled, position - guess, solve(problem, position)[1])

        return implicit_root(margin, guess, jnp.asarray(0.016), tolerance=1e-10, growth=1.5, reach=400.0)

    # One that is out of the running is left at the lowest barrier, where a solve costs least.
    found = jax.lax.map(solved, (jnp.where(contends, candidates, 0), at_level | never | ~contends))
    if is_mixed(claims := problem.process.claims):
        # The worth leaps where a barrier passes an atom, so the best may be just there, where the bend has no root.
        atoms, _ = atoms_of(claims)
        steps = jnp.log(jnp.where(atoms > 0, atoms * (1 + _PAST_AN_ATOM) / unit, _HEIGHTS[0]))
        is_leap = (jnp.abs(positions[candidates][:, None] - steps[None]) < 0.04) & (atoms > 0)[None]
        contends &= jnp.isfinite(found) | ~is_leap.any(axis=1)
        found = jnp.append(found, steps)
        contends = jnp.append(contends, atoms > 0)
        at_level, never = (jnp.pad(flags, (0, len(steps))) for flags in (at_level, never))
    worths = jax.lax.map(lambda position: solve(frozen, position)[0], jax.lax.stop_gradient(found))
    best = jnp.argmax(jnp.where(contends, jnp.where(never, jnp.inf, worths), -jnp.inf))
    lost = (contends & ~never & ~jnp.isfinite(found + worths)).any() | jnp.isnan(log_worths[:, -1]).any()
    report = faults.merge(
        Domain.POSITIVE.check(problem.laplace.discount, "discount"), faults.inaccurate(lost, _FAILED)
    )
    barrier = _on_a_break(problem, level + unit * jnp.exp(found[best]))
    return jnp.select([at_level[best], never[best]], [level, jnp.inf], barrier)[None], report
