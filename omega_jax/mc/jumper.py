"""Real paths of a compound Poisson process, from one event to the next."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model import lundberg
from ..model.component import Domain, parameter
from ..model.diffusions import AbstractDiffusion, Brownian
from ..model.premiums import jumps_of, rate_at
from ..model.problem import Problem
from ..model.stops import Bankruptcy
from ..numerics import faults
from ..numerics.arrays import select
from ..numerics.faults import Faults
from .flow import Flow
from .lanes import Dynamics
from .walker import UNPAID, Walk, Walker

_NEVER_RETURNS = 1e-10
_MOST_JUMPS = 2e4
_LINGERS = (
    "with heavy-tailed claims, or an income barely above them, a path is never safe enough to be dropped. "
    "Give a horizon or a discount, or use the deterministic function of the same name"
)


class _BetweenJumps(AbstractDiffusion):
    premium: Any = parameter(Domain.REAL)
    volatility: Array = parameter(Domain.POSITIVE)

    def drift_at(self, surplus: Array) -> Array:
        return rate_at(self.premium, surplus)

    def volatility_at(self, surplus: Array) -> Array:
        return self.volatility * jnp.ones_like(surplus)

    def jumps(self) -> Array:
        return jumps_of(self.premium)

    def distance(self, origin: Array, goal: Array) -> Array:
        return (goal - origin) / self.volatility

    def displaced(self, origin: Array, distance: Array) -> Array:
        return origin + self.volatility * distance


def _safety(problem: Problem) -> tuple[Array, Array]:
    """The surplus from which the chance of ever coming back is negligible, and whether paths drift up too slowly."""
    process, marks = problem.process, jnp.append(problem.jumps(), problem.stop.bounds()[0])
    top = jnp.where(jnp.isfinite(marks), marks, -jnp.inf).max()
    top = jnp.where(jnp.isfinite(top), top, 0.0)
    heights = process.typical_jump() * 2.0 ** np.arange(-2.0, 90.0)
    premiums = jax.lax.cummin(process.premium_at(top + heights), reverse=True)
    trends = premiums + sum(stream.direction * stream.flow() for stream in process.streams)
    # Lundberg's bound at the least premium above each height, or for heavy tails the chance of one fatal claim.
    rates = jax.vmap(lambda premium: lundberg.root(process, premium, jnp.zeros(()), -1))(premiums[:16])
    light = jnp.where(rates > 0, heights[:16] - np.log(_NEVER_RETURNS) / rates, jnp.inf).min()
    stays = jnp.where(trends > 0, heights / trends, jnp.inf)
    fatal = process.claim_rate * (0.0 if process.claims is None else process.claims.sf(heights)) * stays
    heavy = jnp.where(jnp.cumsum(fatal[::-1])[::-1] < _NEVER_RETURNS, heights, jnp.inf).min()
    safe = jnp.where(jnp.isnan(rates[-1]), heavy, light)
    journey = jnp.where((heights < safe) & (trends > 0), stays, 0.0).sum() * (
        process.claim_rate + process.gain_rate
    )
    return top + safe, (process.trend_at(top + heights[-1]) > 0) & (
        (journey > _MOST_JUMPS) | (safe == jnp.inf)
    )


class Jumper(eqx.Module):
    """It has the methods of `Walker`, which also moves it between jumps if it has a Brownian part."""

    problem: Problem
    between: Flow | Walker
    barrier: Array | None
    safe: Array
    lingers: Array
    pays: bool = eqx.field(static=True)

    @staticmethod
    def of(
        problem: Problem, start: Array, step: Array, *, barrier: Array | None = None, pays: bool = False
    ) -> "Jumper":
        process = problem.process
        if process.has_noise:
            kind = Brownian if process.is_levy else _BetweenJumps
            smooth = problem.replace(process=kind(process.premium, process.volatility))
            between = Walker.of(smooth, start, step, barrier=barrier, pays=pays)
        else:
            between = Flow.of(problem, step, barrier, pays)
        return Jumper(problem, between, barrier, *_safety(problem), pays)

    def begin(self, starts: Array) -> Walk:
        zeros = jnp.zeros_like(starts)
        walk = Walk(
            starts,
            zeros,
            zeros > 0,
            zeros > 0,
            starts,
            starts,
            self.problem.stop.bounds()[0] + zeros,
            zeros + 1,
            zeros,
        )
        return self._capped(walk)

    def until(self, time: Array) -> Dynamics:
        variates = self.between.until(time).variates._replace(more=self._draw_jumps)
        return Dynamics(lambda walk, noise: self._advance(walk, time, noise), variates)

    def _draw_jumps(self, key: Array, lanes: int) -> list[Array]:
        """The wait for the next jump, and its signed size."""
        process, (clock, side, *keys) = self.problem.process, jax.random.split(key, 4)
        total = process.claim_rate + process.gain_rate
        sizes = [
            stream.direction * stream.size.sample(key, lanes) for stream, key in zip(process.streams, keys)
        ]
        if len(sizes) == 2:
            sizes = [jnp.where(jax.random.uniform(side, (lanes,)) * total < process.claim_rate, *sizes)]
        return [jax.random.exponential(clock, (lanes,)) / total, sizes[0]]

    def _capped(self, walk: Walk) -> Walk:
        if self.barrier is None:
            return walk
        over = (walk.surplus > self.barrier) & ~self.problem.is_stopped_at(walk.surplus)
        paid = walk.paid + jnp.where(over, walk.weight * (walk.surplus - self.barrier), 0.0)
        return walk._replace(surplus=jnp.where(over, self.barrier, walk.surplus), paid=paid)

    def _advance(self, walk: Walk, until: Array, noise: list[Array]) -> tuple[Walk, Faults]:
        problem, (*rest, wait, size) = self.problem, noise
        process, stop, due = problem.process, problem.stop, walk.time + wait
        # If something else comes first the wait is drawn afresh, which an exponential time allows.
        moved, report = self.between.until(jnp.minimum(due, until)).step(walk, rest)
        jumps = moved.done & ~moved.stopped & (moved.time == due) & (due < until) & (moved.weight > 0)
        landing, paid = moved.surplus + size, moved.paid
        if problem.per_jump is not None:
            paid = paid + moved.weight * problem.per_jump(moved.surplus, landing)
        fatal = problem.is_stopped_at(landing)
        moved = select(
            jumps, self._capped(moved._replace(surplus=landing, paid=paid, stopped=fatal, done=fatal)), moved
        )

        endless = (until == jnp.inf) & (stop.bounds()[1] == jnp.inf) & (self.barrier is None)
        endless &= not isinstance(stop, Bankruptcy) or stop.baseline == 0
        undiscounted = endless & (problem.discount is None or problem.discount == 0)
        gone = (undiscounted if self.pays else endless) & ~moved.done & (moved.surplus > self.safe)
        unpaid = jnp.abs(moved.paid - walk.paid) > 1e-9 * jnp.abs(moved.paid)
        moved = select(gone, moved._replace(surplus=jnp.inf, time=until, done=gone), moved)
        at_once = problem.is_stopped_at(walk.surplus)
        report = faults.merge(
            report,
            faults.bad_input(gone & unpaid, UNPAID),
            faults.undefined(undiscounted & self.lingers, _LINGERS),
            faults.bad_input(
                (process.volatility > 0) != process.has_noise,
                "to simulate a volatility of 0, leave it out of CompoundPoisson, and to add one, build a new process",
            ),
        )
        return select(at_once, walk._replace(stopped=at_once, done=at_once), moved), faults.only_where(
            ~at_once, report
        )


def walker_for(problem: Problem, start: Array, step: Array, **options: Any) -> Walker | Jumper:
    return (Jumper if problem.has_jumps else Walker).of(problem, start, step, **options)
