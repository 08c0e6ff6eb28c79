"""The distribution of a compound sum Z, by a Fourier series of E[exp(-θ Z)] = Π generating(E[exp(-θ Y)]).

The series spans only the range in which Z can lie, so its cost does not grow with the number of claims. Its atoms are
set apart, and a shorter series estimates its error.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.problem import Problem
from ...numerics import faults
from ...numerics.arrays import clamp, divide, with_value
from ..base import TOLERANCE, AbstractQuickEngine, Attempt, Request
from . import annual
from .atoms import SLACK, Atoms, SizeAtoms, set_apart
from .book import Book
from .law import bad_level, bad_point
from .survey import Survey
from .window import DEPTH, PERIODS, Window

NOISE = 1e-12
"""The absolute error that rounding leaves in a probability."""
_FIRST_COUNT = 512
_MOST_WINDOWS = 60


class Expansion(NamedTuple):
    """The distribution of Z at the heights that one window serves."""

    origin: Array
    period: Array
    coefficients: Array
    """The transform of Z - origin less its atoms, times each taper."""
    atoms: Atoms
    blurred_span: Array
    """That of a lattice which is too fine for `atoms`, or 0."""

    @property
    def window(self) -> Window:
        return Window(self.origin, self.period, self.coefficients.shape[1])

    def smooth(self, loss: Array, integrals: int, rows: int = 2) -> Array:
        """The density of the part with no atoms, integrated that many times. Its second row checks the first."""
        heights = loss - self.origin
        is_inside = (heights > 0) & (heights < self.period)
        coefficients = self.coefficients[:rows] / self.window.nodes()[None] ** integrals
        return self.window.sum_series(coefficients, jnp.where(is_inside, heights, 0.0)) * is_inside[None]

    def cdf(self, loss: Array, *, strictly: bool = False, rows: int = 2) -> Array:
        return self.smooth(loss, 1, rows) + self.atoms.cdf(loss, strictly=strictly)[None]

    def shortfall(self, loss: Array, power: int = 1) -> Array:
        """E[max(loss - Z, 0) ** power]."""
        return math.factorial(power) * self.smooth(loss, power + 1) + self.atoms.shortfall(loss, power)[None]


@dataclasses.dataclass(frozen=True)
class Series(AbstractQuickEngine):
    """A series of `count` terms. The process of its problem is a `Book`, and the starts are the points asked for."""

    attempts: ClassVar[int] = 40
    count: int
    is_last: bool = False

    def attempt(self, problem: Problem, request: Request) -> Attempt:
        return chance(self, problem, request, upper=False)

    def expand(self, book: Book, survey: Survey, sizes: SizeAtoms, height: Array) -> Expansion:
        window = Window(survey.origin, jax.lax.stop_gradient(PERIODS * height), self.count)
        nodes = window.nodes()
        exponent = nodes * window.origin
        tapers = window.tapers(for_kinks=self.count > _FIRST_COUNT)
        atoms, atomic = set_apart(book, sizes, window)
        factors = jnp.ones((1, 1))
        if book.variance is not None:
            exponent += book.variance * nodes**2 / 2
        for part, panels, cap in zip(book.sums, survey.panels, survey.caps):
            lost = window.lost(part, panels.knots, cap)
            if part.layer is None:
                exponent += part.log_generating(lost)
                continue
            joint = annual.Joint.within(part, window)
            logarithm, factor = joint.transform(window, panels.knots, lost)
            exponent += logarithm
            factors *= factor
            if len(book.sums) == 1 and book.variance is None:
                atoms, atomic = joint.atoms(window)
        is_all_atoms = atoms.are_all & book.is_discrete & (not book.has_annual_terms)
        coefficients = jnp.where(is_all_atoms, 0.0, jnp.exp(exponent)[None] * factors - atomic[None]) * tapers
        blurred = jnp.where(~atoms.are_all & book.is_discrete, sizes.span, 0.0)
        return Expansion(window.origin, window.period, coefficients, atoms, blurred)

    def judged(self, book: Book, survey: Survey, expansion: Expansion, error: Array, served: Array) -> Array:
        """The error as the driver takes it: in units of its own tolerance, and infinite where there is no result."""
        is_sound = survey.is_sound
        tolerance = book.tolerance
        if self.is_last:
            tolerance = jnp.maximum(tolerance, 1e-4 if book.has_atoms else 1e-6)
        else:
            may_ripple = survey.may_ripple(book, 0.8 * np.pi * self.count / expansion.period)
            is_exact = expansion.atoms.are_all & book.is_discrete & (not book.has_annual_terms)
            is_sound &= ~may_ripple | is_exact | (tolerance >= 1e-3)
        return jnp.where(served & is_sound, error * (TOLERANCE / tolerance), jnp.inf)


ENGINES = Series(_FIRST_COUNT), Series(2**13), Series(2**17, is_last=True)
# Annual terms need a second series for each term.
ANNUAL_ENGINES = Series(_FIRST_COUNT), Series(2**13, is_last=True)


def _above_noise(error: Array, noise: Array | float) -> Array:
    return jnp.where(jnp.abs(error) <= noise, 0.0, error)


def _attempt(request: Request, value: Array, error: Array, tried: Array, report: faults.Faults) -> Attempt:
    value, error, tried = (x.reshape(request.wanted.shape) for x in (value, error, tried))
    return Attempt(value, error, tried, report)


def _around_points(engine: Series, book: Book, request: Request) -> tuple[Survey, Expansion, Array, Array]:
    """The expansion for the highest point that is wanted; the loss at each point, and whether it is served."""
    points = jnp.broadcast_to(request.starts, request.wanted.shape).ravel()
    losses = book.direction * (book.level - points)
    is_nil = jnp.abs(losses) <= 4 * np.finfo(float).eps * jnp.abs(book.level)
    losses = jnp.where(is_nil, with_value(losses, 0.0), losses)
    survey = Survey.of(book)
    heights = jax.lax.stop_gradient(losses) - survey.origin
    highest = jnp.where(request.wanted.ravel() & jnp.isfinite(heights), heights, 0.0).max()
    highest = jnp.where(highest > 0, highest, survey.likely_height(book, jnp.asarray(0.5)))
    # A round number would put an atom on the edge of a cell, where it could not move.
    height = jnp.maximum(highest, survey.least_height) * (1 + np.pi / 1000)
    expansion = engine.expand(book, survey, SizeAtoms.of(book), height)
    is_near = (heights > height / DEPTH) | (highest <= survey.least_height)
    served = (is_near & (heights <= height)) | (heights <= 0) | jnp.isinf(heights)
    return survey, expansion, losses, served


def chance(engine: Series, problem: Problem, request: Request, *, upper: bool) -> Attempt:
    """P(X ≤ x), or P(X > x)."""
    book = problem.process
    survey, expansion, losses, served = _around_points(engine, book, request)
    strictly = book.direction > 0
    finite = jnp.where(jnp.isfinite(losses), losses, 0.0)
    # A smooth curve meets the steps of a fine lattice half way between them.
    steps = divide(finite, expansion.blurred_span)
    between = jnp.ceil(steps - SLACK) - 0.5 if strictly else jnp.floor(steps + SLACK) + 0.5
    is_blurred = (expansion.blurred_span > 0) & (finite != 0)
    finite = jnp.where(is_blurred, with_value(finite, between * expansion.blurred_span), finite)
    below, check = expansion.cdf(finite, strictly=strictly)
    error = below - check
    if book.has_atoms:
        # On an atom that is not set apart, both series give half its mass. But their densities differ there.
        peak, lower_peak = jax.lax.stop_gradient(expansion.smooth(finite, 0))
        is_hidden = ~expansion.atoms.are_all | book.has_annual_terms
        error += is_hidden * jnp.copysign(2 * (peak - lower_peak) * expansion.period / engine.count, error)
    error = jnp.where(jnp.isfinite(losses), _above_noise(error, NOISE), 0.0)
    below = jnp.where(jnp.isfinite(losses), below, losses > 0)
    value = below if upper == strictly else 1 - below
    value = clamp(_above_noise(value, NOISE), 0.0, 1.0)
    error = engine.judged(book, survey, expansion, error, served)
    return _attempt(request, value, error, served, bad_point(request.starts))


def density(engine: Series, problem: Problem, request: Request) -> Attempt:
    book = problem.process
    survey, expansion, losses, served = _around_points(engine, book, request)
    value, check = expansion.smooth(jnp.where(jnp.isfinite(losses), losses, expansion.origin), 0)
    noise = NOISE * engine.count / expansion.period
    error = engine.judged(book, survey, expansion, _above_noise(value - check, noise), served)
    value = clamp(_above_noise(value, noise), 0.0, jnp.inf)
    return _attempt(request, value, error, served, bad_point(request.starts))


def excess(engine: Series, problem: Problem, request: Request, *, power: int) -> Attempt:
    """E[max(X - x, 0) ** power], where X falls with the loss."""
    book = problem.process
    survey, expansion, losses, served = _around_points(engine, book, request)
    value, check = expansion.shortfall(losses, power)
    # A tail mean divides this by a small chance.
    error = 10 * _above_noise(value - check, NOISE * expansion.period**power)
    return _attempt(request, value, engine.judged(book, survey, expansion, error, served), served, {})


def _around_level(engine: Series, book: Book, survey: Survey, level: Array) -> Expansion:
    """The expansion that serves the loss at which the distribution function passes `level`."""
    sizes = SizeAtoms.of(book)
    expand = jax.jit(lambda height: engine.expand(book, survey, sizes, height))

    def move(state: tuple[Array, Array, Array, Expansion]) -> tuple[Array, Array, Array, Expansion]:
        tries, _, height, _ = state
        expansion = expand(height)
        frozen = jax.lax.stop_gradient(expansion)
        probes = survey.origin + height * np.array([1.0, 1 / DEPTH, 1 / 9, 1 / 27])
        passed = frozen.cdf(probes, rows=1)[0] > level
        on_origin = frozen.atoms.cdf(survey.origin) > level
        is_done = on_origin | (passed[0] & (~passed[1] | (height <= survey.least_height)))
        factor = jnp.where(passed[0], 3.0 ** -jnp.cumprod(passed[1:]).sum(), 3.0)
        return tries + 1, is_done, jnp.maximum(height * factor, survey.least_height), expansion

    height = jnp.maximum(survey.likely_height(book, 1 - level), survey.least_height)
    blank = jax.tree.map(jnp.zeros_like, expand.eval_shape(height))
    state = jnp.asarray(0), jnp.asarray(False), height, blank
    return jax.lax.while_loop(lambda state: ~state[1] & (state[0] < _MOST_WINDOWS), move, state)[3]


def _bisect(expansion: Expansion, levels: Array) -> Array:
    """The least loss at which the distribution function is above each level, among those that are served."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        is_above = expansion.cdf(middle, rows=1)[0] > levels
        return jnp.where(is_above, low, middle), jnp.where(is_above, middle, high)

    low = jnp.full_like(levels, expansion.origin)
    return jax.lax.fori_loop(0, 42, halve, (low, low + 1.01 * expansion.period / PERIODS))[1]


