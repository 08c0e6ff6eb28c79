"""Surplus processes with continuous paths: dX = drift(X) dt + volatility(X) dW."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics.arrays import Numbers, as_float
from ..component import Domain, parameter
from ..features import Feature
from .base import AbstractGenerator


class AbstractDiffusion(AbstractGenerator):
    """A diffusion needs nothing but its two coefficients and its state space.

    The other methods serve simulation, and are worth replacing where they are known exactly. They work in the
    transform of Lamperti (1964), ∫ dx / volatility(x), in which the noise is a standard Brownian motion.
    """

    has_jumps: ClassVar[bool] = False

    @abc.abstractmethod
    def volatility_at(self, surplus: Array) -> Array: ...

    def features(self) -> Feature:
        return Feature.DIFFUSION

    def between_jumps(self) -> "AbstractDiffusion":
        return self

    def breakpoints(self) -> Array:
        return jnp.zeros(0)

    def lamperti_distance(self, origin: Array, goal: Array) -> Array:
        """The signed distance. By default it is accurate between nearby points, and a rough guide otherwise."""
        gap = goal - origin
        nodes = (0.5 - 0.15**0.5, 5 / 18), (0.5, 8 / 18), (0.5 + 0.15**0.5, 5 / 18)
        return gap * sum(weight / self.volatility_at(origin + fraction * gap) for fraction, weight in nodes)

    def lamperti_shift(self, origin: Array, distance: Array) -> Array:
        """The point at a short `distance`, by one Runge-Kutta step."""
        slopes = [self.volatility_at(origin)]
        for fraction in (0.5, 0.5, 1.0):
            slopes.append(self.volatility_at(origin + fraction * distance * slopes[-1]))
        return origin + distance * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6

    def constant_lamperti_drift(self) -> Array | None:
        """The drift in Lamperti's coordinate, if it is the same everywhere. Then simulation needs no time grid."""
        return None

    def lamperti_drift_at(self, surplus: Array) -> Array:
        """The drift in Lamperti's coordinate."""
        if (steady := self.constant_lamperti_drift()) is not None:
            return steady + jnp.zeros_like(surplus)
        volatility, slope = jax.jvp(self.volatility_at, (surplus,), (jnp.ones_like(surplus),))
        return self.drift_at(surplus) / volatility - slope / 2

    def transition(self, surplus: Array, time: Array, normal: Array) -> Array:
        """The surplus after `time`, by Heun's step of weak order 2: section 15.1 of Kloeden and Platen (1992)."""
        noise = jnp.sqrt(time) * normal
        drift = self.lamperti_drift_at(surplus)
        later = self.lamperti_drift_at(self.lamperti_shift(surplus, drift * time + noise))
        return self.lamperti_shift(surplus, (drift + later) / 2 * time + noise)


class Brownian(AbstractDiffusion):
    """dX = drift dt + volatility dW. `volatility` is a standard deviation, not a variance.

    >>> oj.Brownian(drift=1, volatility=2)
    Brownian(drift=1.0, volatility=2.0)
    """

    drift: Array = parameter(Domain.REAL, unit=(1, -1))
    volatility: Array = parameter(Domain.POSITIVE)

    def __init__(self, drift: Numbers, volatility: Numbers) -> None:
        self.drift = as_float(drift, "drift")
        self.volatility = as_float(volatility, "volatility")

    @property
    def is_levy(self) -> bool:
        return True

    def drift_at(self, surplus: Array) -> Array:
        return self.drift * jnp.ones_like(surplus)

    def volatility_at(self, surplus: Array) -> Array:
        return self.volatility * jnp.ones_like(surplus)

    def lamperti_distance(self, origin: Array, goal: Array) -> Array:
        return (goal - origin) / self.volatility

    def lamperti_shift(self, origin: Array, distance: Array) -> Array:
        return origin + self.volatility * distance

    def constant_lamperti_drift(self) -> Array:
        return self.drift / self.volatility
