"""Stops that look only at the present surplus."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ...numerics import faults
from ...numerics.arrays import Numbers, as_float, is_always
from ...numerics.batching import elementwise
from ...numerics.faults import Faults
from ..component import Domain, known, nudged, parameter
from ..features import Feature
from ..omega import AbstractOmega, in_the_red
from ..profiles import AbstractProfile, as_profile
from .base import AbstractKilling


class AbstractLocalStop(AbstractKilling):
    """A stop that looks only at the present surplus: at once outside `bounds`, and at `rate` inside."""

    @abc.abstractmethod
    def bounds(self) -> tuple[Array, Array]: ...

    def is_stopped_at(self, starts: Array) -> Array:
        lower, upper = self.bounds()
        return (starts <= lower) | (starts >= upper)

    def some_ending(self) -> Array:
        """A surplus at which the business can end, and so at which a penalty is defined."""
        lower, upper = self.bounds()
        return jnp.where(jnp.isfinite(lower), lower, jnp.where(jnp.isfinite(upper), upper, 0.0))

    def rate(self, surplus: Array) -> Array:
        return jnp.zeros_like(surplus)

    def breakpoints(self) -> Array:
        return jnp.zeros(0)

    @property
    def stepwise(self) -> bool:
        """Whether the rate is constant between its breakpoints."""
        return not self.has_rate

    def may_kill_at(self, surplus: Array) -> Array | bool:
        """Whether a rate of 0 there may still have a derivative."""
        return False


class Never(AbstractLocalStop):
    """No stop at all."""

    def features(self) -> Feature:
        return Feature(0)

    def bounds(self) -> tuple[Array, Array]:
        return jnp.asarray(-jnp.inf), jnp.asarray(jnp.inf)


class Ruin(AbstractLocalStop):
    """The first passage below `level`.

    >>> print(f"{oj.probability(oj.Brownian(1.0, 2.0), oj.Ruin(), start=2.0):.6f}")
    0.367879
    """

    capital_helps: ClassVar[bool] = True
    level: Array = parameter(Domain.REAL)

    def __init__(self, level: Numbers = 0.0) -> None:
        self.level = as_float(level, "level")

    def features(self) -> Feature:
        return Feature.LOWER_BOUND

    def range_of_endings(self, *, overshoots: bool) -> tuple[ArrayLike, ArrayLike]:
        return -jnp.inf if overshoots else self.level.min(), self.level.max()

    def bounds(self) -> tuple[Array, Array]:
        return self.level, jnp.asarray(jnp.inf)


class Exit(AbstractLocalStop):
    """The first time the surplus leaves the interval from `lower` to `upper`. Either may be infinite.

    With both infinite, nothing ends the business. A penalty tells the two sides apart.

    >>> at_top = oj.discounted_penalty(oj.Brownian(0.0, 1.0), oj.Exit(0.0, 4.0), 1.0, penalty=lambda x: x > 2)
    >>> print(f"{at_top:.6f}")
    0.250000
    """

    lower: Array = parameter(Domain.EXTENDED)
    upper: Array = parameter(Domain.EXTENDED)

    def __init__(self, lower: Numbers, upper: Numbers) -> None:
        self.lower = as_float(lower, "lower")
        self.upper = as_float(upper, "upper")

    def joint_faults(self) -> Faults:
        return faults.bad_input(self.lower >= self.upper, "lower of Exit must be below upper")

    def features(self) -> Feature:
        return Feature.LOWER_BOUND | Feature.UPPER_BOUND

    def bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper


class Bankruptcy(AbstractLocalStop):
    """The Omega model: a firm in the red carries on, and goes bankrupt at a rate.

    The rate is `baseline` everywhere, plus `omega(x - level)` below `level`. At `floor` bankruptcy is
    immediate. After Albrecher, Gerber and Shiu (2011), and Gerber, Shiu and Yang (2012).

    Args:
        omega: a shape from `omega_jax.omega`, or any function of one negative number written with
            `jax.numpy`. It may be a pytree with parameters, such as a neural network. See `with_breaks`
            if it jumps.
        level: the surplus below which the firm is in the red.
        baseline: a rate of failure from causes that have nothing to do with the surplus.
        floor: a surplus that no firm survives.

    >>> stop = oj.Bankruptcy(lambda x: x**2, level=1.0, baseline=0.01)
    >>> print(stop.rate([-1.0, 2.0]))
    [4.01 0.01]
    """

    capital_helps: ClassVar[bool] = True
    omega: AbstractProfile
    level: Array = parameter(Domain.REAL)
    baseline: Array = parameter(Domain.NON_NEGATIVE, unit=(0, -1))
    floor: Array = parameter(Domain.EXTENDED)
    # A floor rules out some closed forms.
    has_floor: bool = known()

    def __init__(
        self,
        omega: Callable[[Array], ArrayLike],
        *,
        level: Numbers = 0.0,
        baseline: Numbers = 0.0,
        floor: Numbers = -math.inf,
    ) -> None:
        if isinstance(omega, int | float):
            raise TypeError(f"omega must be a function: for a constant rate, write omega.Constant({omega})")
        self.omega = as_profile(omega, "omega", kinks=True)
        self.level = as_float(level, "level")
        self.baseline = as_float(baseline, "baseline")
        self.floor = as_float(floor, "floor")
        self.has_floor = not is_always(floor, -math.inf)

    def joint_faults(self) -> Faults:
        return faults.merge(
            faults.bad_input(self.floor > self.level, "floor of Bankruptcy must not be above its level"),
            faults.bad_input(
                (self.floor > -math.inf) & (not self.has_floor),
                "to add a floor, build a new Bankruptcy rather than edit one that has none",
            ),
        )

    def features(self) -> Feature:
        return Feature.OMEGA | Feature.LOWER_BOUND.when(self.has_floor)

    def baseline_rate(self) -> Array:
        return self.baseline

    def with_baseline(self, rate: ArrayLike) -> Self:
        return eqx.tree_at(lambda stop: stop.baseline, self, rate)

    def nudged(self) -> Self:
        return eqx.tree_at(lambda stop: stop.omega, self, nudged(self.omega))

    def lowered(self, amount: Array) -> Self:
        """With every breakpoint of the rate that much lower."""
        return eqx.tree_at(lambda stop: stop.level, self, self.level - amount)

    def may_kill_at(self, surplus: Array) -> Array:
        return surplus != self.level

    def range_of_endings(self, *, overshoots: bool) -> tuple[ArrayLike, ArrayLike]:
        return -jnp.inf, jnp.where(self.baseline > 0, jnp.inf, self.level).max()

    def bounds(self) -> tuple[Array, Array]:
        return self.floor, jnp.asarray(jnp.inf)

    def some_ending(self) -> Array:
        limits = jnp.finfo(self.level.dtype)
        return self.level - 4 * limits.eps * jnp.abs(self.level) - limits.tiny**0.25

    @elementwise
    def rate(self, surplus: Numbers) -> Array:
        """The whole rate of bankruptcy at a surplus above the floor."""
        return self.baseline + in_the_red(self.omega, as_float(surplus, "surplus") - self.level)

    def breakpoints(self) -> Array:
        inner = self.omega.breakpoints()
        return self.level + (inner if isinstance(self.omega, AbstractOmega) else jnp.append(inner, 0.0))

    @property
    def stepwise(self) -> bool:
        return self.omega.stepwise


class Window(AbstractLocalStop):
    """A stop within other bounds, as a piece of a larger problem."""

    inner: AbstractLocalStop
    lower: Array
    upper: Array

    def features(self) -> Feature:
        return self.inner.features() | Feature.LOWER_BOUND | Feature.UPPER_BOUND

    def bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def rate(self, surplus: Array) -> Array:
        return self.inner.rate(surplus)

    def breakpoints(self) -> Array:
        return self.inner.breakpoints()

    @property
    def stepwise(self) -> bool:
        return self.inner.stepwise
