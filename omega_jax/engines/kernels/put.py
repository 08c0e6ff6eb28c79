"""The perpetual American put, by the theorem of Mordecki (2002).

It is exercised below strike · E[exp(I)], where I is the lowest point of the log price up to an exponential time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.component import Domain
from ...model.problem import Problem
from ...model.processes import lundberg
from ...model.processes.compound_poisson import CompoundPoisson
from ...model.profiles import AbstractProfile
from ...numerics import faults
from ...numerics.arrays import divide
from ...numerics.faults import Faults
from ...numerics.quadrature import gauss
from ..base import AbstractSolver

_EDGES = np.append(0.0, 40 * 3.0 ** np.arange(-18, 1))


class _Payoff(AbstractProfile):
    """The payoff in strikes, by the logarithm of the stock over the boundary."""

    boundary: Array

    def __call__(self, surplus: Array) -> Array:
        return 1 - self.boundary * jnp.exp(surplus)


def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """For the mean over a standard exponential depth."""
    nodes, weights = gauss(count)
    depths = (_EDGES[:-1, None] + np.outer(np.diff(_EDGES), nodes)).ravel()
    return depths, np.outer(np.diff(_EDGES), weights).ravel() * np.exp(-depths)


def _boundary_by_survival(method: AbstractSolver, problem: Problem) -> tuple[Array, Faults]:
    """E[exp(I)] is the chance of staying above an exponential depth. Two rules show whether a kink spoils that."""
    depths, weights = _rule(10)
    other_depths, other_weights = _rule(8)
    staying = problem.replace(at_escape=1.0, per_time=problem.laplace.discount)
    solution = method.solve(staying, jnp.concatenate([depths, other_depths]))
    stays = solution.value.value()
    boundary = stays[: len(depths)] @ weights
    other = stays[len(depths) :] @ other_weights
    missed = ~(jnp.abs(boundary - other) <= 1e-6 * boundary)
    message = "with gains, the boundary of the put needs claims whose density has no jump or atom"
    return boundary, faults.reduce(solution.faults) | faults.inaccurate(missed, message)


def _boundary_by_roots(process: CompoundPoisson, discount: Array) -> Array:
    """With no gains it is discount / Φ over the slope of κ from 1 to Φ, by the Wiener-Hopf factorisation."""

    def exponent(theta: Array) -> Array:
        return theta * lundberg.secant(process, process.premium, theta)

    root = lundberg.root(process, process.premium, discount, 1)
    climbs = root < jnp.inf
    nodes, weights = gauss(8)
    root = jnp.where(climbs, root, 2.0)
    near = jnp.abs(root - 1) < 0.1
    local = jax.vmap(jax.jacfwd(exponent))(1 + jnp.where(near, root - 1, 0.0) * nodes) @ weights
    rise = discount - exponent(jnp.ones(()))
    slope = jnp.where(near, local, rise / jnp.where(near, 1.0, root - 1))
    return jnp.where(climbs, lundberg.secant(process, process.premium, root) / slope, divide(discount, rise))


def put_in_strikes(
    method: AbstractSolver, problem: Problem, starts: Array
) -> tuple[tuple[Array, Array], Faults]:
    process = problem.process
    if problem.has_jumps and process.gains is None:
        boundary = _boundary_by_roots(process, problem.laplace.discount)
        report = {}
    else:
        boundary, report = _boundary_by_survival(method, problem)
    trend = process.trend_at(jnp.zeros(())) if problem.has_jumps else process.drift
    waits = (problem.laplace.discount == 0) & (trend <= 0)
    safe = jnp.where(waits, 1.0, boundary)
    exercise = method.solve(problem.replace(at_stop=1.0, penalty=_Payoff(safe)), starts - jnp.log(safe))
    report = faults.merge(
        faults.only_where(~waits, faults.merge(report, exercise.faults)),
        Domain.NON_NEGATIVE.check(problem.laplace.discount, "discount"),
    )
    price = jnp.where(waits, 1.0, exercise.value.value())
    return (price, jnp.where(waits, 0.0, boundary) + jnp.zeros_like(starts)), report
