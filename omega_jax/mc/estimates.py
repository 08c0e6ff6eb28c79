"""Monte Carlo answers to the questions, with standard errors."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..model.component import Domain
from ..model.diffusions import AbstractProcess
from ..model.problem import Problem
from ..model.profiles import as_profile
from ..model.stops import AbstractStop
from ..numerics import faults
from ..numerics.arrays import Numbers, as_float
from ..numerics.faults import Faults
from . import brownian, lanes
from .lanes import Estimate
from .setup import estimate, horizon_faults
from .walk import Walk


def probability(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    horizon: Numbers = math.inf,
    key: Array,
    paths: int,
) -> Estimate:
    """Estimate `omega_jax.probability`, with no time grid and no cut-off of an infinite horizon.

    >>> surplus, bankruptcy = oj.Brownian(1.0, 2.0), oj.Bankruptcy(oj.omega.Linear(0.5))
    >>> estimate = oj.mc.probability(surplus, bankruptcy, 1.0, horizon=10.0, key=jax.random.key(0), paths=10**5)
    >>> print(abs(estimate.value - 0.19663895) < 4 * estimate.stderr)
    True
    """
    return estimate(
        _probability, Problem.of(process, stop), start, as_float(horizon, "horizon"), key=key, paths=paths
    )


def discounted_penalty(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    discount: Numbers = 0.0,
    penalty: Callable[[Array], Any] | None = None,
    key: Array,
    paths: int,
) -> Estimate:
    """Estimate `omega_jax.discounted_penalty`."""
    profile = None if penalty is None else as_profile(penalty, "penalty")
    problem = Problem.of(process, stop, at_stop=1.0, penalty=profile, discount=as_float(discount, "discount"))
    return estimate(_penalty, problem, start, key=key, paths=paths)


def _probability(
    problem: Problem, start: Array, key: Array, horizon: Array, quotas: Array
) -> tuple[Estimate, Faults]:
    result, report = brownian.probability(problem.process, problem.stop, start, horizon, key, quotas)
    return result, faults.merge(report, horizon_faults(horizon))


def _penalty(problem: Problem, start: Array, key: Array, quotas: Array) -> tuple[Estimate, Faults]:
    walker = brownian.Walker.of(problem.process, problem.stop)

    def score(walk: Walk) -> Array:
        return jnp.where(
            walk.stopped,
            jnp.exp(-problem.discount * walk.time) * problem.payoff(walk.surplus, walk.stopped),
            0.0,
        )

    result, report = lanes.average(
        walker.until(jnp.asarray(jnp.inf)),
        Walk.begin(jnp.full(len(quotas), start)),
        score,
        key,
        quotas,
    )
    spoilt = faults.inaccurate(~jnp.isfinite(result.value), "penalty was NaN or infinite on a simulated path")
    return result, faults.merge(report, spoilt, Domain.NON_NEGATIVE.check(problem.discount, "discount"))