def tail(engine: Series, problem: Problem, request: Request) -> Attempt:
    """The quantile of X at each start, or where the request's horizon is 1 the mean of X below it.

    One program gives both. The mean is q - E[max(q - X, 0)] / p, which holds on an atom too (Rockafellar and
    Uryasev, 2002).
    """
    book = problem.process
    assert request.horizons is not None
    chances, is_mean = (
        jnp.broadcast_to(x, request.wanted.shape).ravel() for x in (request.starts, request.horizons == 1)
    )
    chances = jnp.where((chances > 0) & (chances < 1), chances, 0.5)
    levels = 1 - chances if book.direction > 0 else chances
    fixed = jax.lax.stop_gradient(levels)
    survey = Survey.of(book)
    expansion = _around_level(
        engine, book, survey, jnp.where(request.wanted.ravel(), fixed, fixed.min()).max()
    )
    frozen = jax.lax.stop_gradient(expansion)
    height = frozen.period / PERIODS
    on_origin = frozen.atoms.cdf(survey.origin) > fixed
    root = jnp.where(on_origin, survey.origin, _bisect(frozen, fixed))
    heights = root - survey.origin
    is_near = (heights > 0.99 * height / DEPTH) | (height <= 1.01 * survey.least_height)
    served = on_origin | (is_near & (heights < 1.005 * height))

    atom = expansion.atoms.last_up_to(root)
    mass = frozen.atoms.cdf(atom) - frozen.atoms.cdf(atom, strictly=True)
    on_atom = (jnp.abs(atom - root) <= 1e-12 * height + 2 * frozen.atoms.slack) & (mass > NOISE)

    def newton(loss: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        """It leaves the value as it is, and each step doubles the count of derivatives that are right."""
        below, check = expansion.cdf(loss)
        slope = expansion.smooth(loss, 0, rows=1)[0]
        return with_value(loss + divide(levels - below, slope), loss), (below, below - check, slope)

    steps = 1 if request.moving is None else 3
    loss, history = jax.lax.scan(newton, jnp.where(on_atom, jax.lax.stop_gradient(atom), root), length=steps)
    below, miss, slope = (x[-1] for x in history)
    loss = jnp.where(on_atom, atom, loss)
    margin = jnp.minimum(below - levels, levels - (below - mass))
    is_clear = jnp.abs(miss) <= jnp.maximum(margin, NOISE)
    spread = jax.lax.stop_gradient(jnp.maximum(height / DEPTH, divide(jnp.minimum(fixed, 1 - fixed), slope)))
    shift = jnp.where(slope > 0, divide(miss + jnp.copysign(NOISE / 50, miss), slope), jnp.inf)
    shift = jnp.where(on_atom, jnp.where(is_clear, 0.0, jnp.inf), shift)
    stepped = jnp.round(divide(loss, frozen.blurred_span)) * frozen.blurred_span
    quantile = jnp.where(frozen.blurred_span > 0, with_value(loss, stepped), loss)

    shortfall, check = expansion.shortfall(loss)
    if book.direction > 0:
        mean, rough_mean = jnp.stack([annual.mean(part) for part in book.sums]).sum(axis=0)
        check += jnp.where(jnp.isinf(mean), 0.0, rough_mean - mean)
        is_endless = jnp.isinf(mean)
        beyond = loss + (jnp.where(is_endless, 0.0, mean) - loss + shortfall) / chances
        beyond = jnp.where(mean == jnp.inf, jnp.inf, beyond)
    else:
        beyond = loss - shortfall / chances
    # The mean is stationary in the quantile, so it needs that only roughly.
    mean_error = (shortfall - check + NOISE / 200 * height) / chances + miss * divide(miss, slope) * ~on_atom
    value = book.level - book.direction * jnp.where(is_mean, beyond, quantile)
    error = jnp.where(is_mean, mean_error, shift)
    # The value may be near 0, so the error is judged beside the spread.
    size = jax.lax.stop_gradient(jnp.abs(value))
    error = jnp.where(jnp.isinf(value), 0.0, with_value(error, error * size / spread))
    error = engine.judged(book, survey, expansion, error, served)
    tried = served | (fixed >= jnp.where(request.wanted.ravel(), fixed, 0.0).max())
    return _attempt(request, value, error, tried, bad_level(request.starts))
