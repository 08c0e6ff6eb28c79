"""Scenarios of a portfolio of firms whose Brownian motions share factors.

    dW_i = loadings_i · dF + sqrt(1 - |loadings_i|²) dB_i

Each firm takes steps in time, and carries its chance of having survived them: that of a Brownian bridge for a bound,
and the trapezoidal rule for a rate. The lows of the bridges are joined by a Gaussian copula.

The factors are drawn by importance, as in Glasserman and Li (2005), and in strata along the direction that raises the
loss most. Each path is also taken in steps twice as long, which shows the bias.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special, stats

from ...model.features import JUMPS, Feature
from ...model.problem import Problem
from ...model.processes.diffusions import AbstractDiffusion
from ...numerics.arrays import divide
from ...numerics.batching import any_lane, batch_shapes, stored
from ...numerics.source import Source, exponential, normal
from ...numerics.vector_math import scaled_normal_tail
from ..base import AbstractEngine
from ..simulation.draws import share_below
from .book import Book

SPANS = 4
"""The direction of importance is constant over each of this many spans of time."""

# The score along that direction is logistic, with this centre and scale. No weight is then above 5.
_CENTRE = 1.8
_SCALE = 0.9
# Bridges with a small correlation have lows with this many times that. It is 1/12 over the variance of a low.
_LOWS_OVER_PATHS = 1 / 12 / (1 / 2 - np.pi / 8)
_CLOSEST_LOWS = 0.998
_FACTORS, _LOWS, _SCORES, _NOISE, _JUMPS, _FAILURE = range(1, 7)


class Portfolio(AbstractEngine):
    knows: ClassVar[Feature] = (
        JUMPS | Feature.DIFFUSION | Feature.DENSITY | Feature.ATOMS | Feature.LOWER_BOUND | Feature.OMEGA
    ) | Feature.INTENSITY

    def limitation(self, problem: Problem) -> str | None:
        if problem.features() & (Feature.DIFFUSION | Feature.NOISE):
            return None
        return "firms are correlated through their Brownian motions, so CompoundPoisson needs a volatility"


class Draw(NamedTuple):
    """Which scenarios to take. `paths` of them make a group, and groups are independent."""

    source: Source
    """That of the group."""
    paths: Array | int
    direction: Array
    """By span and factor. Its length is 1, or 0 for no importance sampling."""
    steps: Array | int
    """A multiple of 2 · `SPANS`."""


class Block(NamedTuple):
    """Some scenarios, on the last axis."""

    weights: Array
    chances: Array
    """Of failure, given the path: for the short steps and the long ones, and by firm."""
    uniforms: Array
    """By firm. It fails if this is below its chance."""
    exposed: Array
    """By span and factor: the expected loss in that span, times the loading."""

    def failures(self) -> Array:
        return 1.0 * (self.uniforms[None] < self.chances)


class _Path(NamedTuple):
    surplus: Array
    rate: Array
    hazard: Array
    """The integral of the rate."""
    spared: Array
    """The chance of having kept off the bound."""

    def survival(self) -> Array:
        return self.spared * jnp.exp(-self.hazard)


class _Noise(NamedTuple):
    """That of one firm in one step."""

    rise: Array
    """A standard normal."""
    shared_low: Array
    """The factors' part of the normal score of the bridge's low."""
    own_low: Array
    """The standard deviation of the rest of that score."""


def simulate(book: Book, draw: Draw, numbers: Array) -> Block:
    """The scenarios of those numbers in their group."""
    lanes = Source(tuple(word[None] for word in draw.source.state)).branch(numbers)
    totals, weights = _totals_of_factors(lanes, draw, numbers)
    sources = Source(tuple(word[None] for word in lanes.state)).branch(
        jnp.arange(len(book.starts))[:, None], _NOISE
    )
    pairs = draw.steps // (2 * SPANS)
    step = book.horizon / draw.steps
    shares = (book.loadings**2).sum(axis=1, keepdims=True)
    own_loadings = jnp.where(shares < 1, jnp.sqrt(jnp.where(shares < 1, 1 - shares, 1.0)), 0.0)
    closeness = _LOWS_OVER_PATHS + (_CLOSEST_LOWS - _LOWS_OVER_PATHS) * shares
    low_loadings = book.loadings * jnp.sqrt(closeness)
    own_low = jnp.sqrt(1 - closeness * shares)

    def through_span(state: tuple, span: Array) -> tuple[tuple, Array]:
        def two_steps(index: Array, state: tuple) -> tuple:
            left, paths, clocks = state
            pair = span * pairs + index
            factors, left = _bridged(lanes.branch(pair, _FACTORS), left, 2 * (pairs - index))
            words = stored(step, lambda: sources.uniforms(2, pair))
            own = stored(step, lambda: [normal(word) for word in words])
            rises = [book.loadings @ shared + own_loadings * noise for shared, noise in zip(factors, own)]
            lows = [*_normals(lanes.branch(pair, _LOWS), (2, len(left)))]
            # The long step is the two short ones. Its score is the area under its bridge.
            rises.append((rises[0] + rises[1]) / 2**0.5)
            lows.append((3**0.5 * (factors[0] - factors[1]) + lows[0] + lows[1]) / 8**0.5)
            noises = [_Noise(rise, low_loadings @ low, own_low) for rise, low in zip(rises, lows)]
            return left, *_by_firm(_two_steps, book.problem, paths, clocks, sources, noises)(pair, step)

        left = totals[span] * jnp.sqrt(2.0 * pairs)
        _, *after = jax.lax.fori_loop(0, pairs, jax.checkpoint(two_steps), (left, *state))
        lost = (state[0][0].survival() - after[0][0].survival()) @ weights
        return tuple(after), jax.lax.stop_gradient((lost * book.losses) @ book.loadings)

    fresh = _by_firm(_begin, book.problem, book.starts, sources)()
    (paths, _), exposed = jax.lax.scan(through_span, fresh, jnp.arange(SPANS))
    baselines = _by_firm(
        lambda problem, _: jnp.asarray(problem.stop.baseline_rate()), book.problem, book.starts
    )()
    spared = jnp.exp(-baselines * book.horizon)[:, None]
    chances = jnp.stack([jnp.where(x.hazard > -1e-6, 1 - spared * x.survival(), jnp.nan) for x in paths])
    return Block(weights, chances, sources.branch(0, _FAILURE).uniforms(1)[0], exposed)


def _by_firm(function: Callable, problem: Problem, *arguments: object) -> Callable:
    """`function(problem, *arguments, *shared)` for each firm, as a function of what is shared."""
    axes = jax.tree.structure(problem).unflatten([0 if shape else None for shape in batch_shapes(problem)])
    in_axes = axes, *[0] * len(arguments)
    return lambda *shared: jax.vmap(lambda *own: function(*own, *shared), in_axes)(problem, *arguments)


def _normals(lanes: Source, shape: tuple[int, ...]) -> Array:
    """An array of them for each lane, which is on the last axis."""
    rows = Source(tuple(word[None] for word in lanes.state)).branch(jnp.arange(np.prod(shape))[:, None])
    return normal(rows.uniforms(1)[0]).reshape(*shape, -1)


def _totals_of_factors(lanes: Source, draw: Draw, numbers: Array) -> tuple[Array, Array]:
    """The standardised rise of each factor over each span, and the likelihood ratio of each scenario."""
    totals = _normals(lanes.branch(0, _SCORES), draw.direction.shape)
    place = lanes.branch(1, _SCORES).uniforms(1)[0]
    number = jnp.minimum(numbers, draw.paths - 1)
    odds = jnp.log(number + place) - jnp.log(draw.paths - 1 - number + (1 - place))
    score = _CENTRE + _SCALE * odds
    ratio = stats.norm.pdf(score) * _SCALE / (special.expit(odds) * special.expit(-odds))
    direction = draw.direction[..., None]
    totals += direction * (score - (direction * totals).sum(axis=(0, 1)))[None, None]
    return totals, jnp.where(draw.direction.any(), ratio, 1.0) * (numbers < draw.paths)


def _bridged(lanes: Source, left: Array, count: Array) -> tuple[list[Array], Array]:
    """The next two of `count` standard normals that add up to `left`, and what is left after them."""
    rises = []
    for taken, noise in enumerate(_normals(lanes, (2, len(left)))):
        rises.append(left / (count - taken) + jnp.sqrt(1 - 1 / (count - taken)) * noise)
        left -= rises[-1]
    return rises, left


def _rate(problem: Problem, surplus: Array) -> Array:
    """Less the baseline, which is an independent clock."""
    return jnp.minimum(problem.stop.rate(surplus), 1e30) - problem.stop.baseline_rate()


def _begin(problem: Problem, start: Array, source: Source) -> tuple[list[_Path], list[tuple[Array, Array]]]:
    """The two paths; and for each stream of jumps, the time of the next and how many have come."""
    surplus = jnp.full(source.shape, start)
    path = _Path(
        surplus, _rate(problem, surplus), jnp.zeros(source.shape), 1.0 * ~problem.stop.is_stopped_at(surplus)
    )
    clocks = [
        (_wait(source.branch(number, _JUMPS).branch(0, 1), stream.rate), jnp.ones(source.shape, jnp.int32))
        for number, stream in enumerate(problem.process.streams if problem.has_jumps else ())
    ]
    return [path, path], clocks


def _wait(source: Source, rate: Array) -> Array:
    return divide(exponential(*source.uniforms(1)), jax.lax.stop_gradient(rate), jnp.inf)


def _two_steps(
    problem: Problem,
    paths: list[_Path],
    clocks: list,
    source: Source,
    noises: list[_Noise],
    pair: Array,
    step: Array,
) -> tuple[list[_Path], list]:
    """Two short steps of the first path, and a long one of the second. A jump comes at the nearest end of a step."""
    fine, coarse = paths
    if not problem.has_jumps:
        fine = _diffuse(problem, _diffuse(problem, fine, step, noises[0]), step, noises[1])
        return [fine, _diffuse(problem, coarse, 2 * step, noises[2])], clocks
    jumps, clocks = _jumps_by_quarter(
        *jax.lax.stop_gradient((problem, clocks, source, 2 * step * pair, 2 * step))
    )
    fine = _diffuse(problem, _jump(problem, fine, jumps[0]), step, noises[0])
    fine = _diffuse(problem, _jump(problem, fine, jumps[1] + jumps[2]), step, noises[1])
    coarse = _jump(problem, coarse, jumps[0] + jumps[1])
    coarse = _diffuse(problem, coarse, 2 * step, noises[2])
    return [_jump(problem, fine, jumps[3]), _jump(problem, coarse, jumps[2] + jumps[3])], clocks


def _diffuse(problem: Problem, path: _Path, time: Array, noise: _Noise) -> _Path:
    process = problem.process.between_jumps()
    surplus = process.transition(path.surplus, time, noise.rise)
    spared = path.spared
    if Feature.LOWER_BOUND in problem.features():
        bound = problem.stop.bounds()[0]
        is_reachable = bound > process.state_space[0]
        level = jnp.where(is_reachable, bound, jax.lax.stop_gradient(path.surplus))
        before, after = (
            jnp.maximum(process.lamperti_distance(level, x), 0.0) for x in (path.surplus, surplus)
        )
        spared *= jnp.where(is_reachable, _kept_off(jnp.exp(-2 * before * after / time), noise), 1.0)
        # Below the bound the coefficients need not be defined.
        surplus = jnp.where(spared > 0, surplus, path.surplus)
    rate = _rate(problem, surplus)
    mean_rate = (path.rate + rate) / 2
    # Where the rate leaps, the trapezoid would have no derivative. The mean over the bridge has.
    bottom, top = process.state_space
    for point in problem.stop.breakpoints():
        is_inside = (bottom < point) & (point < top)
        level = jnp.where(is_inside, point, process.some_surplus)
        below, above = _rate(problem, level + jax.lax.stop_gradient(_beside(level, process, time)))
        heights = [process.lamperti_distance(level, x) / jnp.sqrt(time) for x in (path.surplus, surplus)]
        counted = (1.0 * (path.surplus < level) + (surplus < level)) / 2
        mean_rate += is_inside * (below - above) * (share_below(*heights) - counted)
    return _Path(surplus, rate, path.hazard + time * mean_rate, spared)


def _kept_off(touches: Array, noise: _Noise) -> Array:
    """The chance that a bridge keeps off the bound, given the factors' part of its low. Its mean is 1 - `touches`."""
    is_open = (touches > 1e-10) & (touches < 1 - 1e-10)
    score = (noise.shared_low - _normal_score(jnp.where(is_open, touches, 0.5))) / noise.own_low
    tail = scaled_normal_tail(jnp.abs(score)) * jnp.exp(-(score**2) / 2)
    return jnp.where(is_open, jnp.where(score > 0, 1 - tail, tail), 1 - touches)


