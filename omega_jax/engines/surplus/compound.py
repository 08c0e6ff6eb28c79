"""The surplus under a constant premium: a certain amount, less compound sums and a normal."""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from ...model.problem import Problem
from ...model.sizes.transformed import AbstractTransformed
from ...model.stops.local import Never
from ...numerics import faults
from ...numerics.arrays import is_traced, without_derivatives
from ...numerics.batching import batch_shape, broadcast
from ...numerics.source import Source, keys_for
from .. import driver
from ..base import Attempt, Request
from . import annual, series
from .book import Book, Compound
from .law import NO_DERIVATIVE, AbstractLaw, checked

Question: TypeAlias = Callable[[series.Series, Problem, Request], Attempt]

_BELOW, _ABOVE = (functools.partial(series.chance, upper=upper) for upper in (False, True))
_MISSED = (
    "the distribution of the surplus missed its accuracy: a point is on or beside an atom or a jump of the density, "
    "a probability is within 1e-7 of 0 or 1, or claims and gains both have heavy tails. "
    "Round Empirical sizes to a common unit, or use sample"
)
_MOST_DRAWS = 2e8
_LOGITS = np.arange(-1024, 1025) / 64


@functools.cache
def _excess(power: int) -> Question:
    return functools.partial(series.excess, power=power)


def ask(question: Question, book: Book, points: Array, choice: Array | np.ndarray | None = None) -> Array:
    """Put a question to longer and longer series."""

    def refuse(pending: Array) -> Array:
        return checked(jnp.zeros(pending.shape), faults.inaccurate(pending, _MISSED))

    engines = series.ANNUAL_ENGINES if book.has_annual_terms else series.ENGINES
    inputs = Problem(book, Never()), points, cast(Array | None, choice)
    return driver.in_turn(cast(driver.Question, question), engines, inputs, refuse)


class CompoundLaw(AbstractLaw):
    book: Book

    def chance(self, points: Array, *, upper: bool) -> Array:
        return ask(_ABOVE if upper else _BELOW, self.book.oriented(), points)

    def pdf(self, points: Array) -> Array:
        if self.book.is_discrete:
            raise NotImplementedError("with Empirical sizes the surplus has no density. Use cdf")
        return ask(series.density, self.book.oriented(), points)

    def quantile(self, levels: Array) -> Array:
        return ask(series.tail, self.book.oriented(), levels, np.zeros(()))

    def mean_below(self, levels: Array) -> Array:
        return ask(series.tail, self.book.oriented(), levels, np.ones(()))

    def excess(self, points: Array, power: int) -> Array:
        """E[max(X - point, 0) ** power], for a book of claims."""
        return ask(_excess(power), self.book, points)

    def moments(self, order: int) -> Array:
        return _summarised(self.book, order)[0]

    def variance(self) -> Array:
        return _summarised(self.book, 2)[1][..., 1]

    def sample(self, key: Array, count: int) -> Array:
        book = without_derivatives(self.book, NO_DERIVATIVE)
        counts = [part.count for part in self.book.sums]
        if not is_traced(counts) and sum(float(np.sum(x)) for x in counts) * count > _MOST_DRAWS:
            return self._from_table(key, count)
        return _simulated(book, keys_for(key, batch_shape(book)), count)

    def _from_table(self, key: Array, count: int) -> Array:
        """By inversion, where there are too many claims to draw. Its distribution is within 1e-5 of the true one."""
        shape = batch_shape(self.book)
        levels = special.expit(_LOGITS).reshape(-1, *[1] * len(shape))
        table = jnp.moveaxis(self.roughly().quantile(levels), 0, -1)
        draws = jax.random.logistic(keys_for(key, ()), (*shape, count))
        return jnp.vectorize(lambda x, row: jnp.interp(x, _LOGITS, row), signature="(n),(k)->(n)")(
            draws, table
        )

    def roughly(self) -> "CompoundLaw":
        return eqx.tree_at(lambda law: law.book.tolerance, self, np.asarray(1e-3))


def _cumulants(part: Compound, order: int) -> Array:
    """From the Taylor series of Σ dispersionʲ⁻¹ uʲ / j, where u = count · (E[exp(t Y)] - 1)."""
    orders = np.arange(1, order + 1)
    factorials = np.cumprod(orders.astype(float))
    moments = jnp.stack([part.size.limited_moment(math.inf, int(power)) for power in orders])
    is_infinite = jnp.isinf(moments)
    first = jnp.append(0.0, part.count * jnp.where(is_infinite, 0.0, moments) / factorials)
    total = power = first
    for exponent in orders[1:] if part.dispersion is not None else ():
        power = part.contagion * jnp.convolve(power, first)[: order + 1]
        total += power / exponent
    cumulants = total[1:] * factorials * part.scale**orders
    return jnp.where(is_infinite & (part.count > 0), jnp.inf, cumulants) * (-part.sign) ** orders


