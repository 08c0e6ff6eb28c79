"""A problem for a diffusion as the coefficients and the boundary conditions of one equation."""

from collections.abc import Callable

import equinox as eqx
import jax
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
        pull=problem.process.drift_at(surplus) / volatility**2,
        stiffness=2 / (volatility * jnp.abs(volatility)),
        killing=jnp.where(terms.rate >= getattr(problem.stop, "baseline", 0.0), terms.killing, -1.0),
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


def change_of(function: Callable[[Problem], Array], problem: Problem, moving: Problem) -> Array:
    """The derivative in one arbitrary direction of the leaves that are `moving`, or 0 where it is not finite.

    In ω(x) + c · bump(x) at c = 0, the bump leaves no trace in the solution, and yet it is the whole derivative in c.
    """
    free, fixed = eqx.partition(problem, moving)
    leaves, structure = jax.tree.flatten(free)
    direction = [
        1 + np.sin(index + np.arange(leaf.size)).reshape(leaf.shape) / 2 for index, leaf in enumerate(leaves)
    ]
    slopes = jax.jvp(
        lambda *leaves: function(eqx.combine(structure.unflatten(leaves), fixed)), leaves, direction
    )[1]
    return jnp.where(jnp.isfinite(slopes), slopes, 0.0)
