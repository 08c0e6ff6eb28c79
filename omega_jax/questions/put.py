"""The perpetual American put."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engines.ask import ask, choose
from ..model.component import Domain
from ..model.problem import AbstractMethod, Problem
from ..model.processes import lundberg
from ..model.processes.compound_poisson import CompoundPoisson
from ..model.processes.diffusions import AbstractProcess
from ..model.profiles import AbstractProfile
from ..model.stops.local import Ruin
from ..numerics import faults
from ..numerics.arrays import Numbers, as_float, divide
from ..numerics.faults import Faults
from ..numerics.quadrature import gauss
from .lundberg import require_levy

_EDGES = np.append(0.0, 40 * 3.0 ** np.arange(-18, 1))


class PerpetualPut(NamedTuple):
    """The result of `perpetual_put`.

    Attributes:
        price: the value of the option.
        boundary: the price of the stock below which to exercise. It is 0 if waiting is always better.
    """

    price: Array
    boundary: Array


class _Payoff(AbstractProfile):
    """The payoff in strikes, by the logarithm of the stock over the boundary."""

    boundary: Array

    def __call__(self, surplus: Array) -> Array:
        return 1 - self.boundary * jnp.exp(surplus)


def perpetual_put(
    process: AbstractProcess,
    spot: Numbers,
    strike: Numbers,
    *,
    discount: Numbers,
    method: AbstractMethod | None = None,
) -> PerpetualPut:
    """The right to sell a stock at `strike` at any time, where `process` is the logarithm of its price.

    This is section 8 of Cai, Feng and Willmot (2009), for any sizes. The boundary is the strike times E[exp(I)],
    where I is the lowest point of the process up to an exponential time (Mordecki, 2002). The drift is used as
    given: for a risk-neutral price, choose it so that 1 is the upper of `lundberg_roots`.

    >>> put = oj.perpetual_put(oj.Brownian(0.03, 0.2), spot=100.0, strike=100.0, discount=0.05)
    >>> print(f"{put.price:.4f} {put.boundary:.4f}")
    12.3200 71.4286
    """
    problem = Problem.of(process, Ruin(), discount=as_float(discount, "discount"))
    require_levy(
        process, "perpetual_put", ". It is the logarithm of the price, so a geometric motion is Brownian"
    )
    spot, strike = as_float(spot, "spot"), as_float(strike, "strike")
    faults.raise_first(Domain.POSITIVE.check(spot, "spot") | Domain.POSITIVE.check(strike, "strike"))
    price, boundary = ask(_in_strikes, choose(method, problem), problem, jnp.log(spot) - jnp.log(strike))
    return PerpetualPut(strike * price, strike * boundary)


def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """For the mean over a standard exponential depth."""
    nodes, weights = gauss(count)
    depths = (_EDGES[:-1, None] + np.outer(np.diff(_EDGES), nodes)).ravel()
    return depths, np.outer(np.diff(_EDGES), weights).ravel() * np.exp(-depths)


def _boundary_by_survival(method: AbstractMethod, problem: Problem) -> tuple[Array, Faults]:
    """E[exp(I)] is the chance of staying above an exponential depth. Two rules show whether a kink spoils that."""
    (depths, weights), (other_depths, other_weights) = _rule(10), _rule(8)
    staying = problem.replace(at_escape=1.0, per_time=problem.discount)
    solution = method.solve(staying, jnp.concatenate([depths, other_depths]))
    stays = solution.value.value()
    boundary, other = stays[: len(depths)] @ weights, stays[len(depths) :] @ other_weights
    missed = ~(jnp.abs(boundary - other) <= 1e-6 * boundary)
    message = "with gains, the boundary of the put needs claims whose density has no jump or atom"
    return boundary, faults.reduce(solution.faults) | faults.inaccurate(missed, message)


def _boundary_by_roots(process: CompoundPoisson, discount: Array) -> Array:
    """With no gains it is discount / Φ over the slope of κ from 1 to Φ, by the Wiener-Hopf factorisation."""

    def exponent(theta: Array) -> Array:
        return theta * lundberg.secant(process, process.premium, theta)

    root = lundberg.root(process, process.premium, discount, 1)
    climbs, (nodes, weights) = root < jnp.inf, gauss(8)
    root = jnp.where(climbs, root, 2.0)
    near = jnp.abs(root - 1) < 0.1
    local = jax.vmap(jax.jacfwd(exponent))(1 + jnp.where(near, root - 1, 0.0) * nodes) @ weights
    rise = discount - exponent(jnp.ones(()))
    slope = jnp.where(near, local, rise / jnp.where(near, 1.0, root - 1))
    return jnp.where(climbs, lundberg.secant(process, process.premium, root) / slope, divide(discount, rise))


def _in_strikes(
    method: AbstractMethod, problem: Problem, starts: Array
) -> tuple[tuple[Array, Array], Faults]:
    process = problem.process
    if problem.has_jumps and process.gains is None:
        boundary, report = _boundary_by_roots(process, problem.discount), {}
    else:
        boundary, report = _boundary_by_survival(method, problem)
    trend = process.trend_at(jnp.zeros(())) if problem.has_jumps else process.drift
    waits = (problem.discount == 0) & (trend <= 0)
    safe = jnp.where(waits, 1.0, boundary)
    exercise = method.solve(problem.replace(at_stop=1.0, penalty=_Payoff(safe)), starts - jnp.log(safe))
    report = faults.merge(
        faults.only_where(~waits, faults.merge(report, exercise.faults)),
        Domain.NON_NEGATIVE.check(problem.discount, "discount"),
    )
    price = jnp.where(waits, 1.0, exercise.value.value())
    return (price, jnp.where(waits, 0.0, boundary) + jnp.zeros_like(starts)), report
