"""Sizes that are the lifetime of a Markov chain, and so have matrix formulas."""

import abc
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from ...numerics import faults
from ...numerics.arrays import Numbers, as_count, as_float
from ...numerics.batching import any_lane
from ...numerics.faults import Faults
from ...numerics.matrix_exponential import exponential_action
from ...numerics.source import Source, exponential, pick
from ..component import Domain, known, parameter
from .base import AbstractDensity, Sampler, around
from .gamma import Gamma


class AbstractPhaseType(AbstractDensity):
    is_phase_type: ClassVar[bool] = True
    has_complex_transform: ClassVar[bool] = True

    @abc.abstractmethod
    def phases(self) -> tuple[Array, Array]:
        """The initial probabilities and the generator."""

    def _mean(self) -> Array:
        return self.tail_transform(jnp.zeros(()))

    def typical(self) -> Array:
        return self.expected()

    def _moment(self, order: int) -> Array:
        row, generator = self.phases()
        for factor in range(1, order + 1):
            row = factor * jnp.linalg.solve(-generator.T, row)
        return row.sum()

    def tail_transform(self, s: Array) -> Array:
        """It takes a complex s too."""
        return self.time_in_phases(s).sum()

    def time_in_phases(self, s: Array) -> Array:
        """The expected time in each phase, discounted at the rate s."""
        initial, generator = self.phases()
        shifted = s * jnp.eye(len(initial)) - generator
        return jnp.linalg.solve(shifted.T, initial.astype(shifted.dtype))


class Exponential(AbstractPhaseType):
    """The exponential distribution with the given mean."""

    mean: Array = parameter(Domain.POSITIVE)

    def __init__(self, mean: Numbers) -> None:
        self.mean = as_float(mean, "mean")

    def phases(self) -> tuple[Array, Array]:
        return jnp.ones(1), -1 / self.mean[None, None]

    def time_in_phases(self, s: Array) -> Array:
        return (self.mean / (1 + s * self.mean))[None]

    def decay(self) -> Array:
        return 1 / self.mean

    def sampler(self, tilt: Array) -> Sampler:
        return lambda source: exponential(*source.uniforms(1)) * self.tail_transform(-tilt)

    def _tail(self, size: Array) -> Array:
        return jnp.exp(-size / self.mean)

    def _density(self, size: Array) -> Array:
        return self._tail(size) / self.mean

    def log_density(self, size: Array) -> Array:
        return -size / self.mean - jnp.log(self.mean)

    def log_survival(self, size: Array) -> Array:
        return -size / self.mean

    def inverse_survival(self, chance: Array) -> Array:
        return self.mean * exponential(chance)

    def stop_loss(self, size: Array) -> Array:
        return self.mean * self._tail(size)

    def _moment(self, order: int) -> Array:
        return math.factorial(order) * self.mean**order

    def _limited_moment(self, limit: Array, order: int) -> Array:
        if order == 1:
            return -self.mean * jnp.expm1(-limit / self.mean)
        return self._moment(order) * Gamma(order, self.mean)._cdf(limit)


class Erlang(AbstractPhaseType):
    """The sum of `shape` exponentials, each with the mean `scale`. `shape` is a whole number: see `Gamma`."""

    shape: int = known(show=True)
    scale: Array = parameter(Domain.POSITIVE)

    def __init__(self, shape: int, scale: Numbers) -> None:
        self.shape = as_count(shape, "shape of Erlang")
        self.scale = as_float(scale, "scale")

    def phases(self) -> tuple[Array, Array]:
        return jnp.eye(self.shape)[0], (jnp.eye(self.shape, k=1) - jnp.eye(self.shape)) / self.scale

    def time_in_phases(self, s: Array) -> Array:
        return self.scale * jnp.cumprod(jnp.full(self.shape, 1 / (1 + s * self.scale)))

    def decay(self) -> Array:
        return 1 / self.scale

    def landmarks(self) -> Array:
        return Gamma(self.shape, self.scale).landmarks()

    def sampler(self, tilt: Array) -> Sampler:
        if self.shape > 8:
            return Gamma(self.shape, self.scale).sampler(tilt)
        scale = self.scale / (1 - tilt * self.scale)
        return lambda source: scale * sum(exponential(uniform) for uniform in source.uniforms(self.shape))

    def _tail(self, size: Array) -> Array:
        return Gamma(self.shape, self.scale).sf(size)

    def _density(self, size: Array) -> Array:
        return Gamma(self.shape, self.scale).pdf(size)

    def log_density(self, size: Array) -> Array:
        return Gamma(self.shape, self.scale).log_density(size)

    def log_survival(self, size: Array) -> Array:
        return Gamma(self.shape, self.scale).log_survival(size)

    def stop_loss(self, size: Array) -> Array:
        return Gamma(self.shape, self.scale).stop_loss(size)

    def _limited_moment(self, limit: Array, order: int) -> Array:
        return Gamma(self.shape, self.scale)._limited_moment(limit, order)


