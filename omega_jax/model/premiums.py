"""The rate at which the surplus moves between jumps."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..numerics import faults
from ..numerics.arrays import Numbers, as_float
from ..numerics.batching import elementwise
from ..numerics.faults import Faults
from .component import Domain, parameter, part
from .omega import in_the_red
from .profiles import AbstractProfile, Polynomial, as_profile, as_steps, is_increasing, step_at

STICKS = (
    "the premium falls from positive to negative at one level, where the surplus would stick. "
    "Pay dividends at no more than the premium, or use a Barrier"
)


def as_rate(rate: Numbers | Callable[[Array], ArrayLike], name: str) -> Array | AbstractProfile:
    return as_profile(rate, name) if callable(rate) else as_float(rate, name)


def rate_at(rate: Array | AbstractProfile, surplus: Array) -> Array:
    return rate(surplus) if isinstance(rate, AbstractProfile) else rate * jnp.ones_like(surplus)


def breakpoints_of_rate(rate: Array | AbstractProfile) -> Array:
    return rate.breakpoints() if isinstance(rate, AbstractProfile) else jnp.zeros(0)


def is_piecewise_linear(rate: Array | AbstractProfile) -> bool:
    """Whether the path between jumps is known exactly."""
    if isinstance(rate, WithInterest):
        return is_piecewise_linear(rate.premium) and not isinstance(rate.borrowing_rate, AbstractProfile)
    if isinstance(rate, Net):
        return is_piecewise_linear(rate.premium)
    return not isinstance(rate, AbstractProfile) or rate.stepwise


def is_continuous(rate: Array | AbstractProfile) -> bool:
    """Whether it has no declared break but the kink of interest at 0."""
    parts = (rate.premium, rate.borrowing_rate) if isinstance(rate, WithInterest) else (rate,)
    return not any(breakpoints_of_rate(part).size for part in parts)


def is_steady_above(rate: Array | AbstractProfile) -> bool:
    """Whether the rate is constant above its last jump."""
    if isinstance(rate, Net):
        return is_steady_above(rate.premium)
    return not isinstance(rate, AbstractProfile) or rate.stepwise


class WithInterest(AbstractProfile):
    """premium + interest · x on a positive surplus x, and premium + borrowing_rate · x on a negative one.

    `borrowing_rate` may be a function of the debt, -x. Absolute ruin is `Ruin` at the level where the sum is 0.

    >>> print(oj.premiums.WithInterest(1.5, interest=0.05, borrowing_rate=0.1)([-15.0, 10.0]))
    [0. 2.]
    """

    premium: Array | AbstractProfile = parameter(Domain.REAL, unit=(1, -1))
    interest: Array = parameter(Domain.REAL, unit=(0, -1))
    borrowing_rate: Array | AbstractProfile = parameter(Domain.REAL, unit=(0, -1))

    def __init__(
        self,
        premium: Numbers | Callable[[Array], ArrayLike],
        interest: Numbers = 0.0,
        borrowing_rate: Numbers | Callable[[Array], ArrayLike] = 0.0,
    ) -> None:
        self.premium = as_rate(premium, "premium")
        self.interest = as_float(interest, "interest")
        self.borrowing_rate = as_rate(borrowing_rate, "borrowing_rate")

    @elementwise
    def __call__(self, surplus: Numbers) -> Array:
        surplus = as_float(surplus, "surplus")
        owed = in_the_red(lambda x: rate_at(self.borrowing_rate, -x), surplus)
        return rate_at(self.premium, surplus) + jnp.where(surplus < 0, owed, self.interest) * surplus

    def breakpoints(self) -> Array:
        return jnp.concatenate(
            [breakpoints_of_rate(self.premium), -breakpoints_of_rate(self.borrowing_rate), jnp.zeros(1)]
        )


class Layered(AbstractProfile):
    """A rate for each layer, lowest first: `rates[0]` below `breaks[0]`, and `rates[-1]` from `breaks[-1]` up.

    >>> print(oj.premiums.Layered([5.0], [1.5, 1.2])([1.0, 5.0]))
    [1.5 1.2]
    """

    stepwise: ClassVar[bool] = True
    breaks: Array = parameter(Domain.REAL, ndim=1)
    rates: Array = parameter(Domain.REAL, ndim=1, unit=(1, -1))

    def __init__(self, breaks: Numbers, rates: Numbers) -> None:
        self.breaks, self.rates = as_steps(breaks, rates)

    def joint_faults(self) -> Faults:
        ordered = is_increasing(self.breaks)
        return faults.bad_input(~ordered, "breaks of Layered must be increasing")

    @elementwise
    def __call__(self, surplus: Numbers) -> Array:
        return step_at(self.breaks, self.rates, as_float(surplus, "surplus"))

    def breakpoints(self) -> Array:
        return self.breaks


class Net(AbstractProfile):
    """A premium less the dividends that are paid out of it."""

    premium: Array | AbstractProfile = parameter(Domain.REAL)
    payout: AbstractProfile = part()

    def __call__(self, surplus: Numbers) -> Array:
        surplus = jnp.asarray(surplus)
        return rate_at(self.premium, surplus) - self.payout(surplus)

    def breakpoints(self) -> Array:
        return jnp.concatenate([self.payout.breakpoints(), breakpoints_of_rate(self.premium)])


def less(rate: Array | AbstractProfile, amount: Array) -> Array | AbstractProfile:
    """The rate less a constant, in a form from which the engines can read as much as before."""
    if isinstance(rate, WithInterest):
        return WithInterest(less(rate.premium, amount), rate.interest, rate.borrowing_rate)
    return Net(rate, Polynomial(amount[..., None])) if isinstance(rate, AbstractProfile) else rate - amount
