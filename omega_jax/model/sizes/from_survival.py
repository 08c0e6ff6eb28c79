"""Limited moments and quantiles of any size, from its survival function alone."""

from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import divide, relative_growth
from ...numerics.batching import any_lane
from ...numerics.quadrature import gauss

if TYPE_CHECKING:
    from .base import AbstractDensity, AbstractSize

_NODES, _WEIGHTS = gauss(20)
# The odd factor keeps these off an atom at a round multiple of the typical size.
_MULTIPLES = 1.0137 * np.concatenate(
    [8.0 ** np.arange(-13, -2), 2.0 ** np.arange(-6, 9), 8.0 ** np.arange(3, 100)]
)
_MULTIPLES_IN_FLOAT32 = 38
_MOST_STEPS = 120


def _knots(size: "AbstractSize") -> Array:
    """Increasing points from 0, between which the survival function is smooth. Atoms and edges move with the size."""
    typical = jax.lax.stop_gradient(size.typical())
    multiples = _MULTIPLES if typical.dtype == jnp.float64 else _MULTIPLES[:_MULTIPLES_IN_FLOAT32]
    grid = typical * jnp.asarray(multiples)
    own = size.breakpoints()
    points = jnp.concatenate(
        [jnp.zeros(1), grid, jnp.where((own > grid[0]) & (own < grid[-1]), own, grid[0])]
    )
    return points[jnp.argsort(jax.lax.stop_gradient(points))]


def _panel(size: "AbstractSize", low: Array, high: Array, order: int) -> Array:
    """∫ P(Y > y) d(y ** order) from `low` to `high`, by Gauss's rule in log y."""
    low = jnp.maximum(low, jnp.maximum(high * np.exp(-36 / order), jnp.finfo(high.dtype).tiny))
    width = jnp.log1p((high - low) / low)
    nodes, weights = (jnp.asarray(x).reshape(-1, *[1] * low.ndim) for x in (_NODES, _WEIGHTS))
    points = low[None] * jnp.exp(width[None] * nodes)
    return order * width * (weights * _times_power(size.sf(points), points, order)).sum(axis=0)


def _times_power(chance: Array, size: Array, order: int) -> Array:
    """chance · size ** order, where the power alone may overflow."""
    if order == 1:
        return chance * size
    is_possible = chance > jnp.finfo(chance.dtype).tiny ** 0.9
    logarithm = jnp.log(jnp.where(is_possible, chance, 1.0)) + order * jnp.log(size)
    largest = 0.9 * np.log(jnp.finfo(chance.dtype).max)
    return jnp.where(is_possible, jnp.exp(jnp.minimum(logarithm, largest)), 0.0)


class SurvivalIntegral(NamedTuple):
    """∫ P(Y > y) d(y ** order), tabulated on panels. Where a power tail nears underflow, its formula takes over."""

    size: "AbstractSize"
    order: int
    knots: Array
    panels: Array

    @staticmethod
    def of(size: "AbstractSize", order: int = 1) -> "SurvivalIntegral":
        knots = _knots(size)
        chances = jax.lax.stop_gradient(size.sf(knots))
        is_usable = (chances > jnp.finfo(knots.dtype).tiny ** 0.6) | jnp.isinf(size.tail_index())
        end = jax.lax.stop_gradient(jnp.where(is_usable, knots, 0.0).max())
        knots = jnp.where(knots < end, knots, end)
        return SurvivalIntegral(size, order, knots, _panel(size, knots[:-1], knots[1:], order))

    def _power_tail(self, low: Array, high: Array | None) -> Array:
        """The part from `low`, which is not below the last knot, to `high` or to infinity."""
        index = self.size.tail_index()
        is_power = jnp.isfinite(index)
        growth = self.order - jnp.where(is_power, index, self.order + 1.0)
        end = self.knots[-1]
        at_end = jnp.where(is_power, self.order * _times_power(self.size.sf(end), end, self.order), 0.0)
        at_low = at_end * jnp.exp(growth * jnp.log(low / end))
        if high is None:
            return jnp.where(growth < 0, divide(at_low, -growth), jnp.inf)
        width = jnp.log(high / low)
        return at_low * width * relative_growth(growth * width)

    def _locate(self, point: Array) -> tuple[Array, Array, Array]:
        """The panel of each point, and the point held below and above the last knot."""
        end = self.knots[-1]
        inside = jnp.where(point < end, point, end)
        index = jnp.clip(jnp.searchsorted(self.knots, inside, side="right") - 1, 0, len(self.panels) - 1)
        return index, inside, jnp.where(point < end, end, point)

    def below(self, limit: Array) -> Array:
        """From 0 to a positive and finite `limit`: E[min(Y, limit) ** order]."""
        index, inside, outside = self._locate(limit)
        whole = jnp.cumsum(jnp.append(0.0, self.panels))[index]
        rest = _panel(self.size, self.knots[index], inside, self.order)
        return whole + rest + self._power_tail(self.knots[-1], outside)

    def above(self, point: Array) -> Array:
        """From a positive `point` to infinity."""
        index, inside, outside = self._locate(point)
        whole = jnp.cumsum(jnp.append(self.panels, 0.0)[::-1])[::-1][index + 1]
        rest = _panel(self.size, inside, self.knots[index + 1], self.order)
        return whole + rest + self._power_tail(outside, None)

    def total(self) -> Array:
        return self.panels.sum() + self._power_tail(self.knots[-1], None)

    def between(self, low: Array, high: Array) -> Array:
        """For positive and finite ends. It is a difference of whichever of `below` and `above` cancels less."""
        ends = jnp.stack(jnp.broadcast_arrays(low, high))
        below = self.below(ends)
        above = self.above(ends)
        from_above = above[0] < below[1]
        above = jnp.where(from_above[None], above, 0.0)
        return jnp.where(from_above, above[0] - above[1], below[1] - below[0])


