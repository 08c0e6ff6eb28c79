"""The law of the excess over a high threshold."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics import faults
from ...numerics.arrays import Numbers, as_float, relative_growth
from ...numerics.faults import Faults
from ...numerics.source import exponential
from ..component import Domain, parameter
from .base import AbstractWideTail, moment_of_sum

# Below it the score has no variance, so neither a fit nor the derivative of a simulation has a standard error.
LEAST_SHAPE = -0.5
_LANDMARK_HAZARDS = np.array([0.25, 1, 2, 4, 7, 10, 14, 18, 23, 29, 36])


def _relative_log(x: Array) -> Array:
    """log1p(x) / x, which is smooth through 0."""
    is_small = jnp.abs(x) < 1e-2
    near = jnp.where(is_small, x, 0.0)
    far = jnp.where(is_small, 1.0, x)
    series = jnp.zeros_like(x)
    for order in range(10, 0, -1):
        series = 1 / order - near * series
    return jnp.where(is_small, series, jnp.log1p(far) / far)


class GeneralizedPareto(AbstractWideTail):
    """P(Y > y) = (1 + shape · (y - minimum) / scale) ** (-1 / shape), from `minimum` up (Pickands, 1975).

    A positive `shape` gives a power tail of index 1 / shape, and 0 the exponential distribution. A negative one, which
    may be as low as -1/2, gives a greatest size.

    >>> print(oj.sizes.GeneralizedPareto(0.5, 7.0, minimum=10.0).expected())
    24.0
    """

    shape: Array = parameter(Domain.REAL, unit=(0, 0))
    scale: Array = parameter(Domain.POSITIVE)
    minimum: Array = parameter(Domain.NON_NEGATIVE)

    def __init__(self, shape: Numbers, scale: Numbers, minimum: Numbers = 0.0) -> None:
        self.shape = as_float(shape, "shape")
        self.scale = as_float(scale, "scale")
        self.minimum = as_float(minimum, "minimum")

    def joint_faults(self) -> Faults:
        return faults.bad_input(
            self.shape < LEAST_SHAPE, f"shape of GeneralizedPareto must be at least {LEAST_SHAPE}"
        )

    def _mean(self) -> Array:
        return self._moment(1)

    def _moment(self, order: int) -> Array:
        is_finite = self.shape * order < 1
        factors = self.scale / (1 - jnp.where(is_finite, self.shape, 0.0) * np.arange(1, order + 1))
        of_excess = [math.factorial(k) * jnp.prod(factors[:k]) for k in range(1, order + 1)]
        return jnp.where(is_finite, moment_of_sum(self.minimum, of_excess), jnp.inf)

    def typical(self) -> Array:
        return self.minimum + self.scale

    def least(self) -> Array:
        return self.minimum

    def decay(self) -> Array:
        return jnp.select([self.shape < 0, self.shape == 0], [jnp.inf, 1 / self.scale], 0.0)

    def tail_index(self) -> Array:
        return jnp.where(self.shape > 0, 1 / jnp.where(self.shape > 0, self.shape, 1.0), jnp.inf)

    def landmarks(self) -> Array:
        """For a negative shape they crowd towards the greatest size."""
        growth = relative_growth(jnp.minimum(self.shape, 0.5) * _LANDMARK_HAZARDS)
        return self.minimum + self.scale * _LANDMARK_HAZARDS * growth

    def inverse_survival(self, chance: Array) -> Array:
        hazard = exponential(chance)
        return self.minimum + self.scale * hazard * relative_growth(self.shape * hazard)

    def _excess(self, size: Array) -> Array:
        return jnp.where(size < self.minimum, 0.0, size - self.minimum)

    def _hazard(self, excess: Array, scale: Array) -> tuple[Array, Array]:
        """-log P(Y > minimum + excess) at this scale, and whether that is short of the greatest size."""
        ratio = excess / scale
        is_possible = (self.shape * ratio > -1) & (ratio < jnp.inf)
        ratio = jnp.where(is_possible, ratio, 0.0)
        return ratio * _relative_log(self.shape * ratio), is_possible

    def stop_loss(self, size: Array) -> Array:
        is_finite = self.shape < 1
        mean_excess = (self.scale + self.shape * self._excess(size)) / jnp.where(
            is_finite, 1 - self.shape, 1.0
        )
        certain = jnp.where(size < self.minimum, self.minimum - size, 0.0)
        return jnp.where(is_finite, certain + self._tail(size) * mean_excess, jnp.inf)

    def layer(self, low: Array, width: Array) -> Array:
        """The excess over `low` is of this family too, with the same shape."""
        gap = jnp.where(low < self.minimum, self.minimum - low, 0.0)
        certain = jnp.where(width < gap, width, gap)
        scale = self.scale + self.shape * self._excess(low)
        scale = jnp.where(scale > 0, scale, self.scale)
        hazard, is_possible = self._hazard(width - certain, scale)
        whole = 1 / (1 - jnp.minimum(self.shape, 0.5))
        share = jnp.where(is_possible, hazard * relative_growth((self.shape - 1) * hazard), whole)
        return certain + self._tail(low) * scale * share

    def _limited_moment(self, limit: Array, order: int) -> Array:
        return (
            self.layer(jnp.zeros_like(limit), limit) if order == 1 else super()._limited_moment(limit, order)
        )

    def log_survival(self, size: Array) -> Array:
        hazard, is_possible = self._hazard(self._excess(size), self.scale)
        return jnp.where(is_possible, -hazard, -jnp.inf)

    def log_density(self, size: Array) -> Array:
        hazard, is_possible = self._hazard(self._excess(size), self.scale)
        is_possible &= size >= self.minimum
        return jnp.where(is_possible, -(1 + self.shape) * hazard - jnp.log(self.scale), -jnp.inf)

    def _tail(self, size: Array) -> Array:
        return jnp.exp(self.log_survival(size))

    def _density(self, size: Array) -> Array:
        return jnp.exp(self.log_density(size))
