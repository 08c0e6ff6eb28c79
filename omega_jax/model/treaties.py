"""The terms of reinsurance. `processes/reinsured.py` puts them on a process.

A treaty is one or more `layers`, which all see the same claim. A layer has two kinds of term:

- `per_claim` gives the part of each claim that falls in it.
- Its `annual_terms`, if it names any, act on the year's total of those parts. The reinsurer pays `recovered(total)`,
  and is paid `reinstated(total)` times the layer's price on top of that price. A year is one unit of time, from 0.

`Kept` and `Ceded` are the sizes that follow from the terms for each claim. They know nothing of annual terms.
"""

import abc
import math
from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import faults
from ..numerics.arrays import Numbers, as_float, is_always, with_value
from ..numerics.faults import Faults
from ..numerics.piecewise_linear import PiecewiseLinear
from .component import Component, Domain, parameter, part
from .sizes.base import AbstractSize
from .sizes.transformed import AbstractTransformed, as_transformable

# Layers whose ends are this close, in units of rounding, are taken to meet.
_ROUNDINGS = 8


class AbstractTreaty(Component):
    flattens: ClassVar[bool] = True
    """Whether claims of different sizes may leave the same amount on one side."""

    @property
    @abc.abstractmethod
    def layers(self) -> tuple["AbstractLayer", ...]: ...

    @abc.abstractmethod
    def per_claim(self) -> PiecewiseLinear:
        """The part of a claim that falls in the treaty, before any annual terms."""

    @property
    def annual_terms(self) -> tuple[str, ...]:
        """The names of the terms that depend on the other claims of the year."""
        return tuple(term for layer in self.layers for term in layer.annual_terms)


class AbstractLayer(AbstractTreaty):
    """A treaty with one price: 1 + `loading` times what the reinsurer expects to pay."""

    loading: Array = parameter(Domain.REAL, unit=(0, 0))

    @property
    def layers(self) -> tuple["AbstractLayer", ...]:
        return (self,)

    @property
    def annual_terms(self) -> tuple[str, ...]:
        return ()

    def annual_band(self) -> tuple[Array, Array]:
        """The part of the year's total that the reinsurer pays: where it begins, and its width."""
        return jnp.zeros(()), jnp.asarray(jnp.inf)

    def reinstatement(self) -> tuple[Array, Array]:
        """How much of what it pays is charged for again, and the share of the price that is due for each unit."""
        return jnp.zeros(()), jnp.zeros(())

    def recovered(self, total: Array) -> Array:
        deductible, limit = self.annual_band()
        return jnp.clip(total - deductible, 0.0, limit)

    def reinstated(self, total: Array) -> Array:
        most, charge = self.reinstatement()
        return charge * jnp.minimum(self.recovered(total), most)

    def joint_faults(self) -> Faults:
        return faults.bad_input(self.loading < -1, f"loading of {type(self).__name__} must be at least -1")


def _band_faults(name: str, retention: Array, limit: Array) -> Faults:
    return faults.merge(
        faults.bad_input(retention < 0, f"retention of {name} must be at least 0"),
        faults.bad_input(limit <= 0, f"limit of {name} must be positive: it is the width of the layer"),
    )


class QuotaShare(AbstractLayer):
    """The reinsurer pays the share `ceded` of every claim.

    Args:
        ceded: at least 0, and below 1.
        loading: the price is 1 + loading times the expected ceded claims.
    """

    flattens: ClassVar[bool] = False
    ceded: Array = parameter(Domain.FRACTION, unit=(0, 0))

    def __init__(self, ceded: Numbers, *, loading: Numbers = 0.0) -> None:
        self.ceded = as_float(ceded, "ceded")
        self.loading = as_float(loading, "loading")

    def per_claim(self) -> PiecewiseLinear:
        return PiecewiseLinear(jnp.zeros(1), jnp.zeros(1), self.ceded[None])


