"""Ruin with a constant premium and nothing but claims, several claims to a step.

Nothing happens between the claims, so most of the cost of a general step would go on bookkeeping.
"""

import jax.numpy as jnp
from jax import Array

from ..model.problem import Problem
from ..model.stops import Ruin
from ..numerics.arrays import divide
from ..numerics.batching import stored
from ..numerics.faults import Faults
from ..numerics.source import Source, exponential
from .draws import Variates
from .lanes import Dynamics
from .safety import Safety
from .tilting import tilted_rate
from .walk import Walk

_CLAIMS = 8


def suits(problem: Problem) -> bool:
    process = problem.process
    plain = problem.has_jumps and process.is_levy and not process.has_noise and process.gains is None
    return plain and isinstance(problem.stop, Ruin)


class Classical:
    """It has the methods of `Simulator`. With a `tilt`, a ruined path is paid its likelihood ratio."""

    def __init__(self, problem: Problem, start: Array, tilt: Array | None = None) -> None:
        process = problem.process
        self.problem, self.start, self.tilt, self.safety = problem, start, tilt, Safety.of(problem, start)
        self.claim_rate = process.claim_rate if tilt is None else tilted_rate(process.streams[0], tilt)
        self.sampler = process.claims.sampler(
            jnp.zeros(()) if tilt is None else jnp.where(self.claim_rate > 0, tilt, 0.0)
        )

    def begin(self, starts: Array) -> Walk:
        stopped = self.problem.is_stopped_at(starts)
        return Walk(
            starts,
            jnp.zeros_like(starts),
            stopped,
            stopped,
            paid=None if self.tilt is None else 1.0 * stopped,
        )

    def until(self, time: Array) -> Dynamics:
        return Dynamics(lambda walk, noise: self._step(walk, time, *noise), Variates(0, 0, 0, self._draw))

    def _draw(self, source: Source) -> list[Array]:
        source = stored(source.state[0], lambda: source)
        waits, claims = (source.branch(side).several(_CLAIMS) for side in range(2))
        return [row.reshape(_CLAIMS, -1) for row in (exponential(*waits.uniforms(1)), self.sampler(claims))]

    def _step(self, walk: Walk, until: Array, waits: Array, claims: Array) -> tuple[Walk, Faults]:
        process, level = self.problem.process, self.problem.stop.level
        premium, has_claims = process.premium, self.claim_rate > 0
        mean_wait = divide(1.0, self.claim_rate)

        def last_claim() -> tuple[Array, Array, Array]:
            """The surplus and the time after the last claim, or after the first that ends the path, and its size."""
            x, time, last = walk.surplus, walk.time, jnp.zeros_like(walk.time)
            for wait, claim in zip(waits, claims):
                going = (x >= level) & (time < until) & has_claims
                x = jnp.where(going, x + (premium * mean_wait * wait - claim), x)
                time, last = jnp.where(going, time + mean_wait * wait, time), jnp.where(going, claim, last)
            return x, time, last

        x, time, last = stored(walk.time, last_claim)
        before = x + last
        creeps = (premium < 0) & ((before < level) | ~has_claims)
        end = jnp.where(creeps, time + (level - before) / premium, jnp.where(has_claims, time, jnp.inf))
        stopped = jnp.where(creeps, end <= until, (x < level) & (end < until))
        expired = ~stopped & ((end >= until) | ((until == jnp.inf) & (x > self.safety.level)))
        at_horizon = before + jnp.where(premium == 0, 0.0, premium * (until - time))
        x = jnp.where(expired, at_horizon, jnp.where(creeps, level, x))
        walk = Walk(x, jnp.where(expired, until, end), stopped, stopped | expired)
        if self.tilt is not None:
            odds = (
                self.tilt * (x - self.start)
                + (self.claim_rate - process.claim_rate - self.tilt * premium) * end
            )
            walk = walk._replace(paid=jnp.where(stopped, jnp.exp(odds), 0.0))
        return walk, self.safety.faults(until == jnp.inf)