def inverse_survival(size: "AbstractSize", chance: Array) -> Array:
    """The least y with P(Y > y) ≤ chance, by Newton's method on log P(Y > y) against log y, within a bracket."""
    frozen, target = jax.lax.stop_gradient((size, chance))
    limits = jnp.finfo(target.dtype)
    knots = _knots(size)
    points = jax.lax.stop_gradient(knots)
    at_knots, just_before = frozen.sf(jnp.stack([points, points * (1 - 4 * limits.eps)]))
    index = jnp.minimum(jnp.searchsorted(-jax.lax.cummin(at_knots), -target), len(points) - 1)
    is_atom = (index == 0) | (just_before[index] > target)
    is_atom &= (index == 0) | (just_before[index] - at_knots[index] > 1e3 * limits.eps * just_before[index])

    def tail_and_slope(point: Array) -> tuple[Array, Array]:
        if frozen.has_density:
            return frozen.sf(point), -point * cast("AbstractDensity", frozen).pdf(point)
        return jax.jvp(frozen.sf, (point,), (point,))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, point, low, high, is_done = state
        tail, slope = tail_and_slope(point)
        low = jnp.where(tail > target, point, low)
        high = jnp.where(tail > target, high, point)
        move = -jnp.log(tail / target) * tail / slope
        newton = point * jnp.exp(move)
        # Every fourth step halves the bracket, in case Newton's steps crawl.
        is_close = (jnp.abs(move) < limits.eps**0.5) | (jnp.abs(tail - target) <= 2 * limits.eps * target)
        is_good = (newton >= low) & (newton <= high) & (is_close | (count < 8) | (count % 4 > 0))
        following = jnp.where(is_good, newton, jnp.where(is_close, point, jnp.sqrt(low) * jnp.sqrt(high)))
        is_close |= high - low <= 4 * limits.eps * high
        return count + 1, jnp.where(is_done, point, following), low, high, is_done | is_close

    high = jnp.maximum(points[index], points[1])
    low = jnp.maximum(points[jnp.maximum(index - 1, 0)], limits.tiny**0.5 * points[1])
    # The first guess takes the logarithm of the cumulative hazard to be linear in that of the size.
    before, wanted, after = (
        jnp.log(-jnp.log(x)) for x in (at_knots[jnp.maximum(index - 1, 0)], target, just_before[index])
    )
    share = (wanted - before) / (after - before)
    guess = low * (high / low) ** jnp.where((share > 0) & (share < 1), share, 0.5)
    state = jnp.zeros((), jnp.int32), guess, low, high, is_atom | jnp.isnan(target)
    root = jax.lax.while_loop(lambda s: any_lane(~s[4]) & (s[0] < _MOST_STEPS), step, state)[1]
    return jnp.where(is_atom, knots[index], _as_root(size, chance, root))


@jax.custom_jvp
def _as_root(size: "AbstractSize", chance: Array, root: Array) -> Array:
    """`root`, with the derivatives that keep P(Y > root) at `chance`."""
    return root


@_as_root.defjvp
def _as_root_jvp(
    primals: tuple["AbstractSize", Array, Array], tangents: tuple["AbstractSize", Array, Array]
) -> tuple[Array, Array]:
    size = primals[0]
    root = _as_root(*primals)
    change = jax.jvp(lambda size: size.sf(root), (size,), (tangents[0],))[1]
    slope = jax.jvp(size.sf, (root,), (jnp.ones_like(root),))[1]
    return root, divide(tangents[1] - change, slope)
