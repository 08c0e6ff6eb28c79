"""The diffusions whose surplus, or its logarithm, is normal."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special, stats

from ...model.processes.base import AbstractGenerator
from ...model.processes.diffusions import Brownian
from ...model.processes.other_diffusions import GeometricBrownian, OrnsteinUhlenbeck
from ...numerics.arrays import divide, without_derivatives
from ...numerics.constant_cell import mean_exp
from ...numerics.source import keys_for
from .law import NO_DERIVATIVE, AbstractLaw, bad_level, bad_point, checked


class NormalLaw(AbstractLaw):
    """The two arrays have one shape. The deviation is 0 at the time 0."""

    mean: Array
    deviation: Array

    def _scores(self, points: Array) -> Array:
        points, mean, deviation = jnp.broadcast_arrays(points, self.mean, self.deviation)
        is_regular = jnp.isfinite(points) & (deviation > 0)
        scores = divide(jnp.where(is_regular, points, 0.0) - mean, deviation)
        scores = jnp.where(is_regular, scores, jnp.where(points >= mean, 40.0, -40.0) + 0 * mean)
        return checked(scores, bad_point(points))

    def _standard(self, levels: Array) -> tuple[Array, ...]:
        """The levels, their scores, the mean and the deviation, in one shape."""
        levels, mean, deviation = jnp.broadcast_arrays(levels, self.mean, self.deviation)
        return levels, checked(special.ndtri(levels), bad_level(levels)), mean, deviation

    def chance(self, points: Array, *, upper: bool) -> Array:
        return special.ndtr(self._scores(points) * (-1 if upper else 1))

    def pdf(self, points: Array) -> Array:
        return divide(*jnp.broadcast_arrays(stats.norm.pdf(self._scores(points)), self.deviation))

    def quantile(self, levels: Array) -> Array:
        _, scores, mean, deviation = self._standard(levels)
        return mean + deviation * scores

    def mean_below(self, levels: Array) -> Array:
        levels, scores, mean, deviation = self._standard(levels)
        return mean - deviation * stats.norm.pdf(scores) / levels

    def moments(self, order: int) -> Array:
        raw = [jnp.ones_like(self.mean), self.mean]
        for power in range(1, order):
            raw.append(self.mean * raw[-1] + power * self.variance() * raw[-2])
        return jnp.stack(raw[1:], axis=-1)

    def variance(self) -> Array:
        return self.deviation**2 + 0 * self.mean

    def sample(self, key: Array, count: int) -> Array:
        mean, deviation = without_derivatives((self.mean, self.deviation), NO_DERIVATIVE)
        scores = jax.random.normal(keys_for(key, ()), (*mean.shape, count))
        return mean[..., None] + deviation[..., None] * scores


class LogNormalLaw(AbstractLaw):
    logarithm: NormalLaw

    def chance(self, points: Array, *, upper: bool) -> Array:
        logarithms = jnp.where(points <= 0, -jnp.inf, jnp.log(jnp.where(points <= 0, 1.0, points)))
        return self.logarithm.chance(logarithms, upper=upper)

    def pdf(self, points: Array) -> Array:
        points = jnp.broadcast_arrays(points, self.logarithm.mean)[0]
        positive = jnp.where(points <= 0, 1.0, points)
        return self.logarithm.pdf(jnp.log(positive)) / positive * (points > 0)

    def quantile(self, levels: Array) -> Array:
        return jnp.exp(self.logarithm.quantile(levels))

    def mean_below(self, levels: Array) -> Array:
        levels, scores, mean, deviation = self.logarithm._standard(levels)
        return jnp.exp(mean + deviation**2 / 2) * special.ndtr(scores - deviation) / levels

    def moments(self, order: int) -> Array:
        mean = self.logarithm.mean
        variance = self.logarithm.variance()
        return jnp.stack([jnp.exp(k * mean + k**2 * variance / 2) for k in range(1, order + 1)], axis=-1)

    def variance(self) -> Array:
        return self.moments(1)[..., 0] ** 2 * jnp.expm1(self.logarithm.variance())

    def sample(self, key: Array, count: int) -> Array:
        return jnp.exp(self.logarithm.sample(key, count))


def by_formula(process: AbstractGenerator, start: Array, time: Array) -> AbstractLaw | None:
    """None for a process that has no formula."""
    if not isinstance(process, Brownian | GeometricBrownian | OrnsteinUhlenbeck):
        return None
    leaves, structure = jax.tree.flatten(process)
    start, time, *leaves = jnp.broadcast_arrays(start, time, *leaves)
    process = structure.unflatten(leaves)
    assert isinstance(process, Brownian | GeometricBrownian | OrnsteinUhlenbeck)
    if isinstance(process, OrnsteinUhlenbeck):
        mean = start - (process.mean - start) * jnp.expm1(-process.reversion * time)
        return NormalLaw(mean, process.volatility * jnp.sqrt(time * mean_exp(2 * process.reversion * time)))
    deviation = process.volatility * jnp.sqrt(time)
    if isinstance(process, Brownian):
        return NormalLaw(start + process.drift * time, deviation)
    return LogNormalLaw(NormalLaw(jnp.log(start) + process.drift * time - deviation**2 / 2, deviation))
