"""Simulated paths themselves: how each ends, and where it is at given times."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.diffusions import AbstractProcess
from ..model.problem import Problem
from ..model.stops import AbstractStop
from ..numerics import faults
from ..numerics.arrays import Numbers, as_count, as_float
from ..numerics.batching import Whole
from ..numerics.faults import Faults
from . import lanes
from .jumper import Jumper, walker_for
from .setup import STEP, setting_faults, simulate
from .walker import Walk, Walker


class Outcomes(NamedTuple):
    """How each path ends, along the last axis.

    A path that is not `stopped` has the horizon as its `time`, and its `surplus` then. With no horizon the
    time is infinite, and the surplus is the end of the state space for which the path is bound.
    """

    stopped: Array
    time: Array
    surplus: Array


class Trajectories(NamedTuple):
    times: Array
    surplus: Array
    """By path and time. It is NaN once the path is stopped."""
    outcomes: Outcomes


def outcomes(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    horizon: Numbers = math.inf,
    key: Array,
    paths: int,
    step: Numbers = STEP,
) -> Outcomes:
    """Simulate whether, when and where each path is stopped.

    >>> ruin = oj.mc.outcomes(oj.Brownian(-1.0, 1.0), oj.Ruin(), 2.0, key=jax.random.key(0), paths=1000)
    >>> print(ruin.stopped.all(), ruin.surplus.max())
    True 0.0
    """
    paths = as_count(paths, "paths")
    return simulate(
        _outcomes,
        Problem.of(process, stop),
        start,
        as_float(step, "step"),
        as_float(horizon, "horizon"),
        key=key,
        width=paths,
        paths=paths,
    )


def trajectories(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    times: Numbers,
    *,
    key: Array,
    paths: int,
    step: Numbers = STEP,
) -> Trajectories:
    """Simulate the surplus at increasing `times`. A stop between two of them is not missed.

    >>> times = jnp.linspace(0.0, 5.0, 51)
    >>> oj.mc.trajectories(oj.Brownian(1.0, 2.0), oj.Ruin(), 1.0, times, key=jax.random.key(0), paths=3).surplus.shape
    (3, 51)
    """
    paths, grid = as_count(paths, "paths"), as_float(times, "times")
    if grid.ndim != 1 or not len(grid):
        raise ValueError(f"times must be a list of times, not an array of shape {grid.shape}")
    surplus, ends = simulate(
        on_grid,
        Problem.of(process, stop),
        start,
        as_float(step, "step"),
        Whole(grid),
        key=key,
        width=paths,
        paths=paths,
    )
    return Trajectories(grid, surplus, ends)


def _in_blocks(
    block: Callable[[Array, Array], tuple[Any, Faults]], key: Array, starts: Array
) -> tuple[Any, Faults]:
    paths = len(starts)
    count = -(-paths // lanes.LANES)
    rows = jnp.pad(starts, (0, -paths % count), mode="edge").reshape(count, -1)
    results, report = jax.lax.map(lambda row: block(*row), (jax.random.split(key, count), rows))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:paths], results), faults.reduce(report)


def _begin(walker: Walker | Jumper, starts: Array, report: Faults) -> Walk:
    """Fresh paths, which are done at once if there is bad input for the caller to report."""
    problem = walker.problem
    invalid = faults.any_of(faults.merge(problem.faults(), problem.process.start_faults(starts), report))
    walk = walker.begin(starts)
    return walk._replace(stopped=walk.stopped | invalid, done=walk.done | invalid)


def _outcomes(
    problem: Problem, start: Array, key: Array, step: Array, horizon: Array, *, paths: int
) -> tuple[Outcomes, Faults]:
    walker, bad_settings = walker_for(problem, start, step), setting_faults(step, horizon)

    def block(key: Array, starts: Array) -> tuple[Outcomes, Faults]:
        walk, report = lanes.finish(walker.until(horizon), _begin(walker, starts, bad_settings), key)
        return Outcomes(walk.stopped, walk.time, walk.surplus), report

    result, report = _in_blocks(block, key, jnp.full(paths, start))
    return result, faults.merge(report, bad_settings)


def on_grid(
    problem: Problem,
    start: Array,
    key: Array,
    step: Array,
    grid: Whole,
    each: Whole | None = None,
    *,
    paths: int,
) -> tuple[tuple[Array, Outcomes], Faults]:
    """The surplus at each time, and the outcomes, from `start` or from a start for `each` path."""
    walker, times = walker_for(problem, start, step), grid.array
    ordered = (jnp.diff(times, prepend=0.0) >= 0).all() & jnp.isfinite(times[-1])
    bad_times = faults.bad_input(
        ~ordered, "times must be finite, at least 0 and increasing"
    ) | setting_faults(step)

    def interval(walk: Walk, row: tuple[Array, Array]) -> tuple[Walk, tuple[Array, Faults]]:
        until, key = row
        walk, report = lanes.finish(walker.until(until), walk._replace(done=walk.stopped), key)
        return walk, (jnp.where(walk.stopped & (walk.time < until), jnp.nan, walk.surplus), report)

    def block(key: Array, starts: Array) -> tuple[tuple[Array, Outcomes], Faults]:
        rows = times, jax.random.split(key, len(times))
        walk, (surplus, report) = jax.lax.scan(interval, _begin(walker, starts, bad_times), rows)
        return (surplus.T, Outcomes(walk.stopped, walk.time, walk.surplus)), faults.reduce(report)

    result, report = _in_blocks(block, key, jnp.full(paths, start) if each is None else each.array)
    return result, faults.merge(report, bad_times)
