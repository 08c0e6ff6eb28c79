"""The surplus from which a path with jumps may be dropped, by Lundberg's inequality ψ(u) ≤ exp(-R u)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.problem import Problem
from ...model.processes import lundberg
from ...numerics import faults
from ...numerics.faults import Faults

_NEVER_RETURNS = 1e-10
_MOST_JUMPS = 2e4
_LINGERS = (
    "with heavy-tailed claims, or an income barely above them, a path is never safe enough to be dropped. "
    "Give a horizon or a discount, or use the deterministic function of the same name"
)


class SafeLevel(NamedTuple):
    level: Array
    """The surplus from which the chance of ever coming back is negligible."""
    lingers: Array
    """Whether paths drift up too slowly to get there."""

    def faults(self, endless: Array) -> Faults:
        return faults.undefined(endless & self.lingers, _LINGERS)

    @staticmethod
    def of(problem: Problem, start: Array) -> "SafeLevel":
        process = problem.process
        breakpoints = jnp.append(problem.breakpoints(), problem.stop.bounds()[0])
        top = jnp.where(jnp.isfinite(breakpoints), breakpoints, -jnp.inf).max()
        # From the start up, so that it is negligible beside a tiny result too.
        top = jnp.maximum(top, start)
        heights = process.typical_jump() * 2.0 ** np.arange(-2.0, 90.0)
        premiums = jax.lax.cummin(process.premium_at(top + heights), reverse=True)
        trends = premiums + sum(stream.direction * stream.mean_flow() for stream in process.streams)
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
        rises = process.trend_at(top + heights[-1]) > 0
        return SafeLevel(top + safe, rises & ((journey > _MOST_JUMPS) | (safe == jnp.inf)))
