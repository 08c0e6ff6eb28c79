"""Ruin by claims of any size, with any volatility, by a Fourier series in the start and another in time.

With κ(θ) = θ g(θ), g(θ) = premium + volatility² θ / 2 - claim_rate T(θ), and Φ(p) the largest root of κ = p,

    ∫ exp(-θ u) E[exp(-p τ) | start u] du = (g(θ) - g(Φ(p))) / (κ(θ) - p).

This is the formula of Pollaczek and Khinchine, as in Theorem 8.1 of Kyprianou (2014). The inversion in time
substitutes p = κ(z) and lets z run along a line, so that no complex root is needed. Its cost does not grow with the
number of claims.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.features import Feature
from ...model.problem import Problem
from ...model.processes import lundberg
from ...model.processes.compound_poisson import CompoundPoisson
from ...model.sizes.base import AbstractSize
from ...numerics.arrays import select
from ...numerics.laplace.fourier_series import RATIO, Lines, modulus, tapers
from ..base import TOLERANCE, UNDERFLOW, AbstractQuickEngine, Attempt, Request, largest, paid
from . import classical, transforms
from .atoms import first_claim, first_claim_transform, ripple

Case = np.ndarray | int
"""For each point, the index of its horizon."""

_BLOCK = 128
# Rounding errors are taken to be this large beside the terms that they come from.
_ROUNDING = 1e-15


class _Terms(NamedTuple):
    """Of the series in the start. The three kinds are the result, its error in time, and its slope in time."""

    kinds: Array
    """By kind, horizon, scale and term. With no horizon there is only the first kind."""
    at_zero: Array
    """By kind and horizon: the premium times the chance of survival from the level."""
    size: Array
    """By horizon and scale: the size of the parts before they cancel."""
    growth: Array
    """By horizon: the logarithm of a factor of all those."""
    ripple: Array
    """By horizon: the error that no term shows, over the slope in time."""
    roughness: Array
    """The relative error of the transforms. It is infinite where the result or a derivative may not exist."""


class Fourier(AbstractQuickEngine):
    """Short series for smooth densities. One attempt serves starts within a factor of 256, and horizons within 4."""

    needs: ClassVar[Feature] = Feature.CLAIMS | Feature.DENSITY | Feature.LOWER_BOUND
    knows: ClassVar[Feature] = Feature.NOISE | Feature.DISCOUNT | Feature.HORIZON
    attempts: ClassVar[int] = 8
    models_at_once: ClassVar[int] = 8
    aliasing: ClassVar[float] = 28.0
    periods: ClassVar[float] = 4.75
    """The period of the series in the start, over the largest start. A shorter one amplifies rounding at far starts,
    and from about 5.5 on the terms no longer resolve the near ones."""
    amplification: ClassVar[float] = 4.5
    """The logarithm of the growth of rounding errors in the series in time."""

    def transform(self, size: AbstractSize, lines: Lines) -> tuple[Array, Array]:
        """The transform of the size's tail at each node, and its relative error."""
        return transforms.by_formula_or_filon(size, lines)

    def attempt(self, problem: Problem, request: Request) -> Attempt:
        horizons = request.horizons
        heights = request.starts - problem.stop.level
        longest = jnp.ones(()) if horizons is None else largest(horizons, request.wanted)
        in_time = request.wanted if horizons is None else request.wanted & (horizons > longest / RATIO)
        highest = largest(heights, in_time)
        highest = jnp.where(highest > 0, highest, jax.lax.stop_gradient(problem.process.typical_jump()))
        lines = Lines(self.periods * highest, 0.0, self.aliasing, 256, 1 if heights.size == 1 else 4)
        count = 128 if horizons is None or horizons.size == 1 else 512
        ruin = self._ruin(problem, request, lines, longest, count, jnp.zeros(()))
        return paid(problem, request, ruin._replace(tried=ruin.tried & in_time))

    def secant(self, process: CompoundPoisson, lines: Lines) -> tuple[Array, Array]:
        """g less the premium, at each node, and the relative error of its transform."""
        assert process.claims is not None
        transform, error = self.transform(process.claims, lines)
        return process.volatility**2 / 2 * lines.nodes() - process.claim_rate * transform, error

    def _ruin(
        self, problem: Problem, request: Request, lines: Lines, longest: Array, count: int, growth: Array
    ) -> Attempt:
        """E[exp(-discount τ); τ ≤ horizon], which is at most exp(lines.shift · height + growth · horizon)."""
        process = problem.process
        horizons = request.horizons
        heights = jnp.broadcast_to(request.starts - problem.stop.level, request.wanted.shape)
        secants, roughness = self.secant(process, lines)
        if horizons is None:
            case = 0
            times = jnp.zeros(())
            terms = _ever(problem, request, lines, secants)
        else:
            case = np.arange(horizons.size).reshape(horizons.shape)
            times = jnp.where(horizons <= longest, horizons, longest)
            terms = self._by(
                problem, lines, secants, self._time_line(problem, longest, count, growth), times.ravel()
            )

        fraction = jax.lax.stop_gradient(heights * self.periods / lines.period)
        scale = lines.scale_of(fraction)
        is_inside = (scale < lines.scales) & (fraction < 1.001)
        inside = _summed(
            process, lines, secants, terms, case, jnp.where(is_inside, scale, 0), heights * is_inside
        )
        value, error, slope = select(heights == 0, _from_zero(problem, terms, case, heights, times), inside)

        bound = jnp.exp(lines.shift * heights + growth * times)
        aliased = np.exp(-self.aliasing) * jnp.where((horizons is not None) | (lines.shift < 0), bound, 0.0)
        unseen = (
            aliased + terms.ripple[case] * jnp.abs(slope) + (roughness + terms.roughness) * jnp.abs(value)
        )
        error += jax.lax.stop_gradient(unseen)
        tried = is_inside | (heights == 0)
        is_sound = tried & ((process.premium > 0) | (process.volatility > 0))
        if horizons is not None:
            return Attempt(value, jnp.where(is_sound & (times == horizons), error, jnp.inf), tried)
        is_certain = classical.is_certain(problem, request)
        error = jnp.where(is_certain, 0.0, jnp.where(is_sound, error, jnp.inf))
        return Attempt(jnp.where(is_certain, 1.0, value), error, tried | is_certain)

    def _time_line(self, problem: Problem, longest: Array, count: int, growth: Array) -> Lines:
        """The line of z. Its period keeps out what lies beyond, on either side, by Chernoff's bound."""
        process, discount = jax.lax.stop_gradient((problem.process, problem.discount_rate))
        heights = np.array([0.0, self.amplification, self.amplification + 2 * self.aliasing])
        roots = jax.vmap(lambda rate: classical.upper_root(process, rate))
        pole, crossing, beyond = roots(discount + growth + (heights + 1e-3) / longest)
        period = jnp.maximum(
            self.aliasing / (crossing - pole), (self.aliasing + heights[2]) / (beyond - crossing)
        )
        return Lines(period, crossing - self.aliasing / period, self.aliasing, count)

    def _by(self, problem: Problem, lines: Lines, secants: Array, time_line: Lines, times: Array) -> _Terms:
        """Invert in time."""
        process = problem.process

        def exponents_at(shift: Array) -> tuple[Array, tuple[Array, Array]]:
            shifted = dataclasses.replace(time_line, shift=shift)
            own, roughness = self.secant(process, shifted)
            return (shifted.nodes() * (process.premium + own))[0], (own[0], roughness)

        exponents, slopes, (own, roughness) = jax.jvp(exponents_at, (time_line.shift,), (1.0,), has_aux=True)
        rates = exponents - problem.discount_rate
        growth = jax.lax.stop_gradient(rates.real.max() * times)
        weights = (
            jnp.exp(rates[None] * times[:, None] - growth[:, None])
            * (slopes / rates / time_line.period)[None]
        )
        taper, band = tapers(time_line.count)
        upper = jnp.stack([weights * taper[None], 2 * weights * band[None], weights * (taper * rates)[None]])
        # The error is that of the upper half of the line alone, whose modulus is an envelope.
        lower = upper.conj() * np.array([1.0, 0.0, 1.0])[:, None, None]
        at_nodes = (lines.nodes() * (process.premium + secants)).ravel()

        def add_block(block: Array, total: Array) -> Array:
            def part(above: Array, below: Array) -> Array:
                halves = [jax.lax.dynamic_slice_in_dim(x, block * _BLOCK, _BLOCK, -1) for x in (above, below)]
                return jnp.concatenate(halves, axis=-1)

            differences = secants.ravel()[None] - part(own, own.conj())[:, None]
            gaps = at_nodes[None] - part(exponents, exponents.conj())[:, None]
            return total + part(upper, lower) @ (differences * gaps.conj() / (gaps.real**2 + gaps.imag**2))

        # With many claims or a volatility the weights soon vanish.
        sizes = jax.lax.stop_gradient(jnp.abs(weights))
        last = jnp.where((sizes > 1e-18 * sizes[:, :1]).any(axis=0), np.arange(time_line.count), 0).max()
        blocks = 1 if time_line.count == _BLOCK else last // _BLOCK + 1
        kinds = jax.lax.fori_loop(0, blocks, add_block, jnp.zeros((3, len(times), secants.size), complex))
        net = process.premium + own
        size = _size(secants, own[0], at_nodes.reshape(secants.shape), exponents[0])
        return _Terms(
            kinds=kinds.reshape(3, len(times), *secants.shape),
            at_zero=upper @ net + lower @ net.conj(),
            size=2 * sizes.sum(axis=1)[:, None] * size[None],
            growth=growth,
            ripple=ripple(process, np.pi * time_line.count / time_line.period, times),
            roughness=roughness,
        )


