"""Running many paths of unequal length side by side."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import faults
from ..numerics.arrays import select
from ..numerics.faults import Faults

LANES = 16384
_MOST_STEPS = 1_000_000
_ENDLESS = f"a simulated path had not ended after {_MOST_STEPS:,} steps: give a shorter horizon"

# Takes a NamedTuple of vectors, one of them `done`, and a key.
Step = Callable[[Any, Array], tuple[Any, Faults]]


class Estimate(NamedTuple):
    """A Monte Carlo mean and its standard error."""

    value: Array
    stderr: Array


def lanes_for(paths: int) -> int:
    return min(LANES, 1 << (paths - 1).bit_length())


def _no_faults(step: Step, paths: Any, key: Array) -> Faults:
    return {fault: jnp.asarray(False) for fault in jax.eval_shape(step, paths, key)[1]}


def finish(step: Step, paths: Any, key: Array) -> tuple[Any, Faults]:
    """Step until every path is done."""

    def advance(state: tuple[Any, Array, Faults]) -> tuple[Any, Array, Faults]:
        paths, count, report = state
        moved, new = step(paths, jax.random.fold_in(key, count))
        report = faults.merge(report, faults.reduce(faults.only_where(~paths.done, new)))
        return select(paths.done, paths, moved), count + 1, report

    def running(state: tuple[Any, Array, Faults]) -> Array:
        return ~state[0].done.all() & (state[1] < _MOST_STEPS) & ~faults.any_of(state[2])

    paths, _, report = jax.lax.while_loop(
        running, advance, (paths, jnp.zeros((), jnp.uint32), _no_faults(step, paths, key))
    )
    return paths, faults.merge(report, faults.inaccurate(~paths.done.all(), _ENDLESS))


class _Tally(NamedTuple):
    paths: Any
    count: Array
    total: Array
    squares: Array
    turn: Array
    faults: Faults


def average(
    step: Step, fresh: Any, score: Callable[[Any], Array], key: Array, quotas: Array
) -> tuple[Estimate, Faults]:
    """The mean score of `quotas[i]` paths in each lane i, in memory that does not grow with them.

    A lane takes a new path as soon as its last one ends. Each runs its whole quota, since to drop the paths
    still running at some moment would favour the short ones.
    """

    def advance(tally: _Tally) -> _Tally:
        moved, new = step(tally.paths, jax.random.fold_in(key, tally.turn))
        working = tally.count < quotas
        ended = working & moved.done
        value = jnp.where(ended, score(moved), 0.0)
        report = faults.merge(tally.faults, faults.reduce(faults.only_where(working, new)))
        paths = select(moved.done, fresh, moved)
        return _Tally(
            paths, tally.count + ended, tally.total + value, tally.squares + value**2, tally.turn + 1, report
        )

    def running(tally: _Tally) -> Array:
        slowest = jnp.where(tally.count < quotas, tally.count, quotas.max()).min()
        return (
            (slowest < quotas.max())
            & (tally.turn // _MOST_STEPS <= slowest.astype(jnp.uint32))
            & ~faults.any_of(tally.faults)
        )

    zeros = jnp.zeros(len(quotas))
    tally = _Tally(
        fresh, jnp.zeros_like(quotas), zeros, zeros, jnp.zeros((), jnp.uint32), _no_faults(step, fresh, key)
    )
    tally = jax.lax.while_loop(running, advance, tally)
    count = quotas.astype(zeros.dtype).sum()
    mean = tally.total.sum() / count
    variance = jnp.maximum(tally.squares.sum() / count - mean**2, 0.0) / (count - 1)
    report = faults.merge(tally.faults, faults.inaccurate((tally.count < quotas).any(), _ENDLESS))
    return Estimate(mean, jnp.sqrt(variance)), report
