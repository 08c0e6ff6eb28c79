"""What each method must say of a random variable X."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...numerics import faults
from ...numerics.faults import Faults

NO_DERIVATIVE = "draws cannot be differentiated: use cdf, quantile or moments"


class AbstractLaw(eqx.Module):
    """Arguments broadcast against the parameters."""

    @abc.abstractmethod
    def chance(self, points: Array, *, upper: bool) -> Array:
        """P(X ≤ point), or P(X > point)."""

    @abc.abstractmethod
    def pdf(self, points: Array) -> Array:
        """The density, which leaves out any atoms."""

    @abc.abstractmethod
    def quantile(self, levels: Array) -> Array:
        """The least x with P(X ≤ x) ≥ level."""

    @abc.abstractmethod
    def mean_below(self, levels: Array) -> Array:
        """The mean of `quantile` from 0 to the level."""

    @abc.abstractmethod
    def moments(self, order: int) -> Array:
        """The raw moments 1..order, on the last axis."""

    @abc.abstractmethod
    def variance(self) -> Array: ...

    @abc.abstractmethod
    def sample(self, key: Array, count: int) -> Array:
        """Independent draws, on the last axis."""

    def roughly(self) -> "AbstractLaw":
        """The same law, to the accuracy that a figure needs."""
        return self


def bad_point(points: Array) -> Faults:
    return faults.bad_input(jnp.isnan(points), "x must be a number")


def bad_level(levels: Array) -> Faults:
    return faults.bad_input(~((levels > 0) & (levels < 1)), "probability must be strictly between 0 and 1")


def checked(value: Array, report: Faults) -> Array:
    faults.raise_first(report)
    return faults.poison(
        value, {fault: jnp.broadcast_to(flag, value.shape) for fault, flag in report.items()}
    )
