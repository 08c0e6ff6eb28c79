"""The time of a drawdown of Brownian motion: (63) of Cui, with constant coefficients."""

import jax
import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...model.processes.diffusions import Brownian
from ...model.profiles import Unit
from ...model.stops.running_max import Drawdown
from ...numerics import faults
from ...numerics.arrays import select
from ...numerics.constant_cell import constant_cell, is_narrow
from ...numerics.scaled import Scaled
from ...numerics.sweep import Relation, advance
from ..base import Solution


def looks_the_same_at_every_peak(problem: Problem) -> bool:
    stop = problem.stop
    timed = (
        problem.final.penalty is None
        and problem.running.cost is None
        and isinstance(problem.laplace.weight, Unit | None)
    )
    return (
        timed
        and isinstance(problem.process, Brownian)
        and isinstance(stop, Drawdown)
        and stop.maximum is None
    )


def solve(problem: Problem, starts: Array) -> Solution:
    """The value does not change with the peak, so its slope there is 0."""
    size = problem.stop.size
    diffusivity = problem.process.volatility**2 / 2
    terms = problem.within(-size).terms(jnp.zeros(()))
    advection = problem.process.drift / diffusivity
    decay = terms.killing / diffusivity
    one = jnp.ones_like(decay)
    cell = constant_cell(advection, decay, terms.source / diffusivity, size)
    relation = advance(Relation(0 * one, one, Scaled.of(problem.final.at_stop * one)), cell)

    real = not jnp.iscomplexobj(decay)
    turn = -(advection**2 + 4 * decay.real) * size**2 / 4
    infinite = real & ((relation.v.real < 0) | (turn >= jnp.pi**2))
    value = select(infinite, Scaled.of(jnp.inf * one), relation.g.times(1 / relation.v))
    missed = ~infinite & ((relation.v == 0) | (real & (turn > 0) & ~is_narrow(advection, decay, size)))
    report = faults.inaccurate(missed, "the drift is so large that the time of the drawdown overflows")
    return Solution(
        jax.tree.map(lambda x: jnp.full(starts.shape, x), value), jnp.ones(starts.shape, bool), report
    )
