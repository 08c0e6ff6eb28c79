"""The choice of an estimator. Each gives the sum of what a share of the paths is paid, by group."""

import jax
import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...numerics import faults
from ...numerics.arrays import with_value
from ...numerics.faults import Faults
from . import brownian, classical, ladder, lanes, time_reversal
from .lanes import Share
from .simulator import Simulator
from .tilting import Tilting

# Time reversal follows every path to the horizon, where another may end much sooner.
_MOST_CLAIMS = 1e6


def payments(
    problem: Problem, start: Array, horizon: Array, step: Array, share: Share, *, differentiated: bool
) -> tuple[Array, Faults]:
    simulator = Simulator(problem, start, step, weighs=True, differentiated=differentiated)
    return lanes.total(simulator.until(horizon), simulator.begin(start), share)


def chance_of_stop(
    problem: Problem, start: Array, horizon: Array, step: Array, share: Share, *, differentiated: bool
) -> tuple[Array, Faults]:
    stop = problem.stop
    counts = share.counts()
    # A baseline is an independent clock, so it is put back exactly.
    forever = jnp.where(stop.baseline_rate() > 0, jnp.inf, 0.0)
    exposure = jnp.where(horizon < jnp.inf, stop.baseline_rate() * horizon, forever)
    problem = problem.with_baseline(jnp.zeros(()))
    settled = (exposure == jnp.inf) | (horizon == 0)
    if brownian.suits(problem):
        sums, report = brownian.probability(problem, start, horizon, share.unless(settled), differentiated)
    elif classical.suits(problem):
        sums, report = _classical(problem, start, horizon, step, share.unless(settled), differentiated)
    else:
        simulator = Simulator(
            problem, start, step, weighs=True, horizon=horizon, differentiated=differentiated
        )
        sums, report = lanes.total(simulator.until(horizon), simulator.begin(start), share.unless(settled))
    sums = jnp.where(settled, counts * problem.is_stopped_at(start), sums)
    return sums - (counts - sums) * jnp.expm1(-exposure), report


def _classical(
    problem: Problem, start: Array, horizon: Array, step: Array, share: Share, differentiated: bool
) -> tuple[Array, Faults]:
    """Wide tails go by their falls to each new low, unless many claims in a short time are the likeliest way."""
    may_be_heavy = ladder.may_suit(problem)
    by_ladder = ladder.suits(problem, start, horizon) if may_be_heavy else jnp.asarray(False)
    fixed, fixed_start = jax.lax.stop_gradient((problem, start))
    tilting = Tilting.toward_stop(fixed, None, fixed_start, horizon)
    process = fixed.process
    by_reversal = tilting.is_needless & (horizon < jnp.inf) & (process.premium > 0) & (process.claim_rate > 0)
    by_reversal &= ~fixed.is_stopped_at(fixed_start) & (process.claim_rate * horizon < _MOST_CLAIMS)
    quick = classical.Classical(fixed, fixed_start, tilting)
    sums, report = lanes.total(
        quick.until(horizon), quick.begin(fixed_start), share.unless(by_ladder | by_reversal)
    )
    if may_be_heavy:
        others, other_report = time_reversal.ruin(fixed, fixed_start, horizon, share.unless(~by_reversal))
        sums = jnp.where(by_reversal, others, sums)
        report = faults.merge(report, other_report)
    if differentiated:
        full = Simulator(problem, start, step, weighs=True, horizon=horizon, differentiated=True)
        others, other_report = lanes.total(full.until(horizon), full.begin(start), share.unless(by_ladder))
        sums = with_value(others, sums)
        report = faults.merge(report, other_report)
    if may_be_heavy:
        others, other_report = ladder.ruin(problem, start, share.unless(~by_ladder))
        sums = jnp.where(by_ladder, others, sums)
        report = faults.merge(report, other_report)
    return sums, report
