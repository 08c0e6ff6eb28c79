"""Draws of the surplus at a date, from simulated paths."""

import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...numerics import faults
from ...numerics.faults import Faults
from ...numerics.source import Source
from ..simulation import lanes
from ..simulation.driver import STEP, input_faults
from ..simulation.simulator import Simulator


def draw(problem: Problem, starts: Array, key: Array, time: Array, *, count: int) -> tuple[Array, Faults]:
    """A kernel for one start."""
    step = jnp.asarray(STEP)
    invalid = input_faults(problem, starts[0], step, time)
    simulator = Simulator(problem, starts[0], step)
    fresh = simulator.begin(jnp.full(count, starts[0]))
    fresh = fresh._replace(done=fresh.done | faults.any_of(invalid))
    path, report = lanes.finish(simulator.until(time), fresh, Source.lanes(key, count))
    return path.surplus[None], faults.reduce(faults.merge(report, invalid))