class FineFourier(Fourier):
    """Long series, for atoms, kinks and narrow peaks, and with Lundberg's tilt for one far start at a time."""

    needs: ClassVar[Feature] = Feature.CLAIMS | Feature.LOWER_BOUND
    knows: ClassVar[Feature] = (
        Feature.DENSITY | Feature.ATOMS | Feature.NOISE | Feature.DISCOUNT | Feature.HORIZON
    )
    attempts: ClassVar[int] = 64
    models_at_once: ClassVar[int] = 1
    aliasing: ClassVar[float] = 36.0
    periods: ClassVar[float] = 2.55 * np.pi
    """It is no round number, so that no atom is on the lattice, where its derivative would take the wrong side."""
    amplification: ClassVar[float] = 3.0

    def counts(self, problem: Problem, *, timed: bool) -> tuple[int, int]:
        """The terms of the series in the start, and of that in time."""
        if not timed:
            return 16384, 0
        return (4096, 4096) if classical.has_atoms(problem.process) else (1024, 1024)

    def transform(self, size: AbstractSize, lines: Lines) -> tuple[Array, Array]:
        return transforms.by_formula_or_lattice(size, lines)

    def attempt(self, problem: Problem, request: Request) -> Attempt:
        process, discount = jax.lax.stop_gradient((problem.process, problem.discount_rate))
        horizons = request.horizons
        heights = request.starts - problem.stop.level
        times = jnp.full((1,) * heights.ndim, 1e100) if horizons is None else horizons
        longest = largest(times, request.wanted)
        farthest = largest(heights, request.wanted & (times == longest))
        highest = jnp.where(farthest > 0, farthest, process.typical_jump())
        tilt, growth = classical.best_tilt(process, discount, highest, longest)
        count, count_in_time = self.counts(problem, timed=horizons is not None)
        lines = Lines(self.periods * highest, -tilt, self.aliasing, count)
        value, error, is_served, _ = self._ruin(problem, request, lines, longest, count_in_time, growth)
        if classical.has_atoms(process) and horizons is not None:
            error /= classical.MARGIN_FOR_ATOMS

        vanishes = -tilt * heights + growth * times < UNDERFLOW
        is_near = (growth == 0) & (times > longest / RATIO) & (tilt * highest < 5)
        is_accurate = jnp.abs(error) < TOLERANCE / 10 * jnp.abs(value)
        tried = (
            vanishes | (is_served & (is_near | is_accurate)) | ((times == longest) & (heights == farthest))
        )
        ruin = Attempt(jnp.where(vanishes, 0.0, value), jnp.where(vanishes, 0.0, error), tried)
        return paid(problem, request, ruin)