class ExcessOfLoss(AbstractLayer):
    """The reinsurer pays min(max(claim - retention, 0), limit): the layer `limit` in excess of `retention`.

    Args:
        retention: what the insurer pays of each claim before the layer begins.
        limit: the most that the reinsurer pays for one claim.
        loading: the reinsurer expects to receive 1 + loading times what it expects to pay.
        annual_deductible: how much of the year's claims in the layer the insurer pays first.
        annual_limit: the most that the reinsurer pays in a year.
        reinstatements: how often the limit is restored in a year, so that the annual limit is 1 + reinstatements
            times `limit`. It may be infinite.
        reinstatement_rate: what restoring the whole limit costs, as a share of the price. It is paid in proportion
            to the amount restored, with each claim. The default is 1, and 0 makes reinstatements free.
    """

    retention: Array = parameter(Domain.EXTENDED)
    limit: Array = parameter(Domain.EXTENDED)
    annual_deductible: Array | None = parameter(Domain.NON_NEGATIVE)
    annual_limit: Array | None = parameter(Domain.EXTENDED)
    reinstatements: Array | None = parameter(Domain.EXTENDED, unit=(0, 0))
    reinstatement_rate: Array | None = parameter(Domain.NON_NEGATIVE, unit=(0, 0))

    def __init__(
        self,
        retention: Numbers,
        *,
        limit: Numbers = math.inf,
        loading: Numbers = 0.0,
        annual_deductible: Numbers | None = None,
        annual_limit: Numbers | None = None,
        reinstatements: Numbers | None = None,
        reinstatement_rate: Numbers | None = None,
    ) -> None:
        self.retention = as_float(retention, "retention")
        self.limit = as_float(limit, "limit")
        self.loading = as_float(loading, "loading")
        self.annual_deductible = _unless(annual_deductible, 0.0, "annual_deductible")
        self.annual_limit = _unless(annual_limit, math.inf, "annual_limit")
        if reinstatements is None:
            if reinstatement_rate is not None:
                raise ValueError("reinstatement_rate is given, so reinstatements must be too")
            self.reinstatements = self.reinstatement_rate = None
            return
        if self.annual_limit is not None:
            raise ValueError("reinstatements set the annual limit, so give either them or annual_limit")
        self.reinstatements = as_float(reinstatements, "reinstatements")
        rate = 1.0 if reinstatement_rate is None else reinstatement_rate
        self.reinstatement_rate = as_float(rate, "reinstatement_rate")

    def joint_faults(self) -> Faults:
        report = super().joint_faults() | _band_faults("ExcessOfLoss", self.retention, self.limit)
        if self.annual_limit is not None:
            report |= faults.bad_input(
                self.annual_limit <= 0, "annual_limit of ExcessOfLoss must be positive"
            )
        if self.reinstatements is not None:
            report |= faults.bad_input(self.reinstatements < 0, "reinstatements must be at least 0")
            report |= faults.bad_input(
                self.limit == math.inf, "reinstatements need a finite limit to restore"
            )
        return report

    @property
    def annual_terms(self) -> tuple[str, ...]:
        terms = {
            "an annual deductible": self.annual_deductible,
            "an annual limit": self.annual_limit,
            "reinstatements": self.reinstatements,
        }
        return tuple(name for name, term in terms.items() if term is not None)

    def per_claim(self) -> PiecewiseLinear:
        return PiecewiseLinear.of([0.0, self.retention, self.retention + self.limit], [0.0, 1.0, 0.0])

    def annual_band(self) -> tuple[Array, Array]:
        deductible, limit = super().annual_band()
        if self.reinstatements is not None:
            limit = self.limit + self.reinstatement()[0]
        return (
            deductible if self.annual_deductible is None else self.annual_deductible,
            limit if self.annual_limit is None else self.annual_limit,
        )

    def reinstatement(self) -> tuple[Array, Array]:
        if self.reinstatements is None or self.reinstatement_rate is None:
            return super().reinstatement()
        is_finite = self.reinstatements < jnp.inf
        most = jnp.where(is_finite, jnp.where(is_finite, self.reinstatements, 0.0) * self.limit, jnp.inf)
        return most, self.reinstatement_rate / self.limit


def _unless(term: Numbers | None, idle: float, name: str) -> Array | None:
    """None for a term that is absent, or has the value at which it does nothing."""
    if term is None:
        return None
    array = as_float(term, name)
    return None if is_always(term, idle) else array


