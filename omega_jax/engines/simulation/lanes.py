"""Running many paths of unequal length side by side, each in one lane of a vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...numerics import faults, placement
from ...numerics.arrays import select
from ...numerics.batching import any_lane
from ...numerics.faults import Faults
from ...numerics.source import Source
from .draws import Variates

GROUPS = 64
"""The paths are dealt into this many independent groups, whose spread gives the standard error."""
_MOST_STEPS = 1_000_000
_ENDLESS = f"a simulated path had not ended after {_MOST_STEPS:,} steps: give a shorter horizon"


class Dynamics(NamedTuple):
    step: Callable[[Any, list[Array]], tuple[Any, Faults]]
    """Moves paths, a NamedTuple of vectors that includes `done`, given their random numbers."""
    variates: Variates

    def traced_once(self) -> "Dynamics":
        return self._replace(step=jax.jit(self.step, inline=True))


class Share(eqx.Module):
    """The paths of one call. A path is known by its group and its index there, whichever lane runs it."""

    key: Array
    first: Array
    """The first index. It and the next two are numbers, so that a new count of paths does not recompile."""
    last: Array
    extra: Array
    """How many groups have a path with the index `last`."""
    shard: Array
    shards: int = eqx.field(static=True)
    lanes: int = eqx.field(static=True)

    def unless(self, needless: ArrayLike) -> "Share":
        return eqx.tree_at(lambda share: share.last, self, jnp.where(needless, -1, self.last))

    def counts(self) -> Array:
        """How many of these paths are in each group."""
        rows = self.lanes // GROUPS
        length = jnp.maximum(self.last + (np.arange(GROUPS, dtype=np.int32) < self.extra) - self.first, 0)
        rounds, rest = jnp.divmod(length, rows * self.shards)
        return (rounds * rows + jnp.clip(rest - self.shard * rows, 0, rows)).astype(float)


def most_lanes() -> int:
    """As many as stay in the cache of a CPU, or as fill an accelerator."""
    return 1 << 12 if placement.platform() == "cpu" else 1 << 18


def lanes_for(paths: int) -> int:
    """Few enough that each runs several paths, so that little time goes on waiting for the longest."""
    return max(GROUPS, 1 << (paths // 64).bit_length())


class _Log(NamedTuple):
    """The faults of each lane, as bits, since a reduction at every step would cost more than the step."""

    turn: Array
    bits: Array

    def after(self, report: Faults, working: Array) -> "_Log":
        bits = self.bits
        for place, fault in enumerate(sorted(report)):
            bits = jnp.where(report[fault] & working, bits | (1 << place), bits)
        return _Log(self.turn + 1, bits)

    def report(self, dynamics: Dynamics, paths: Any, unfinished: Array) -> Faults:
        def step(paths: Any) -> Faults:
            return dynamics.step(
                paths, dynamics.variates.draw(Source.lanes(jax.random.key(0), len(self.bits)), self.turn)
            )[1]

        known = sorted(jax.eval_shape(step, paths))
        bits = jax.lax.reduce(self.bits, np.int32(0), jax.lax.bitwise_or, (0,))
        report = {fault: (bits >> place) & 1 == 1 for place, fault in enumerate(known)}
        return report | faults.inaccurate(unfinished & (bits == 0), _ENDLESS)


def finish(dynamics: Dynamics, paths: Any, source: Source) -> tuple[Any, Faults]:
    """Step until every path is done, each with its own lane of `source`."""
    dynamics = dynamics.traced_once()

    def advance(state: tuple[Any, _Log]) -> tuple[Any, _Log]:
        paths, log = state
        noise = dynamics.variates.draw(source, log.turn)
        moved, report = dynamics.step(paths, noise)
        return select(paths.done, paths, moved), log.after(report, ~paths.done)

    def running(state: tuple[Any, _Log]) -> Array:
        paths, log = state
        return any_lane(~paths.done.all() & ~log.bits.any()) & (log.turn < _MOST_STEPS)

    log = _Log(jnp.zeros((), jnp.int32), jnp.zeros(paths.done.shape, jnp.int32))
    paths, log = jax.lax.while_loop(running, advance, (paths, log))
    return paths, log.report(dynamics, paths, ~paths.done.all())


class _Tally(NamedTuple):
    paths: Any
    number: Array
    """The index of the path that each lane is running."""
    steps: Array
    total: Array
    lost: Array
    log: _Log


def total(dynamics: Dynamics, fresh: Any, share: Share) -> tuple[Array, Faults]:
    """The sum of what the paths have `paid` when they are done, by group, in memory that does not grow with them.

    A lane takes a new path as soon as its last one ends. Each runs its whole quota, since to drop the paths
    still running at some moment would favour the short ones.
    """
    dynamics = dynamics.traced_once()
    at_once = fresh.done, share.counts() * fresh.paid
    share = share.unless(fresh.done)
    row, group = jnp.divmod(jnp.arange(share.lanes, dtype=jnp.int32), GROUPS)
    rows = share.lanes // GROUPS
    source = Source.of(share.key)
    end = share.last + (group < share.extra)
    fresh = jax.tree.map(lambda x: jnp.broadcast_to(x, (share.lanes,)), fresh)

    def advance(_: Array, tally: _Tally) -> _Tally:
        done = tally.paths.done
        ended = done & (tally.number < end)
        # Kahan's summation, which float32 needs.
        term = jnp.where(ended, tally.paths.paid, 0.0) - tally.lost
        total = tally.total + term
        index = tally.number + jnp.where(ended, rows * share.shards, 0)
        steps = jnp.where(done, 0, tally.steps + 1)
        noise = dynamics.variates.draw_for(source, group, index, steps)
        paths, report = dynamics.step(select(done, fresh, tally.paths), noise)
        return _Tally(
            paths, index, steps, total, (total - tally.total) - term, tally.log.after(report, index < end)
        )

    def running(tally: _Tally) -> Array:
        working = tally.number < end
        return any_lane(
            working.any() & ~(working & ((tally.log.bits != 0) | (tally.steps > _MOST_STEPS))).any()
        )

    zeros = jnp.zeros(share.lanes)
    nothing = jnp.zeros(share.lanes, jnp.int32)
    index = share.first + share.shard * rows + row
    tally = _Tally(fresh, index, nothing - 1, zeros, zeros, _Log(nothing[0], nothing))
    tally = jax.lax.while_loop(running, lambda tally: jax.lax.fori_loop(0, 4, advance, tally), tally)
    sums = tally.total.reshape(rows, GROUPS).sum(axis=0)
    return jnp.where(*at_once, sums), tally.log.report(dynamics, fresh, (tally.number < end).any())
