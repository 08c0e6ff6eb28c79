"""A problem for a diffusion as the coefficients and the boundary conditions of one equation."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.problem import Problem
from .cells import Coefficients


def coefficients_of(problem: Problem, surplus: Array, time: Array) -> Coefficients:
    """With s in units of 1 / time. A volatility or a rate that is not valid shows as a negative coefficient."""
    volatility = problem.process.volatility_at(surplus)
    terms = problem.terms(surplus)
    return Coefficients(
        advection=problem.process.drift_at(surplus) / volatility**2,
        stiffness=2 / (volatility * jnp.abs(volatility)),
        killing=jnp.where(terms.rate >= problem.stop.baseline_rate(), terms.killing, -1.0),
        source=terms.source,
        clock=jnp.ones_like(surplus) / time,
    )


def ends_of(problem: Problem) -> tuple[Array, Array]:
    """The two bounds, and what is paid on each. A barrier replaces the upper one, and pays a slope of 1."""
    bottom, top = problem.process.state_space
    bounds = jnp.stack(problem.stop.bounds())
    payoffs = problem.payoff(bounds, (bottom < bounds) & (bounds < top))
    if problem.barrier is None:
        return bounds, payoffs
    reflects = np.array([False, True]) & (problem.barrier < bounds[1])
    return jnp.where(reflects, problem.barrier, bounds), jnp.where(reflects, 1.0, payoffs)