@jax.custom_jvp
def _normal_score(chance: Array) -> Array:
    """`ndtri`, which is several times slower on a CPU."""
    return normal(chance)


_normal_score.defjvps(lambda change, score, _: change / stats.norm.pdf(score))


def _beside(level: Array, process: AbstractDiffusion, time: Array) -> Array:
    return (1e-12 * process.volatility_at(level) * jnp.sqrt(time) + 1e-14 * jnp.abs(level)) * np.array(
        [-1.0, 1.0]
    )


def _jump(problem: Problem, path: _Path, size: Array) -> _Path:
    surplus = path.surplus + size
    return _Path(
        surplus, _rate(problem, surplus), path.hazard, path.spared * ~problem.stop.is_stopped_at(surplus)
    )


def _jumps_by_quarter(
    problem: Problem, clocks: list, source: Source, begin: Array, time: Array
) -> tuple[Array, list]:
    """The sum of the jumps in each quarter of an interval."""
    jumps = jnp.zeros((4, *source.shape))
    later = []
    for number, (clock, stream) in enumerate(zip(clocks, problem.process.streams)):

        def add_one(state: tuple, number: int = number, stream: tuple = stream) -> tuple:
            jumps, (when, count) = state
            direction, rate, size = stream
            own = source.branch(number, _JUMPS)
            is_due = when < begin + time
            quarter = jnp.clip(jnp.floor(4 * (when - begin) / time), 0, 3)
            amount = is_due * direction * size.sampler(jnp.zeros(()))(own.branch(count, 2))
            jumps += jnp.where(quarter[None] == np.arange(4)[:, None], amount[None], 0.0)
            return jumps, (jnp.where(is_due, when + _wait(own.branch(count, 1), rate), when), count + is_due)

        jumps, clock = jax.lax.while_loop(
            lambda state: any_lane(state[1][0] < begin + time), add_one, (jumps, clock)
        )
        later.append(clock)
    return jumps, later


def direction_of(exposed: Array) -> Array:
    """A fall of a factor raises the chance of every failure that comes after it."""
    later = jnp.cumsum(exposed[::-1], axis=0)[::-1] - exposed / 2
    later = divide(later, jnp.abs(later).max())
    return -divide(later, jnp.linalg.norm(later))
