"""Stops whose boundary rises with the running maximum, here called the peak."""

import abc
import itertools
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ...numerics import faults
from ...numerics.arrays import Numbers, as_float
from ...numerics.faults import Faults
from ...numerics.quadrature import integrate
from ..component import Domain, known, parameter
from ..features import Feature
from ..profiles import AbstractProfile, as_profile
from .base import AbstractKilling


class AbstractPeakStop(AbstractKilling):
    """The business ends when the surplus falls to a boundary that depends on its peak."""

    follows_maximum: ClassVar[bool] = True

    def features(self) -> Feature:
        return Feature.RUNNING_MAXIMUM

    @abc.abstractmethod
    def boundary_at(self, peak: Array, start: Array) -> Array: ...

    def boundary_after(self, boundary: Array, peak: Array, new_peak: Array, start: Array) -> Array:
        """The boundary once the peak has risen a little, for a stop that can use the old one."""
        return self.boundary_at(new_peak, start)

    def earlier_peak(self) -> Array | None:
        """The peak before time 0, if one was given."""
        return None

    def first_peak(self, start: Array) -> Array:
        earlier = self.earlier_peak()
        return start if earlier is None else jnp.where(earlier >= start, earlier, start)

    def deduction(self, boundary: Array) -> Array | None:
        """What is taken off the surplus before a weight, cost or penalty sees it."""
        return None

    def peak_breakpoints(self) -> Array:
        """The peaks at which the boundary or its slope jumps."""
        return jnp.zeros(0)

    def faults_at(self, peak: Array) -> Faults:
        return {}

    def is_stopped_at(self, starts: Array) -> Array:
        return starts <= self.boundary_at(self.first_peak(starts), starts)


class Drawdown(AbstractPeakStop):
    """The first time the surplus is `size` below its running maximum: (62) of Cui.

    Args:
        maximum: the running maximum at time 0, if it is above the start.

    A penalty sees the surplus at the stop, which is the maximum less `size`.

    >>> print(f"{oj.time_to(oj.Brownian(0.5, 1.0), oj.Drawdown(1.0), start=0.0).mean():.8f}")
    1.43656366
    """

    size: Array = parameter(Domain.POSITIVE)
    maximum: Array | None = parameter(Domain.REAL)

    def __init__(self, size: Numbers, *, maximum: Numbers | None = None) -> None:
        self.size = as_float(size, "size")
        self.maximum = None if maximum is None else as_float(maximum, "maximum")

    def boundary_at(self, peak: Array, start: Array) -> Array:
        return peak - self.size

    def earlier_peak(self) -> Array | None:
        return self.maximum


class AzemaYor(AbstractPeakStop):
    """The first time the surplus falls to `boundary(running maximum)`: (70) of Cui.

    Args:
        maximum: the running maximum at time 0, if it is above the start.

    >>> fall_by_a_fifth = oj.AzemaYor(lambda peak: 0.8 * peak)
    >>> print(f"{oj.time_to(oj.GeometricBrownian(0.02, 0.2), fall_by_a_fifth, start=100.0).mean():.6f}")
    1.244826
    """

    boundary: AbstractProfile
    maximum: Array | None = parameter(Domain.REAL)

    def __init__(self, boundary: Callable[[Array], ArrayLike], *, maximum: Numbers | None = None) -> None:
        self.boundary = as_profile(boundary, "boundary")
        self.maximum = None if maximum is None else as_float(maximum, "maximum")

    def boundary_at(self, peak: Array, start: Array) -> Array:
        return self.boundary(peak)

    def earlier_peak(self) -> Array | None:
        return self.maximum

    def peak_breakpoints(self) -> Array:
        return self.boundary.breakpoints()

    def faults_at(self, peak: Array) -> Faults:
        return faults.bad_input(
            jnp.isnan(self.boundary(peak)), "boundary is NaN at a maximum that can be reached"
        )


class TaxedRuin(AbstractPeakStop):
    """Ruin of a firm that pays `tax_rate` on each new running maximum: (71) to (75) of Cui.

    The process is the value before tax, and the firm is ruined when that less all tax paid falls to `level`.

    Args:
        tax_rate: a number from 0 up to but not including 1, or a function of the running maximum before tax.
        after_tax: whether weights, costs and penalties see the value after tax.

    >>> print(f"{oj.probability(oj.Brownian(1.0, 2.0), oj.TaxedRuin(0.3), start=2.0):.6f}")
    0.480688
    """

    capital_helps: ClassVar[bool] = True
    tax_rate: Array | AbstractProfile = parameter(Domain.FRACTION)
    level: Array = parameter(Domain.REAL)
    after_tax: bool = known(show=True)

    def __init__(
        self,
        tax_rate: Numbers | Callable[[Array], ArrayLike],
        level: Numbers = 0.0,
        *,
        after_tax: bool = False,
    ) -> None:
        self.tax_rate = (
            as_profile(tax_rate, "tax_rate") if callable(tax_rate) else as_float(tax_rate, "tax_rate")
        )
        self.level = as_float(level, "level")
        self.after_tax = bool(after_tax)

    def boundary_at(self, peak: Array, start: Array) -> Array:
        if not isinstance(self.tax_rate, AbstractProfile):
            return self.level + self.tax_rate * (peak - start)
        return self.level + jnp.vectorize(self._tax)(start, peak)

    def _tax(self, start: Array, peak: Array) -> Array:
        rate = self.tax_rate
        assert isinstance(rate, AbstractProfile)
        jumps = jnp.sort(rate.breakpoints())
        edges = jnp.concatenate(
            [start[None], jnp.where(jumps < start, start, jnp.where(jumps < peak, jumps, peak)), peak[None]]
        )
        widths = jnp.diff(edges)
        # Graded from each edge, since a peak can be vastly far from where the rate changes.
        unit = jax.lax.stop_gradient(jnp.abs(start - self.level) + 1e-6 * jnp.abs(start) + 1e-100)
        spans = jnp.log1p(widths / unit)

        def integrand(fraction: Array) -> Array:
            excess = unit * jnp.expm1(jnp.clip(fraction, 1e-13, 1 - 1e-13) * spans)
            return (rate(edges[:-1] + excess) * (excess + unit) * spans).sum()

        return integrate(jnp.vectorize(integrand), 1e-13)[0]

    def boundary_after(self, boundary: Array, peak: Array, new_peak: Array, start: Array) -> Array:
        if not isinstance(self.tax_rate, AbstractProfile):
            return self.boundary_at(new_peak, start)
        edges = [
            peak,
            *(jnp.clip(jump, peak, new_peak) for jump in jnp.sort(self.tax_rate.breakpoints())),
            new_peak,
        ]
        for low, high in itertools.pairwise(edges):
            for fraction in (0.5 - 12**-0.5, 0.5 + 12**-0.5):
                boundary = boundary + (high - low) / 2 * self.tax_rate(low + fraction * (high - low))
        return boundary

    def deduction(self, boundary: Array) -> Array | None:
        return boundary - self.level if self.after_tax else None

    def peak_breakpoints(self) -> Array:
        return self.tax_rate.breakpoints() if isinstance(self.tax_rate, AbstractProfile) else jnp.zeros(0)

    def faults_at(self, peak: Array) -> Faults:
        if not isinstance(self.tax_rate, AbstractProfile):
            return {}
        # A rate that only tends to 1 rounds to it far out.
        rate = self.tax_rate(peak)
        return faults.bad_input(
            ~((rate >= 0) & (rate <= 1)), "tax_rate must be between 0 and 1 at every maximum"
        )

    def is_stopped_at(self, starts: Array) -> Array:
        return starts <= self.level