class MixedExponential(AbstractPhaseType):
    """With probability `weights[k]`, an exponential with the mean `means[k]`. The weights are scaled to sum to 1."""

    weights: Array = parameter(Domain.NON_NEGATIVE, ndim=1)
    means: Array = parameter(Domain.POSITIVE, ndim=1)

    def __init__(self, weights: Numbers, means: Numbers) -> None:
        self.weights = jnp.atleast_1d(as_float(weights, "weights"))
        self.means = jnp.atleast_1d(as_float(means, "means"))
        if self.weights.shape[-1] != self.means.shape[-1]:
            raise ValueError(
                f"weights and means must be equally long, not {self.weights.shape[-1]} and {self.means.shape[-1]}"
            )

    def joint_faults(self) -> Faults:
        return faults.bad_input(
            self.weights.sum(axis=-1) <= 0, "weights of MixedExponential must not all be 0"
        )

    def phases(self) -> tuple[Array, Array]:
        return self.weights / self.weights.sum(), jnp.diag(-1 / self.means)

    def time_in_phases(self, s: Array) -> Array:
        return self.phases()[0] * self.means / (1 + s * self.means)

    def decay(self) -> Array:
        return 1 / jnp.where(self.weights > 0, self.means, 0.0).max()

    def sampler(self, tilt: Array) -> Sampler:
        growth = jnp.where(self.weights > 0, 1 / (1 - tilt * self.means), 0.0)

        def draw(source: Source) -> Array:
            choice, length = source.uniforms(2)
            return (self.means * growth)[pick(self.weights * growth, choice)] * exponential(length)

        return draw

    def _tail(self, size: Array) -> Array:
        terms = (weight * jnp.exp(-size / mean) for weight, mean in zip(self.phases()[0], self.means))
        return sum(terms, jnp.zeros_like(size))

    def _density(self, size: Array) -> Array:
        terms = (weight / mean * jnp.exp(-size / mean) for weight, mean in zip(self.phases()[0], self.means))
        return sum(terms, jnp.zeros_like(size))

    def log_density(self, size: Array) -> Array:
        heights = self.phases()[0] / self.means
        return special.logsumexp(-size[:, None] / self.means[None], axis=1, b=heights[None])

    def log_survival(self, size: Array) -> Array:
        return special.logsumexp(-size[:, None] / self.means[None], axis=1, b=self.phases()[0][None])

    def stop_loss(self, size: Array) -> Array:
        each = jax.vmap(lambda mean: Exponential(mean).stop_loss(size))(self.means)
        return jnp.tensordot(self.phases()[0], each, 1)

    def _limited_moment(self, limit: Array, order: int) -> Array:
        each = jax.vmap(lambda mean: Exponential(mean)._limited_moment(limit, order))(self.means)
        return jnp.tensordot(self.phases()[0], each, 1)


