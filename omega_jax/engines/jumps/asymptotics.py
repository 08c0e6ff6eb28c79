"""What becomes of a path in the long run, by the sign of its mean drift far out: the net profit condition."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.features import Feature
from ...model.premiums import is_piecewise_linear
from ...model.problem import Problem
from ...model.processes.compound_poisson import CompoundPoisson
from .mesh import breakpoints_of

_SIDES = np.array([-1.0, 1.0])


class LongRun(NamedTuple):
    certain: Array
    """Whether every path is stopped: it can be, and it cannot get away on either side."""
    reflects: Array
    """For each side, whether paths come back from far out there, and still end somewhere."""
    endless: Array
    """An infinity of the sign of the costs, if paths get away while those keep adding up, and otherwise 0."""
    mixes: Array
    """Whether paths can go both ways from everywhere, so that all starts share an infinite expectation."""


def far_trend(process: CompoundPoisson, points: Array) -> Array:
    """A premium that grows with the surplus outruns even jumps with no mean, which are rarely as large as it."""
    trend = process.trend_at(points)
    premium = process.premium_at(points)
    size = jnp.abs(points)
    flow = sum(rate * size * law.sf(size) for _, rate, law in process.streams)
    grows = (jnp.abs(premium) > 1e3 * flow) & (
        jnp.abs(premium) > 1e6 * jnp.abs(process.premium_at(1e-20 * points))
    )
    return jnp.where(~jnp.isfinite(trend) & grows, premium, trend)


def long_run(problem: Problem) -> LongRun:
    problem = jax.lax.stop_gradient(problem)
    process = problem.process
    stop = problem.stop
    unit = problem.process.typical_jump()
    lower, upper = stop.bounds()
    breakpoints = breakpoints_of(problem)
    distances = unit * np.outer(_SIDES, 2.0 ** np.arange(-40, 60)).ravel()
    probes = (jnp.where(jnp.isfinite(breakpoints), breakpoints, 0.0)[:, None] + distances[None]).ravel()
    outside = (probes <= lower) | (probes >= upper)
    premiums = process.premium_at(probes)
    # A premium that fades away at a bound never brings the surplus there.
    least = 1e-10 * jnp.abs(process.premium_at(jnp.stack([lower + unit, upper - unit, unit])))
    least = jnp.nanmin(jnp.where(jnp.isfinite(least), least, jnp.nan))
    falls = (process.claim_rate > 0) | (process.volatility > 0) | (outside | (premiums < -least)).all()
    rises = (process.gain_rate > 0) | (process.volatility > 0) | (outside | (premiums > least)).all()
    # A rate of bankruptcy lies below, but any other intensity may lie on either side.
    meets_rate = (stop.rate(probes) > 0).any() & (rises | (Feature.INTENSITY not in stop.features()))
    stoppable = (falls & (jnp.isfinite(lower) | meets_rate)) | (rises & jnp.isfinite(upper))

    far = 1e60 * unit * _SIDES
    outward = _SIDES * far_trend(process, far)
    returns = outward <= 0 if is_piecewise_linear(process.premium) else outward < 0
    returns |= jnp.isfinite(jnp.stack([lower, upper])) | (
        stop.rate(far) * jnp.abs(far) > 1e3 * jnp.abs(outward)
    )
    certain = (stoppable & returns.all()) | (stop.baseline_rate() > 0)

    points = np.array([[1e-30], [1.0]]) * far[None]
    killing, source, _, _ = problem.terms(points)
    nearer, further = jnp.abs(source * points / far_trend(process, points))
    mounts = (
        ~returns & jnp.stack([falls, rises]) & (killing[1] == 0) & (further > 0) & (further >= 0.999 * nearer)
    )
    endless = jnp.where(mounts & (problem.barrier is None), jnp.sign(source[1].real) * jnp.inf, 0.0).sum()
    return LongRun(certain, (outward < 0) & (certain | (outward[::-1] > 0)), endless, falls & rises)


def reach(problem: Problem, points: Array) -> Array:
    """The distance from each point beyond which nothing but a steady trend is left to see."""
    process = problem.process
    unit = problem.process.typical_jump()
    spread = process.volatility**2
    for _, rate, size in process.streams:
        nodes, weights = size.rule()
        spread = spread + rate * jnp.minimum(nodes, 1e6 * unit) ** 2 @ weights
    trend = jnp.abs(process.trend_at(points))
    killing = jnp.abs(problem.terms(points).killing)
    lengths = jnp.stack([spread / trend, trend / killing, jnp.sqrt(spread / killing)])
    return jnp.where(lengths < 1e30 * unit, lengths, 0.0).max(axis=0) + unit
