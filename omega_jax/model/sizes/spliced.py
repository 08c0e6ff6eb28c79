"""One distribution for the ordinary losses, and another for the large ones."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics import faults
from ...numerics.arrays import Numbers, as_float, clamp, divide
from ...numerics.faults import Faults
from ...numerics.source import Source
from ..component import Domain, parameter, part
from .base import AbstractSize, AbstractWideTail, Sampler, gauss_panels, moment_of_sum, weighted
from .parts import Part, as_part, density_of, edges_of, landmarks_of, moving_knots_of
from .transformed import AbstractTransformed

# The chances of the body are differences, which lose as many digits as its own chance of being below the threshold.
_LEAST_BODY = 1e-6


class _Joint(NamedTuple):
    cut_off: Array
    """The body's own chance of exceeding the threshold."""
    weight: Array
    factor: Array
    """By which the body's own density is multiplied."""


class Spliced(AbstractWideTail):
    """A `body` up to `threshold`, and a `tail` above it, which is reached with the probability `weight`.

    Args:
        body: It is cut off at the threshold, and scaled to the probability 1 - weight.
        tail: It is moved so that it begins at the threshold. So one that begins at 0 is the law of the excess, and a
            `Pareto` whose minimum is the threshold stays as it is.
        threshold: Where they meet. The density may jump there.
        weight: P(Y > threshold). By default it is that of the body.

    Examples:
        >>> body, tail = oj.sizes.LogNormal(0.7, 0.6), oj.sizes.GeneralizedPareto(0.5, 7.0)
        >>> print(oj.sizes.Spliced(body, tail, threshold=10.0, weight=0.05).sf([10.0, 24.0]))
        [0.05   0.0125]
    """

    body: Part = part()
    tail: Part = part()
    threshold: Array = parameter(Domain.POSITIVE)
    weight: Array | None = parameter(Domain.FRACTION, unit=(0, 0))

    def __init__(
        self, body: AbstractSize, tail: AbstractSize, threshold: Numbers, weight: Numbers | None = None
    ) -> None:
        self.body = as_part(body, "body of Spliced")
        self.tail = as_part(tail, "tail of Spliced")
        self.threshold = as_float(threshold, "threshold")
        self.weight = None if weight is None else as_float(weight, "weight")

    def joint_faults(self) -> Faults:
        body = jax.tree.map(jnp.asarray, self.body)
        return faults.bad_input(
            body.sf(self.threshold) > 1 - _LEAST_BODY,
            "body of Spliced has next to no chance of being below the threshold: raise that, or change the body",
        )

    def _weight(self) -> Array:
        return self.body.sf(self.threshold) if self.weight is None else self.weight

    def _joint(self, cut_off: Array | None = None) -> _Joint:
        """Each use of the body's `sf` is compiled anew, so a caller that has the `cut_off` passes it on."""
        cut_off = self.body.sf(self.threshold) if cut_off is None else cut_off
        weight = cut_off if self.weight is None else self.weight
        return _Joint(cut_off, weight, (1 - weight) / (1 - cut_off))

    def _shift(self) -> Array:
        return self.threshold - self.tail.least()

    def _split(self, size: Array) -> tuple[Array, Array, Array]:
        """Whether each size is in the tail, the size held within the body, and a valid point of the unmoved tail."""
        is_large = size > self.threshold
        unmoved = jnp.where(is_large, (size - self.threshold) + self.tail.least(), self.tail.typical())
        return is_large, jnp.where(is_large, self.threshold, size), unmoved

    def _held_moment(self, limit: Array, order: int) -> Array:
        """E[min(Y, limit) ** order], for a limit that is at most the threshold."""
        cut_off, weight, factor = self._joint()
        return weight * limit**order + factor * (
            self.body._limited_moment(limit, order) - cut_off * limit**order
        )

    def _mean(self) -> Array:
        return self._moment(1)

    def _moment(self, order: int) -> Array:
        moments = jnp.stack([self.tail._mean(), *(self.tail._moment(k) for k in range(2, order + 1))])
        is_finite = jnp.isfinite(moments[-1])
        moved = moment_of_sum(self._shift(), list(jnp.where(is_finite, moments, 0.0)))
        beyond = jnp.where(is_finite, moved - self.threshold**order, jnp.inf)
        return self._held_moment(self.threshold, order) + weighted(self._weight(), beyond)

    def _limited_moment(self, limit: Array, order: int) -> Array:
        is_large, held, unmoved = self._split(limit)
        moments = [self.tail._limited_moment(unmoved, k) for k in range(1, order + 1)]
        beyond = jnp.where(is_large, moment_of_sum(self._shift(), moments) - self.threshold**order, 0.0)
        return self._held_moment(held, order) + self._weight() * beyond

    def typical(self) -> Array:
        small = jnp.minimum(self.body.typical(), self.threshold)
        return small + self._weight() * (self.tail.typical() + self._shift() - small)

    def least(self) -> Array:
        return self.body.least()

    def decay(self) -> Array:
        return jnp.where(self._weight() > 0, self.tail.decay(), jnp.inf)

    def tail_index(self) -> Array:
        return jnp.where(self._weight() > 0, self.tail.tail_index(), jnp.inf)

    def _joined(self, of_body: Array, of_tail: Array) -> Array:
        moved = (of_tail - self.tail.least()) + self.threshold
        return jnp.concatenate([jnp.where(of_body < self.threshold, of_body, self.threshold), moved])

    def edges(self) -> Array:
        return self._joined(edges_of(self.body), edges_of(self.tail))

    def moving_knots(self) -> Array:
        return self._joined(moving_knots_of(self.body), moving_knots_of(self.tail, is_moved=True))

    def landmarks(self) -> Array:
        return self._joined(landmarks_of(self.body), landmarks_of(self.tail, is_moved=True))

    def rule(self) -> tuple[Array, Array]:
        knots = self.knots() if isinstance(self.body, AbstractTransformed) else self.body.knots()
        knots = jnp.maximum(knots, 0.0)
        small, lengths = gauss_panels(jnp.where(knots < self.threshold, knots, self.threshold))
        small_weights = self._joint().factor * lengths * density_of(self.body, small)
        large, large_weights = self.tail.rule()
        large = jnp.where(large_weights > 0, large + self._shift(), self.threshold)
        return jnp.concatenate([small, large]), jnp.concatenate(
            [small_weights, self._weight() * large_weights]
        )

    def expectation(
        self, function: Callable[[Array], Array], tolerance: float, breaks: Array
    ) -> tuple[Array, Array]:
        def in_body(size: Array) -> Array:
            is_large, held, _ = self._split(size)
            return jnp.where(is_large, 0.0, function(held))

        shift = self._shift()
        small, is_sure = self.body.expectation(in_body, tolerance, jnp.append(breaks, self.threshold))
        large, is_also_sure = self.tail.expectation(
            lambda size: function(size + shift), tolerance, breaks - shift
        )
        return self._joint().factor * small + weighted(self._weight(), large), is_sure & is_also_sure

    def stop_loss(self, size: Array) -> Array:
        is_large, held, unmoved = self._split(size)
        beyond = jnp.where(is_large, self.tail.stop_loss(unmoved), self.tail._mean() - self.tail.least())
        return self._held_layer(held, self.threshold) + weighted(self._weight(), beyond)

    def _held_layer(self, low: Array, high: Array) -> Array:
        ends = self._held_moment(jnp.stack(jnp.broadcast_arrays(low, high)), 1)
        return ends[1] - ends[0]

    def layer(self, low: Array, width: Array) -> Array:
        low = jnp.maximum(low, 1e-30 * self.typical())
        is_large, held, unmoved = self._split(low)
        reaches, top, _ = self._split(low + width)
        rest = jnp.where(is_large, width, jnp.where(reaches, low + width - self.threshold, 0.0))
        beyond = self.tail.layer(jnp.where(is_large, unmoved, self.tail.least()), rest)
        return self._held_layer(held, top) + self._weight() * beyond

    def inverse_survival(self, chance: Array) -> Array:
        weight = self._weight()
        is_large = chance < weight
        large = self.tail.inverse_survival(jnp.where(is_large, divide(chance, weight), 0.5)) + self._shift()
        return jnp.where(is_large, large, self._in_body(chance))

    def _in_body(self, chance: Array) -> Array:
        """`inverse_survival`, where the chance is at least the weight."""
        cut_off, weight, factor = self._joint()
        own = cut_off + (chance - weight) / factor
        limits = jnp.finfo(chance.dtype)
        own = jnp.where(chance < weight, 0.5, clamp(own, limits.tiny, 1 - limits.epsneg))
        return jnp.minimum(self.body.inverse_survival(own), self.threshold)

    def sampler(self, tilt: Array) -> Sampler:
        """The tail has its own sampler, which may be much quicker than its quantiles."""
        draw_tail = self.tail.sampler(jnp.zeros(()))

        def draw(source: Source) -> Array:
            (chance,) = source.uniforms(1)
            large = draw_tail(source.branch(0, 1)) + self._shift()
            return jnp.where(chance < self._weight(), large, self._in_body(chance))

        return draw

    def log_survival(self, size: Array) -> Array:
        is_large, held, unmoved = self._split(size)
        large = jnp.log(self._weight()) + self.tail.log_survival(unmoved)
        return jnp.where(is_large, large, jnp.log(self._held_tail(held)))

    def log_density(self, size: Array) -> Array:
        is_large, held, unmoved = self._split(size)
        large = jnp.log(self._weight()) + self.tail.log_density(unmoved)
        return jnp.where(is_large, large, jnp.log(self._joint().factor) + self.body.log_density(held))

    def _held_tail(self, size: Array) -> Array:
        tails = self.body.sf(jnp.append(size, self.threshold))
        cut_off, weight, factor = self._joint(tails[-1])
        return weight + factor * (tails[:-1].reshape(size.shape) - cut_off)

    def _tail(self, size: Array) -> Array:
        is_large, held, unmoved = self._split(size)
        return jnp.where(is_large, self._weight() * self.tail.sf(unmoved), self._held_tail(held))

    def _density(self, size: Array) -> Array:
        is_large, held, unmoved = self._split(size)
        large = self._weight() * density_of(self.tail, unmoved, is_moved=True)
        return jnp.where(is_large, large, self._joint().factor * density_of(self.body, held))
