"""Whether a diffusion is ever ruined or goes bankrupt, by Richardson extrapolation on a few blocks.

    u'' + advection u' = decay · u,   advection = 2 drift / volatility²,   decay = 2 ω / volatility²

Below the level, the survival is a multiple of the solution that is small far down. Above it, it is linear in the scale
function. Each step drifts and then adds the rate, which is Strang's splitting, so its error is a series in even powers
of the step. Every term is positive, and a tiny probability keeps its digits.
"""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.features import Feature
from ..model.problem import Problem
from ..model.processes.diffusions import AbstractDiffusion
from ..model.stops.local import Bankruptcy
from ..numerics.batching import any_lane
from .base import AbstractQuickEngine, Attempt, Request

Coefficients = Callable[[Array], tuple[Array, Array]]
"""The advection and the decay at a surplus."""

_STEPS = 2, 3, 4, 6, 8, 12
_FINEST = 24
_BLOCKS_BETWEEN = 8
# The share of each block in the e-folds of a sweep. A far block counts for less in the result, so it may be longer.
_SHARES_BELOW = 1.17 ** np.arange(12)
_SHARES_BELOW /= _SHARES_BELOW.sum()
_SHARES_ABOVE = 1.22 ** np.arange(20)
_SHARES_ABOVE /= _SHARES_ABOVE.sum()
# The promise with no horizon is a tenth of `TOLERANCE`, and for a steep rate the estimate may be some times too low.
_CAUTION = 40.0
# In widths of the last block: where the drift must still lead away.
_PROBES = 4.0 ** np.append(np.arange(10), np.arange(12, 160, 16))


def _extrapolation(steps: tuple[int, ...]) -> np.ndarray:
    """The weights that cancel the lowest even powers of the step."""
    return np.array([np.prod([n**2 / (n**2 - m**2) for m in steps if m != n]) for n in steps])


_BEST = _extrapolation(_STEPS)
_ERROR = _BEST - np.append(0.0, _extrapolation(_STEPS[1:]))


class _Sweep(NamedTuple):
    """From u = 1 at one edge to the last."""

    growth: Array
    """u less 1."""
    slope: Array
    """u', or with a decay u' / u."""
    growth_error: Array
    slope_error: Array
    """Both are relative."""


class Extrapolation(AbstractQuickEngine):
    """It takes a few microseconds for each start, where the coefficients and the rate are smooth and moderate."""

    needs: ClassVar[Feature] = Feature.DIFFUSION
    knows: ClassVar[Feature] = Feature.LOWER_BOUND | Feature.OMEGA
    models_at_once: ClassVar[int] = 4096

    def limitation(self, problem: Problem) -> str | None:
        if len(problem.stop.features()) != 1:
            return "Extrapolation needs Ruin, or Bankruptcy with no floor"
        if jax.eval_shape(Problem.breakpoints, problem).size > problem.stop.has_rate:
            return "Extrapolation needs smooth coefficients"
        return None

    def attempt(self, problem: Problem, request: Request) -> Attempt:
        value, error = jnp.vectorize(lambda start: _at_start(problem, start))(request.starts)
        if request.moving is not None and isinstance(problem.stop, Bankruptcy):
            # A term of the rate that is 0 leaves no trace in the blocks, and may be the whole derivative.
            for leaf, moves in zip(*(jax.tree.leaves(x.stop.omega) for x in (problem, request.moving))):
                error = jnp.where(moves & (leaf == 0).any(), jnp.inf, error)
        return Attempt(value, error, request.wanted)


def _at_start(problem: Problem, start: Array) -> tuple[Array, Array]:
    process = problem.process
    stop = problem.stop
    level = problem.stop.level
    # The chance of coming down to the level, and 1 / ∫ exp(-∫ advection) from the level up.
    falls, stays, escape, error = _above(process, level, jnp.where(start < level, level, start))
    if isinstance(stop, Bankruptcy):
        slope, growth, more = _below(process, stop, jnp.where(start < level, start, level))
        scale = 1 / ((slope + escape) * (1 + growth))
        falls = (slope * falls + growth * (slope + escape)) * scale
        stays = (escape + slope * stays) * scale
        error = jnp.where((stop.baseline == 0) & (slope > 0), error + more, jnp.inf)
    # The derivatives of a chance near 1 would cancel.
    falls, stays = jnp.where(falls < 0.5, falls, 1 - stays), jnp.where(falls < 0.5, 1 - falls, stays)
    value = problem.final.at_stop * falls + problem.final.at_escape * stays
    is_inside = (process.state_space[0] < level) & (level < process.state_space[1])
    return value, jnp.where(is_inside & (escape > 0), _CAUTION * error * value, jnp.inf)


