"""How to draw paths with jumps so that a rare stop is common."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model import lundberg
from ..model.compound_poisson import Stream
from ..model.problem import Problem
from ..model.sizes.base import AbstractWideTail
from ..model.stops import Bankruptcy, Ruin
from .zones import Zones, is_worth_tilting

# Below this chance of a fatal claim, such claims are drawn more often than they come.
_RARE = 0.01


def tilted_rate(stream: Stream, tilt: Array) -> Array:
    direction, rate, size = stream
    growth = 1 - direction * tilt * size.tail_transform(direction * tilt)
    return rate * jnp.where((tilt > 0) & (rate > 0), growth, 1.0)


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
