"""Surplus processes with continuous paths: dX = drift(X) dt + volatility(X) dW."""

import abc
import math

import jax.numpy as jnp
from jax import Array

from ..numerics import faults
from ..numerics.arrays import Numbers, as_float
from ..numerics.faults import Faults
from .component import Component, Domain, parameter


class AbstractProcess(Component):
    """How the surplus moves."""

    @property
    def state_space(self) -> tuple[float, float]:
        """The open interval in which the surplus lives."""
        return -math.inf, math.inf

    def start_faults(self, starts: Array) -> Faults:
        lower, upper = self.state_space
        place = (
            "finite"
            if (lower, upper) == (-math.inf, math.inf)
            else f"inside the state space ({lower:g}, {upper:g})"
        )
        return faults.bad_input(~((lower < starts) & (starts < upper)), f"start must be {place}")


class AbstractDiffusion(AbstractProcess):
    """The solver needs nothing of a diffusion but its two coefficients and its state space."""

    @abc.abstractmethod
    def drift_at(self, surplus: Array) -> Array: ...

    @abc.abstractmethod
    def volatility_at(self, surplus: Array) -> Array: ...

    def jumps(self) -> Array:
        """The points at which a coefficient or its slope jumps."""
        return jnp.zeros(0)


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

    def drift_at(self, surplus: Array) -> Array:
        return self.drift * jnp.ones_like(surplus)

    def volatility_at(self, surplus: Array) -> Array:
        return self.volatility * jnp.ones_like(surplus)
