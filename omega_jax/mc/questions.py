"""Monte Carlo answers to the questions, with standard errors."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..engines.simulation import brownian, classical, ladder, lanes, time_reversal
from ..engines.simulation.estimate import Estimate
from ..engines.simulation.lanes import Share
from ..engines.simulation.launch import STEP, average
from ..engines.simulation.simulator import Simulator
from ..engines.simulation.tilting import Tilting
from ..model.payments import cost_problem, dividend_problem, penalty_problem
from ..model.problem import Problem
from ..model.processes.diffusions import AbstractProcess, Brownian
from ..model.stops.local import AbstractStop, Bankruptcy, Ruin
from ..model.strategies import Strategy
from ..numerics import faults
from ..numerics.arrays import Numbers, with_value
from ..numerics.faults import Faults

# Time reversal follows every path to the horizon, where another may end much sooner.
_MOST_CLAIMS = 1e6


def probability(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    horizon: Numbers = math.inf,
    key: Array,
    paths: int,
    step: Numbers = STEP,
    target_stderr: Numbers | None = None,
    progress: bool = False,
    devices: Sequence[Any] | None = None,
) -> Estimate:
    """Estimate `omega_jax.probability`.

    Args:
        key: a JAX random key. The same key gives the same estimate.
        paths: for each model and start. With a `target_stderr`, it is the most that are run.
        step: for a process that needs time steps, their length as a fraction of the time in which its
            coefficients change.
        target_stderr: stop once every standard error is this small.
        progress: whether to show a progress bar.
        devices: where to run, by default on all of `jax.devices()`. They change the result only by rounding.

    >>> surplus, bankruptcy = oj.Brownian(1.0, 2.0), oj.Bankruptcy(oj.omega.Linear(0.5))
    >>> key = jax.random.key(0)
    >>> estimate = oj.mc.probability(surplus, bankruptcy, 1.0, horizon=10.0, key=key, paths=10**5)
    >>> print(abs(estimate.value - 0.19663893) < 4 * estimate.stderr)
    True
    """
    problem = Problem.of(process, stop, at_stop=1.0)
    return average(_probability, problem, start, horizon, step, key, paths, target_stderr, progress, devices)


def discounted_penalty(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    discount: Numbers = 0.0,
    penalty: Callable[[Array], Any] | None = None,
    horizon: Numbers = math.inf,
    key: Array,
    paths: int,
    step: Numbers = STEP,
    target_stderr: Numbers | None = None,
    progress: bool = False,
    devices: Sequence[Any] | None = None,
) -> Estimate:
    """Estimate `omega_jax.discounted_penalty`. See `probability` for the settings."""
    problem = penalty_problem(process, stop, penalty, discount)
    return average(_payments, problem, start, horizon, step, key, paths, target_stderr, progress, devices)


def discounted_cost(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    running: Callable[[Array], Any] | None = None,
    per_jump: Callable[[Array, Array], Any] | None = None,
    discount: Numbers = 0.0,
    horizon: Numbers = math.inf,
    key: Array,
    paths: int,
    step: Numbers = STEP,
    target_stderr: Numbers | None = None,
    progress: bool = False,
    devices: Sequence[Any] | None = None,
) -> Estimate:
    """Estimate `omega_jax.discounted_cost`. See `probability` for the settings."""
    problem = cost_problem(process, stop, running, per_jump, discount)
    return average(_payments, problem, start, horizon, step, key, paths, target_stderr, progress, devices)


def dividends(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    strategy: Strategy,
    *,
    discount: Numbers,
    horizon: Numbers = math.inf,
    key: Array,
    paths: int,
    step: Numbers = STEP,
    target_stderr: Numbers | None = None,
    progress: bool = False,
    devices: Sequence[Any] | None = None,
) -> Estimate:
    """Estimate `omega_jax.dividends`. See `probability` for the settings."""
    problem = dividend_problem(process, stop, strategy, discount)
    return average(_payments, problem, start, horizon, step, key, paths, target_stderr, progress, devices)


def _payments(
    problem: Problem, start: Array, horizon: Array, step: Array, share: Share, *, differentiated: bool
) -> tuple[Array, Faults]:
    simulator = Simulator(problem, start, step, weighs=True, differentiated=differentiated)
    return lanes.total(simulator.until(horizon), simulator.begin(start), share)


def _probability(
    problem: Problem, start: Array, horizon: Array, step: Array, share: Share, *, differentiated: bool
) -> tuple[Array, Faults]:
    exposure, counts = jnp.zeros(()), share.counts()
    if isinstance(stop := problem.stop, Bankruptcy):
        # A baseline is an independent clock, so it is put back exactly.
        forever = jnp.where(stop.baseline > 0, jnp.inf, 0.0)
        exposure = jnp.where(horizon < jnp.inf, stop.baseline * horizon, forever)
        problem = eqx.tree_at(lambda p: p.stop.baseline, problem, jnp.zeros(()))
    settled = (exposure == jnp.inf) | (horizon == 0)
    if isinstance(problem.process, Brownian) and isinstance(stop, Ruin | Bankruptcy):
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
    tilting, process = Tilting.toward_stop(fixed, None, fixed_start, horizon), fixed.process
    by_reversal = tilting.is_needless & (horizon < jnp.inf) & (process.premium > 0) & (process.claim_rate > 0)
    by_reversal &= ~fixed.is_stopped_at(fixed_start) & (process.claim_rate * horizon < _MOST_CLAIMS)
    quick = classical.Classical(fixed, fixed_start, tilting)
    sums, report = lanes.total(
        quick.until(horizon), quick.begin(fixed_start), share.unless(by_ladder | by_reversal)
    )
    if may_be_heavy:
        others, other_report = time_reversal.ruin(fixed, fixed_start, horizon, share.unless(~by_reversal))
        sums, report = jnp.where(by_reversal, others, sums), faults.merge(report, other_report)
    if differentiated:
        full = Simulator(problem, start, step, weighs=True, horizon=horizon, differentiated=True)
        others, other_report = lanes.total(full.until(horizon), full.begin(start), share.unless(by_ladder))
        sums, report = with_value(others, sums), faults.merge(report, other_report)
    if may_be_heavy:
        others, other_report = ladder.ruin(problem, start, share.unless(~by_ladder))
        sums, report = jnp.where(by_ladder, others, sums), faults.merge(report, other_report)
    return sums, report