def _advection(process: AbstractDiffusion, surplus: Array) -> tuple[Array, Array]:
    """And 2 / volatility². Both are NaN where the volatility is not positive."""
    volatility = process.volatility_at(surplus)
    stiffness = 2 / jnp.where(volatility > 0, volatility, jnp.nan) ** 2
    return process.drift_at(surplus) * stiffness, stiffness


def _above(process: AbstractDiffusion, level: Array, start: Array) -> tuple[Array, Array, Array, Array]:
    """The chances of coming down to the level and of not doing so, the slope of the second there, and the error."""
    if (drift := process.constant_lamperti_drift()) is not None:
        e_folds = 2 * drift * process.lamperti_distance(level, start)
        return (
            jnp.exp(-e_folds),
            -jnp.expm1(-e_folds),
            2 * drift / process.volatility_at(level),
            jnp.zeros(()),
        )

    def coefficients(surplus: Array) -> tuple[Array, Array]:
        return _advection(process, surplus)[0], jnp.zeros(())

    beyond = _outward(coefficients, process, start, 1.0, 36.0 * jnp.asarray(_SHARES_ABOVE))
    near = _sweep(coefficients, _between(process, level, start), jnp.ones(()), has_decay=False)
    far = _sweep(coefficients, beyond, jnp.ones(()), has_decay=False)
    # If the integrand falls at least like the inverse square of the distance, this bounds what is left out.
    end, width = jax.lax.stop_gradient((beyond[-1], beyond[-1] - beyond[-2]))
    advections = jax.lax.stop_gradient(coefficients(end + width * (_PROBES - 1))[0] * width * _PROBES)
    leads_away = (advections > 2).all() & math.isinf(process.state_space[1])
    remainder = far.slope * width / far.growth
    error = jnp.where(start > level, near.growth_error + near.slope_error, 0.0) + far.growth_error + remainder
    whole = near.growth + near.slope * far.growth
    return (
        near.slope * far.growth / whole,
        near.growth / whole,
        1 / whole,
        jnp.where(leads_away, error, jnp.inf),
    )


def _below(process: AbstractDiffusion, stop: Bankruptcy, start: Array) -> tuple[Array, Array, Array]:
    """u' / u on the level, how much u grows from the start to there, and the relative error."""

    def coefficients(surplus: Array) -> tuple[Array, Array]:
        advection, stiffness = _advection(process, surplus)
        rate = stop.omega(jnp.minimum(surplus - stop.level, -1e-100))
        return advection, jnp.where(rate >= 0, rate, jnp.nan) * stiffness

    coefficients = jax.jit(coefficients)
    advection, _ = jax.lax.stop_gradient(coefficients(start))
    _, decay = jax.lax.stop_gradient(
        coefficients(start - jnp.minimum(1 / jnp.abs(advection), _room(process, start, -1.0)))
    )
    # A small slope needs more e-folds, since its error is relative.
    e_folds = 28 + jnp.log1p(jnp.clip(jnp.nan_to_num(advection**2 / decay), 0.0, 1e30).astype(jnp.float32))
    edges = _outward(coefficients, process, start, -1.0, e_folds * _SHARES_BELOW)[::-1]
    advections, decays = coefficients(edges)
    gap = jnp.sqrt(advections[0] ** 2 + 4 * decays[0])
    deep = _sweep(coefficients, edges, 2 * decays[0] / (gap + advections[0]), has_decay=True)
    # Whatever lies deeper can change the slope by this much at most, as the Wronskian shows.
    forgotten = (
        gap
        * jnp.exp(-(advections[1:] + advections[:-1]) @ jnp.diff(edges) / 2)
        / (1 + deep.growth) ** 2
        / deep.slope
    )
    error = deep.slope_error + jnp.where(advections[0] > -gap / 2, forgotten, jnp.inf)

    def climb() -> tuple[Array, Array, Array]:
        rest = _sweep(coefficients, _between(process, start, stop.level), deep.slope, has_decay=True)
        return (
            rest.slope,
            rest.growth,
            error + jnp.where(start < stop.level, rest.slope_error + rest.growth_error, 0.0),
        )

    return jax.lax.cond(any_lane(start < stop.level), climb, lambda: (deep.slope, jnp.zeros(()), error))