class StopLoss(AbstractLayer):
    """The reinsurer pays the part of the year's claims above `retention`, up to `limit`, as soon as they pass it.

    Args:
        retention: what the insurer pays in a year before the cover begins.
        limit: the most that the reinsurer pays in a year.
        loading: the price is 1 + loading times what the reinsurer expects to pay.
    """

    flattens: ClassVar[bool] = False
    retention: Array = parameter(Domain.NON_NEGATIVE)
    limit: Array = parameter(Domain.EXTENDED)

    def __init__(self, retention: Numbers, *, limit: Numbers = math.inf, loading: Numbers = 0.0) -> None:
        self.retention = as_float(retention, "retention")
        self.limit = as_float(limit, "limit")
        self.loading = as_float(loading, "loading")

    def joint_faults(self) -> Faults:
        return super().joint_faults() | _band_faults("StopLoss", self.retention, self.limit)

    @property
    def annual_terms(self) -> tuple[str, ...]:
        return ("a stop loss",)

    def per_claim(self) -> PiecewiseLinear:
        return PiecewiseLinear(jnp.zeros(1), jnp.zeros(1), jnp.ones(1))

    def annual_band(self) -> tuple[Array, Array]:
        return self.retention, self.limit


class Tower(AbstractTreaty):
    """Layers of `ExcessOfLoss` on the same claim, each with its own terms. They come in any order, and may not overlap.

    >>> tower = oj.Tower(oj.ExcessOfLoss(5.0, limit=5.0, loading=0.3), oj.ExcessOfLoss(10.0, limit=40.0, loading=0.6))
    """

    members: tuple[ExcessOfLoss, ...] = part()

    def __init__(self, *layers: ExcessOfLoss) -> None:
        if not layers or not all(isinstance(layer, ExcessOfLoss) for layer in layers):
            raise TypeError(f"Tower takes one or more ExcessOfLoss, each as an argument, not {layers!r}")
        self.members = layers

    @property
    def layers(self) -> tuple[ExcessOfLoss, ...]:
        return self.members

    def parts(self) -> Iterator[tuple[str, Component]]:
        return ((f"members[{index}]", layer) for index, layer in enumerate(self.members))

    def joint_faults(self) -> Faults:
        slack = 1 - _ROUNDINGS * jnp.finfo(self.members[0].limit.dtype).eps
        overlaps = False
        for index, first in enumerate(self.members):
            for second in self.members[:index]:
                overlaps = overlaps | (
                    (first.retention < slack * (second.retention + second.limit))
                    & (second.retention < slack * (first.retention + first.limit))
                )
        message = (
            "the layers of a Tower overlap: each covers from its retention to its retention plus its limit"
        )
        return faults.bad_input(overlaps, message)

    def per_claim(self) -> PiecewiseLinear:
        bands = jnp.array([[layer.retention, layer.retention + layer.limit] for layer in self.members])
        bottoms, tops = bands[jnp.argsort(jax.lax.stop_gradient(bands[:, 0]))].T
        following = jnp.append(bottoms[1:], jnp.inf)
        meets = (following < jnp.inf) & (tops > following * (1 - _ROUNDINGS * jnp.finfo(tops.dtype).eps))
        tops = jnp.where(meets, with_value(tops, following), tops)
        edges = jnp.append(0.0, jnp.stack([bottoms, tops], axis=1))
        return PiecewiseLinear.of(edges, [0.0, *[1.0, 0.0] * len(self.members)])


class _AbstractShare(AbstractTransformed):
    """What one side pays of a claim, where each of `treaties` acts on what those before it have left."""

    treaties: tuple[AbstractTreaty, ...] = part()

    def __init__(self, size: AbstractSize, treaties: tuple[AbstractTreaty, ...]) -> None:
        self.size = as_transformable(size)
        self.treaties = treaties

    @property
    def flattens(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return any(treaty.flattens for treaty in self.treaties)

    def parts(self) -> Iterator[tuple[str, Component]]:
        yield "size", self.size
        yield from ((f"treaties[{index}]", treaty) for index, treaty in enumerate(self.treaties))

    def _kept(self) -> PiecewiseLinear:
        function, *later = (treaty.per_claim().remainder() for treaty in self.treaties)
        for outer in later:
            function = outer.after(function)
        return function


class Kept(_AbstractShare):
    """The part of a claim that is in no treaty."""

    def transform(self) -> PiecewiseLinear:
        return self._kept()


class Ceded(_AbstractShare):
    """The part of a claim that is in some treaty. It is 0 for a claim that reaches none."""

    def transform(self) -> PiecewiseLinear:
        return self.treaties[0].per_claim() if len(self.treaties) == 1 else self._kept().remainder()

    def _limited_moment(self, limit: Array, order: int) -> Array:
        """For a high layer the binomial theorem would cancel, so higher orders are integrated."""
        return (AbstractTransformed if order == 1 else AbstractSize)._limited_moment(self, limit, order)

    def _moment(self, order: int) -> Array:
        return AbstractSize._moment(self, order)
