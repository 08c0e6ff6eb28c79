"""The distribution of the surplus at a date."""

import functools
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..engines.base import TOLERANCE
from ..engines.run import run
from ..engines.surplus import choice, paths
from ..engines.surplus.book import Book
from ..engines.surplus.compound import CompoundLaw
from ..engines.surplus.expectations import AbstractSolvedLaw
from ..engines.surplus.law import NO_DERIVATIVE, AbstractLaw, checked
from ..engines.surplus.normal import NormalLaw, by_formula
from ..model.component import Domain
from ..model.features import Feature
from ..model.problem import Problem
from ..model.processes.base import AbstractGenerator, AbstractProcess, generator_of, require_process
from ..model.profiles import AbstractProfile
from ..model.stops.local import Never
from ..numerics import faults
from ..numerics.arrays import (
    Numbers,
    as_count,
    as_float,
    is_always,
    is_traced,
    on_host,
    require_float64,
    without_derivatives,
)
from ..numerics.batching import batch_shape, broadcast
from ..numerics.source import keys_for
from .costs import discounted_cost
from .moments import as_order


class _AtDate(AbstractSolvedLaw, AbstractLaw):
    """E[f(X(t))] is the derivative in t of E[∫ f(X(s)) ds up to t], which the solvers give."""

    process: AbstractGenerator
    start: Array
    time: Array

    def expect(self, payoff: AbstractProfile) -> Array:
        def cost(horizon: Array) -> Array:
            return discounted_cost(self.process, Never(), self.start, running=payoff, horizon=horizon)

        total, rate = jax.jvp(cost, (self.time,), (jnp.ones_like(self.time),))
        rate = jnp.where(jnp.isinf(total), total, rate)
        message = (
            "the solver missed its accuracy: a point is too far out, or on or beside an atom. Use sample"
        )
        return checked(rate, faults.inaccurate(jnp.isnan(rate), message))

    def origin(self) -> Array:
        return jnp.zeros(())

    def first_guess(self, levels: Array) -> tuple[Array, Array, Array]:
        """The quantile of a normal with the coefficients at the start, kept well within the state space."""

        def of_one(shared: tuple[Any, Array, Array], levels: Array) -> tuple[Array, Array]:
            process, start, time = shared
            if not process.has_jumps:
                deviation = process.volatility_at(start) * jnp.sqrt(time)
                drift = process.drift_at(start)
            else:
                flows = [
                    (sign * rate * size.typical(), size.typical()) for sign, rate, size in process.streams
                ]
                variance = process.volatility**2 + sum(2 * jnp.abs(flow) * size for flow, size in flows)
                deviation = jnp.sqrt(variance * time)
                drift = process.premium_at(start) + sum(flow for flow, _ in flows)
            move = (
                jnp.clip(drift * time, -deviation, deviation)
                + deviation * jax.scipy.special.ndtri(levels) / 2
            )
            lower, upper = process.state_space
            guess = jnp.clip(start + move, (start + lower) / 2, (start + upper) / 2)
            return guess, jnp.full_like(guess, deviation)

        guess, step = broadcast(of_one, (self.process, self.start, self.time), levels)
        return guess, step, jnp.asarray(False)

    def moments(self, order: int) -> Array:
        return jnp.stack([self._about(jnp.zeros(()), power) for power in range(1, order + 1)], axis=-1)

    def sample(self, key: Array, count: int) -> Array:
        process, start, time = without_derivatives((self.process, self.start, self.time), NO_DERIVATIVE)
        keys = keys_for(key, batch_shape((process, start, time)))
        return run(paths.draw, Problem.of(process, Never()), start, keys, time, one_start=True, count=count)


def _as_book(law: AbstractLaw) -> Book:
    if isinstance(law, CompoundLaw):
        return law.book
    if isinstance(law, NormalLaw):
        return Book(law.mean, (), law.deviation**2, jnp.asarray(TOLERANCE, float))
    raise NotImplementedError(
        "lines can be added if each is Brownian, OrnsteinUhlenbeck, or CompoundPoisson with a constant premium, "
        "and has no stop loss. Otherwise add their samples"
    )


def _total(books: list[Book]) -> AbstractLaw:
    shape = batch_shape(books)

    def spread(book: Book) -> Book:
        level, variance = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), (book.level, book.variance))
        return Book(level, book.sums, variance, book.tolerance)

    book = functools.reduce(operator.add, map(spread, books))
    if book.sums:
        return CompoundLaw(book)
    assert book.variance is not None
    return NormalLaw(book.level, jnp.sqrt(book.variance))


