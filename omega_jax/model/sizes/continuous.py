"""Sizes with a density but no matrix form."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from ...numerics.arrays import Numbers, as_float, relative_growth
from ..component import Domain, parameter
from .base import AbstractDensity, around


def _power_mean(numerator: Array, shape: Array) -> Array:
    return jnp.where(shape > 1, numerator / jnp.where(shape > 1, shape - 1, 1.0), jnp.inf)


class Gamma(AbstractDensity):
    """The gamma distribution, with the mean shape · scale."""

    shape: Array = parameter(Domain.POSITIVE)
    scale: Array = parameter(Domain.POSITIVE)

    def __init__(self, shape: Numbers, scale: Numbers) -> None:
        self.shape = as_float(shape, "shape")
        self.scale = as_float(scale, "scale")

    def expected(self) -> Array:
        return self.shape * self.scale

    def typical(self) -> Array:
        return self.expected()

    def decay(self) -> Array:
        return 1 / self.scale

    def landmarks(self) -> Array:
        return around(self.expected(), jnp.sqrt(self.shape) * self.scale)

    def tail_transform(self, s: Array) -> Array:
        logarithm = jnp.log1p(s * self.scale)
        return self.expected() * relative_growth(-self.shape * logarithm) / relative_growth(logarithm)

    def sample(self, key: Array, n: int) -> Array:
        return self.scale * jax.random.gamma(key, self.shape, (n,))

    def _tail(self, size: Array) -> Array:
        # Beyond that the tail underflows, and the continued fraction would overflow.
        return _upper_gamma(
            self.shape, jnp.minimum(size / self.scale, 1e3 + 10 * jax.lax.stop_gradient(self.shape))
        )

    def _density(self, size: Array) -> Array:
        ratio = size / self.scale
        return jnp.exp(self.shape * jnp.log(ratio) - ratio - special.gammaln(self.shape)) / size


@jax.custom_jvp
def _upper_gamma(shape: Array, point: Array) -> Array:
    """`gammaincc`, whose own derivative in the shape cannot be differentiated again."""
    return special.gammaincc(shape, point)


@_upper_gamma.defjvp
def _upper_gamma_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (shape, point), standard = primals, Gamma(primals[0], 1.0)
    # The derivative in the shape is ∫ (log y - digamma) f(y) dy over either tail, by the double exponential rule.
    steps = np.arange(-64, 65) / 16
    reach = np.exp(np.pi / 2 * np.sinh(steps))
    spread = jax.lax.stop_gradient(1 / (jnp.abs(point - shape) + jnp.sqrt(point) + jnp.minimum(shape, 1.0)))
    sign = jnp.where(point > shape, 1.0, -1.0)

    def at_node(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        logarithm = jnp.log(point) + jnp.minimum(sign * spread * node[0], 50.0)
        density = jnp.exp(shape * logarithm - jnp.exp(logarithm) - special.gammaln(shape))
        return total + sign * spread * node[1] * (logarithm - special.digamma(shape)) * density, None

    nodes = jnp.asarray(reach), jnp.asarray(reach * np.pi / 32 * np.cosh(steps))
    in_shape = jax.lax.scan(at_node, jnp.zeros_like(spread), nodes)[0]
    return _upper_gamma(shape, point), in_shape * tangents[0] - standard.pdf(point) * tangents[1]


class Weibull(AbstractDensity):
    """P(Y > y) = exp(-(y / scale) ** shape). The tail is heavy for a shape below 1."""

    shape: Array = parameter(Domain.POSITIVE)
    scale: Array = parameter(Domain.POSITIVE)

    def __init__(self, shape: Numbers, scale: Numbers) -> None:
        self.shape = as_float(shape, "shape")
        self.scale = as_float(scale, "scale")

    def expected(self) -> Array:
        return self.scale * jnp.exp(special.gammaln(1 + 1 / self.shape))

    def typical(self) -> Array:
        return self.scale

    def decay(self) -> Array:
        return jnp.select([self.shape > 1, self.shape == 1], [jnp.inf, 1 / self.scale], 0.0)

    def landmarks(self) -> Array:
        return self.scale * jnp.exp(np.array([-36.0, -24, -16, -8, -4, -2, 1, 2, 3, 4, 5, 6]) / self.shape)

    def sample(self, key: Array, n: int) -> Array:
        return self.scale * jax.random.exponential(key, (n,)) ** (1 / self.shape)

    def _hazard(self, size: Array) -> Array:
        return jnp.exp(jnp.minimum(self.shape * jnp.log(size / self.scale), 10.0))

    def _tail(self, size: Array) -> Array:
        return jnp.exp(-self._hazard(size))

    def _density(self, size: Array) -> Array:
        return self.shape * self._hazard(size) * self._tail(size) / size


class LogNormal(AbstractDensity):
    """log Y is normal, with the mean `log_mean` and the standard deviation `log_sd`."""

    log_mean: Array = parameter(Domain.REAL, unit=(0, 0))
    log_sd: Array = parameter(Domain.POSITIVE)

    def __init__(self, log_mean: Numbers, log_sd: Numbers) -> None:
        self.log_mean = as_float(log_mean, "log_mean")
        self.log_sd = as_float(log_sd, "log_sd")

    def expected(self) -> Array:
        return jnp.exp(self.log_mean + self.log_sd**2 / 2)

    def typical(self) -> Array:
        return jnp.exp(self.log_mean)

    def decay(self) -> Array:
        return jnp.zeros_like(self.log_mean)

    def landmarks(self) -> Array:
        return jnp.exp(around(self.log_mean, jnp.minimum(self.log_sd, 1.0)))

    def sample(self, key: Array, n: int) -> Array:
        return jnp.exp(self.log_mean + self.log_sd * jax.random.normal(key, (n,)))

    def _tail(self, size: Array) -> Array:
        return special.ndtr((self.log_mean - jnp.log(size)) / self.log_sd)

    def _density(self, size: Array) -> Array:
        score = (jnp.log(size) - self.log_mean) / self.log_sd
        return jnp.exp(-(score**2) / 2) / (size * self.log_sd * math.sqrt(2 * math.pi))


class Lomax(AbstractDensity):
    """P(Y > y) = (1 + y / scale) ** -shape: the Pareto distribution that begins at 0."""

    shape: Array = parameter(Domain.POSITIVE)
    scale: Array = parameter(Domain.POSITIVE)

    def __init__(self, shape: Numbers, scale: Numbers) -> None:
        self.shape = as_float(shape, "shape")
        self.scale = as_float(scale, "scale")

    def expected(self) -> Array:
        return _power_mean(self.scale, self.shape)

    def typical(self) -> Array:
        return self.scale / self.shape

    def decay(self) -> Array:
        return jnp.zeros_like(self.scale)

    def sample(self, key: Array, n: int) -> Array:
        return self.scale * jnp.expm1(jax.random.exponential(key, (n,)) / self.shape)

    def _tail(self, size: Array) -> Array:
        return jnp.exp(-self.shape * jnp.log1p(size / self.scale))

    def _density(self, size: Array) -> Array:
        return self.shape * self._tail(size) / (self.scale + size)


class Pareto(AbstractDensity):
    """P(Y > y) = (y / minimum) ** -shape, from `minimum` up."""

    shape: Array = parameter(Domain.POSITIVE)
    minimum: Array = parameter(Domain.POSITIVE)

    def __init__(self, shape: Numbers, minimum: Numbers) -> None:
        self.shape = as_float(shape, "shape")
        self.minimum = as_float(minimum, "minimum")

    def expected(self) -> Array:
        return _power_mean(self.shape * self.minimum, self.shape)

    def typical(self) -> Array:
        return self.minimum * (1 + 1 / self.shape)

    def least(self) -> Array:
        return self.minimum

    def decay(self) -> Array:
        return jnp.zeros_like(self.minimum)

    def landmarks(self) -> Array:
        return self.minimum * (1 + np.array([4.0, 16.0, 64.0]) / self.shape)

    def sample(self, key: Array, n: int) -> Array:
        return self.minimum * jnp.exp(jax.random.exponential(key, (n,)) / self.shape)

    def _tail(self, size: Array) -> Array:
        return jnp.exp(-self.shape * jnp.log(jnp.where(size < self.minimum, 1.0, size / self.minimum)))

    def _density(self, size: Array) -> Array:
        return self.shape * self._tail(size) / size
