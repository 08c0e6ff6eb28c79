"""Simulated panels of firms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engines.simulation.driver import STEP
from ..model.covariates import Covariates
from ..model.panel import Panel
from ..model.problem import Problem
from ..model.processes.base import AbstractProcess
from ..model.stops.base import AbstractStop
from ..numerics import faults
from ..numerics.arrays import Numbers, as_count, as_float, is_traced
from ..numerics.batching import Whole, batch_shape
from .paths import each_path, on_grid


def panel(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    periods: int,
    key: Array,
    firms: int | None = None,
    period: float = 1.0,
    exact_times: bool = False,
    covariates: Covariates | None = None,
    step: Numbers = STEP,
) -> Panel:
    """Simulate firms that report at times 0, `period`, ..., at most `periods` times, until they are stopped.

    Args:
        start: one surplus for all `firms`, or one for each. So may each parameter be.
        covariates: a value for each firm, by name, which is copied into its reports.
        exact_times: whether to record when each failure happened, and not only in which period.

    >>> stop = oj.Bankruptcy(oj.omega.Constant(0.5))
    >>> oj.mc.panel(oj.Brownian(0.3, 1.0), stop, 1.0, firms=100, periods=10, key=jax.random.key(0)).firms
    100
    """
    problem = Problem.of(process, stop)
    starts = as_float(start, "start")
    if is_traced((problem, start, key)):
        raise TypeError("a panel is made outside jit, since its size is random: use mc.trajectories")
    models = batch_shape(problem)
    if len(models) > 1:
        raise ValueError(f"a parameter must be one number, or one for each firm, not shape {models}")
    listed = models or starts.shape
    count = listed[0] if firms is None and len(listed) == 1 else as_count(firms, "firms")
    if models not in ((), (count,)):
        raise ValueError(f"the parameters are those of {math.prod(models)} firms, not {count}")
    if starts.shape not in ((), (count,)):
        raise ValueError(
            f"start must be one number, or one for each of the {count} firms, not shape {starts.shape}"
        )
    if not 0 < period < math.inf:
        raise ValueError(f"period must be positive and finite, not {period}")
    starts = jnp.broadcast_to(starts, (count,))
    faults.raise_first(problem.process.start_faults(starts))

    times = period * np.arange(as_count(periods, "periods") + 1)
    settings = as_float(step, "step"), Whole(as_float(times, "times"))
    if models:
        surplus, ends = jax.tree.map(
            lambda x: x[:, 0], each_path(on_grid, problem, starts, settings, key, 1, None)
        )
    else:
        surplus, ends = each_path(on_grid, problem, starts[0], (*settings, Whole(starts)), key, count, None)
    failure = np.where(ends.stopped, np.asarray(ends.time, float), np.nan)
    if (failure == 0).any():
        raise ValueError("start must be where a firm is not stopped at once")
    firm, report = np.nonzero(~(failure[:, None] <= times[None, :-1]))
    bankrupt = failure[firm] <= times[report + 1]
    exact = failure[firm] if exact_times else None
    columns = {
        name: np.asarray(values) for name, values in ({} if covariates is None else covariates).items()
    }
    if any(values.shape != (count,) for values in columns.values()):
        raise ValueError(f"each covariate must have one value for each of the {count} firms")
    own = {name: values[firm] for name, values in columns.items()}
    reports = np.asarray(surplus)[firm, report]
    return Panel(firm, times[report], reports, bankrupt, period, failure_time=exact, covariates=own)
