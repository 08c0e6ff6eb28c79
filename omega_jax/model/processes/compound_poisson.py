"""A surplus that jumps."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...numerics.arrays import Numbers, as_float, is_always
from ..component import Domain, known, nudged, parameter, part
from ..features import Feature
from ..premiums import as_rate, breakpoints_of_rate, rate_at
from ..profiles import AbstractProfile
from ..sizes.base import AbstractSize, as_size
from ..sizes.transformed import is_mixed
from .base import AbstractGenerator
from .diffusions import AbstractDiffusion, Brownian
from .other_diffusions import Diffusion


class Stream(NamedTuple):
    """Jumps in one direction: -1 for claims, and 1 for gains."""

    direction: int
    rate: Array
    size: AbstractSize

    def mean_flow(self) -> Array:
        """The expected amount in a unit of time."""
        mean = self.size.expected()
        return self.rate * jnp.where((self.rate == 0) & jnp.isinf(mean), 0.0, mean)


class CompoundPoisson(AbstractGenerator):
    """dX = premium(X) dt + volatility dW, less claims and plus gains that arrive at Poisson times.

    This is the piecewise-deterministic model of Cai, Feng and Willmot (2009), with an optional Brownian part.

    Args:
        premium: a number, which is negative in the dual model, or a function of the surplus, such as one
            from `omega_jax.premiums`.
        claim_rate: the expected number of claims in a unit of time.
        claims: the distribution of their sizes, from `omega_jax.sizes`.
        gain_rate: the expected number of upward jumps in a unit of time.
        gains: the distribution of their sizes.
        volatility: the standard deviation of the Brownian part over a unit of time.

    >>> insurer = oj.CompoundPoisson(premium=1.5, claim_rate=1.0, claims=oj.sizes.Exponential(1.0))
    >>> print(oj.probability(insurer, oj.Ruin(), start=[0.0, 3.0]).round(6))
    [0.666667 0.245253]
    """

    has_jumps: ClassVar[bool] = True
    premium: Any = parameter(Domain.REAL, unit=(1, -1))
    claim_rate: Array = parameter(Domain.NON_NEGATIVE, unit=(0, -1))
    claims: AbstractSize | None = part()
    gain_rate: Array = parameter(Domain.NON_NEGATIVE, unit=(0, -1))
    gains: AbstractSize | None = part()
    volatility: Array = parameter(Domain.NON_NEGATIVE)
    # Without a Brownian part, simulation goes straight from one event to the next.
    has_noise: bool = known()

    def __init__(
        self,
        premium: Numbers | Callable[[Array], Any],
        claim_rate: Numbers = 0.0,
        claims: AbstractSize | None = None,
        *,
        gain_rate: Numbers = 0.0,
        gains: AbstractSize | None = None,
        volatility: Numbers = 0.0,
    ) -> None:
        self.premium = as_rate(premium, "premium")
        self.claim_rate = as_float(claim_rate, "claim_rate")
        self.claims = as_size(claims, "claims")
        self.gain_rate = as_float(gain_rate, "gain_rate")
        self.gains = as_size(gains, "gains")
        self.volatility = as_float(volatility, "volatility")
        self.has_noise = not is_always(volatility, 0.0)
        if claims is None and gains is None:
            raise ValueError("CompoundPoisson needs claims or gains. With neither, use Brownian or Diffusion")
        for name, rate, size in (("claim", claim_rate, claims), ("gain", gain_rate, gains)):
            if size is None and not is_always(rate, 0.0):
                raise ValueError(
                    f"{name}_rate is given, so {name}s must be too, such as sizes.Exponential(mean)"
                )

    def features(self) -> Feature:
        features = Feature.NOISE.when(self.has_noise) | Feature.VARYING_PREMIUM.when(not self.is_levy)
        for direction, _, size in self.streams:
            features |= Feature.CLAIMS if direction < 0 else Feature.GAINS
            if is_mixed(size):
                features |= Feature.MIXED_SIZES
            else:
                features |= Feature.DENSITY if size.has_density else Feature.ATOMS
        return features

    def nudged(self) -> Self:
        names = ["claim_rate" if stream.direction < 0 else "gain_rate" for stream in self.streams]
        return eqx.tree_at(
            lambda process: [getattr(process, name) for name in names], self, replace_fn=nudged
        )

    @property
    def is_levy(self) -> bool:
        return not isinstance(self.premium, AbstractProfile)

    @property
    def streams(self) -> list[Stream]:
        both = (-1, self.claim_rate, self.claims), (1, self.gain_rate, self.gains)
        return [Stream(direction, rate, size) for direction, rate, size in both if size is not None]

    def premium_at(self, surplus: Array) -> Array:
        return rate_at(self.premium, surplus)

    def between_jumps(self) -> AbstractDiffusion:
        """The process without its jumps. It must have a Brownian part."""
        return (Brownian if self.is_levy else Diffusion)(self.premium, self.volatility)

    def drift_at(self, surplus: Array) -> Array:
        return self.premium_at(surplus) + sum(
            stream.direction * stream.mean_flow() for stream in self.streams
        )

    def trend_at(self, surplus: Array) -> Array:
        """The drift, with a remainder that is only rounding taken as 0."""
        drift = self.drift_at(surplus)
        gross = jnp.abs(self.premium_at(surplus)) + sum(stream.mean_flow() for stream in self.streams)
        return jnp.where(jnp.abs(drift) < 4 * jnp.finfo(drift.dtype).eps * gross, 0.0, drift)

    def typical_jump(self) -> Array:
        return jnp.stack([stream.size.typical() for stream in self.streams]).max()

    def breakpoints(self) -> Array:
        return breakpoints_of_rate(self.premium)

    def can_rest_on(self, level: Array) -> Array:
        """Whether a path on a level stays at or above it for a while, and so is not ruined there at once."""
        level = jnp.where(jnp.isfinite(level), level, 0.0)
        # Where interest on a debt just eats the premium, rounding must not decide the matter.
        slack = 8 * jnp.finfo(level.dtype).eps * jnp.abs(self.premium_at(jnp.zeros_like(level)))
        return (self.volatility == 0) & (self.premium_at(level) >= -slack)
