"""The inverse Gaussian distribution."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import Numbers, as_float
from ...numerics.constant_cell import mean_exp
from ...numerics.source import Source, normal
from ..component import Domain, parameter
from .base import AbstractWideTail, Sampler, at_limit
from .wide_tails import log_normal_tail

_LANDMARK_SCORES = np.array([-12.0, -8, -5, -3, -1.5, 0, 1.5, 3, 5, 8, 12, 20, 36])


class InverseGaussian(AbstractWideTail):
    """The density is √(shape / (2π y³)) · exp(-shape · (y - mean)² / (2 mean² y)), and the variance mean³ / shape.

    The tail is exponential, but E[exp(r Y)] stays finite up to the last r at which it exists.
    """

    has_complex_transform: ClassVar[bool] = True
    mean: Array = parameter(Domain.POSITIVE)
    shape: Array = parameter(Domain.POSITIVE)

    def __init__(self, mean: Numbers, shape: Numbers) -> None:
        self.mean = as_float(mean, "mean")
        self.shape = as_float(shape, "shape")

    def _mean(self) -> Array:
        return self.mean

    def _moment(self, order: int) -> Array:
        ratio = self.mean / (2 * self.shape)
        terms = (math.perm(order - 1 + k, 2 * k) / math.factorial(k) * ratio**k for k in range(order))
        return self.mean**order * sum(terms)

    def typical(self) -> Array:
        return 1 / (1 / self.mean + 0.5 / self.shape)

    def decay(self) -> Array:
        return self.shape / self.mean / (2 * self.mean)

    def landmarks(self) -> Array:
        return self._at_score(jnp.asarray(_LANDMARK_SCORES))

    def _score(self, size: Array, sign: int = -1) -> Array:
        return jnp.sqrt(self.shape / size) * (size / self.mean + sign)

    def _at_score(self, score: Array) -> Array:
        return self.mean * jnp.exp(2 * jnp.arcsinh(score * jnp.sqrt(self.mean / self.shape) / 2))

    def tail_transform(self, s: Array) -> Array:
        length = 2 * self.mean / (1 + jnp.sqrt(1 + s / self.decay()))
        return length * mean_exp(s * length)

    def sampler(self, tilt: Array) -> Sampler:
        """One of the two sizes that have a given squared score (Michael, Schucany and Haas, 1976)."""

        def draw(source: Source) -> Array:
            place, choice = source.uniforms(2)
            size = self._at_score(normal(place))
            return jnp.where(choice * (self.mean + size) < self.mean, size, self.mean * (self.mean / size))

        return draw

    def _log_terms(self, size: Array) -> tuple[Array, Array]:
        """P(Y > size) is the first less the second, and E[Y; Y > size] / mean is their sum."""
        size = jnp.minimum(size, 1e12 * (self.mean + 1 / self.decay()))
        reflected = 2 * self.shape / self.mean + log_normal_tail(self._score(size, 1))
        return log_normal_tail(self._score(size)), reflected

    def stop_loss(self, size: Array) -> Array:
        direct, reflected = map(jnp.exp, self._log_terms(size))
        return (self.mean - size) * direct + (self.mean + size) * reflected

    def _limited_moment(self, limit: Array, order: int) -> Array:
        if order > 1:
            return super()._limited_moment(limit, order)
        share = jnp.exp(log_normal_tail(-self._score(limit))) - jnp.exp(self._log_terms(limit)[1])
        return self.mean * share + at_limit(self._tail(limit), limit, 1)

    def log_survival(self, size: Array) -> Array:
        direct, reflected = self._log_terms(size)
        return direct + jnp.log(-jnp.expm1(jnp.minimum(reflected - direct, -jnp.finfo(size.dtype).eps)))

    def log_density(self, size: Array) -> Array:
        return (jnp.log(self.shape / (2 * np.pi * size)) - self._score(size) ** 2) / 2 - jnp.log(size)

    def _tail(self, size: Array) -> Array:
        return jnp.exp(self.log_survival(size))

    def _density(self, size: Array) -> Array:
        return jnp.exp(self.log_density(size))
