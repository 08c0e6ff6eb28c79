"""Exact draws of the time that Brownian motion spends in the red."""

import jax.numpy as jnp
from jax import Array

from ...model.omega import Constant
from ...model.problem import Problem
from ...model.processes.diffusions import Brownian
from ...model.stops.local import Never
from ...numerics.arrays import without_derivatives
from ...numerics.source import Source
from . import draws


def is_brownian_time_in_red(problem: Problem) -> bool:
    return (
        isinstance(problem.process, Brownian)
        and isinstance(problem.stop, Never)
        and problem.laplace.discount is None
        and isinstance(problem.laplace.weight, Constant)
    )


def draw(problem: Problem, start: Array, key: Array, count: int) -> Array:
    """The climb to 0, as in (39) of Gerber, Shiu and Yang (2012), plus the time in the red from there.

    Up to its last visit to 0 the path is a bridge, which by Lévy's theorem is negative for a uniform fraction
    of its length. That length is (volatility / drift)² times a squared normal.
    """
    problem, start = without_derivatives((problem, start), "draws of a time cannot be differentiated")
    assert isinstance(problem.laplace.weight, Constant)
    drift, height = (x / problem.process.volatility for x in (problem.process.drift, start))
    length, first, fraction, arrival, second = draws.Variates(0, 2, 3).draw(
        Source.lanes(key, count), jnp.zeros((), int)
    )
    from_zero = fraction * (length / drift) ** 2
    climb = draws.passage_time(jnp.maximum(-height, 0.0), drift, first, second)
    time = jnp.where(arrival < draws.arrival_chance(-height, drift), climb + from_zero, 0.0)
    return jnp.where(
        problem.laplace.weight.rate > 0,
        problem.laplace.weight.rate * jnp.where(drift > 0, time, jnp.inf),
        0.0,
    )