def _room(process: AbstractDiffusion, surplus: Array, sign: float) -> Array:
    """The widest block that stays well within the state space."""
    return 0.4 * sign * (process.state_space[sign > 0] - surplus)


def _between(process: AbstractDiffusion, low: Array, high: Array) -> Array:
    shares = np.linspace(0, 1, _BLOCKS_BETWEEN + 1)
    bottom = process.state_space[0]
    if math.isinf(bottom):
        return low + (high - low) * shares
    return bottom + (low - bottom) * jnp.exp(shares * jnp.log((high - bottom) / (low - bottom)))


def _outward(
    coefficients: Coefficients,
    process: AbstractDiffusion,
    origin: Array,
    sign: float,
    e_folds: Array,
) -> Array:
    """The edges of blocks that each span `e_folds` factors of e between the solutions. They move with the origin."""
    frozen = jax.lax.stop_gradient(origin)

    def improved(edge: Array, width: Array, share: Array) -> Array:
        advection, decay = jax.lax.stop_gradient(coefficients(edge + sign * 0.6 * width))
        factor = jnp.sqrt(share / (width * jnp.sqrt(advection**2 + 4 * decay)))
        return jnp.minimum(width * jnp.clip(factor, 1 / 30, 30), _room(process, edge, sign))

    def next_edge(state: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], Array]:
        edge, width = state
        width = improved(edge, improved(edge, jnp.minimum(width, _room(process, edge, sign)), share), share)
        return (edge + sign * width, width), edge + sign * width

    guess = jnp.minimum(jax.lax.stop_gradient(process.volatility_at(frozen)), _room(process, frozen, sign))
    first = jax.lax.fori_loop(0, 7, lambda _, width: improved(frozen, width, e_folds[0]), guess)
    return jnp.append(frozen, jax.lax.scan(next_edge, (frozen, first), e_folds)[1]) + (origin - frozen)


def _sweep(coefficients: Coefficients, edges: Array, slope: Array, *, has_decay: bool) -> _Sweep:
    nodes = sorted({k * _FINEST // steps for steps in _STEPS for k in range(steps + 1)})

    # The growth and the slope travel as one complex number. As two arrays, XLA would run every step twice.
    def cross(state: list[Array], block: tuple[Array, Array]) -> tuple[list[Array], None]:
        # One call for each node keeps the values of a batch side by side in memory.
        at = {node: coefficients(block[0] + block[1] * (node / _FINEST)) for node in nodes}
        result = []
        for pair, steps in zip(state, _STEPS):
            growth = pair.real
            slope = pair.imag
            width = block[1] / steps
            stride = _FINEST // steps
            for node in range(0, _FINEST + 1, stride):
                if node:
                    advection = (at[node][0] + at[node - stride][0]) / 2
                    # Padé's approximant of order 4, which is symmetric in the step.
                    gain = width / (1 + advection * width * (1 / 2 + advection * width / 12))
                    growth = growth + slope * gain
                    slope = slope * (1 - advection * gain)
                if has_decay:
                    slope += width * (0.5 if node in (0, _FINEST) else 1.0) * at[node][1] * (1 + growth)
            result.append(jax.lax.complex(growth, slope))
        return result, None

    first = [jax.lax.complex(jnp.zeros_like(slope), slope)] * len(_STEPS)
    state = jax.lax.scan(cross, first, (edges[:-1], jnp.diff(edges)))[0]
    columns = [pair.real for pair in state], [pair.imag / (1 + has_decay * pair.real) for pair in state]
    best, error = ([_combined(weights, column) for column in columns] for weights in (_BEST, _ERROR))
    return _Sweep(*best, *(jnp.abs(x) / jnp.where(y == 0, 1.0, jnp.abs(y)) for x, y in zip(error, best)))


def _combined(weights: np.ndarray, column: list[Array]) -> Array:
    return functools.reduce(jnp.add, (entry * weight for entry, weight in zip(column, weights)))
