"""The gamma distribution."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from scipy.special import zeta

from ...numerics.arrays import Numbers, as_float, varies, with_value
from ...numerics.constant_cell import mean_exp
from ...numerics.source import gamma
from ..component import Domain, parameter
from .base import AbstractDensity, Sampler, around, at_limit

# log Γ(1 + a) / a, highest power first.
_LOG_FACTORIAL = [*((-1) ** k * zeta(k) / k for k in range(6, 1, -1)), -np.euler_gamma]


class Gamma(AbstractDensity):
    """The gamma distribution, with the mean shape · scale."""

    has_complex_transform: ClassVar[bool] = True
    shape: Array = parameter(Domain.POSITIVE)
    scale: Array = parameter(Domain.POSITIVE)

    def __init__(self, shape: Numbers, scale: Numbers) -> None:
        self.shape = as_float(shape, "shape")
        self.scale = as_float(scale, "scale")

    def _mean(self) -> Array:
        return self.shape * self.scale

    def typical(self) -> Array:
        return self.expected()

    def decay(self) -> Array:
        return 1 / self.scale

    def landmarks(self) -> Array:
        return around(self.expected(), jnp.sqrt(self.shape) * self.scale)

    def tail_transform(self, s: Array) -> Array:
        logarithm = jnp.log1p(s * self.scale)
        return self.expected() * mean_exp(self.shape * logarithm) / mean_exp(-logarithm)

    def sampler(self, tilt: Array) -> Sampler:
        return lambda source: gamma(self.shape, source) * (self.scale / (1 - tilt * self.scale))

    def _tail(self, size: Array) -> Array:
        # Beyond that the tail underflows, and the continued fraction would overflow.
        return _upper_gamma(
            self.shape, jnp.minimum(size / self.scale, 1e3 + 10 * jax.lax.stop_gradient(self.shape))
        )

    def _cdf(self, size: Array) -> Array:
        """With its own digits where it is small."""
        shape, point = jax.lax.stop_gradient((self.shape, size / self.scale))
        return with_value(-self._tail(size), special.gammainc(shape, jnp.minimum(point, 1e3 + 10 * shape)))

    def _moment(self, order: int) -> Array:
        return jnp.prod((self.shape + np.arange(order)) * self.scale)

    def _limited_moment(self, limit: Array, order: int) -> Array:
        below = self._moment(order) * Gamma(self.shape + order, self.scale)._cdf(limit)
        return below + at_limit(self._tail(limit), limit, order)

    def stop_loss(self, size: Array) -> Array:
        return (self._mean() - size) * self._tail(size) + self.scale * jnp.exp(self._in_logarithm(size))

    def _density(self, size: Array) -> Array:
        return jnp.exp(self._in_logarithm(size)) / size

    def log_density(self, size: Array) -> Array:
        return self._in_logarithm(size) - jnp.log(size)

    def log_survival(self, size: Array) -> Array:
        """Where the tail nears underflow, by Legendre's continued fraction, which is then quick to converge."""
        tail = self._tail(size)
        is_far = tail < jnp.finfo(tail.dtype).tiny ** 0.5
        far = jnp.where(is_far, size, self.scale * (2 * self.shape + 100))
        gap = far / self.scale - self.shape
        fraction = gap + 17
        for term in range(8, 0, -1):
            fraction = gap + 2 * term - 1 + term * (self.shape - term) / fraction
        near = jnp.log(jnp.where(is_far, 1.0, tail))
        return jnp.where(is_far, self._in_logarithm(far) - jnp.log(fraction), near)

    def _in_logarithm(self, size: Array) -> Array:
        """The log density of log Y."""
        ratio = size / self.scale
        return self.shape * jnp.log(ratio) - ratio - special.gammaln(self.shape)


@jax.custom_jvp
def _upper_gamma(shape: Array, point: Array) -> Array:
    """`gammaincc`, whose own derivative in the shape cannot be differentiated again."""
    # For a tiny shape that is 1 less nearly 1. This is (8.7.3) of the DLMF, with the series (5.7.3) of log Γ(1 + a).
    cancels = (shape < 1e-3) & (point < 1.5)
    a = jnp.where(cancels, shape, 1e-3)
    x = jnp.where(cancels, point, 1.0)
    log_factorial = a * jnp.polyval(jnp.asarray(_LOG_FACTORIAL, a.dtype), a)
    log_first = a * jnp.log(x) - log_factorial
    rest = jnp.zeros_like(log_first)
    for order in range(24, 0, -1):
        rest = (rest + 1 / (a + order)) * -x / order
    series = -jnp.expm1(log_first) - a * jnp.exp(log_first) * rest
    return jnp.where(cancels, series, special.gammaincc(shape, point))


@functools.partial(_upper_gamma.defjvp, symbolic_zeros=True)
def _upper_gamma_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    shape, point = primals
    value = _upper_gamma(shape, point)
    change = jnp.zeros_like(value)
    if varies(tangents[0]):
        change += _slope_in_shape(shape, point) * tangents[0]
    if varies(tangents[1]):
        change -= Gamma(shape, 1.0).pdf(point) * tangents[1]
    return value, change


def _slope_in_shape(shape: Array, point: Array) -> Array:
    """∫ (log y - digamma) f(y) dy over either tail, by the double exponential rule."""
    steps = np.arange(-64, 65) / 16
    reach = np.exp(np.pi / 2 * np.sinh(steps))
    spread = jax.lax.stop_gradient(1 / (jnp.abs(point - shape) + jnp.sqrt(point) + jnp.minimum(shape, 1.0)))
    sign = jnp.where(point > shape, 1.0, -1.0)

    def at_node(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        logarithm = jnp.log(point) + jnp.minimum(sign * spread * node[0], 50.0)
        density = jnp.exp(shape * logarithm - jnp.exp(logarithm) - special.gammaln(shape))
        return total + sign * spread * node[1] * (logarithm - special.digamma(shape)) * density, None

    nodes = jnp.asarray(reach), jnp.asarray(reach * np.pi / 32 * np.cosh(steps))
    return jax.lax.scan(at_node, jnp.zeros_like(spread), nodes)[0]
