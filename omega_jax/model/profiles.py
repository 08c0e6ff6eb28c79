"""Functions of the surplus that can tell where they jump: rates, weights, costs and penalties."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..numerics import faults
from ..numerics.arrays import Numbers, as_float
from ..numerics.batching import elementwise
from ..numerics.faults import Faults
from ..numerics.function import Function
from .component import Component, Domain, parameter


class AbstractProfile(Component):
    stepwise: ClassVar[bool] = False
    """Whether the function is constant between its breakpoints."""
    is_non_negative: ClassVar[bool] = False
    """Whether that is known of it."""

    @abc.abstractmethod
    def __call__(self, surplus: Any) -> Array: ...

    def breakpoints(self) -> Array:
        """The points at which the function or its slope jumps."""
        return jnp.zeros(0)


class Curve(AbstractProfile):
    """A user's own function. `function` gives it back, with its current parameters if it is a pytree."""

    traced: Function
    breaks: Array = parameter(Domain.REAL, ndim=1)

    def __init__(
        self, function: Callable[[Array], ArrayLike], breaks: Numbers, name: str, *, kinks: bool = False
    ) -> None:
        self.traced = Function(function, name, kinks=kinks)
        self.breaks = as_float(breaks, f"the breaks of {name}").ravel()

    @property
    def function(self) -> Callable[..., Any]:
        return self.traced.unwrap()

    def __call__(self, surplus: Any) -> Array:
        return self.traced(surplus)

    def breakpoints(self) -> Array:
        return self.breaks if self.breaks.size else self.traced.levels()

    def __repr__(self) -> str:
        return repr(self.traced.program)


class Polynomial(AbstractProfile):
    """coefficients[0] + coefficients[1] · x + ...: a function of the surplus that can be fitted and saved.

    >>> print(oj.Polynomial([1.0, 0.0, 2.0])([0.0, 3.0]))
    [ 1. 19.]
    """

    coefficients: Array = parameter(Domain.REAL, ndim=1, unit=(0, 0))

    def __init__(self, coefficients: Numbers) -> None:
        self.coefficients = jnp.atleast_1d(as_float(coefficients, "coefficients"))

    @elementwise
    def __call__(self, surplus: Any) -> Array:
        surplus = as_float(surplus, "surplus")
        return functools.reduce(
            lambda total, term: total * surplus + term, self.coefficients[::-1], jnp.zeros_like(surplus)
        )


class Unit(AbstractProfile):
    """1 everywhere: the weight that measures plain time."""

    is_non_negative: ClassVar[bool] = True
    stepwise: ClassVar[bool] = True

    def __call__(self, surplus: Any) -> Array:
        return jnp.ones(jnp.shape(surplus))


class Bands(AbstractProfile):
    """The sum of `heights[k]` over the bands `edges[k] = (low, high)` that hold the surplus."""

    stepwise: ClassVar[bool] = True
    edges: Array = parameter(Domain.EXTENDED, ndim=2)
    heights: Array = parameter(Domain.REAL, ndim=1)

    def joint_faults(self) -> Faults:
        return faults.bad_input(
            self.edges[:, 0] >= self.edges[:, 1], "each of bands must be (low, high) with low < high"
        )

    def __call__(self, surplus: Any) -> Array:
        return sum(
            (
                jnp.where((low <= surplus) & (surplus < high), height, 0.0)
                for (low, high), height in zip(self.edges, self.heights)
            ),
            jnp.zeros(()),
        )

    def breakpoints(self) -> Array:
        finite = jnp.isfinite(self.edges)
        some_edge = jnp.max(jnp.where(finite, self.edges, -jnp.inf))
        return jnp.where(finite, self.edges, jnp.where(finite.any(), some_edge, 0.0)).ravel()


class Shifted(AbstractProfile):
    """A profile of the surplus less a deduction."""

    profile: AbstractProfile
    deduction: Array

    def __call__(self, surplus: Any) -> Array:
        return self.profile(surplus - self.deduction)

    def breakpoints(self) -> Array:
        return self.profile.breakpoints() + self.deduction


def as_steps(breaks: Numbers, rates: Numbers) -> tuple[Array, Array]:
    """The breaks of a step function, and a rate for each side of them."""
    edges = jnp.atleast_1d(as_float(breaks, "breaks"))
    heights = jnp.atleast_1d(as_float(rates, "rates"))
    if heights.shape[-1] != edges.shape[-1] + 1:
        raise ValueError(
            f"rates needs one entry more than breaks, but has {heights.shape[-1]} for {edges.shape[-1]} breaks"
        )
    return edges, heights


def step_at(breaks: Array, rates: Array, points: Array) -> Array:
    return rates[jnp.searchsorted(breaks, points, side="right", method="compare_all")]


def is_increasing(breaks: Array) -> Array:
    return (breaks[..., 1:] > breaks[..., :-1]).all()


def with_breaks(function: Callable[[Array], ArrayLike], breaks: Numbers) -> Curve:
    """Declare where a function of the surplus, or its slope, jumps.

    A comparison of the surplus with a level, as in `jnp.where(x < -1, ...)`, is read from the function and needs
    no declaring. The solver finds most other jumps unaided, but it can miss a narrow band, and a derivative that
    would move one is refused. Giving a callable a `breaks` attribute has the same effect as this.

    >>> omega = oj.with_breaks(lambda x: jnp.where(x**2 > 1.0, 5.0, 0.0), [-1.0])
    >>> print(f"{oj.probability(oj.Brownian(0.3, 0.8), oj.Bankruptcy(omega), 0.0):.8f}")
    0.30909134
    """
    return Curve(function, breaks, "function")


def as_profile(function: Callable[[Array], ArrayLike], name: str, *, kinks: bool = False) -> AbstractProfile:
    if isinstance(function, AbstractProfile):
        return function
    if isinstance(function, type):
        raise TypeError(f"{name} is the class {function.__name__}: call it with its parameters first")
    return Curve(function, getattr(function, "breaks", ()), name, kinks=kinks)