def _summarised(book: Book, order: int) -> tuple[Array, Array]:
    """The raw moments of X, and its cumulants."""
    if book.has_annual_terms and order > annual.HIGHEST_ORDER:
        raise NotImplementedError(f"under annual terms there are moments up to order {annual.HIGHEST_ORDER}")
    raw, cumulants, missed = _summaries(book, order)
    report = faults.inaccurate(
        missed, "the moments under these annual terms missed their accuracy: use sample"
    )
    faults.raise_first(report)
    return faults.poison((raw, cumulants), report)


@functools.partial(jax.jit, static_argnums=1)
def _summaries(book: Book, order: int) -> tuple[Array, Array, Array]:
    def of_one(book: Book, _: Array) -> tuple[Array, Array, Array]:
        variance = 0.0 if book.variance is None else book.variance
        cumulants = jnp.array([book.level, variance, *[0.0] * order])[:order] + 0 * book.level
        missed = jnp.asarray(False)
        for part in book.sums:
            if part.layer is None:
                cumulants += _cumulants(part, order)
                continue
            own, check = annual.cumulants(part, order)
            cumulants += own * (-1.0) ** np.arange(1, order + 1)
            scales = jnp.maximum(
                jnp.abs(own), jnp.abs(own[:2][-1]) ** (np.arange(1, order + 1) / min(order, 2))
            )
            missed |= (jnp.abs(own - check) > 1e-6 * scales).any()
        finite = jnp.where(jnp.isfinite(cumulants), cumulants, 0.0)
        raw = [jnp.ones(())]
        for n in range(order):
            raw.append(sum((math.comb(n, k) * finite[k] * raw[n - k] for k in range(n + 1)), jnp.zeros(())))
        moments = jnp.where(jnp.isfinite(cumulants), jnp.stack(raw[1:]), cumulants)
        return moments[None], cumulants[None], missed[None]

    return broadcast(of_one, book, jnp.zeros(()))


def _draw_counts(part: Compound, key: Array, count: int) -> Array:
    """A negative binomial count is Poisson, with a rate that is gamma."""
    for_rate, for_count = jax.random.split(key)
    rates = jnp.where(jnp.isfinite(part.count), part.count, 0.0) * jnp.ones(count)
    if part.dispersion is not None:
        dispersion = jnp.maximum(part.dispersion, 1e-12)
        rates *= dispersion * jax.random.gamma(for_rate, 1 / dispersion, (count,))
    return jax.random.poisson(for_count, rates)


def _draw_sums(part: Compound, key: Array, count: int) -> Array:
    for_counts, for_sizes = jax.random.split(key)
    numbers = _draw_counts(part, for_counts, count)
    source = Source.of(for_sizes)
    layer = part.layer
    draw = (part.size if layer is None else layer.size.source).sampler(jnp.zeros(()))

    def shares(claims: Array) -> Array:
        if layer is None:
            return claims[None]
        assert isinstance(part.size, AbstractTransformed)
        return jnp.stack([part.size.function()(claims), layer.size.function()(claims)])

    def add(index: Array, totals: Array) -> Array:
        claims = draw(source.branch(jnp.arange(count), index))
        return totals + jnp.where((index < numbers)[None], shares(claims), 0.0)

    totals = jax.lax.fori_loop(0, numbers.max(), add, jnp.zeros_like(shares(jnp.zeros(count))))
    return part.sign * part.scale * (totals[0] + (0.0 if layer is None else layer.tariff.function(totals[1])))


@functools.partial(jax.jit, static_argnums=2)
def _simulated(book: Book, keys: Array, count: int) -> Array:
    def of_one(shared: tuple[Book, Array], _: Array) -> Array:
        book, key = shared
        for_noise, *for_parts = jax.random.split(key, 1 + len(book.sums))
        draws = book.level - sum(_draw_sums(part, key, count) for part, key in zip(book.sums, for_parts))
        if book.variance is not None:
            draws += jnp.sqrt(book.variance) * jax.random.normal(for_noise, (count,))
        return draws[None]

    return broadcast(of_one, (book, keys), jnp.zeros(()))
