"""What the engines need to know of a size distribution."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics import placement
from ...numerics.arrays import Numbers, as_count, as_float, without_derivatives
from ...numerics.batching import batch_shape, broadcast, elementwise, stored
from ...numerics.constant_cell import mean_exp
from ...numerics.precision import full_precision
from ...numerics.quadrature import gauss, integrate
from ...numerics.source import Source, keys_for
from ...numerics.transport import carried
from ..component import Component
from . import from_survival
from .from_survival import SurvivalIntegral

Sampler = Callable[[Source], Array]

# Twenty Gauss nodes integrate a power or an exponential between one of these multiples and the next.
_OCTAVES = 8.0 ** np.arange(-13, 104)
_NODES, _WEIGHTS = gauss(20)


class AbstractSize(Component):
    """A distribution on the positive numbers.

    `expected`, `limited_moment`, `sample`, `sf` and `pdf` are for users, and broadcast. The rest take one set of
    parameters.
    """

    is_phase_type: ClassVar[bool] = False
    has_density: ClassVar[bool] = False
    has_complex_transform: ClassVar[bool] = False
    """Whether `tail_transform` is a formula, which holds for a complex argument too."""
    has_tilted_sampler: ClassVar[bool] = True
    """Whether `sampler` draws from the Esscher transform exactly."""

    @abc.abstractmethod
    def _mean(self) -> Array: ...

    @abc.abstractmethod
    def typical(self) -> Array:
        """A size that is neither rarely exceeded nor rarely undercut."""

    @abc.abstractmethod
    def decay(self) -> Array:
        """The supremum of the r for which E[exp(r Y)] is finite. It is 0 for a heavy tail."""

    def tail_index(self) -> Array:
        """The supremum of the p for which E[Y ** p] is finite."""
        return jnp.asarray(jnp.inf)

    @abc.abstractmethod
    def sampler(self, tilt: Array) -> Sampler:
        """Draws from the law reweighted by exp(tilt · size), for a `tilt` from 0 up to but not including `decay`."""

    @abc.abstractmethod
    def breakpoints(self) -> Array:
        """The atoms, or the edge of a density and points that mark out its peak."""

    @abc.abstractmethod
    def rule(self) -> tuple[Array, Array]:
        """Nodes and weights for the mean of a smooth function that is 0 at 0."""

    @abc.abstractmethod
    def expectation(
        self, function: Callable[[Array], Array], tolerance: float, breaks: Array
    ) -> tuple[Array, Array]:
        """E[function(Y)], which may be infinite, and whether it met the tolerance.

        The function may jump. Where it does so at one of `breaks`, that has a derivative in its position.
        """

    @abc.abstractmethod
    def _tail(self, size: Array) -> Array: ...

    @elementwise
    def expected(self) -> Array:
        """The mean, which may be infinite."""
        return self._mean()

    @full_precision
    def sample(self, key: Array, n: int) -> Array:
        """`n` independent draws, on the last axis."""
        size = without_derivatives(self, "draws of a size cannot be differentiated")
        count = as_count(n, "n")

        def draw(shared: tuple[AbstractSize, Array], _: Array) -> Array:
            return shared[0].sampler(jnp.zeros(()))(Source.lanes(shared[1], count))[None]

        shared = size, keys_for(key, batch_shape(self))
        return placement.call(lambda shared: broadcast(draw, shared, jnp.zeros(())), shared)

    @elementwise
    def sf(self, size: Numbers) -> Array:
        """P(Y > size)."""
        size = as_float(size, "size")
        is_below = size <= 0 if self.has_density else size < 0
        return jnp.where(is_below, 1.0, self._tail(jnp.where(is_below, 1.0, size)))

    def limited_moment(self, limit: Numbers, order: int = 1) -> Array:
        """E[min(Y, limit) ** order], for a whole `order`. With `limit=inf` it is the moment, which may be infinite.

        >>> print(oj.sizes.Lomax(2.0, 1.0).limited_moment([1.0, jnp.inf]))
        [0.5 1. ]
        """
        return _limited_moment(self, as_float(limit, "limit"), as_count(order, "order"))

    def _limited_moment(self, limit: Array, order: int) -> Array:
        """For positive and finite limits."""
        return SurvivalIntegral.of(self, order).below(limit)

    def _moment(self, order: int) -> Array:
        """For an order of 2 or more."""
        return SurvivalIntegral.of(self, order).total()

    def stop_loss(self, size: Array) -> Array:
        """E[max(Y - size, 0)], for a positive size and a finite mean."""
        return SurvivalIntegral.of(self).above(size)

    def layer(self, low: Array, width: Array) -> Array:
        """E[min(max(Y - low, 0), width)], the mean cost of a layer of finite width."""
        low = jnp.maximum(low, 1e-30 * self.typical())
        return SurvivalIntegral.of(self).between(low, low + width)

    def inverse_survival(self, chance: Array) -> Array:
        """The least size whose `sf` is at most `chance`."""
        return from_survival.inverse_survival(self, chance)

    def log_survival(self, size: Array) -> Array:
        """For a vector of positive sizes. A light tail overrides it where `sf` would underflow."""
        return _logarithm(self.sf(size))

    def tail_transform(self, s: Array) -> Array:
        """(1 - E[exp(-s Y)]) / s, for s > -decay. It has no cancellation at 0, where it is the mean."""
        nodes, weights = self.rule()
        power = jnp.where(weights > 0, jnp.minimum(-s * nodes, 600.0), 0.0)
        # Part of a mean that is barely finite lies beyond the nodes.
        beyond = jnp.where((s == 0) & jnp.isfinite(self.expected()), self.expected() - weights @ nodes, 0.0)
        return (weights * nodes * mean_exp(-power)).sum() + beyond


@functools.partial(jax.jit, static_argnames="order")
@full_precision
def _limited_moment(size: AbstractSize, limit: Array, order: int) -> Array:
    def of_one(size: AbstractSize, limit: Array) -> Array:
        is_inside = (limit > 0) & (limit < jnp.inf)
        inside = size._limited_moment(jnp.where(is_inside, limit, size.typical()), order)
        whole = size._mean() if order == 1 else size._moment(order)
        certain = jnp.where(limit > 0, 0.0, limit) ** order
        return jnp.where(is_inside, inside, jnp.where(limit > 0, whole, certain))

    return broadcast(of_one, size, limit) if batch_shape(size) else of_one(size, limit)


class AbstractDensity(AbstractSize):
    has_density: ClassVar[bool] = True

    @abc.abstractmethod
    def _density(self, size: Array) -> Array: ...

    def landmarks(self) -> Array:
        """Points that mark out a peak or an edge of the density."""
        return jnp.zeros(0)

    def least(self) -> Array:
        """The lower end of the support."""
        return jnp.zeros(())

    def edges(self) -> Array:
        """Where the density may jump. A derivative must allow for their moving."""
        return self.least()[None]

    def moving_knots(self) -> Array:
        """The `knots` that must move with the parameters."""
        return self.edges()

    def breakpoints(self) -> Array:
        marks = jnp.sort(jax.lax.stop_gradient(self.landmarks()))
        between = marks[:-1, None] + jnp.diff(marks)[:, None] * np.linspace(0, 1, 4, endpoint=False)[None]
        return jnp.append(between, self.moving_knots())

    @elementwise
    def pdf(self, size: Numbers) -> Array:
        """The density."""
        size = as_float(size, "size")
        outside = (size <= 0) | (size < self.least())
        return jnp.where(outside, 0.0, self._density(jnp.where(outside, self.typical(), size)))

    def log_density(self, size: Array) -> Array:
        """For a vector of positive sizes. A light tail overrides it, since one large loss makes `pdf` underflow."""
        return _logarithm(self.pdf(size))

    def layer(self, low: Array, width: Array) -> Array:
        """From `stop_loss`, so a family whose mean can be infinite overrides it."""
        low = jnp.maximum(low, 1e-30 * self.typical())
        near, far = stored(low, lambda: self.stop_loss(jnp.stack([low, low + width])))
        if low.dtype == jnp.float64:
            return near - far
        # In float32 a layer that is thin beside its height would cancel, so it takes Simpson's rule.
        first, middle, last = self.sf(jnp.stack([low, low + width / 2, low + width]))
        return jnp.where(far > 0.95 * near, width * (first + 4 * middle + last) / 6, near - far)

    def knots(self) -> Array:
        """Increasing points between which the density is easy to integrate."""
        octaves = _OCTAVES[: 104 + 13 if self.typical().dtype == jnp.float64 else 13 + 20]
        points = jnp.concatenate([self.typical() * jnp.asarray(octaves), self.landmarks()])
        # A fixed point on an edge would leave it to rounding which side's density the edge sweeps.
        edges = self.moving_knots()
        is_on_edge = (points[:, None] == edges[None]).any(axis=1)
        points = jnp.append(jax.lax.stop_gradient(jnp.where(is_on_edge, 0.999 * points, points)), edges)
        return points[jnp.argsort(jax.lax.stop_gradient(points))]

    def _panels(self) -> tuple[Array, Array]:
        return gauss_panels(jnp.maximum(self.knots(), 0.0))

    def rule(self) -> tuple[Array, Array]:
        nodes, weights = self._panels()
        return nodes, weights * self.pdf(nodes)

    def expectation(
        self, function: Callable[[Array], Array], tolerance: float, breaks: Array
    ) -> tuple[Array, Array]:
        frozen = jax.lax.stop_gradient(self)
        nodes, weights = frozen.rule()
        # As far out as the density has digits. What lies beyond is judged from the trend there.
        last = jnp.where(weights > 1e-240, nodes, 0.0).max()
        first = jnp.where(self.least() > 0, self.least() * (1 + 1e-15), 1e-14 * frozen.typical())
        origin = jax.lax.stop_gradient(first)
        marks = jnp.concatenate([frozen.typical() * 4.0 ** np.arange(-6, 8), frozen.landmarks()])
        span = jnp.log(last / origin)
        within = (breaks > first) & (breaks < last)
        steps = jnp.where(within, jnp.log(jnp.where(within, breaks, origin) / first), 0.0)
        beside = jnp.clip(jnp.concatenate([steps - 1e-12, steps + 1e-12]), 0.0, span)
        ends = jnp.concatenate(
            [jnp.log(jnp.clip(marks, origin, last) / origin), jnp.linspace(0.0, span, 9), beside]
        )

        def integrand(position: Array) -> Array:
            position, stretch = carried(position, [jnp.zeros(()), span, *steps])
            size = first * jnp.exp(position)
            return function(size) * (size * self.pdf(size)) * (1 + stretch)

        value, converged = integrate(integrand, tolerance, jnp.sort(ends))
        below = jnp.where(self.least() > 0, 0.0, 1 - self.sf(first))
        value = value + below * function(first)
        before, at_end = jax.lax.stop_gradient(integrand(span - jnp.array([0.1, 0.0])))
        # A function that only begins out there gives a mean too small to matter.
        negligible = (at_end == 0) | (before == 0) | (jnp.abs(before) > 10 * jnp.abs(at_end))
        diverges = ~negligible & (jnp.abs(at_end) >= jnp.abs(before) * (1 - 1e-9))
        left_out = 0.1 * jnp.abs(at_end) / jnp.log(jnp.abs(before / at_end))
        converged &= negligible | (left_out <= tolerance * jnp.abs(value))
        return jnp.where(diverges, at_end * jnp.inf, value), converged | diverges


class AbstractWideTail(AbstractDensity):
    """A family whose tail is, or can be, heavy. Simulation tilts it by strata, so its own sampler takes no tilt."""

    has_tilted_sampler: ClassVar[bool] = False

    def from_uniform(self, uniform: Array) -> Array:
        """A size for each uniform variate of a `Source`."""
        return self.inverse_survival(uniform)

    def sampler(self, tilt: Array) -> Sampler:
        return lambda source: self.from_uniform(*source.uniforms(1))


def _logarithm(value: Array) -> Array:
    """With a slope of 0 where it is -inf, as it may be for one component of a mixture."""
    return jnp.where(value == 0, -jnp.inf, jnp.log(jnp.where(value == 0, 1.0, value)))


def gauss_panels(knots: Array) -> tuple[Array, Array]:
    """Nodes and weights for an integral from the first knot to the last."""
    widths = jnp.diff(knots)[:, None]
    return (knots[:-1, None] + widths * _NODES[None]).ravel(), (widths * _WEIGHTS[None]).ravel()


def around(mean: Array, deviation: Array) -> Array:
    return mean + deviation * np.array([-14.0, -9.0, -6.0, -3.0, 0.0, 3.0, 6.0, 9.0, 14.0, 24.0, 40.0])


def at_limit(chance: Array, limit: Array, order: int) -> Array:
    """chance · limit ** order. A limit that is never reached may have a power that overflows."""
    return chance * jnp.where(chance > 0, limit, 0.0) ** order


def weighted(weight: Array, value: Array) -> Array:
    """The product. An infinite value counts for nothing at a weight of 0."""
    is_infinite = jnp.isinf(value)
    return jnp.where(is_infinite & (weight > 0), value, weight * jnp.where(is_infinite, 0.0, value))


def moment_of_sum(shift: Array, moments: Sequence[Array]) -> Array:
    """E[(shift + Y) ** n], from the moments of Y of the orders 1 to n."""
    order = len(moments)
    terms = (math.comb(order, k) * shift ** (order - k) * moment for k, moment in enumerate(moments, 1))
    return sum(terms, shift**order)


def as_size(size: Any, name: str) -> AbstractSize | None:
    if size is not None and not isinstance(size, AbstractSize):
        raise TypeError(f"{name} must be a size distribution such as sizes.Exponential(mean), not {size!r}")
    return size
