"""Brownian motion with a rate proportional to the deficit: (50) to (56) of Gerber, Shiu and Yang (2012).

Formula (56) is 0/0 at a rate of 0. Written with the scaled Airy function it is smooth there, so its
derivatives at exactly 0 are the moments of the area in the red.
"""

import jax.numpy as jnp
from jax import Array

from ...model.omega import Linear
from ...model.problem import Problem
from ...model.processes.diffusions import Brownian
from ...model.stops.local import Bankruptcy, Never
from ...numerics.airy import scaled_airy
from ...numerics.arrays import divide, select
from ...numerics.scaled import Scaled
from ..base import Solution


def is_ramp(problem: Problem) -> bool:
    stop = problem.stop
    extras = (problem.laplace.discount, problem.final.penalty, problem.running.cost, problem.running.point)
    if not isinstance(problem.process, Brownian) or any(extra is not None for extra in extras):
        return False
    if isinstance(stop, Bankruptcy):
        return isinstance(stop.omega, Linear) and not stop.has_floor and problem.laplace.weight is None
    return isinstance(stop, Never) and isinstance(problem.laplace.weight, Linear)


def solve(problem: Problem, starts: Array) -> Solution:
    stop = problem.stop
    weight = problem.laplace.weight
    if isinstance(weight, Linear):
        slope = problem.laplace.argument * weight.rate
        heights = starts
        has_baseline = False
        # At an argument of 0 this is the limit, for a transform and for its shortfall.
        at_killing = divide(problem.running.per_weight, problem.laplace.argument, 1 - problem.final.at_escape)
    else:
        slope = stop.omega.rate
        heights = starts - stop.level
        has_baseline = stop.baseline > 0
        at_killing = problem.final.at_stop

    diffusivity = problem.process.volatility**2 / 2
    rises = problem.process.drift > 0
    advection = jnp.where(rises, problem.process.drift / diffusivity, 1.0)
    killed, survives = _killed_or_not(advection, slope / diffusivity, heights)
    value = survives.times(problem.final.at_escape).plus(killed.times(at_killing))

    zeros = jnp.zeros_like(value.mantissa)
    certain = has_baseline | (~rises & (slope != 0))
    value = select(rises, value, Scaled.of(problem.final.at_escape + zeros))
    value = select(certain, Scaled.of(at_killing + zeros), value)
    if not jnp.iscomplexobj(slope):
        value = select(slope < 0, Scaled.of(jnp.inf + zeros), value)
    return Solution(value, certain & jnp.ones(starts.shape, bool), {})


def _killed_or_not(advection: Array, slope: Array, heights: Array) -> tuple[Scaled, Scaled]:
    """Both probabilities, each to a relative accuracy, for H'' + advection H' = slope · depth · H."""
    red = heights < 0
    # Lengths are in units of 2 / advection, in which t is the argument of the scaled Airy function at the level.
    depth = jnp.where(red, -heights, 0.0) * advection / 2
    rise = jnp.where(red, 0.0, heights) * advection
    t = 8 * (slope / advection) / advection / advection
    root = jnp.sqrt(1 + t * depth)
    airy = scaled_airy(jnp.concatenate([t[None], t / root**3]))
    survives_level = 2 / (2 + airy.excess[0])
    killed_level = airy.excess[0] * survives_level / 2

    gain = t * depth / (root + 1)
    log_climb = airy.log_amplitude[1:] - airy.log_amplitude[0] - jnp.log1p(gain) / 2
    log_climb = log_climb - depth * gain * (2 * root + 1) / (3 * (root + 1))
    killed = Scaled.of(killed_level - survives_level * jnp.expm1(log_climb)).times_exp(-rise)
    return killed, Scaled.of(survives_level - killed_level * jnp.expm1(-rise)).times_exp(log_climb)
