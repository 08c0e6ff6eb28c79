"""Importance sampling for paths with jumps, so that a rare stop is common.

Paths are drawn under the Esscher transform at Lundberg's root, which is the algorithm of Siegmund (1976), or at a
larger tilt if they must fall faster to be in time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.problem import Problem
from ...model.processes import lundberg
from ...model.processes.compound_poisson import CompoundPoisson, Stream
from ...model.sizes.base import AbstractSize
from ...model.stops.local import Bankruptcy, Ruin
from ...numerics.source import Source
from .rate_bounds import RateBounds, StopRegion
from .strata import Strata, has_wide_tail, largest_tilt

_LEVELS = 8
# Below this chance of a fatal claim, such claims may be drawn more often than they come.
_RARE = 0.01


def _tilted_rate(stream: Stream, tilt: Array) -> Array:
    direction, rate, size = stream
    growth = 1 - direction * tilt * size.tail_transform(direction * tilt)
    return rate * jnp.where((tilt > 0) & (rate > 0), growth, 1.0)


class Tilting(NamedTuple):
    """Paths are drawn in proportion to exp(-tilt · surplus). A premium that varies has several levels of tilt."""

    tilts: Array
    premiums: Array
    """The least premium at which each applies."""
    anchor: Array
    """The lowest point that matters."""
    boost: Array
    """The share of heavy-tailed claims that are drawn large, in place of a tilt."""
    strata: Strata | None = None
    is_needless: Array | bool = False
    """Whether the tail is heavy, and the stop is common or comes by one claim, so that a tilt gains little."""

    @staticmethod
    def none() -> "Tilting":
        return Tilting(jnp.zeros(1), jnp.zeros(1), jnp.zeros(()), jnp.zeros(()))

    @staticmethod
    def toward_stop(
        problem: Problem, rate_bounds: RateBounds | None, start: Array, horizon: Array
    ) -> "Tilting":
        process = problem.process
        stop = problem.stop
        if not isinstance(stop, Ruin | Bankruptcy):
            return Tilting.none()

        def stop_region(log_reach: Callable[[Array], Array]) -> StopRegion:
            if rate_bounds is None:
                return StopRegion(stop.level, stop.level, stop.level)
            pace = process.claim_rate + process.gain_rate
            return rate_bounds.stop_region(
                lambda points: log_reach(jnp.maximum(start - points, 0.0)), pace, stop.bounds()[0]
            )

        if has_wide_tail(problem):
            claims = process.claims
            region = stop_region(lambda fall: jnp.log(claims.sf(fall)))
            tilting = _for_wide_tail(process, claims, jnp.maximum(start - region.likeliest, 0.0), horizon)
        else:
            premium = process.premium_at(stop.level + (start - stop.level) * np.linspace(0, 1.01, 102)).max()
            tilt = lundberg.root(process, premium, jnp.zeros(()), -1)
            tilt = jnp.where(jnp.isfinite(tilt) & (process.is_levy or not process.has_noise), tilt, 0.0)
            region = stop_region(lambda fall: -tilt * fall)
            tilting = _for_light_tail(process, tilt, (start - region.likeliest) / horizon)
        return tilting._replace(tilts=tilting.tilts * region.lies_below(start), anchor=region.lowest)

    def level_at(self, process: CompoundPoisson, surplus: Array) -> Any:
        if len(self.tilts) == 1:
            return 0
        return (process.premium_at(surplus)[..., None] >= self.premiums[None, 1:]).sum(axis=-1)

    def rates(self, stream: Stream) -> Array:
        """How often jumps come at each level."""
        if self.strata is not None and stream.direction < 0:
            return stream.rate * self.strata.shares(self.tilts[0]).sum()[None]
        return jax.vmap(lambda tilt: _tilted_rate(stream, tilt))(self.tilts)

    def claim_sampler(self, process: CompoundPoisson) -> Callable[[Source], tuple[Array, Array]]:
        """By level and lane: claims, and the logarithm of the factor by which each is favoured."""
        claims = process.claims
        assert claims is not None
        tilts = jnp.where(process.claim_rate > 0, self.tilts, 0.0)
        if self.strata is not None:
            sampler = self.strata.sampler(self.tilts[0])
            return lambda source: jax.tree.map(lambda x: x[None], sampler(source))

        def draw(source: Source) -> tuple[Array, Array]:
            sizes = jax.vmap(lambda tilt: claims.sampler(tilt)(source))(tilts)
            return sizes, tilts[:, None] * sizes

        return draw


def _for_light_tail(process: CompoundPoisson, tilt: Array, speed: Array) -> Tilting:
    """Lundberg's root for the premium where the path is, or more if it must fall at `speed` to be in time."""
    if process.is_levy:
        hurried = jnp.where(
            (speed > 0) & (speed < jnp.inf), lundberg.steering(process, process.premium, speed), 0.0
        )
        return Tilting.none()._replace(tilts=jnp.maximum(tilt, hurried)[None])
    tilts = tilt * np.linspace(0, 1, _LEVELS)
    premiums = -jax.vmap(lambda tilt: lundberg.secant(process, jnp.zeros(()), -tilt))(0.999 * tilts)
    return Tilting.none()._replace(tilts=tilts, premiums=premiums)


def _for_wide_tail(process: CompoundPoisson, claims: AbstractSize, fall: Array, horizon: Array) -> Tilting:
    count = 1 + process.claim_rate * horizon
    by_one_claim = count * claims.sf(fall)
    if not process.is_levy:
        return Tilting.none()._replace(
            boost=jnp.where((claims.decay() == 0) & (by_one_claim < _RARE), 0.5 / count, 0.0)
        )
    rest = eqx.tree_at(lambda p: p.claim_rate, process, jnp.zeros(()))

    def best(cap: Array) -> tuple[Strata, Array, Array]:
        """The tilt that gives the least bound on the probability, and the logarithm of that bound."""
        cap = jnp.clip(
            cap, claims.typical(), claims.inverse_survival(jnp.asarray(jnp.finfo(cap.dtype).tiny ** 0.8))
        )
        strata = Strata.of(claims, cap)

        def log_bound(tilt: Array) -> Array:
            growth = process.claim_rate * (strata.shares(tilt).sum() - 1) - tilt * lundberg.secant(
                rest, process.premium, -tilt
            )
            return jnp.where(growth > 0, growth * jnp.minimum(horizon, 1e20), 0.0) - tilt * fall

        tilt = largest_tilt(lambda tilt: log_bound(1.001 * tilt) > log_bound(tilt), claims, cap)
        return strata, tilt, log_bound(tilt)

    # Where one large claim is the likeliest way, a tilt would suit only a surplus that has not yet grown.
    boosted = (claims.decay() == 0) & (by_one_claim < _RARE) & (best(fall)[2] < jnp.log(30 * by_one_claim))
    strata, tilt, log_bound = best(fall + jnp.where(process.premium > 0, process.premium * horizon, 0.0))
    is_needless = boosted | ((claims.decay() == 0) & (log_bound > jnp.log(_RARE)))
    return Tilting.none()._replace(
        tilts=jnp.where(boosted, 0.0, tilt)[None],
        boost=boosted * 0.5 / count,
        strata=strata,
        is_needless=is_needless,
    )
