"""Simulated paths themselves: how each ends, and where it is at given times."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..engines.simulation import classical, lanes
from ..engines.simulation.driver import STEP, Layout, input_faults
from ..engines.simulation.lanes import Dynamics
from ..engines.simulation.path import PathState
from ..engines.simulation.simulator import Simulator
from ..model.problem import Problem
from ..model.processes.annual_cover import for_simulation
from ..model.processes.base import AbstractProcess
from ..model.stops.base import AbstractStop
from ..numerics import faults
from ..numerics.arrays import Numbers, as_count, as_float, without_derivatives
from ..numerics.batching import Whole
from ..numerics.faults import Faults
from ..numerics.source import Source

Block = Callable[..., tuple[Any, Faults]]

_NO_DERIVATIVE = (
    "single paths cannot be differentiated: their derivative misses the paths that change their fate. "
    "Differentiate an estimate, such as mc.probability"
)


class Outcomes(NamedTuple):
    """How each path ends, along the last axis.

    A path that is not `stopped` has the horizon as its `time`, and its `surplus` then. With no horizon the
    time is infinite, and the surplus is the end of the state space for which the path is bound.
    """

    stopped: Array
    time: Array
    surplus: Array


class Trajectories(NamedTuple):
    """Paths on a grid of times.

    Attributes:
        times: the grid.
        surplus: by path and time. It is NaN once the path is stopped.
        outcomes: how each path ends.
    """

    times: Array
    surplus: Array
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
    devices: Sequence[Any] | None = None,
) -> Outcomes:
    """Simulate whether, when and where each path is stopped.

    >>> ruin = oj.mc.outcomes(oj.Brownian(-1.0, 1.0), oj.Ruin(), 2.0, key=jax.random.key(0), paths=1000)
    >>> print(ruin.stopped.all(), ruin.surplus.max())
    True 0.0
    """
    settings = as_float(step, "step"), as_float(horizon, "horizon")
    return each_path(
        _outcomes,
        Problem.of(for_simulation(process), stop),
        start,
        settings,
        key,
        as_count(paths, "paths"),
        devices,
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
    devices: Sequence[Any] | None = None,
) -> Trajectories:
    """Simulate the surplus at increasing `times`. A stop between two of them is not missed.

    >>> times = jnp.linspace(0.0, 5.0, 51)
    >>> oj.mc.trajectories(oj.Brownian(1.0, 2.0), oj.Ruin(), 1.0, times, key=jax.random.key(0), paths=3).surplus.shape
    (3, 51)
    """
    paths = as_count(paths, "paths")
    grid = as_float(times, "times")
    if grid.ndim != 1 or not len(grid):
        raise ValueError(f"times must be a list of times, not an array of shape {grid.shape}")
    settings = as_float(step, "step"), Whole(grid)
    surplus, ends = each_path(
        on_grid, Problem.of(for_simulation(process), stop), start, settings, key, paths, devices
    )
    return Trajectories(grid, surplus, ends)


def each_path(
    block: Block,
    problem: Problem,
    start: Numbers,
    settings: tuple[Any, ...],
    key: Array,
    paths: int,
    devices: Sequence[Any] | None,
) -> Any:
    """Run `block(problem, start, source, numbers, *settings)` on paths of those numbers, and join the results."""
    problem, starts, settings = without_derivatives(
        (problem, as_float(start, "start"), settings), _NO_DERIVATIVE
    )
    layout = Layout.of(devices, (problem, starts, settings))
    each = -(-paths // layout.shards)
    axis = len(layout.shape)
    results = layout.run(_in_blocks, problem, starts, *settings, key=key, width=each, block=block, paths=each)

    def joined(shards: Array) -> Array:
        rows = jnp.moveaxis(shards, 0, axis).reshape(
            *layout.shape, each * layout.shards, *shards.shape[axis + 2 :]
        )
        return jax.lax.slice_in_dim(rows, 0, paths, axis=axis)

    return jax.tree.map(joined, results)


def _in_blocks(
    problem: Problem, start: Array, key: Array, shard: Array, *settings: Any, block: Block, paths: int
) -> tuple[Any, Faults]:
    count = -(-paths // lanes.most_lanes())
    numbers = shard * paths + jnp.arange(-(-paths // count) * count).reshape(count, -1)
    source = Source.of(key)
    results, report = jax.lax.map(
        lambda row: block(problem, start, source.branch(row), row, *settings), numbers
    )
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:paths], results), faults.reduce(report)


def _real_paths(
    problem: Problem, start: Array, starts: Array, step: Array, invalid: Faults
) -> tuple[PathState, Callable[[Array], Dynamics]]:
    """Fresh paths, which are done at once if the input is bad, and how they move up to a time."""
    simulator = (
        classical.Classical(problem, start) if classical.suits(problem) else Simulator(problem, start, step)
    )
    path = simulator.begin(starts)
    skipped = faults.any_of(invalid)
    return path._replace(stopped=path.stopped | skipped, done=path.done | skipped), simulator.until


def _outcomes(
    problem: Problem, start: Array, source: Source, numbers: Array, step: Array, horizon: Array
) -> tuple[Outcomes, Faults]:
    invalid = input_faults(problem, start, step, horizon)
    fresh, until = _real_paths(problem, start, jnp.full(len(numbers), start), step, invalid)
    path, report = lanes.finish(until(horizon), fresh, source)
    return Outcomes(path.stopped, path.time, path.surplus), faults.merge(report, invalid)


def on_grid(
    problem: Problem,
    start: Array,
    source: Source,
    numbers: Array,
    step: Array,
    grid: Whole,
    each: Whole | None = None,
) -> tuple[tuple[Array, Outcomes], Faults]:
    """The surplus at each time, and the outcomes, from `start` or from a start for `each` path."""
    times = grid.array
    starts = jnp.full(len(numbers), start) if each is None else each.array.at[numbers].get(mode="clip")
    ordered = (jnp.diff(times, prepend=0.0) >= 0).all() & jnp.isfinite(times[-1])
    invalid = input_faults(problem, starts, step, jnp.zeros(()))
    invalid |= faults.bad_input(~ordered, "times must be finite, at least 0 and increasing")
    fresh, until = _real_paths(problem, start, starts, step, invalid)

    def interval(path: PathState, index: Array) -> tuple[PathState, tuple[Array, Faults]]:
        path, report = lanes.finish(
            until(times[index]), path._replace(done=path.stopped), source.branch(index)
        )
        return path, (jnp.where(path.stopped & (path.time < times[index]), jnp.nan, path.surplus), report)

    path, (surplus, report) = jax.lax.scan(interval, fresh, jnp.arange(len(times)))
    return (surplus.T, Outcomes(path.stopped, path.time, path.surplus)), faults.merge(
        faults.reduce(report), invalid
    )
