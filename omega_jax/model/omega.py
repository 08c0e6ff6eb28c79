"""Shapes of the bankruptcy rate ω. Each is a function of the surplus less the level, and 0 from 0 up."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ..numerics import faults
from ..numerics.arrays import Numbers, as_float
from ..numerics.batching import elementwise
from ..numerics.faults import Faults
from .component import Domain, parameter
from .profiles import AbstractProfile, as_steps, is_increasing, step_at

NEGATIVE_RATE = (
    "omega must be at least 0, and not NaN, at every negative surplus, and an intensity at every surplus"
)


def in_the_red(function: Any, surplus: Array) -> Array:
    """`function` below 0 and 0 elsewhere. It is never called at 0 or above, where it may be undefined."""
    red = surplus < 0
    return jnp.where(red, function(jnp.where(red, surplus, -(jnp.finfo(surplus.dtype).tiny ** 0.25))), 0.0)


class AbstractOmega(AbstractProfile):
    is_non_negative: ClassVar[bool] = True

    @abc.abstractmethod
    def _at_depth(self, depth: Array) -> Array: ...

    @elementwise
    def __call__(self, surplus: Numbers) -> Array:
        return in_the_red(lambda x: self._at_depth(-x), as_float(surplus, "surplus"))

    def breakpoints(self) -> Array:
        return jnp.zeros(1)


class Constant(AbstractOmega):
    """ω(x) = rate. The firm is inspected at Poisson times, and closed if found in the red."""

    stepwise: ClassVar[bool] = True
    rate: Array = parameter(Domain.NON_NEGATIVE, unit=(0, -1))

    def __init__(self, rate: Numbers) -> None:
        self.rate = as_float(rate, "rate")

    def _at_depth(self, depth: Array) -> Array:
        return self.rate * jnp.ones_like(depth)


class Linear(AbstractOmega):
    """ω(x) = rate · |x|.

    >>> print(oj.omega.Linear(0.5)([-2.0, 1.0]))
    [1. 0.]
    """

    rate: Array = parameter(Domain.NON_NEGATIVE, unit=(0, -1))

    def __init__(self, rate: Numbers) -> None:
        self.rate = as_float(rate, "rate")

    def _at_depth(self, depth: Array) -> Array:
        return self.rate * depth


class Power(AbstractOmega):
    """ω(x) = rate · |x| ** power."""

    rate: Array = parameter(Domain.NON_NEGATIVE, unit=(0, -1))
    power: Array = parameter(Domain.NON_NEGATIVE)

    def __init__(self, rate: Numbers, power: Numbers) -> None:
        self.rate = as_float(rate, "rate")
        self.power = as_float(power, "power")

    def _at_depth(self, depth: Array) -> Array:
        return self.rate * _capped_exp(self.power * jnp.log(depth))


class Exponential(AbstractOmega):
    """ω(x) = rate · exp(steepness · |x|)."""

    rate: Array = parameter(Domain.NON_NEGATIVE, unit=(0, -1))
    steepness: Array = parameter(Domain.REAL, unit=(-1, 0))

    def __init__(self, rate: Numbers, steepness: Numbers) -> None:
        self.rate = as_float(rate, "rate")
        self.steepness = as_float(steepness, "steepness")

    def _at_depth(self, depth: Array) -> Array:
        return self.rate * _capped_exp(self.steepness * depth)


class Piecewise(AbstractOmega):
    """A rate for each band, deepest first: `rates[0]` below `breaks[0]`, and `rates[-1]` from `breaks[-1]` to 0.

    >>> print(oj.omega.Piecewise([-1.0], [5.0, 0.5])([-2.0, -0.5, 1.0]))
    [5.  0.5 0. ]
    """

    stepwise: ClassVar[bool] = True
    breaks: Array = parameter(Domain.REAL, ndim=1)
    rates: Array = parameter(Domain.NON_NEGATIVE, ndim=1, unit=(0, -1))

    def __init__(self, breaks: Numbers, rates: Numbers) -> None:
        self.breaks, self.rates = as_steps(breaks, rates)

    def joint_faults(self) -> Faults:
        ordered = is_increasing(self.breaks) & (self.breaks < 0).all()
        return faults.bad_input(~ordered, "breaks of Piecewise must be negative and increasing")

    def _at_depth(self, depth: Array) -> Array:
        return step_at(self.breaks, self.rates, -depth)

    def breakpoints(self) -> Array:
        return jnp.append(self.breaks, 0.0)


class Spline(AbstractOmega):
    """A smooth ω that never falls with depth. It is `rate` just below 0, and has the given `slopes` at `knots`.

    The slope is linear between the knots, which are negative and increasing, and constant beyond them.

    >>> print(oj.omega.Spline(knots=[-2.0, -1.0], slopes=[0.0, 1.0], rate=0.1)([-3.0, -1.0, 1.0]))
    [1.6 1.1 0. ]
    """

    knots: Array = parameter(Domain.REAL, ndim=1)
    slopes: Array = parameter(Domain.NON_NEGATIVE, ndim=1)
    rate: Array = parameter(Domain.NON_NEGATIVE, unit=(0, -1))

    def __init__(self, knots: Numbers, slopes: Numbers, rate: Numbers = 0.0) -> None:
        self.knots = jnp.atleast_1d(as_float(knots, "knots"))
        self.slopes = jnp.atleast_1d(as_float(slopes, "slopes"))
        self.rate = as_float(rate, "rate")
        if self.knots.shape[-1] != self.slopes.shape[-1]:
            raise ValueError(
                f"knots and slopes must be equally long, not {self.knots.shape[-1]} and {self.slopes.shape[-1]}"
            )

    def joint_faults(self) -> Faults:
        ordered = is_increasing(self.knots) & (self.knots <= 0).all()
        return faults.bad_input(~ordered, "knots of Spline must be increasing, and at most 0")

    def _at_depth(self, depth: Array) -> Array:
        depths = -self.knots[::-1]
        slopes = self.slopes[::-1]
        total = (
            self.rate
            + slopes[0] * jnp.minimum(depth, depths[0])
            + slopes[-1] * jnp.maximum(depth - depths[-1], 0.0)
        )
        for top, width, first, last in zip(depths, jnp.diff(depths), slopes, slopes[1:]):
            part = jnp.clip(depth - top, 0.0, width)
            total = total + part * (first + (last - first) * part / (2 * width))
        return total


def _capped_exp(power: Array) -> Array:
    """Short of overflow, where an infinite rate would turn into NaN."""
    return jnp.exp(jnp.minimum(power, 0.5 * jnp.log(jnp.finfo(power.dtype).max)))
