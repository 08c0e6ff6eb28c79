"""Rules for paying dividends."""

from typing import ClassVar, TypeAlias

import jax.numpy as jnp
from jax import Array

from ..numerics import faults
from ..numerics.arrays import Numbers, as_float
from ..numerics.faults import Faults
from .component import Component, Domain, parameter
from .processes.diffusions import AbstractDiffusion
from .profiles import AbstractProfile, is_increasing, step_at


class Barrier(Component):
    """Pay out at once whatever rises above `level`."""

    level: Array = parameter(Domain.REAL)

    def __init__(self, level: Numbers) -> None:
        self.level = as_float(level, "level")


class Threshold(AbstractProfile):
    """Pay dividends at `rate` for as long as the surplus is at or above `level`."""

    stepwise: ClassVar[bool] = True
    level: Array = parameter(Domain.REAL)
    rate: Array = parameter(Domain.NON_NEGATIVE, unit=(1, -1))

    def __init__(self, level: Numbers, rate: Numbers) -> None:
        self.level = as_float(level, "level")
        self.rate = as_float(rate, "rate")

    def __call__(self, surplus: Array) -> Array:
        return jnp.where(surplus >= self.level, self.rate, 0.0)

    def breakpoints(self) -> Array:
        return self.level[None]


class Thresholds(AbstractProfile):
    """Pay dividends at `rates[k]` for as long as the surplus is at or above `levels[k]`, and below the next level."""

    stepwise: ClassVar[bool] = True
    levels: Array = parameter(Domain.REAL, ndim=1)
    rates: Array = parameter(Domain.NON_NEGATIVE, ndim=1, unit=(1, -1))

    def __init__(self, levels: Numbers, rates: Numbers) -> None:
        self.levels = jnp.atleast_1d(as_float(levels, "levels"))
        self.rates = jnp.atleast_1d(as_float(rates, "rates"))
        if self.levels.shape[-1] != self.rates.shape[-1]:
            raise ValueError(
                f"levels and rates must be equally long, not {self.levels.shape[-1]} and {self.rates.shape[-1]}"
            )

    def joint_faults(self) -> Faults:
        ordered = is_increasing(self.levels)
        return faults.bad_input(~ordered, "levels of Thresholds must be increasing")

    def __call__(self, surplus: Array) -> Array:
        return step_at(self.levels, jnp.append(0.0, self.rates), surplus)

    def breakpoints(self) -> Array:
        return self.levels


Strategy: TypeAlias = Barrier | Threshold | Thresholds


class Paying(AbstractDiffusion):
    """A diffusion that pays dividends at a rate, out of its drift."""

    process: AbstractDiffusion
    payout: Threshold | Thresholds

    @property
    def state_space(self) -> tuple[float, float]:
        return self.process.state_space

    def drift_at(self, surplus: Array) -> Array:
        return self.process.drift_at(surplus) - self.payout(surplus)

    def volatility_at(self, surplus: Array) -> Array:
        return self.process.volatility_at(surplus)

    def lamperti_distance(self, origin: Array, goal: Array) -> Array:
        return self.process.lamperti_distance(origin, goal)

    def lamperti_shift(self, origin: Array, distance: Array) -> Array:
        return self.process.lamperti_shift(origin, distance)

    def breakpoints(self) -> Array:
        return jnp.concatenate([self.process.breakpoints(), self.payout.breakpoints()])
