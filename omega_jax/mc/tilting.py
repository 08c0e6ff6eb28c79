"""How to draw paths with jumps so that a rare stop is common, and when to give up on one that has got away."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model import lundberg
from ..model.problem import Problem
from ..model.sizes.base import AbstractWideTail
from ..model.stops import Bankruptcy, Ruin
from .zones import Zones, is_worth_tilting

_NEVER_RETURNS = 1e-10
_MOST_JUMPS = 2e4
# Below this chance of a fatal claim, such claims are drawn more often than they come.
_RARE = 0.01


class Tilting(NamedTuple):
    anchor: Array
    """Roughly where the stop happens."""
    tilt: Array
    """Light-tailed paths are drawn in proportion to exp(-tilt · surplus)."""
    boost: Array
    """The share of heavy-tailed claims that are drawn large."""

    @staticmethod
    def none() -> "Tilting":
        return Tilting(*jnp.zeros(3))

    @staticmethod
    def toward_stop(problem: Problem, zones: Zones | None, start: Array, horizon: Array) -> "Tilting":
        process, stop = problem.process, problem.stop
        if not isinstance(stop, Ruin | Bankruptcy):
            return Tilting.none()
        # At the least premium no weight can exceed Lundberg's bound.
        lower, offsets = stop.bounds()[0], process.typical_jump() * 2.0 ** np.arange(-20.0, 60.0, 0.5)
        probes = jnp.append(problem.jumps(), stop.level)[:, None] + jnp.append(-offsets, offsets)[None]
        premium = jnp.where(probes > lower, process.premium_at(probes), jnp.inf).min()
        tilt = lundberg.root(process, premium, jnp.zeros(()), -1)
        tilt = jnp.where(jnp.isfinite(tilt) & (process.is_levy or not process.has_noise), tilt, 0.0)
        claims = process.claims if isinstance(process.claims, AbstractWideTail) else None
        heavy = claims is not None and claims.decay() == 0

        def log_reach(points: Array) -> Array:
            fall = jnp.maximum(start - points, 0.0)
            return (
                -tilt * fall if claims is None else jnp.where(heavy, jnp.log(claims.sf(fall)), -tilt * fall)
            )

        pace = process.claim_rate + process.gain_rate
        anchor = lower if zones is None else zones.likeliest(log_reach, pace, lower)
        if process.is_levy:
            speed = (start - anchor) / horizon
            hurried = (speed > 0) & (speed < jnp.inf) & ~jnp.asarray(heavy)
            tilt = jnp.maximum(tilt, jnp.where(hurried, lundberg.steering(process, premium, speed), 0.0))
        count = 1 + process.claim_rate * horizon
        boost = jnp.where(heavy & (count * jnp.exp(log_reach(anchor)) < _RARE), 0.5 / count, 0.0)
        return Tilting(anchor, jnp.where(is_worth_tilting(start, anchor, stop.level), tilt, 0.0), boost)


def safety(problem: Problem, start: Array) -> tuple[Array, Array]:
    """The surplus from which the chance of ever coming back is negligible, and whether paths drift up too slowly."""
    process, marks = problem.process, jnp.append(problem.jumps(), problem.stop.bounds()[0])
    top = jnp.where(jnp.isfinite(marks), marks, -jnp.inf).max()
    # From the start up, so that it is negligible beside a tiny result too.
    top = jnp.maximum(top, start)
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
