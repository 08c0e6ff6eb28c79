"""The perpetual American put."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.component import Domain
from ..model.diffusions import AbstractProcess
from ..model.problem import AbstractMethod, Problem
from ..model.profiles import AbstractProfile
from ..model.stops import Ruin
from ..numerics import faults
from ..numerics.arrays import Numbers, as_float
from ..numerics.faults import Faults
from ..numerics.quadrature import gauss
from .ask import ask, choose
from .lundberg import require_levy

_EDGES = np.append(0.0, 40 * 3.0 ** np.arange(-18, 1))
_DEPTHS = (_EDGES[:-1, None] + np.outer(np.diff(_EDGES), gauss(10)[0])).ravel()
_WEIGHTS = np.outer(np.diff(_EDGES), gauss(10)[1]).ravel() * np.exp(-_DEPTHS)


class PerpetualPut(NamedTuple):
    price: Array
    boundary: Array
    """The price of the stock below which to exercise. It is 0 if waiting is always better."""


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
    require_levy(process, "perpetual_put")
    spot, strike = as_float(spot, "spot"), as_float(strike, "strike")
    faults.raise_first(Domain.POSITIVE.check(spot, "spot") | Domain.POSITIVE.check(strike, "strike"))
    price, boundary = ask(_in_strikes, choose(method, problem), problem, jnp.log(spot) - jnp.log(strike))
    return PerpetualPut(strike * price, strike * boundary)


def _in_strikes(
    method: AbstractMethod, problem: Problem, starts: Array
) -> tuple[tuple[Array, Array], Faults]:
    stays = method.solve(problem.replace(at_escape=1.0, per_time=problem.discount), jnp.asarray(_DEPTHS))
    boundary = stays.value.value() @ _WEIGHTS
    waits = (problem.discount == 0) & stays.certain[-1]
    safe = jnp.where(waits, 1.0, boundary)
    exercise = method.solve(problem.replace(at_stop=1.0, penalty=_Payoff(safe)), starts - jnp.log(safe))
    report = faults.merge(
        faults.only_where(~waits, faults.merge(faults.reduce(stays.faults), exercise.faults)),
        Domain.NON_NEGATIVE.check(problem.discount, "discount"),
    )
    price = jnp.where(waits, 1.0, exercise.value.value())
    return (price, jnp.where(waits, 0.0, boundary) + jnp.zeros_like(starts)), report
