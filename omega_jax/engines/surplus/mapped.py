"""A surplus that depends on the year's claims only through their total, as it does under a stop loss."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import divide, with_value
from ...numerics.batching import broadcast
from ...numerics.piecewise_linear import PiecewiseLinear
from ...numerics.raw_moments import cancellation
from .book import Tariff
from .compound import CompoundLaw
from .law import AbstractLaw, bad_point, checked

Rule = Callable[[PiecewiseLinear, Array, Array], Array]


@jax.jit(static_argnums=0)
def _applied(rule: Rule, tariff: Tariff, level: Array, points: Array) -> Array:
    return broadcast(lambda one, points: rule(one[0].function, one[1], points), (tariff, level), points)


def _surplus(tariff: PiecewiseLinear, level: Array, totals: Array) -> Array:
    return level - tariff(totals)


def _least_total(tariff: PiecewiseLinear, level: Array, points: Array) -> Array:
    """That at which the surplus is at or below each point."""
    costs = level - points
    nearest = tariff.heights[jnp.argmin(jnp.abs(costs[:, None] - tariff.heights[None]), axis=1)]
    is_on = jnp.abs(costs - nearest) <= 4 * np.finfo(float).eps * (jnp.abs(level) + nearest)
    costs = jnp.where(is_on, with_value(costs, nearest), costs)
    piece = jnp.maximum((tariff.heights[None] < costs[:, None]).sum(axis=1) - 1, 0)
    totals = jnp.where(tariff.slopes[piece] > 0, tariff.along(piece, costs), jnp.inf)
    return jnp.where(costs <= 0, -jnp.inf, totals)


def _total_per_cost(tariff: PiecewiseLinear, level: Array, points: Array) -> Array:
    return divide(1.0, tariff.slopes[tariff.piece_at(level - points)])


class MappedLaw(AbstractLaw):
    """X = level - tariff(Z), where `claims` is the law of -Z. Its level is 0, and has the shape of the whole batch."""

    claims: CompoundLaw
    tariff: Tariff
    level: Array

    def _apply(self, rule: Rule, points: Array) -> Array:
        return _applied(rule, self.tariff, self.level, points)

    def _pieces(self, like: Array) -> tuple[Array, ...]:
        """The edges, heights and slopes, with the pieces on a new first axis."""
        arrays = self.tariff.edges, self.tariff.heights, self.tariff.slopes
        return tuple(jnp.moveaxis(jnp.broadcast_to(x, (*like.shape, x.shape[-1])), -1, 0) for x in arrays)

    def chance(self, points: Array, *, upper: bool) -> Array:
        totals = self._apply(_least_total, checked(points, bad_point(points)))
        return self.claims.chance(-totals, upper=upper)

    def pdf(self, points: Array) -> Array:
        totals = self._apply(_least_total, checked(points, bad_point(points)))
        return self.claims.pdf(-totals) * self._apply(_total_per_cost, points)

    def quantile(self, levels: Array) -> Array:
        return self._apply(_surplus, -self.claims.quantile(levels))

    def mean_below(self, levels: Array) -> Array:
        """Each piece of the tariff adds its slope times the mean part of Z that is in it, and above the quantile."""
        totals = -self.claims.quantile(levels)
        edges, _, slopes = self._pieces(totals)
        edges = jnp.where(edges > totals[None], edges, totals[None])
        limited = edges - self.claims.excess(-edges, 1)
        mean = jnp.broadcast_to(-self.claims.moments(1)[..., 0], totals.shape)
        is_finite = jnp.isfinite(mean)
        layers = jnp.diff(limited, axis=0, append=jnp.where(is_finite, mean, 0.0)[None])
        beyond = (slopes * layers).sum(axis=0) / jnp.broadcast_to(levels, totals.shape)
        return jnp.where(is_finite | (slopes[-1] == 0), self._apply(_surplus, totals) - beyond, -jnp.inf)

    def _about(self, centre: Array, order: int) -> Array:
        """The moments of X - centre: those on the last piece, and for each edge what the piece below it changes."""
        raw = jnp.moveaxis(self.claims.moments(order), -1, 0)
        edges, heights, slopes = self._pieces(raw[0])
        values = jnp.broadcast_to(self.level - centre, raw[0].shape)[None] - heights
        intercept = values[-1] + slopes[-1] * edges[-1]
        finite = [1.0, *jnp.where(jnp.isinf(raw), 0.0, raw)]
        excesses = [self.claims.excess(-edges[1:], power) for power in range(1, order + 1)]
        moments = []
        for n in range(1, order + 1):
            moment = intercept**n
            for k in range(1, n + 1):
                bends = values[1:] ** (n - k) * (slopes[:-1] ** k - slopes[1:] ** k) * excesses[k - 1]
                moment += math.comb(n, k) * (
                    intercept ** (n - k) * slopes[-1] ** k * finite[k] + bends.sum(axis=0)
                )
            moments.append(jnp.where(jnp.isinf(raw[n - 1]) & (slopes[-1] > 0), raw[n - 1], moment))
        return jnp.stack(moments, axis=-1)

    def moments(self, order: int) -> Array:
        return self._about(jnp.zeros_like(self.level), order)

    def variance(self) -> Array:
        first, second = jnp.moveaxis(self._about(self.level, 2), -1, 0)
        variance = second - jnp.where(jnp.isinf(second), 0.0, first) ** 2
        return checked(variance, cancellation(variance, first, 1e-11))

    def sample(self, key: Array, count: int) -> Array:
        totals = jnp.moveaxis(-self.claims.sample(key, count), -1, 0)
        return jnp.moveaxis(self._apply(_surplus, totals), 0, -1)

    def roughly(self) -> "MappedLaw":
        return eqx.tree_at(lambda law: law.claims, self, self.claims.roughly())