class MixedFourier(FineFourier):
    """For a density with a few atoms. Their kinks are far apart, and shorter periods see between them sooner."""

    needs: ClassVar[Feature] = Feature.CLAIMS | Feature.MIXED_SIZES | Feature.LOWER_BOUND
    knows: ClassVar[Feature] = Feature.NOISE | Feature.DISCOUNT | Feature.HORIZON
    aliasing: ClassVar[float] = 30.0
    periods: ClassVar[float] = 1.6 * np.pi
    amplification: ClassVar[float] = 4.5

    def counts(self, problem: Problem, *, timed: bool) -> tuple[int, int]:
        return (2048, 2048) if timed else (16384, 0)


class FineMixedFourier(FineFourier):
    """Still longer series, for a start or a horizon beside a kink, and for a tiny result."""

    needs: ClassVar[Feature] = MixedFourier.needs
    knows: ClassVar[Feature] = MixedFourier.knows

    def counts(self, problem: Problem, *, timed: bool) -> tuple[int, int]:
        return (16384, 8192) if timed else (131072, 0)


def _size(secants: Array, other_secant: Array, exponents: Array, other_exponent: Array) -> Array:
    """Of the parts of the transform before they cancel, for each scale."""
    sizes = (jnp.abs(secants) + jnp.abs(other_secant)) / jnp.abs(exponents - other_exponent)
    return jax.lax.stop_gradient(jnp.sqrt((sizes**2).sum(axis=1)))


