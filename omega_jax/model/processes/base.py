"""What a process must say of itself, and what the engines read of it."""

import abc
import math
from typing import ClassVar, Self

from jax import Array

from ...numerics import faults
from ...numerics.faults import Faults
from ..component import Component, described_by
from ..features import Feature


class AbstractProcess(Component):
    """How the surplus moves. Subclass it for a process of your own.

    Declare each number with `parameter`, and write `generator`. Every question, simulation and fit then takes the
    process, and gradients and estimates come by the names of its parameters.

    >>> class Leveraged(oj.AbstractProcess):
    ...     leverage: jax.Array = oj.parameter(oj.Domain.POSITIVE)
    ...
    ...     def generator(self):
    ...         return oj.Brownian(drift=0.5 * self.leverage, volatility=self.leverage)
    >>> print(f"{oj.probability(Leveraged(2.0), oj.Ruin(), start=2.0):.6f}")
    0.367879
    """

    @abc.abstractmethod
    def generator(self) -> "AbstractProcess":
        """The infinitesimal generator, as a `Diffusion` or a `CompoundPoisson`, or any other built-in process.

            G f(x) = drift(x) f'(x) + volatility(x)² f''(x) / 2 + Σ rate · (E[f(x ± size)] - f(x))

        It is called with traced parameters too, so it must be written with `jax.numpy`.
        """


class AbstractGenerator(AbstractProcess):
    """A process in a form that the engines read."""

    has_jumps: ClassVar[bool]

    def generator(self) -> Self:
        return self

    @abc.abstractmethod
    def features(self) -> Feature: ...

    @abc.abstractmethod
    def drift_at(self, surplus: Array) -> Array:
        """The expected change in a unit of time."""

    @abc.abstractmethod
    def breakpoints(self) -> Array:
        """The points at which a coefficient or its slope jumps."""

    def nudged(self) -> Self:
        """With each rate of jumps that is 0 made tiny."""
        return self

    @property
    def is_levy(self) -> bool:
        """Whether it moves in the same way from every surplus."""
        return False

    @property
    def state_space(self) -> tuple[float, float]:
        """The open interval in which the surplus lives."""
        return -math.inf, math.inf

    @property
    def some_surplus(self) -> float:
        """A point of the state space, for a question that has no start."""
        lower, upper = self.state_space
        if math.isfinite(lower):
            return (lower + upper) / 2 if math.isfinite(upper) else lower + 1 + abs(lower)
        return upper - 1 - abs(upper) if math.isfinite(upper) else 0.0

    def start_faults(self, starts: Array) -> Faults:
        lower, upper = self.state_space
        place = (
            "finite"
            if (lower, upper) == (-math.inf, math.inf)
            else f"inside the state space ({lower:g}, {upper:g})"
        )
        return faults.bad_input(~((lower < starts) & (starts < upper)), f"start must be {place}")


def require_process(process: object) -> None:
    if not isinstance(process, AbstractProcess):
        raise TypeError(f"process must be a process such as Brownian(drift, volatility), not {process!r}")


def generator_of(process: AbstractProcess) -> AbstractGenerator:
    if isinstance(process, AbstractGenerator):
        return process
    require_process(process)
    return described_by(process, lambda: generator_of(process.generator()))
