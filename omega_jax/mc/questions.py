"""Monte Carlo answers to the questions, with standard errors."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from ..engines.simulation.driver import STEP, average
from ..engines.simulation.estimate import Estimate
from ..engines.simulation.estimators import chance_of_stop, payments
from ..model.payments import cost_problem, dividend_problem, penalty_problem
from ..model.problem import Problem
from ..model.processes.annual_cover import for_simulation
from ..model.processes.base import AbstractProcess
from ..model.stops.base import AbstractStop
from ..model.strategies import Strategy
from ..numerics.arrays import Numbers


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
    problem = Problem.of(for_simulation(process), stop, at_stop=1.0)
    return average(
        chance_of_stop, problem, start, horizon, step, key, paths, target_stderr, progress, devices
    )


def discounted_penalty(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    discount: Numbers = 0.0,
    penalty: Callable[[Array], ArrayLike] | None = None,
    horizon: Numbers = math.inf,
    key: Array,
    paths: int,
    step: Numbers = STEP,
    target_stderr: Numbers | None = None,
    progress: bool = False,
    devices: Sequence[Any] | None = None,
) -> Estimate:
    """Estimate `omega_jax.discounted_penalty`. See `probability` for the settings."""
    problem = penalty_problem(for_simulation(process), stop, penalty, discount)
    return average(payments, problem, start, horizon, step, key, paths, target_stderr, progress, devices)


def discounted_cost(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    running: Callable[[Array], ArrayLike] | None = None,
    per_jump: Callable[[Array, Array], ArrayLike] | None = None,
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
    problem = cost_problem(for_simulation(process), stop, running, per_jump, discount)
    return average(payments, problem, start, horizon, step, key, paths, target_stderr, progress, devices)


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
    problem = dividend_problem(for_simulation(process), stop, strategy, discount)
    return average(payments, problem, start, horizon, step, key, paths, target_stderr, progress, devices)
