"""Sizes whose tail is, or can be, heavy."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special, stats

from ...numerics import vector_math
from ...numerics.arrays import Numbers, as_float, relative_growth
from ...numerics.source import exponential, normal
from ..component import Domain, parameter
from .base import AbstractWideTail, around, at_limit
from .gamma import Gamma


def _power_mean(numerator: Array, shape: Array) -> Array:
    return jnp.where(shape > 1, numerator / jnp.where(shape > 1, shape - 1, 1.0), jnp.inf)


def _normal_tail(score: Array) -> Array:
    """`ndtr` would work out `erf` too."""
    return special.erfc(score / 2**0.5) / 2


def log_normal_tail(score: Array) -> Array:
    """log P(Z > score). Where `erfc` nears underflow, it takes the asymptotic series (7.12.1) of the DLMF."""
    switch = 30.0 if score.dtype == jnp.float64 else 10.0
    is_far = score > switch
    far = jnp.where(is_far, score, switch)
    series = jnp.ones_like(far)
    for odd in range(13, 0, -2):
        series = 1 - odd * series / far**2
    asymptotic = jnp.log(series / (far * math.sqrt(2 * math.pi))) - far**2 / 2
    return jnp.where(is_far, asymptotic, jnp.log(_normal_tail(jnp.where(is_far, 0.0, score))))


def _power_layer(base: Array, width: Array, shape: Array) -> Array:
    """∫ (1 + x / base) ** -shape dx from 0 to `width`, for any shape."""
    logarithm = jnp.log1p(width / base)
    return base * logarithm * relative_growth((1 - shape) * logarithm)


class Weibull(AbstractWideTail):
    """P(Y > y) = exp(-(y / scale) ** shape). The tail is heavy for a shape below 1."""

    shape: Array = parameter(Domain.POSITIVE)
    scale: Array = parameter(Domain.POSITIVE)

    def __init__(self, shape: Numbers, scale: Numbers) -> None:
        self.shape = as_float(shape, "shape")
        self.scale = as_float(scale, "scale")

    def _mean(self) -> Array:
        return self.scale * jnp.exp(special.gammaln(1 + 1 / self.shape))

    def typical(self) -> Array:
        return self.scale

    def decay(self) -> Array:
        return jnp.select([self.shape > 1, self.shape == 1], [jnp.inf, 1 / self.scale], 0.0)

    def landmarks(self) -> Array:
        return self.scale * jnp.exp(np.array([-36.0, -24, -16, -8, -4, -2, 1, 2, 3, 4, 5, 6]) / self.shape)

    def inverse_survival(self, chance: Array) -> Array:
        return self.scale * jnp.exp(vector_math.log(exponential(chance)) / self.shape)

    def stop_loss(self, size: Array) -> Array:
        return self.expected() * Gamma(1 / self.shape, 1.0).sf(self._hazard(size))

    def _moment(self, order: int) -> Array:
        return self.scale**order * jnp.exp(special.gammaln(1 + order / self.shape))

    def _limited_moment(self, limit: Array, order: int) -> Array:
        hazard = self._hazard(limit)
        is_certain = hazard < jnp.finfo(hazard.dtype).eps ** 2
        share = Gamma(order / self.shape, 1.0)._cdf(jnp.where(is_certain, 1.0, hazard))
        return jnp.where(is_certain, at_limit(1.0 * is_certain, limit, order), self._moment(order) * share)

    def log_survival(self, size: Array) -> Array:
        return -jnp.exp(self.shape * jnp.log(size / self.scale))

    def tail_transform(self, s: Array) -> Array:
        """In one exponential, since near its pole the integrand lives where the tail alone underflows."""
        nodes, weights = self._panels()
        power = -s * nodes - jnp.exp(
            jnp.minimum(self.shape * jnp.log(jnp.where(nodes > 0, nodes, self.scale) / self.scale), 400.0)
        )
        return weights @ jnp.exp(jnp.minimum(power, 400.0))

    def _hazard(self, size: Array) -> Array:
        return jnp.exp(jnp.minimum(self.shape * jnp.log(size / self.scale), 10.0))

    def _tail(self, size: Array) -> Array:
        return jnp.exp(-self._hazard(size))

    def _density(self, size: Array) -> Array:
        return jnp.exp(self.log_density(size, largest_log_hazard=10.0))

    def log_density(self, size: Array, largest_log_hazard: float = np.inf) -> Array:
        log_hazard = jnp.minimum(self.shape * jnp.log(size / self.scale), largest_log_hazard)
        return jnp.log(self.shape / size) + log_hazard - jnp.exp(log_hazard)


class LogNormal(AbstractWideTail):
    """log Y is normal, with the mean `log_mean` and the standard deviation `log_sd`."""

    log_mean: Array = parameter(Domain.REAL, unit=(0, 0))
    log_sd: Array = parameter(Domain.POSITIVE)

    def __init__(self, log_mean: Numbers, log_sd: Numbers) -> None:
        self.log_mean = as_float(log_mean, "log_mean")
        self.log_sd = as_float(log_sd, "log_sd")

    def _mean(self) -> Array:
        return jnp.exp(self.log_mean + self.log_sd**2 / 2)

    def typical(self) -> Array:
        return jnp.exp(self.log_mean)

    def decay(self) -> Array:
        return jnp.zeros_like(self.log_mean)

    def landmarks(self) -> Array:
        return jnp.exp(around(self.log_mean, jnp.minimum(self.log_sd, 1.0)))

    def inverse_survival(self, chance: Array) -> Array:
        return jnp.exp(self.log_mean - self.log_sd * special.ndtri(chance))

    def stop_loss(self, size: Array) -> Array:
        by_size = _normal_tail((jnp.log(size) - self.log_mean) / self.log_sd - self.log_sd)
        return self.expected() * by_size - size * self._tail(size)

    def _moment(self, order: int) -> Array:
        return jnp.exp(order * self.log_mean + (order * self.log_sd) ** 2 / 2)

    def _limited_moment(self, limit: Array, order: int) -> Array:
        score = (jnp.log(limit) - self.log_mean) / self.log_sd - order * self.log_sd
        log_moment = order * self.log_mean + (order * self.log_sd) ** 2 / 2
        return jnp.exp(log_moment + log_normal_tail(-score)) + at_limit(self._tail(limit), limit, order)

    def log_survival(self, size: Array) -> Array:
        return log_normal_tail((jnp.log(size) - self.log_mean) / self.log_sd)

    def from_uniform(self, uniform: Array) -> Array:
        return jnp.exp(self.log_mean + self.log_sd * normal(uniform))

    def _tail(self, size: Array) -> Array:
        return _normal_tail((jnp.log(size) - self.log_mean) / self.log_sd)

    def _density(self, size: Array) -> Array:
        return jnp.exp(self.log_density(size))

    def log_density(self, size: Array) -> Array:
        return stats.norm.logpdf(jnp.log(size), self.log_mean, self.log_sd) - jnp.log(size)


class Lomax(AbstractWideTail):
    """P(Y > y) = (1 + y / scale) ** -shape: the Pareto distribution that begins at 0."""

    shape: Array = parameter(Domain.POSITIVE)
    scale: Array = parameter(Domain.POSITIVE)

    def __init__(self, shape: Numbers, scale: Numbers) -> None:
        self.shape = as_float(shape, "shape")
        self.scale = as_float(scale, "scale")

    def _mean(self) -> Array:
        return _power_mean(self.scale, self.shape)

    def typical(self) -> Array:
        return self.scale / self.shape

    def decay(self) -> Array:
        return jnp.zeros_like(self.scale)

    def tail_index(self) -> Array:
        return self.shape

    def inverse_survival(self, chance: Array) -> Array:
        return self.scale * jnp.expm1(exponential(chance) / self.shape)

    def stop_loss(self, size: Array) -> Array:
        return self._tail(size) * _power_mean(self.scale + size, self.shape)

    def layer(self, low: Array, width: Array) -> Array:
        return self._tail(low) * _power_layer(self.scale + low, width, self.shape)

    def _moment(self, order: int) -> Array:
        gaps = jnp.where(self.shape > order, self.shape - np.arange(1, order + 1), 1.0)
        return jnp.where(self.shape > order, math.factorial(order) * jnp.prod(self.scale / gaps), jnp.inf)

    def _limited_moment(self, limit: Array, order: int) -> Array:
        if order == 1:
            return _power_layer(self.scale, limit, self.shape)
        return super()._limited_moment(limit, order)

    def log_survival(self, size: Array) -> Array:
        return -self.shape * jnp.log1p(size / self.scale)

    def _tail(self, size: Array) -> Array:
        return jnp.exp(-self.shape * jnp.log1p(size / self.scale))

    def _density(self, size: Array) -> Array:
        return self.shape * self._tail(size) / (self.scale + size)


class Pareto(AbstractWideTail):
    """P(Y > y) = (y / minimum) ** -shape, from `minimum` up."""

    shape: Array = parameter(Domain.POSITIVE)
    minimum: Array = parameter(Domain.POSITIVE)

    def __init__(self, shape: Numbers, minimum: Numbers) -> None:
        self.shape = as_float(shape, "shape")
        self.minimum = as_float(minimum, "minimum")

    def _mean(self) -> Array:
        return _power_mean(self.shape * self.minimum, self.shape)

    def typical(self) -> Array:
        return self.minimum * (1 + 1 / self.shape)

    def least(self) -> Array:
        return self.minimum

    def decay(self) -> Array:
        return jnp.zeros_like(self.minimum)

    def tail_index(self) -> Array:
        return self.shape

    def landmarks(self) -> Array:
        return self.minimum * (1 + np.array([4.0, 16.0, 64.0]) / self.shape)

    def inverse_survival(self, chance: Array) -> Array:
        return self.minimum * jnp.exp(exponential(chance) / self.shape)

    def stop_loss(self, size: Array) -> Array:
        beyond = self._tail(size) * _power_mean(size, self.shape)
        return jnp.where(size < self.minimum, self.expected() - size, beyond)

    def layer(self, low: Array, width: Array) -> Array:
        certain = jnp.clip(self.minimum - low, 0.0, width)
        return certain + self._tail(low) * _power_layer(
            jnp.maximum(low, self.minimum), width - certain, self.shape
        )

    def _moment(self, order: int) -> Array:
        return _power_mean(self.shape / order * self.minimum**order, self.shape / order)

    def _limited_moment(self, limit: Array, order: int) -> Array:
        is_certain = limit < self.minimum
        logarithm = jnp.log(jnp.where(is_certain, 1.0, limit / self.minimum))
        growth = 1 + order * logarithm * relative_growth((order - self.shape) * logarithm)
        return jnp.where(is_certain, limit, self.minimum) ** order * growth

    def _tail(self, size: Array) -> Array:
        return jnp.exp(-self.shape * jnp.log(jnp.where(size < self.minimum, 1.0, size / self.minimum)))

    def _density(self, size: Array) -> Array:
        return self.shape * self._tail(size) / size
