"""The surplus at a date as a certain amount less a random loss, which is a sum of independent parts."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...model.component import Component, Domain, parameter, part
from ...model.sizes.base import AbstractSize
from ...model.sizes.transformed import AbstractTransformed, is_mixed
from ...numerics.piecewise_linear import PiecewiseLinear


class Tariff(eqx.Module):
    """The cost of the year's total in a layer: a `PiecewiseLinear` function, or a batch of them."""

    edges: Array = eqx.field(metadata={"ndim": 1})
    heights: Array = eqx.field(metadata={"ndim": 1})
    slopes: Array = eqx.field(metadata={"ndim": 1})

    @property
    def function(self) -> PiecewiseLinear:
        return PiecewiseLinear(self.edges, self.heights, self.slopes)


class Layer(eqx.Module):
    """A layer of excess of loss with annual terms."""

    size: AbstractTransformed
    """The part of a claim that falls in it."""
    retained: Array
    """What the insurer keeps of a claim that ends within it."""
    limit: Array
    tariff: Tariff


class Compound(eqx.Module):
    """sign · scale · (Y₁ + ... + Y_N), where N has the mean `count` and the variance count + dispersion · count²."""

    count: Array
    dispersion: Array | None
    """None for a Poisson count. Otherwise it is negative binomial."""
    size: AbstractSize
    scale: Array
    sign: int = eqx.field(static=True)
    layer: Layer | None = None
    """What is added to the sum, before it is scaled, for the parts of the same claims that fall in a layer."""

    @property
    def has_atoms(self) -> bool:
        return not self.size.has_density

    @property
    def is_discrete(self) -> bool:
        return not self.size.has_density and not is_mixed(self.size)

    @property
    def contagion(self) -> Array:
        return jnp.zeros_like(self.count) if self.dispersion is None else self.dispersion

    def sf(self, amount: Array) -> Array:
        """Of one scaled size."""
        return self.size.sf(amount / self.scale)

    def log_generating(self, lost: Array) -> Array:
        """log E[(1 - lost) ** N]."""
        poisson = self.count * lost
        if self.dispersion is None:
            return -poisson
        excess = self.dispersion * poisson
        is_small = jnp.abs(excess) < 1e-3
        near = jnp.where(is_small, excess, 0.0)
        far = jnp.where(is_small, 1.0, excess)
        series = 1 - near * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near / 5)))
        return -poisson * jnp.where(is_small, series, jnp.log1p(far) / far)

    def mean(self) -> Array:
        mean = self.size.expected()
        return self.sign * self.scale * self.count * jnp.where((self.count == 0) & jnp.isinf(mean), 0.0, mean)


class Book(Component):
    """X = level - direction · Z, where the loss Z is the sum of `sums` and of a normal with the mean 0."""

    level: Array = parameter(Domain.REAL)
    sums: tuple[Compound, ...] = part()
    variance: Array | None = part()
    """Of the normal, if there is one."""
    tolerance: Array = part()
    """The relative error that is allowed. It is data, so that a figure can ask for less without compiling."""
    direction: int = eqx.field(static=True, default=1)

    @property
    def has_atoms(self) -> bool:
        """Whether any size has."""
        return any(each.has_atoms for each in self.sums)

    @property
    def is_discrete(self) -> bool:
        return self.variance is None and all(each.is_discrete for each in self.sums)

    @property
    def has_annual_terms(self) -> bool:
        return any(each.layer is not None for each in self.sums)

    def oriented(self) -> "Book":
        """The same surplus. With gains alone the loss changes its sign, so that it has a least value."""
        if any(each.sign > 0 for each in self.sums):
            return self
        parts = tuple(Compound(x.count, x.dispersion, x.size, x.scale, 1) for x in self.sums)
        return Book(self.level, parts, self.variance, self.tolerance, -1)

    def times(self, weight: Array) -> "Book":
        """For a positive weight."""
        parts = tuple(eqx.tree_at(lambda x: x.scale, each, each.scale * weight) for each in self.sums)
        variance = None if self.variance is None else self.variance * weight**2
        return Book(self.level * weight, parts, variance, self.tolerance)

    def __add__(self, other: "Book") -> "Book":
        variances = [book.variance for book in (self, other) if book.variance is not None]
        variance = sum(variances[1:], variances[0]) if variances else None
        return Book(self.level + other.level, self.sums + other.sums, variance, self.tolerance)