def _ever(problem: Problem, request: Request, lines: Lines, secants: Array) -> _Terms:
    process = problem.process
    discount = problem.discount_rate
    own = -process.streams[0].mean_flow()
    is_sound = process.trend_at(jnp.zeros(())) != 0
    if problem.laplace.discount is not None:
        root = lundberg.root(process, process.premium, discount, 1)
        own = lundberg.secant(process, jnp.zeros(()), root)
        # At a discount of 0 the slope in it may be infinite.
        is_sound = (discount > 0) | (
            is_sound & (request.moving is None or not request.moving.laplace.discount)
        )
    exponents = lines.nodes() * (process.premium + secants)
    return _Terms(
        kinds=((secants - own) / (exponents - discount))[None, None],
        at_zero=(process.premium + own)[None, None],
        size=_size(secants, own, exponents, discount)[None],
        growth=jnp.zeros(1),
        ripple=jnp.zeros(1),
        roughness=jnp.where(is_sound, 0.0, jnp.inf),
    )


def _summed(
    process: CompoundPoisson,
    lines: Lines,
    secants: Array,
    terms: _Terms,
    case: Case,
    scale: Array,
    heights: Array,
) -> tuple[Array, Array, Array]:
    """The value, its error, and its slope in time."""
    kinds = terms.kinds
    is_timed = len(terms.kinds) > 1
    share = terms.at_zero * process.claim_rate / process.premium**2
    # With atoms, one claim alone makes the sharpest kinks, so its part is added exactly.
    has_kinks = classical.has_atoms(process) and not process.has_noise
    if has_kinks:
        kinds -= share[..., None, None] * first_claim_transform(process, lines, secants)[None, None]
    taper, band = tapers(lines.count)[:, None, None, None]
    sums, log_factor = lines.summed(jnp.concatenate([kinds * taper, kinds[:1] * band]), case, scale, heights)
    half = jnp.exp(jnp.minimum(log_factor + terms.growth[case], 600.0) / 2)
    value = sums[0].real * half * half
    if has_kinks:
        value += (share[0].real * jnp.exp(terms.growth))[case] * first_claim(process, heights)
    error = modulus(sums[-1]) + _ROUNDING * terms.size[case, scale] * 2 / lines.periods[scale]
    if not is_timed:
        return value, error * half * half, jnp.zeros_like(value)
    return value, (error + modulus(sums[1])) * half * half, sums[2].real * half * half


def _from_zero(
    problem: Problem, terms: _Terms, case: Case, heights: Array, times: Array
) -> tuple[Array, Array, Array]:
    """`_summed` on the level, from the limit of the transform. Its slope in the start is that of the equation."""
    process = problem.process
    premium = problem.process.premium
    spared, *others = (x[case] for x in terms.at_zero * jnp.exp(terms.growth)[None])
    spared = spared.real
    error = _ROUNDING * jnp.abs(premium)
    falling = jnp.zeros(())
    if others:
        error = 30 * error + modulus(others[0]) * (1 + 50 * heights / (premium * times))
        falling = others[1].real
    # Second derivatives in the start are not known here, so they are given an error.
    unknown = (1e10 * heights / jax.lax.stop_gradient(process.typical_jump())) ** 2
    if process.has_noise:
        steepness = 2 * heights / process.volatility**2
        return 1 - spared * steepness, error * steepness + unknown, falling * steepness
    value = 1 - spared / premium
    rate = process.claim_rate * process.claims.sf(0.0)
    slope = (problem.discount_rate * value - (falling + rate * spared) / premium) / premium
    return value + slope * heights, error / premium + unknown, -falling / premium
