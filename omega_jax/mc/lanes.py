"""Running many paths of unequal length side by side."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import faults
from ..numerics.arrays import select
from ..numerics.faults import Faults
from .draws import Variates

LANES = 16384
_MOST_STEPS = 1_000_000
_ENDLESS = f"a simulated path had not ended after {_MOST_STEPS:,} steps: give a shorter horizon"


class Dynamics(NamedTuple):
    step: Callable[[Any, list[Array]], tuple[Any, Faults]]
    """Moves paths, a NamedTuple of vectors that includes `done`, given their random numbers."""
    variates: Variates


class Estimate(NamedTuple):
    """A Monte Carlo mean and its standard error."""

    value: Array
    stderr: Array


def lanes_for(paths: int) -> int:
    """Few enough that each runs several paths, so that little time goes on waiting for the longest."""
    return min(LANES, max(256, 1 << (paths // 32).bit_length()))


class _Loop(NamedTuple):
    """The random numbers for the next turn are part of the state. Otherwise XLA would compute them afresh
    inside every expression that uses them."""

    turn: Array
    noise: list[Array]
    faults: Faults

    @staticmethod
    def begin(dynamics: Dynamics, paths: Any, key: Array) -> "_Loop":
        turn, noise = (
            jnp.ones((), jnp.uint32),
            dynamics.variates.draw(jax.random.fold_in(key, 0), len(paths.done)),
        )
        return _Loop(
            turn,
            noise,
            {fault: jnp.asarray(False) for fault in jax.eval_shape(dynamics.step, paths, noise)[1]},
        )

    def step(self, dynamics: Dynamics, paths: Any, working: Array, key: Array) -> tuple[Any, "_Loop"]:
        moved, report = dynamics.step(paths, self.noise)
        noise = dynamics.variates.draw(jax.random.fold_in(key, self.turn), len(working))
        return moved, _Loop(
            self.turn + 1, noise, faults.merge(self.faults, faults.reduce(faults.only_where(working, report)))
        )


def finish(dynamics: Dynamics, paths: Any, key: Array) -> tuple[Any, Faults]:
    """Step until every path is done."""

    def advance(state: tuple[Any, _Loop]) -> tuple[Any, _Loop]:
        paths, loop = state
        moved, loop = loop.step(dynamics, paths, ~paths.done, key)
        return select(paths.done, paths, moved), loop

    def running(state: tuple[Any, _Loop]) -> Array:
        return ~state[0].done.all() & (state[1].turn < _MOST_STEPS) & ~faults.any_of(state[1].faults)

    paths, loop = jax.lax.while_loop(running, advance, (paths, _Loop.begin(dynamics, paths, key)))
    return paths, _with_endless(loop.faults, ~paths.done.all())


def _with_endless(report: Faults, unfinished: Array) -> Faults:
    return faults.merge(report, faults.inaccurate(unfinished & ~faults.any_of(report), _ENDLESS))


class _Tally(NamedTuple):
    paths: Any
    scored: Array
    total: Array
    squares: Array
    loop: _Loop


def average(
    dynamics: Dynamics, fresh: Any, score: Callable[[Any], Array], key: Array, quotas: Array
) -> tuple[Estimate, Faults]:
    """The mean score of `quotas[i]` paths in each lane i, in memory that does not grow with them.

    A lane takes a new path as soon as its last one ends. Each runs its whole quota, since to drop the paths
    still running at some moment would favour the short ones.
    """

    def advance(tally: _Tally) -> _Tally:
        # Paths that ended on the last turn are scored now, from stored values, for the same reason as the noise.
        ended = tally.paths.done & (tally.scored < quotas)
        value, count = jnp.where(ended, score(tally.paths), 0.0), tally.scored + ended
        paths, loop = tally.loop.step(
            dynamics, select(tally.paths.done, fresh, tally.paths), count < quotas, key
        )
        return _Tally(paths, count, tally.total + value, tally.squares + value**2, loop)

    def running(tally: _Tally) -> Array:
        slowest = jnp.where(tally.scored < quotas, tally.scored, quotas[0]).min()
        stuck = tally.loop.turn // _MOST_STEPS > slowest.astype(jnp.uint32)
        return (slowest < quotas[0]) & ~stuck & ~faults.any_of(tally.loop.faults)

    zeros = jnp.zeros(len(quotas))
    tally = _Tally(fresh, jnp.zeros_like(quotas), zeros, zeros, _Loop.begin(dynamics, fresh, key))
    tally = jax.lax.while_loop(running, advance, tally)
    count = quotas.astype(zeros.dtype).sum()
    mean = tally.total.sum() / count
    variance = jnp.maximum(tally.squares.sum() / count - mean**2, 0.0) / (count - 1)
    return Estimate(mean, jnp.sqrt(variance)), _with_endless(tally.loop.faults, (tally.scored < quotas).any())