class PhaseType(AbstractPhaseType):
    """The lifetime of a Markov chain that begins in phase k with probability `initial[k]`.

    `generator[j, k]` is the rate from phase j to phase k. Each row sums to minus the rate of ending from it.
    `initial` is scaled to sum to 1, and may be off by no more than rounding.

    >>> print(oj.sizes.PhaseType([1.0, 0.0], [[-2.0, 2.0], [0.0, -4.0]]).expected())
    0.75
    """

    initial: Array = parameter(Domain.NON_NEGATIVE, ndim=1)
    generator: Array = parameter(Domain.REAL, ndim=2, unit=(-1, 0))

    def __init__(self, initial: Numbers, generator: Numbers) -> None:
        self.initial = jnp.atleast_1d(as_float(initial, "initial"))
        self.generator = as_float(generator, "generator")
        count = self.initial.shape[-1]
        if self.generator.shape[-2:] != (count, count):
            raise ValueError(
                f"generator must be {count} by {count}, as initial is, not {self.generator.shape}"
            )

    def joint_faults(self) -> Faults:
        generator = self.generator
        count = self.initial.shape[-1]
        moves = generator * np.broadcast_to(~np.eye(count, dtype=bool), generator.shape)
        sums = generator.sum(-1)
        slack = 8 * count * jnp.finfo(generator.dtype).eps * abs(generator).max(-1)
        ends = sums < -slack
        for _ in range(count - 1):
            ends = ends | ((moves > 0) & ends[..., None, :]).any(-1)
        return faults.merge(
            faults.bad_input(abs(self.initial.sum(-1) - 1) > 1e-3, "initial of PhaseType must sum to 1"),
            faults.bad_input(
                (moves < 0).any() | (sums > slack).any(),
                "generator of PhaseType must have no negative rate off its diagonal, and no row with a positive sum",
            ),
            faults.bad_input(
                ~ends.all(), "generator of PhaseType has a phase from which the chain never ends"
            ),
        )

    def phases(self) -> tuple[Array, Array]:
        return self.initial / self.initial.sum(), self.generator

    def decay(self) -> Array:
        """By bisection: below it, and only there, the time in each phase that is used stays positive."""
        frozen = jax.lax.stop_gradient(self)
        used = frozen.time_in_phases(jnp.zeros(())) > 0

        def halve(_: int, ends: Array) -> Array:
            middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
            below = jnp.where(used, frozen.time_in_phases(-middle) > 0, True).all()
            return ends.at[jnp.where(below, 0, 1)].set(middle)

        fastest = jnp.where(used, -jnp.diag(frozen.generator), jnp.inf).min()
        return jax.lax.fori_loop(0, 60, halve, jnp.stack([1e-20 * fastest, fastest]))[0]

    def landmarks(self) -> Array:
        times = self.time_in_phases(jnp.zeros(()))
        second = 2 * jnp.linalg.solve(-self.generator.T, times).sum()
        return around(times.sum(), jnp.sqrt(second - times.sum() ** 2))

    def sampler(self, tilt: Array) -> Sampler:
        """The tilted law is that of another chain, which favours the phases with long to go."""
        initial, generator = self.phases()
        count = len(initial)
        shifted = generator + tilt * jnp.eye(len(initial))
        used = self.time_in_phases(jnp.zeros(())) > 0
        rates = -jnp.diag(shifted)
        growth = jnp.linalg.solve(jnp.where(used[:, None], -shifted, np.eye(count)), -generator.sum(axis=1))
        growth = jnp.where(used, growth, 0.0)
        onward = jnp.cumsum(shifted * growth[None] / (growth * rates)[:, None] + jnp.eye(count), axis=1)

        def draw(source: Source) -> Array:
            def hop(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                hops, phase, total = state
                choice, length = source.uniforms(2, hops)
                alive = phase < count
                row = jnp.minimum(phase, count - 1)
                following = (~(choice[:, None] < onward[row])).sum(axis=1).astype(phase.dtype)
                held = jnp.where(alive, exponential(length) / rates[row], 0.0)
                return hops + 1, jnp.where(alive, following, count), total + held

            # An invalid generator is reported by the caller, and must not loop for ever first.
            first = jnp.where(
                faults.any_of(self.faults()), count, pick(initial * growth, *source.uniforms(1))
            )
            state = jnp.ones((), jnp.int32), first, jnp.zeros(source.shape)
            return jax.lax.while_loop(lambda s: any_lane(s[1] < count), hop, state)[2]

        return draw

    def _leaving(self, size: Array, vector: Array) -> Array:
        initial, generator = self.phases()
        longest = jnp.linalg.solve(-generator, jnp.ones(len(initial))).max()
        points = jnp.minimum(size, jax.lax.stop_gradient(2000 * longest)).ravel()
        value = exponential_action(generator, points, vector)[0]
        return (initial @ value.mantissa * jnp.exp(value.exponent)).reshape(size.shape)

    def _tail(self, size: Array) -> Array:
        return self._leaving(size, jnp.ones(len(self.initial)))

    def stop_loss(self, size: Array) -> Array:
        return self._leaving(size, jnp.linalg.solve(-self.generator, jnp.ones(len(self.initial))))

    def _density(self, size: Array) -> Array:
        return self._leaving(size, -self.generator.sum(axis=1))

    def _log_leaving(self, size: Array, vector: Array) -> Array:
        initial, generator = self.phases()
        value = exponential_action(generator, size, vector)[0]
        return jnp.log(initial @ value.mantissa) + value.exponent

    def log_survival(self, size: Array) -> Array:
        return self._log_leaving(size, jnp.ones(len(self.initial)))

    def log_density(self, size: Array) -> Array:
        return self._log_leaving(size, -self.generator.sum(axis=1))
