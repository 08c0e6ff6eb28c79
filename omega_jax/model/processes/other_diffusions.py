"""Diffusions whose coefficients depend on the surplus."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ...numerics.arrays import Numbers, as_float, is_traced, relative_growth
from ..component import Domain, known, parameter
from ..profiles import AbstractProfile, Polynomial, as_profile
from .base import AbstractProcess, generator_of
from .diffusions import AbstractDiffusion


class GeometricBrownian(AbstractDiffusion):
    """dX = drift · X dt + volatility · X dW, on the positive numbers. It never reaches 0.

    >>> print(f"{oj.probability(oj.GeometricBrownian(0.08, 0.2), oj.Ruin(level=50.0), start=100.0):.6f}")
    0.125000
    """

    drift: Array = parameter(Domain.REAL, unit=(0, -1))
    volatility: Array = parameter(Domain.POSITIVE)

    def __init__(self, drift: Numbers, volatility: Numbers) -> None:
        self.drift = as_float(drift, "drift")
        self.volatility = as_float(volatility, "volatility")

    @property
    def state_space(self) -> tuple[float, float]:
        return 0.0, math.inf

    def drift_at(self, surplus: Array) -> Array:
        return self.drift * surplus

    def volatility_at(self, surplus: Array) -> Array:
        return self.volatility * surplus

    def lamperti_distance(self, origin: Array, goal: Array) -> Array:
        return (jnp.log(jnp.maximum(goal, 0.0)) - jnp.log(origin)) / self.volatility

    def lamperti_shift(self, origin: Array, distance: Array) -> Array:
        return origin * jnp.exp(self.volatility * distance)

    def constant_lamperti_drift(self) -> Array:
        return self.drift / self.volatility - self.volatility / 2


class OrnsteinUhlenbeck(AbstractDiffusion):
    """dX = reversion · (mean - X) dt + volatility dW.

    >>> print(f"{oj.time_to(oj.OrnsteinUhlenbeck(1.0, 0.0, 1.0), oj.Ruin(), start=1.0).mean():.6f}")
    1.147237
    """

    reversion: Array = parameter(Domain.NON_NEGATIVE, unit=(0, -1))
    mean: Array = parameter(Domain.REAL)
    volatility: Array = parameter(Domain.POSITIVE)

    def __init__(self, reversion: Numbers, mean: Numbers, volatility: Numbers) -> None:
        self.reversion = as_float(reversion, "reversion")
        self.mean = as_float(mean, "mean")
        self.volatility = as_float(volatility, "volatility")

    def drift_at(self, surplus: Array) -> Array:
        return self.reversion * (self.mean - surplus)

    def volatility_at(self, surplus: Array) -> Array:
        return self.volatility * jnp.ones_like(surplus)

    def lamperti_distance(self, origin: Array, goal: Array) -> Array:
        return (goal - origin) / self.volatility

    def lamperti_shift(self, origin: Array, distance: Array) -> Array:
        return origin + self.volatility * distance

    def transition(self, surplus: Array, time: Array, normal: Array) -> Array:
        spread = self.volatility * jnp.sqrt(time * relative_growth(-2 * self.reversion * time))
        return surplus - (self.mean - surplus) * jnp.expm1(-self.reversion * time) + spread * normal


class StochasticReturns(AbstractDiffusion):
    """dX = (premium + interest · X) dt + volatility dW + return_volatility · X dB, after You and Yin (2012).

    W and B are independent. With a `return_volatility` of 0 this is Brownian motion with interest. Ruin is
    certain unless 2 · interest > return_volatility².

    >>> print(f"{oj.probability(oj.StochasticReturns(1.0, 1.5, 0.2, 0.3), oj.Ruin(), start=1.0):.8f}")
    0.36029014
    """

    premium: Array = parameter(Domain.REAL, unit=(1, -1))
    volatility: Array = parameter(Domain.POSITIVE)
    interest: Array = parameter(Domain.REAL, unit=(0, -1))
    return_volatility: Array = parameter(Domain.NON_NEGATIVE)

    def __init__(
        self, premium: Numbers, volatility: Numbers, interest: Numbers, return_volatility: Numbers
    ) -> None:
        self.premium = as_float(premium, "premium")
        self.volatility = as_float(volatility, "volatility")
        self.interest = as_float(interest, "interest")
        self.return_volatility = as_float(return_volatility, "return_volatility")

    def drift_at(self, surplus: Array) -> Array:
        return self.premium + self.interest * surplus

    def volatility_at(self, surplus: Array) -> Array:
        return jnp.sqrt(self.volatility**2 + (self.return_volatility * surplus) ** 2)


def _as_coefficient(value: Callable[[Array], ArrayLike] | Numbers, name: str) -> AbstractProfile:
    return as_profile(value, name) if callable(value) else Polynomial(as_float(value, name)[..., None])


class Diffusion(AbstractDiffusion):
    """dX = drift(X) dt + volatility(X) dW between `lower` and `upper`, with functions written in `jax.numpy`.

    Either may be a number. The volatility must be positive strictly between the ends. A path that reaches an end
    stays there, and is stopped there only by a stop at that level. See `with_breaks` for a coefficient that jumps.

    >>> square_root = oj.Diffusion(lambda x: 0.5 * x, jnp.sqrt, lower=0.0)
    >>> print(f"{oj.probability(square_root, oj.Ruin(), start=1.0):.8f}")
    0.36787944
    """

    drift: AbstractProfile
    volatility: AbstractProfile
    lower: float = known(show=True)
    upper: float = known(show=True)

    def __init__(
        self,
        drift: Callable[[Array], ArrayLike] | Numbers,
        volatility: Callable[[Array], ArrayLike] | Numbers,
        lower: float = -math.inf,
        upper: float = math.inf,
    ) -> None:
        self.drift = _as_coefficient(drift, "drift")
        self.volatility = _as_coefficient(volatility, "volatility")
        if is_traced((lower, upper)):
            raise TypeError(
                "lower and upper fix the state space, so they cannot be traced: put a level in the stop"
            )
        self.lower = float(lower)
        self.upper = float(upper)
        if not self.lower < self.upper:
            raise ValueError(f"lower of Diffusion must be below upper, not {lower} and {upper}")

    @property
    def state_space(self) -> tuple[float, float]:
        return self.lower, self.upper

    def drift_at(self, surplus: Array) -> Array:
        return self.drift(surplus)

    def volatility_at(self, surplus: Array) -> Array:
        return self.volatility(surplus)

    def breakpoints(self) -> Array:
        return jnp.concatenate([self.drift.breakpoints(), self.volatility.breakpoints()])


class TimeChanged(AbstractDiffusion):
    """`process` on the clock ∫ weight(X) dt: Theorem 1 of Cui.

    It runs through the same paths, and its time to a stop is the original's area up to that stop. The weight
    must be positive.

    >>> clocked = oj.TimeChanged(oj.GeometricBrownian(0.08, 0.25), lambda x: x**2)
    >>> print(f"{oj.time_to(clocked, oj.Exit(0.6, 1.8), start=1.0).mean():.8f}")
    5.79574600
    """

    process: AbstractDiffusion
    weight: AbstractProfile

    def __init__(self, process: AbstractProcess, weight: Callable[[Array], ArrayLike]) -> None:
        generator = generator_of(process)
        if not isinstance(generator, AbstractDiffusion):
            raise TypeError(f"process must be a diffusion, not {process!r}")
        self.process = generator
        self.weight = as_profile(weight, "weight")

    @property
    def state_space(self) -> tuple[float, float]:
        return self.process.state_space

    def drift_at(self, surplus: Array) -> Array:
        return self.process.drift_at(surplus) / self.weight(surplus)

    def volatility_at(self, surplus: Array) -> Array:
        return self.process.volatility_at(surplus) / jnp.sqrt(self.weight(surplus))

    def breakpoints(self) -> Array:
        return jnp.concatenate([self.process.breakpoints(), self.weight.breakpoints()])
