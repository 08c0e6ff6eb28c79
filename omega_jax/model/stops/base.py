"""What a stop must say of itself, and what the engines read of it."""

import abc
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..component import Component, described_by
from ..features import Feature


class AbstractStop(Component):
    """What ends the business. Subclass it for a stop of your own.

    Declare each number with `parameter`, and write `killing`. Gradients and estimates then come by the names of
    those parameters.

    >>> class Takeover(oj.AbstractStop):
    ...     rate: jax.Array = oj.parameter(oj.Domain.POSITIVE)
    ...
    ...     def killing(self):
    ...         return oj.Killing(lambda surplus: jnp.where(surplus > 0, self.rate, 0.0))
    >>> print(f"{oj.probability(oj.Brownian(-1.0, 2.0), Takeover(0.5), start=-1.0):.6f}")
    0.231674
    """

    @abc.abstractmethod
    def killing(self) -> "AbstractStop":
        """The rate of killing and the boundaries, as a `Killing` or any other built-in stop.

        For a boundary that remembers the running maximum, return an `AzemaYor`. It is called with traced
        parameters too, so it must be written with `jax.numpy`.
        """


class AbstractKilling(AbstractStop):
    """A stop in a form that the engines read."""

    follows_maximum: ClassVar[bool] = False
    """Whether its state is the surplus and the running maximum, and not the surplus alone."""
    capital_helps: ClassVar[bool] = False
    """Whether a higher start is sure to make it less likely. Such a stop has a `level`."""

    def killing(self) -> Self:
        return self

    @abc.abstractmethod
    def features(self) -> Feature: ...

    @abc.abstractmethod
    def is_stopped_at(self, starts: Array) -> Array:
        """Whether the business ends at time 0."""

    @property
    def has_rate(self) -> bool:
        """Whether it kills between its bounds too."""
        return bool(self.features() & (Feature.OMEGA | Feature.INTENSITY))

    def baseline_rate(self) -> Array | float:
        """The part of the rate that is the same at every surplus, and so is an independent exponential clock."""
        return 0.0

    def with_baseline(self, rate: ArrayLike) -> Self:
        """With another `baseline_rate`, if it has one as a parameter."""
        return self

    def nudged(self) -> Self:
        """With each parameter of the rate that is 0 made tiny."""
        return self

    def range_of_endings(self, *, overshoots: bool) -> tuple[ArrayLike, ArrayLike]:
        """Bounds of the surplus at the stop, over a whole batch. A process that `overshoots` jumps past levels."""
        return -jnp.inf, jnp.inf


def killing_of(stop: AbstractStop) -> AbstractKilling:
    if isinstance(stop, AbstractKilling):
        return stop
    if not isinstance(stop, AbstractStop):
        hint = ". Wrap a rate as Bankruptcy(omega)" if callable(stop) and not isinstance(stop, type) else ""
        raise TypeError(f"stop must be a stop such as Ruin() or Bankruptcy(omega), not {stop!r}{hint}")
    return described_by(stop, lambda: killing_of(stop.killing()))
