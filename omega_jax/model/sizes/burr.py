"""Burr's distribution of type XII, and the log-logistic, which is a case of it."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from ...numerics.arrays import Numbers, as_float
from ...numerics.source import exponential
from ..component import Domain, parameter
from .base import AbstractSize, AbstractWideTail

_LANDMARK_HAZARDS = np.array([*np.exp([-36.0, -24, -16, -8, -4, -2]), 0.5, 1.5, 4, 8, 16, 32])
_LANDMARK_LOG_ODDS = np.array([-12.0, -4, -1.3, 1.3, 4, 12])


class AbstractBurr(AbstractWideTail):
    """Its limited moments are incomplete beta functions, whose derivatives JAX lacks, so they come by quadrature."""

    @abc.abstractmethod
    def _parameters(self) -> tuple[Array, Array, Array]:
        """The shape, the power and the scale of `Burr`."""

    def _mean(self) -> Array:
        return self._moment(1)

    def _moment(self, order: int) -> Array:
        shape, power, scale = self._parameters()
        is_finite = shape * power > order
        ratio = jnp.where(is_finite, order / power, shape / 2)
        logarithm = special.gammaln(1 + ratio) + special.gammaln(shape - ratio) - special.gammaln(shape)
        return jnp.where(is_finite, scale**order * jnp.exp(logarithm), jnp.inf)

    def typical(self) -> Array:
        return self._at_hazard(jnp.log(2.0))

    def decay(self) -> Array:
        return jnp.zeros_like(self._parameters()[2])

    def tail_index(self) -> Array:
        shape, power, _ = self._parameters()
        return shape * power

    def landmarks(self) -> Array:
        """Quantiles, and the bend at the scale, which is sharp for a high power."""
        _, power, scale = self._parameters()
        points = jnp.concatenate(
            [self._at_hazard(_LANDMARK_HAZARDS), scale * jnp.exp(_LANDMARK_LOG_ODDS / power)]
        )
        return jnp.minimum(points, 1e12 * self.typical())

    def _at_hazard(self, hazard: Array | np.ndarray) -> Array:
        shape, power, scale = self._parameters()
        each = hazard / shape
        return scale * jnp.exp((each + jnp.log(-jnp.expm1(-each))) / power)

    def inverse_survival(self, chance: Array) -> Array:
        return self._at_hazard(exponential(chance))

    def layer(self, low: Array, width: Array) -> Array:
        return AbstractSize.layer(self, low, width)

    def log_survival(self, size: Array) -> Array:
        shape, power, scale = self._parameters()
        return -shape * jax.nn.softplus(power * jnp.log(size / scale))

    def log_density(self, size: Array) -> Array:
        shape, power, scale = self._parameters()
        log_hazard_rate = jnp.log(shape * power / size) - jax.nn.softplus(-power * jnp.log(size / scale))
        return log_hazard_rate + self.log_survival(size)

    def _tail(self, size: Array) -> Array:
        return jnp.exp(self.log_survival(size))

    def _density(self, size: Array) -> Array:
        return jnp.exp(self.log_density(size))


class Burr(AbstractBurr):
    """P(Y > y) = (1 + (y / scale) ** power) ** -shape (Burr, 1942). The tail is a power, of index shape · power."""

    shape: Array = parameter(Domain.POSITIVE)
    power: Array = parameter(Domain.POSITIVE)
    scale: Array = parameter(Domain.POSITIVE)

    def __init__(self, shape: Numbers, power: Numbers, scale: Numbers) -> None:
        self.shape = as_float(shape, "shape")
        self.power = as_float(power, "power")
        self.scale = as_float(scale, "scale")

    def _parameters(self) -> tuple[Array, Array, Array]:
        return self.shape, self.power, self.scale


class LogLogistic(AbstractBurr):
    """P(Y > y) = 1 / (1 + (y / scale) ** shape). The `scale` is the median, and the tail has the index `shape`."""

    shape: Array = parameter(Domain.POSITIVE)
    scale: Array = parameter(Domain.POSITIVE)

    def __init__(self, shape: Numbers, scale: Numbers) -> None:
        self.shape = as_float(shape, "shape")
        self.scale = as_float(scale, "scale")

    def _parameters(self) -> tuple[Array, Array, Array]:
        return jnp.ones_like(self.shape), self.shape, self.scale