class Surplus(eqx.Module):
    """The surplus X at a date, as a random variable. Made by `surplus_at`, or by adding independent ones with `+`.

    Arguments broadcast against the start, the time and the parameters.
    """

    _law: AbstractLaw
    _lines: tuple[AbstractLaw, ...]

    def __repr__(self) -> str:
        lines = f" of {len(self._lines)} lines" if len(self._lines) > 1 else ""
        return f"<Surplus{lines} at a date: ask for its cdf, quantile or mean_below>"

    def __add__(self, other: "Surplus") -> "Surplus":
        if not isinstance(other, Surplus):
            return NotImplemented
        lines = self._lines + other._lines
        return Surplus(_total([*map(_as_book, lines)]), lines)

    def __radd__(self, other: int) -> "Surplus":
        """So that `sum` takes a list of lines."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def cdf(self, x: Numbers) -> Array:
        """P(X ≤ x)."""
        return self._law.chance(as_float(x, "x"), upper=False)

    def sf(self, x: Numbers) -> Array:
        """P(X > x)."""
        return self._law.chance(as_float(x, "x"), upper=True)

    def pdf(self, x: Numbers) -> Array:
        """The density. It leaves out any atoms, such as that of a year with no claim."""
        return self._law.pdf(as_float(x, "x"))

    def quantile(self, probability: Numbers) -> Array:
        """The least x with cdf(x) ≥ probability. From a start of 0, its negative is the value at risk."""
        return self._law.quantile(as_float(probability, "probability"))

    def mean_below(self, probability: Numbers) -> Array:
        """The mean of the worst outcomes, which make up that probability. It may be -inf.

        From a start of 0, its negative is the expected shortfall, or tail value at risk.
        """
        return self._law.mean_below(as_float(probability, "probability"))

    def moments(self, order: int) -> Array:
        """The raw moments 1..order, on the last axis. They may be infinite."""
        return self._law.moments(as_order(order))

    def mean(self) -> Array:
        """E[X], which may be infinite."""
        return self.moments(1)[..., 0]

    def variance(self) -> Array:
        """The variance, which may be infinite."""
        return self._law.variance()

    def sample(self, key: Array, n: int) -> Array:
        """`n` independent draws, on the last axis.

        Claims are drawn one by one. If that would take over 2e8 draws, a table of the quantiles is used instead.
        """
        return self._law.sample(key, as_count(n, "n"))

    def contributions(self, probability: Numbers, *, measure: str = "mean_below") -> Array:
        """The split of a measure among the lines by Euler's rule, on the last axis: see Tasche (2008).

        The part of a line is the derivative of the measure in its weight, and the parts add up to the whole.

        Args:
            probability: that of the worst outcomes.
            measure: "mean_below", which gives the mean of each line in those outcomes, or "quantile", which gives
                its mean when the total is at the quantile.
        """
        if measure not in ("mean_below", "quantile"):
            raise ValueError(f'measure must be "mean_below" or "quantile", not {measure!r}')
        levels = as_float(probability, "probability")
        whole = getattr(self._law, measure)(levels)
        if len(self._lines) == 1:
            return whole[..., None]
        message = "mean_below is infinite, so it cannot be split. Split the quantile, or limit the claims"
        whole = checked(whole, faults.undefined(jnp.isinf(whole), message))

        def weighted(weights: Array) -> Array:
            books = [_as_book(line).times(weight) for line, weight in zip(self._lines, weights)]
            return getattr(_total(books), measure)(levels)

        parts = jax.jacfwd(weighted)(jnp.ones(len(self._lines))) + 0 * whole[..., None]
        message = "the split among the lines missed its accuracy: the quantile is beside an atom"
        return checked(parts, faults.inaccurate(jnp.isnan(parts), message))


def _as_valid(value: Numbers, name: str, domain: Domain) -> Array:
    if not is_traced(value):
        faults.raise_first(domain.check(on_host(value, name), name))
        return as_float(value, name)
    array = as_float(value, name)
    return faults.poison(array, domain.check(array, name))


def _valid_start(process: AbstractProcess, start: Array, others: tuple[Array | None, ...]) -> Array:
    """NaN wherever a traced parameter is not valid."""
    if not is_traced((process, start, others)):
        return start

    def spoilt(shared: tuple[AbstractProcess, tuple[Array | None, ...]], starts: Array) -> Array:
        is_bad = faults.any_of(shared[0].faults()) | jnp.isnan(sum(jax.tree.leaves(shared[1])))
        return starts + jnp.where(is_bad, jnp.nan, 0.0)

    return broadcast(spoilt, (process, others), start)


def _law_of(process: AbstractProcess, start: Array, time: Array, dispersion: Array | None) -> AbstractLaw:
    if (law := choice.under_annual_terms(process, start, time, dispersion)) is not None:
        return law
    generator = generator_of(process)
    is_compound = generator.has_jumps and generator.is_levy
    if dispersion is not None and not (is_compound and Feature.CLAIMS in generator.features()):
        raise NotImplementedError("dispersion needs a CompoundPoisson with claims and a constant premium")
    if is_compound:
        return CompoundLaw(choice.book_of(generator, start, time, dispersion))
    start = checked(start, generator.start_faults(start))
    if law := by_formula(generator, start, time):
        return law
    return _AtDate(generator, start, checked(time, faults.bad_input(time == 0, "time must be positive")))


def surplus_at(
    process: AbstractProcess, start: Numbers, time: Numbers, *, dispersion: Numbers = 0.0
) -> Surplus:
    """The distribution of the surplus at a date, with no stop: a firm in the red carries on.

    Args:
        process: any process. A treaty's annual terms are taken into account, for a time of at most 1.
        dispersion: makes the count of claims negative binomial, with the variance mean + dispersion · mean². It is
            the variance of a gamma factor of the rate of claims. The prices of treaties stay as they are.

    >>> year = oj.surplus_at(oj.CompoundPoisson(440e3, 200.0, oj.sizes.Gamma(0.4, 5000.0)), start=20e3, time=1.0)
    >>> print(f"{year.quantile(0.005):.2f} {year.mean_below(0.005):.2f}")
    -87460.97 -107854.39
    """
    require_float64("The distribution of the surplus at a date")
    time = _as_valid(time, "time", Domain.NON_NEGATIVE)
    contagion = (
        None if is_always(dispersion, 0.0) else _as_valid(dispersion, "dispersion", Domain.NON_NEGATIVE)
    )
    require_process(process)
    start = _valid_start(process, _as_valid(start, "start", Domain.REAL), (time, contagion))
    law = _law_of(process, start, time, contagion)
    return Surplus(law, (law,))
