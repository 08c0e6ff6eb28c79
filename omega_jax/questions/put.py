"""The perpetual American put."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..engines.ask import ask
from ..engines.base import AbstractSolver
from ..engines.kernels.put import put_in_strikes
from ..engines.order import choose
from ..model.component import Domain
from ..model.problem import Problem
from ..model.processes.base import AbstractProcess
from ..model.stops.local import Ruin
from ..numerics import faults
from ..numerics.arrays import Numbers, as_float
from .lundberg import require_levy


class PerpetualPut(NamedTuple):
    """The result of `perpetual_put`.

    Attributes:
        price: the value of the option.
        boundary: the price of the stock below which to exercise. It is 0 if waiting is always better.
    """

    price: Array
    boundary: Array


def perpetual_put(
    process: AbstractProcess,
    spot: Numbers,
    strike: Numbers,
    *,
    discount: Numbers,
    method: AbstractSolver | None = None,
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
        problem.process,
        "perpetual_put",
        ". It is the logarithm of the price, so a geometric motion is Brownian",
    )
    spot = as_float(spot, "spot")
    strike = as_float(strike, "strike")
    faults.raise_first(Domain.POSITIVE.check(spot, "spot") | Domain.POSITIVE.check(strike, "strike"))
    price, boundary = ask(put_in_strikes, choose(method, problem), problem, jnp.log(spot) - jnp.log(strike))
    return PerpetualPut(strike * price, strike * boundary)
