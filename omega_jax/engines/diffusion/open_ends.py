"""Boundary classification: how far out a sweep must begin, and what becomes of paths that go further.

These are the tests of Feller (1952), made numerically: an end attracts paths if the scale function converges there,
and is attained if that takes a finite time. The coefficients are sampled out to about 1e100 times the natural length.
In the WKB approximation, a payment at a distance counts exp(-∫ fall) at the starts. That gives the share of the answer
which each point can hold, and tells whether a sum over all distances converges.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.chart import FARTHEST
from ...numerics import faults
from ...numerics.arrays import divide, select, with_value
from ...numerics.faults import Faults
from ...numerics.resolution import Resolution
from ...numerics.scaled import Scaled
from ...numerics.sweep import roots
from .collocation import State
from .side import Coefficients, Side

_OFFSETS = np.sinh(np.linspace(0, 5.7, 96)) / np.sinh(5.7)
_NEGLIGIBLE = 1e-14
_NOTHING = -1e250


class OpenEnd(NamedTuple):
    cut: Array
    """The position at which the sweep begins."""
    positions: Array
    shares: Array
    """The most that an error at each position, going outward, can matter to the answer."""
    escapes: Array
    """Whether paths can leave this way for good."""
    attained: Array
    """Whether they reach the end in finite time."""
    farthest: Array
    endless: Array
    """The sign of a source whose total is infinite, or 0."""
    has_moments: Array
    faults: Faults


class _FarTerms(NamedTuple):
    logs: Array
    """Of the source, the weight, the pace and the source of the probe, each over the gap between the two rates."""
    fall: Array
    rise: Array
    step: Array
    coefficients: Array
    """The source, the weight, the decay, and 1 more than the size of the advection."""


def _log(values: Array) -> Array:
    return jnp.where(values == 0, _NOTHING, jnp.log(jnp.abs(values)))


def _real_roots(at: Coefficients) -> tuple[Array, Array]:
    rise, fall = roots(at.advection, at.decay)
    return rise.real, fall.real


def _running_sum(rows: Array, *, inward: bool = False) -> Array:
    """`cumsum` along the last axis, as a product, which compiles to one kernel."""
    ones = np.ones((len(_OFFSETS),) * 2)
    return rows @ (np.tril(ones) if inward else np.triu(ones))


def classify_boundary(
    side: Side, probe: Side | None, origin: Array, order: int, series: Resolution
) -> OpenEnd:
    """Classify the end beyond the mirrored surplus `origin`, for moments up to `order`. Pass no derivatives.

    The shares are those of `probe`, if there is one.
    """
    first = side.position(side.sign * origin)
    offsets = _OFFSETS * jnp.clip(side.chart.reach(side.sign) + first, 1.0, FARTHEST)
    steps = jnp.diff(offsets, prepend=0.0)
    at = side.coefficients(first - offsets, jnp.stack([-jnp.inf, origin]))
    probed = at if probe is None else probe.coefficients(first - offsets, jnp.stack([-jnp.inf, origin]))

    index = jnp.arange(len(offsets))
    sizes = (
        jnp.abs(at.advection)
        + jnp.abs(at.decay)
        + jnp.abs(at.source)
        + jnp.abs(at.weight)
        + jnp.sqrt(at.pace)
    )
    last = jnp.maximum(jnp.where((sizes < 1e150) & (at.pace > 0), len(offsets), index).min() - 1, 1)
    usable = index <= last
    rise, fall = _real_roots(at)
    probed_rise, probed_fall = _real_roots(probed)
    gap = jnp.abs(rise + fall)
    rates = jnp.stack([fall, gap, probed_fall - fall, jnp.where(at.decay == 0, fall, 0.0)])
    # The geometric mean errs low, which is safe, and only slightly for rates that grow exponentially.
    previous = jnp.roll(rates, 1, axis=1)
    means = jnp.where(
        (rates > 0) & (previous > 0), jnp.sqrt(rates) * jnp.sqrt(previous), jnp.minimum(rates, previous)
    )
    fading, forgetting, extra_fading, inward = _running_sum(
        jnp.where((usable & (index > 0))[None], means * steps[None], 0.0)
    )
    log_source, log_weight, log_pace, probed_source = (
        _log(jnp.stack([at.source, at.weight, at.pace, probed.source])) - jnp.log1p(gap)[None]
    )

    # What happens at the last two points goes on for ever.
    logs = jnp.stack([log_source, log_weight, log_pace, probed_source])
    rows = _FarTerms(
        logs, fall, rise, steps, jnp.stack([at.source, at.weight, at.decay, 1 + jnp.abs(at.advection)])
    )
    before, final = (
        jax.tree.map(lambda row, place=place: row[..., place], rows) for place in (last - 1, last)
    )
    source_growth, weight_growth, pace_growth, probed_growth = (final.logs - before.logs) / final.step
    source, weight, decay, advection = final.coefficients
    mean_fall = (final.fall + before.fall) / 2
    dies_away = jnp.abs(final.fall) <= 0.9 * jnp.abs(before.fall)
    escapes = (final.rise > 1e-9) & dies_away
    # A drift inward makes the chance of escape smaller, but its relative error no smaller.
    forgetting = jnp.maximum(forgetting - jnp.where(escapes, inward, 0.0), 0.0)
    endless = (source != 0) & (source_growth - mean_fall > -1e-9)
    # Paths that get away under a negative rate gather it for ever, which matters only if they are paid.
    gathers = (final.fall < 0) & ~dies_away
    if not jnp.iscomplexobj(decay):
        endless |= (gathers & (side.problem.final.at_escape != 0)) | (
            (advection - 1) ** 2 + 4 * decay < -1e-9
        )
    has_moments = (weight == 0) | (
        weight_growth + jnp.arange(order) * jnp.maximum(weight_growth, 0) - mean_fall < -1e-9
    )

    # A term that is 0 may have an infinite derivative, which must not spoil the others.
    probe_diverges = (final.logs[3] > _NOTHING / 2) & (probed_growth - mean_fall > -0.1)
    probed_source = jnp.where(probe_diverges, log_source, probed_source)

    visible = jnp.where(fading < 800, -fading, _NOTHING)
    log_moment = log_weight + visible
    if order > 1:
        # The n-th moment weighs a point by the (n-1)-th power of the area gathered on the way back from it.
        gathered, typical = _running_sum(
            jnp.where(usable[None], jnp.exp(jnp.stack([log_weight, log_moment])) * steps[None], 0.0)
        )
        log_moment += jnp.maximum(has_moments.sum() - 1, 0) * jnp.log1p(divide(gathered, typical[-1]))
    # Killing matters to paths on their way out, if they escape, and otherwise to paths on their way back.
    log_killing = _log(jnp.where(escapes, probed_fall, probed_rise)) + jnp.where(
        escapes, -extra_fading, visible
    )
    logs = jnp.stack(
        [
            jnp.where(endless, _NOTHING, probed_source + visible),
            jnp.where(has_moments[0], log_moment, _NOTHING),
            jnp.where(gathers, _NOTHING, log_killing),
        ]
    )
    logs = jnp.where(usable[None], logs, _NOTHING)
    density = jnp.where(logs > _NOTHING / 2, jnp.exp(logs - logs.max(axis=1, keepdims=True)), 0.0)
    density = jnp.concatenate([density, jnp.where(usable & escapes, jnp.abs(fall), 0.0)[None]])
    beyond = _running_sum(density * jnp.maximum(steps, steps[1])[None], inward=True)
    beyond = jnp.concatenate([beyond[:, :1], beyond[:, :-1]], axis=1)
    of_source, of_weight, of_killing = divide(beyond[:3], beyond[:3, :1])
    shares = jnp.stack(
        [of_source, of_weight, jnp.maximum(of_killing, jnp.minimum(beyond[3], 1.0)), jnp.exp(-forgetting)]
    )
    # A high derivative weighs far points by a high power of their distance.
    share = shares.max(axis=0) ** (1 / (1 + series.order / 10 + series.is_check / 2))
    cut = jnp.minimum((share > _NEGLIGIBLE).sum(), last)

    # A sweep begins on the solution for frozen coefficients, which is exact if they have stopped changing.
    moves = jnp.abs(final.coefficients - before.coefficients) > 1e-9 * jnp.abs(final.coefficients)
    too_short = ~endless & (((moves | moves[-1]) & (shares[:, last] > 1e-9)).any() | jnp.isnan(share).any())
    message = "the tail decays too slowly to be summed: the result is finite, but only just"
    needed = index <= cut + ((cut == last) & (share[last] > _NEGLIGIBLE) & ~endless)
    return OpenEnd(
        cut=first - offsets[cut],
        positions=first - offsets,
        shares=share,
        escapes=escapes,
        attained=escapes & (pace_growth < -1e-3),
        farthest=side.surplus(first - offsets[last]),
        endless=jnp.where(endless, jnp.where(source.real < 0, -1.0, 1.0), 0.0),
        has_moments=has_moments,
        faults=faults.merge(
            faults.reduce(faults.only_where(needed, at.faults)), faults.inaccurate(too_short, message)
        ),
    )


class Ending(NamedTuple):
    """What becomes of the paths that escape."""

    payoff: Array
    survives: Array
    endless: Array


def ending(side: Side, tail: OpenEnd, bound: Array) -> Ending:
    """A path that reaches an end of the state space is stopped there if a bound is, and else stays there."""
    problem = side.problem
    end = side.chart.end(side.sign)
    resting = jnp.where(tail.attained, jnp.where(jnp.isfinite(end), end, tail.farthest), side.chart.centre)
    terms = problem.terms(resting)
    stopped = tail.attained & (bound == end) & jnp.isfinite(end)
    stays = tail.attained & ~stopped
    killed = stays & (terms.killing != 0)
    payoff = jnp.where(killed, divide(terms.source, terms.killing), problem.final.at_escape)
    idle = stays & ~killed
    return Ending(
        payoff=jnp.where(stopped, problem.payoff(resting, stopped), payoff),
        survives=tail.escapes & ~stopped & ~killed,
        endless=jnp.where(idle & (terms.source != 0), jnp.sign(terms.source.real), tail.endless),
    )


def far_state(side: Side, tail: OpenEnd, payoff: Array) -> State:
    """The state at the cut, as if the coefficients stayed beyond it what they are there."""
    at = side.coefficients(tail.cut, jnp.array([-jnp.inf, jnp.inf]))
    rise, fall = roots(at.advection, at.decay)
    # If no path escapes and none is killed, rounding must not make it look as if a few were.
    rise = with_value(rise, jnp.where(~tail.escapes & (at.decay == 0), 0.0, rise))
    one = jnp.ones_like(rise)
    zero = jnp.zeros_like(rise)
    escaping = State(one, rise, zero, Scaled.of(payoff * rise), zero)
    return select(tail.escapes, escaping, State(one, zero, rise, Scaled.of(zero), divide(at.source, fall)))
