"""Sizes that are a non-decreasing, piecewise-linear function of another size.

Where the function is flat, the result has an atom. So it may have a density and atoms together, which is called mixed.
Then `has_density` is False, `pdf` is the density between the atoms, and `atoms` gives those. A function of `Empirical`
sizes is not mixed: its `breakpoints` are equally likely atoms, as theirs are.
"""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics import faults
from ...numerics.arrays import Numbers, as_float, divide
from ...numerics.batching import any_lane, elementwise
from ...numerics.constant_cell import mean_exp
from ...numerics.faults import Faults
from ...numerics.piecewise_linear import PiecewiseLinear
from ...numerics.source import Source, exponential
from ..component import Domain, parameter, part
from .base import AbstractDensity, AbstractSize, Sampler, as_size, gauss_panels
from .empirical import Empirical

# A density that is unbounded at 0 is so at its shift.
_GRADING = 3.0 ** -np.arange(24)
_DOUBLINGS = 1.0137 * 2.0 ** np.arange(1, 21)
_BEYOND = np.array([4.137, 16.137])
_MOST_TRIES = 10_000


class Atoms(NamedTuple):
    """One for each piece of the function. That of a piece that rises has no mass."""

    sizes: Array
    masses: Array


class AbstractTransformed(AbstractSize):
    """g(Y), where Y is `size`, and g is its `transform`."""

    size: AbstractSize = part()
    flattens: ClassVar[bool] = False
    """Whether `transform` can have a flat piece."""

    @abc.abstractmethod
    def transform(self) -> PiecewiseLinear: ...

    @property
    def source(self) -> AbstractSize:
        """The size from which a chain of transforms begins."""
        return self.size.source if isinstance(self.size, AbstractTransformed) else self.size

    def function(self) -> PiecewiseLinear:
        """The whole chain, as one function of `source`."""
        if isinstance(self.size, AbstractTransformed):
            return self.transform().after(self.size.function())
        return self.transform()

    @property
    def has_density(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.size.has_density and not self.flattens

    @property
    def has_complex_transform(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.has_density and self.source.has_complex_transform

    @property
    def has_tilted_sampler(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.source.has_tilted_sampler

    def _sample(self) -> Empirical | None:
        source = self.source
        return Empirical(self.function()(source.values)) if isinstance(source, Empirical) else None

    def _smooth_source(self) -> AbstractDensity:
        if not isinstance(source := self.source, AbstractDensity):
            raise NotImplementedError("Empirical sizes have no density. Use sf")
        return source

    def typical(self) -> Array:
        if (sample := self._sample()) is not None:
            return sample.typical()
        function = self.function()
        return function(function.inverse(jnp.zeros(())) + self.source.typical())

    def least(self) -> Array:
        """The lower end of the support."""
        return self.function()(self._smooth_source().least())

    def decay(self) -> Array:
        return divide(self.source.decay(), self.function().slopes[-1], jnp.inf)

    def tail_index(self) -> Array:
        return jnp.where(self.function().slopes[-1] > 0, self.source.tail_index(), jnp.inf)

    def _tail(self, size: Array) -> Array:
        if (sample := self._sample()) is not None:
            return sample.sf(size)
        point = self.function().inverse(size)
        is_reached = point < jnp.inf
        return jnp.where(is_reached, self.source.sf(jnp.where(is_reached, point, 0.0)), 0.0)

    def inverse_survival(self, chance: Array) -> Array:
        return self.function()(self.source.inverse_survival(chance))

    def from_uniform(self, uniform: Array) -> Array:
        """A size for each uniform variate, where the source is a wide tail."""
        return self.function()(self.source.from_uniform(uniform))  # pyright: ignore[reportAttributeAccessIssue]

    def atoms(self) -> Atoms:
        function = self.function()
        tails = jnp.append(self.source.sf(function.edges), 0.0)
        return Atoms(function.heights, jnp.where(function.is_flat(), -jnp.diff(tails), 0.0))

    def tail_between_atoms(self, size: Array) -> Array:
        """The chance of exceeding `size` and being on no atom. Unlike `sf` it is continuous."""
        return self.sf(size) - sum(jnp.where(size < atom, mass, 0.0) for atom, mass in zip(*self.atoms()))

    @elementwise
    def pdf(self, size: Numbers) -> Array:
        """The density, which leaves out any atoms."""
        size = as_float(size, "size")
        return self.density_on(self.function().piece_at(size), size)

    def density_on(self, piece: Array, size: Array) -> Array:
        """`pdf` by the formula of one piece, so that rounding cannot put a size on another."""
        function = self.function()
        slope = jnp.where(function.is_flat(), 0.0, function.slopes)[piece]
        return divide(self._smooth_source().pdf(function.along(piece, size)), slope)

    def log_density(self, size: Array) -> Array:
        """For a vector of sizes. On an atom it is the logarithm of the mass, as a likelihood needs."""
        function = self.function()
        source = self._smooth_source()
        mass = sum(jnp.where(size == atom, mass, 0.0) for atom, mass in zip(*self.atoms()))
        piece = function.piece_at(size)
        point = function.along(piece, size)
        is_inside = (function.slopes[piece] > 0) & (point > 0) & (point >= source.least())
        between = source.log_density(jnp.where(is_inside, point, source.typical()))
        between -= jnp.log(jnp.where(is_inside, function.slopes[piece], 1.0))
        on_atom = jnp.log(jnp.where(mass > 0, mass, 1.0))
        return jnp.where(mass > 0, on_atom, jnp.where(is_inside, between, -jnp.inf))

    def breakpoints(self) -> Array:
        if (sample := self._sample()) is not None:
            return sample.breakpoints()
        function = self.function()
        near_zero = jax.lax.stop_gradient(self.source.typical()) * jnp.asarray(_GRADING)
        points = jnp.maximum(jnp.concatenate([self.source.breakpoints(), near_zero]), 0.0)
        return jnp.concatenate([function(points), function.heights])

    def edges(self) -> Array:
        """Where the density may jump."""
        function = self.function()
        edges = self._smooth_source().edges()
        is_finite = edges < jnp.inf
        moved = jnp.where(is_finite, function(jnp.where(is_finite, edges, 0.0)), jnp.inf)
        return moved if self.has_density else jnp.concatenate([function.heights, moved])

    def _source_knots(self, *more: Array) -> tuple[Array, Array]:
        """Those of the source and the edges of the function, in order, and the piece that follows each."""
        edges = self.function().edges
        knots = self._smooth_source().knots()
        knots = jnp.concatenate([edges, jnp.where(knots < 0, 0.0, knots), *more])
        order = jnp.argsort(jax.lax.stop_gradient(knots))
        return knots[order], jnp.cumsum(order < len(edges)) - 1

    def knots_and_pieces(self) -> tuple[Array, Array]:
        """Increasing sizes between which the density is easy to integrate, and the piece that follows each."""
        knots, pieces = self._source_knots()
        return self.function().on(pieces, knots), pieces

    def knots(self) -> Array:
        return self.knots_and_pieces()[0]

    def _log_rule(self) -> tuple[Array, Array, Array]:
        """Nodes of the source, and their weights as a factor and the logarithm of another, which might underflow."""
        source = self._smooth_source()
        typical, edges = jax.lax.stop_gradient((source.typical(), self.function().edges))
        # A light tail needs shorter panels than its own, above all where a high layer begins.
        knots, _ = self._source_knots(
            typical * _DOUBLINGS, (edges[:, None] + typical * _BEYOND[None]).ravel()
        )
        points, weights = gauss_panels(knots)
        # No rule resolves an unbounded density on the panel that begins at 0, so its mass goes to one node.
        first = jnp.where(knots > 0, knots, jnp.inf).min()
        is_inside = (points >= first) & (points >= source.least())
        logs = source.log_density(jnp.where(is_inside, points, source.typical()))
        is_inside &= logs > -1e30
        weights = jnp.where(is_inside, weights, 0.0)
        return (
            jnp.append(points, first / 2),
            jnp.append(weights, 1 - source.sf(first)),
            jnp.append(jnp.where(is_inside, logs, 0.0), 0.0),
        )

    def rule(self) -> tuple[Array, Array]:
        if (sample := self._sample()) is not None:
            return sample.rule()
        points, weights, logs = self._log_rule()
        return self.function()(points), weights * jnp.exp(logs)

    def tail_transform(self, s: Array) -> Array:
        if (sample := self._sample()) is not None:
            return sample.tail_transform(s)
        if self.has_density:
            _, (shift,), (factor,) = self.function()
            beyond = factor * self.source.tail_transform(factor * s)
            return shift * mean_exp(s * shift) + jnp.exp(-s * shift) * beyond
        points, weights, logs = self._log_rule()
        nodes = self.function()(points)
        # Near the pole the integrand lives where the density alone underflows.
        is_rising = s < 0
        damped = mean_exp(jnp.where(is_rising, -s, s) * nodes)
        tilted = jnp.minimum(
            logs - jnp.where(is_rising, s * nodes, 0.0), np.log(jnp.finfo(logs.dtype).max) / 2
        )
        total = (weights * jnp.exp(tilted) * nodes * damped).sum()
        # Part of a mean that is barely finite lies beyond the nodes.
        mean = self.source.expected()
        is_short = (s == 0) & (mean < jnp.inf) & (self.tail_index() < 2)
        beyond = jnp.where(is_short, mean - (weights * jnp.exp(tilted)) @ points, 0.0)
        return total + self.function().slopes[-1] * beyond

    def expectation(
        self, function: Callable[[Array], Array], tolerance: float, breaks: Array
    ) -> tuple[Array, Array]:
        inner = self.function()
        breaks = jnp.concatenate([inner.edges[1:], inner.inverse(breaks)])
        return self.source.expectation(lambda size: function(inner(size)), tolerance, breaks)

    def _pieces_between(self, low: Array, high: Array) -> Array:
        """By piece, on a new first axis: the ends of its part between two points of the source."""
        edges = self.function().edges
        low, high = jnp.broadcast_arrays(low, high)
        begins, ends = (x.reshape(-1, *[1] * low.ndim) for x in (edges, jnp.append(edges[1:], jnp.inf)))

        def held(point: Array) -> Array:
            return jnp.where(point[None] <= begins, begins, jnp.where(point[None] >= ends, ends, point[None]))

        return jnp.stack([held(low), held(high)])

    def _mean_between(self, low: Array, high: Array) -> Array:
        """∫ P(Y > y) dg(y) between two points of the source, of which the second may be infinite."""
        source = self.source
        slopes = self.function().slopes
        ends = self._pieces_between(low, high)
        below = source.limited_moment(ends)
        is_inside = (ends > 0) & (ends < jnp.inf)
        above = jax.lax.cond(
            jnp.isfinite(source.expected()),
            lambda: source.stop_loss(jnp.where(is_inside, ends, source.typical())),
            lambda: jnp.full(ends.shape, jnp.inf),
        )
        above = jnp.where(is_inside, above, 0.0)
        # Of the two differences, that which cancels less.
        means = jnp.where(is_inside[0] & (above[0] < below[1]), above[0] - above[1], below[1] - below[0])
        slopes = slopes.reshape(-1, *[1] * (means.ndim - 1))
        is_finite = jnp.isfinite(means)
        total = (slopes * jnp.where(is_finite, means, 0.0)).sum(axis=0)
        return jnp.where(((slopes > 0) & ~is_finite & (ends[0] < ends[1])).any(axis=0), jnp.inf, total)

    def _mean(self) -> Array:
        return self.function().heights[0] + self._mean_between(jnp.zeros(()), jnp.asarray(jnp.inf))

    def layer(self, low: Array, width: Array) -> Array:
        function = self.function()
        high = low + width
        shift = function.heights[0]
        certain = jnp.where(low < shift, jnp.where(high < shift, high, shift) - low, 0.0)
        return certain + self._mean_between(function.inverse(low), function.inverse(high))

    def stop_loss(self, size: Array) -> Array:
        return self.layer(size, jnp.asarray(jnp.inf))

    def _limited_moment(self, limit: Array, order: int) -> Array:
        """On each piece g(y) = a + b y, and the binomial theorem gives ∫ P(Y > y) d(g(y) ** order)."""
        function = self.function()
        shift = function.heights[0]
        certain = jnp.where(limit < shift, limit, shift) ** order
        if order == 1:
            return certain + self._mean_between(jnp.zeros(()), function.inverse(limit))
        ends = self._pieces_between(jnp.zeros(()), function.inverse(limit))
        slopes, edges, heights = (
            x.reshape(-1, *[1] * limit.ndim) for x in (function.slopes, function.edges, function.heights)
        )
        intercepts = heights - slopes * edges
        total = certain
        diverges = jnp.zeros(limit.shape, bool)
        for power in range(1, order + 1):
            low, high = self.source.limited_moment(ends, power)
            is_finite = jnp.isfinite(high)
            weights = math.comb(order, power) * intercepts ** (order - power) * slopes**power
            total += (weights * jnp.where(is_finite, high - low, 0.0)).sum(axis=0)
            diverges |= ((slopes > 0) & ~is_finite).any(axis=0)
        return jnp.where(diverges, jnp.inf, total)

    def _moment(self, order: int) -> Array:
        return AbstractTransformed._limited_moment(self, jnp.asarray(jnp.inf), order)

    def sampler(self, tilt: Array) -> Sampler:
        """By rejection: g lies below a line, and the source can be tilted by that line exactly."""
        if (sample := self._sample()) is not None:
            return sample.sampler(tilt)
        function = self.function()
        if self.has_density or not self.has_tilted_sampler:
            draw = self.source.sampler(tilt * function.slopes[0])
            return lambda source: function(draw(source))
        intercept, slope = self._tightest_line(tilt)
        draw = self.source.sampler(tilt * slope)

        def by_rejection(source: Source) -> Array:
            def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                tries, sizes, is_kept = state
                proposal = draw(source.branch(tries, 1))
                size = function(proposal)
                (test,) = source.branch(tries, 2).uniforms(1)
                is_good = ~(exponential(test) < tilt * (intercept + slope * proposal - size))
                return tries + 1, jnp.where(is_kept, sizes, size), is_kept | is_good

            def goes_on(state: tuple[Array, Array, Array]) -> Array:
                return any_lane(~state[2]) & (state[0] < _MOST_TRIES)

            state = jnp.zeros((), jnp.int32), jnp.zeros(source.shape), jnp.zeros(source.shape, bool)
            _, sizes, is_kept = jax.lax.while_loop(goes_on, attempt, state)
            return jnp.where(is_kept, sizes, jnp.nan)

        return by_rejection

    def _tightest_line(self, tilt: Array) -> tuple[Array, Array]:
        """The intercept and the slope of the line above g with the least E[exp(tilt · line(Y))]."""
        function = self.function()
        least = function.slopes[-1]
        most = jnp.minimum(function.slopes.max(), divide(self.source.decay(), tilt, jnp.inf))
        slopes = least + (most - least) * jnp.asarray(1 - np.linspace(1, 0.05, 32) ** 2)
        intercepts = (function.heights[None] - slopes[:, None] * function.edges[None]).max(axis=1)
        growths = tilt * slopes * jax.vmap(self.source.tail_transform)(-tilt * slopes)
        best = jnp.argmin(tilt * intercepts + jnp.log1p(growths))
        return intercepts[best], slopes[best]


def is_mixed(size: AbstractSize) -> TypeGuard[AbstractTransformed]:
    """Whether it may have both a density and atoms."""
    return is_transformed_density(size) and not size.has_density


def is_transformed_density(size: AbstractSize) -> TypeGuard[AbstractTransformed]:
    """Whether it is a function of a size with a density, be it mixed or not."""
    return isinstance(size, AbstractTransformed) and size.source.has_density


def as_transformable(size: AbstractSize) -> AbstractSize:
    if size is None or not isinstance(
        as_size(size, "size"), AbstractDensity | Empirical | AbstractTransformed
    ):
        raise TypeError(
            f"size must have a density, or be Empirical, Shifted, Scaled or Limited, not {size!r}"
        )
    return size


class Shifted(AbstractTransformed):
    """`size` plus `shift`, such as a loss with a fixed cost of handling it.

    >>> print(oj.sizes.Shifted(oj.sizes.Exponential(2.0), 1.0).expected())
    3.0
    """

    shift: Array = parameter(Domain.NON_NEGATIVE)

    def __init__(self, size: AbstractSize, shift: Numbers) -> None:
        self.size = as_transformable(size)
        self.shift = as_float(shift, "shift")

    def transform(self) -> PiecewiseLinear:
        return PiecewiseLinear(jnp.zeros(1), self.shift[None], jnp.ones(1))


class Scaled(AbstractTransformed):
    """`size` times `factor`, such as a loss after inflation, or in another currency."""

    factor: Array = parameter(Domain.POSITIVE, unit=(0, 0))

    def __init__(self, size: AbstractSize, factor: Numbers) -> None:
        self.size = as_transformable(size)
        self.factor = as_float(factor, "factor")

    def transform(self) -> PiecewiseLinear:
        return PiecewiseLinear(jnp.zeros(1), jnp.zeros(1), self.factor[None])


class Limited(AbstractTransformed):
    """The lesser of `size` and `limit`, which may be infinite. It has an atom at the limit.

    >>> print(oj.sizes.Limited(oj.sizes.Lomax(1.0, 1.0), 3.0).sf([1.0, 3.0]))
    [0.5 0. ]
    """

    flattens: ClassVar[bool] = True
    limit: Array = parameter(Domain.EXTENDED)

    def __init__(self, size: AbstractSize, limit: Numbers) -> None:
        self.size = as_transformable(size)
        self.limit = as_float(limit, "limit")

    def joint_faults(self) -> Faults:
        return faults.bad_input(self.limit <= 0, "limit of Limited must be positive")

    def transform(self) -> PiecewiseLinear:
        return PiecewiseLinear.of([0.0, self.limit], [1.0, 0.0])
