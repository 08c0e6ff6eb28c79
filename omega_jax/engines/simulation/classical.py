"""Ruin with a constant premium and nothing but claims, several claims to a step.

Nothing happens between the claims, so most of the cost of a general step would go on bookkeeping.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...model.features import Feature
from ...model.problem import Problem
from ...numerics.arrays import divide
from ...numerics.batching import stored
from ...numerics.faults import Faults
from ...numerics.source import Source, exponential
from .draws import Variates
from .lanes import Dynamics
from .path import PathState
from .safe_level import SafeLevel
from .tilting import Tilting

_CLAIMS = 8
_KNOWN = Feature.CLAIMS | Feature.DENSITY | Feature.ATOMS | Feature.MIXED_SIZES | Feature.LOWER_BOUND


def suits(problem: Problem) -> bool:
    return not problem.features() & ~_KNOWN and problem.stop.capital_helps


class Classical:
    """It has the methods of `Simulator`. With a `tilting`, a ruined path is paid its likelihood ratio."""

    def __init__(self, problem: Problem, start: Array, tilting: Tilting | None = None) -> None:
        process = problem.process
        self.problem = problem
        self.weighs = tilting is not None
        self.safe_level = SafeLevel.of(problem, start)
        self.claim_rate = process.claim_rate if tilting is None else tilting.rates(process.streams[0])[0]
        self.sampler = (tilting or Tilting.none()).claim_sampler(process)

    def begin(self, starts: Array) -> PathState:
        stopped = self.problem.is_stopped_at(starts)
        zeros = jnp.zeros_like(starts)
        path = PathState(starts, zeros, stopped, stopped)
        return path._replace(log_ratio=zeros, paid=zeros + stopped) if self.weighs else path

    def until(self, time: Array) -> Dynamics:
        return Dynamics(lambda path, noise: self._step(path, time, *noise), Variates(0, 0, 0, self._draw))

    def _draw(self, source: Source) -> list[Array]:
        source = stored(source.state[0], lambda: source)
        waits, claims = (source.branch(side).several(_CLAIMS) for side in range(2))
        claims, log_tilts = self.sampler(claims)
        rows = exponential(*waits.uniforms(1)), claims, log_tilts
        return [row.reshape(_CLAIMS, -1) for row in rows[: 2 + self.weighs]]

    def _step(
        self, path: PathState, until: Array, waits: Array, claims: Array, *log_tilts: Array
    ) -> tuple[PathState, Faults]:
        process = self.problem.process
        level = self.problem.stop.level
        premium = process.premium
        has_claims = self.claim_rate > 0
        mean_wait = divide(1.0, self.claim_rate)

        def last_claim() -> tuple[Array, Array, Array, Any]:
            """The surplus and the time after the last claim, or the fatal one; its size; and the log ratio."""
            x = path.surplus
            time = path.time
            last = jnp.zeros_like(path.time)
            log_ratio = path.log_ratio
            for wait, claim, *log_tilt in zip(waits, claims, *log_tilts):
                going = (x >= level) & (time < until) & has_claims
                before = x + premium * mean_wait * wait
                x = jnp.where(going, before - claim, x)
                last = jnp.where(going, claim, last)
                time = jnp.where(going, time + mean_wait * wait, time)
                if log_tilt:
                    log_ratio = log_ratio - jnp.where(going & (before >= level), log_tilt[0], 0.0)
            return x, time, last, log_ratio

        x, time, last, log_ratio = stored(path.time, last_claim)
        before = x + last
        creeps = (premium < 0) & ((before < level) | ~has_claims)
        end = jnp.where(creeps, time + (level - before) / premium, jnp.where(has_claims, time, jnp.inf))
        stopped = jnp.where(
            creeps, end <= until * (1 + 64 * jnp.finfo(x.dtype).eps), (x < level) & (end < until)
        )
        expired = ~stopped & ((end >= until) | ((until == jnp.inf) & (x > self.safe_level.level)))
        at_horizon = before + jnp.where(premium == 0, 0.0, premium * (until - time))
        x = jnp.where(expired, at_horizon, jnp.where(creeps, level, x))
        path = PathState(x, jnp.where(expired, until, jnp.minimum(end, until)), stopped, stopped | expired)
        if self.weighs:
            ratio = jnp.exp(log_ratio + (self.claim_rate - process.claim_rate) * end)
            path = path._replace(log_ratio=log_ratio, paid=jnp.where(stopped, ratio, 0.0))
        return path, self.safe_level.faults(until == jnp.inf)
