"""The atoms of the loss, which no Fourier series can resolve.

They come from the years in which each size falls on an atom of its own. If those lie on one lattice, so do their sums,
and one FFT gives the masses exactly. Otherwise only the atom at 0 is set apart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import divide
from .book import Book, Compound
from .window import DAMPING, Window

_FINEST = 2.0**22
_ROUNDING = 2e-15
SLACK = 1e-9
"""A point this many spans from an atom is on it."""


def _of_size(part: Compound) -> tuple[Array, Array]:
    """The positive atoms in increasing order, and their masses, of which some are 0."""
    if not part.has_atoms:
        return jnp.zeros(0), jnp.zeros(0)
    points = part.scale * part.size.breakpoints()
    points = jnp.sort(jnp.where(jnp.isfinite(points) & (points > 0), points, 0.0))
    before, after = part.sf(points[None] * np.array([[1 - 1e-14], [1 + 1e-14]]))
    is_new = jnp.diff(points, prepend=0.0) > 2e-14 * points
    return points, jnp.where(is_new & (before - after > 1e-11), before - after, 0.0)


def _common_span(points: Array) -> Array:
    """The greatest number of which each point is a multiple, by continued fractions, or 0 if it would be too fine."""
    ratios = divide(points, points.max())

    def misfits(divisions: Array) -> Array:
        return jnp.abs(ratios * divisions - jnp.round(ratios * divisions)) > _ROUNDING * divisions

    def refine(divisions: Array) -> Array:
        value = ratios[jnp.argmax(misfits(divisions))] * divisions

        def next_convergent(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rest, older, newer = state
            return 1 / rest % 1, newer, jnp.floor(1 / rest) * newer + older

        def is_off(state: tuple[Array, Array, Array]) -> Array:
            multiple = value * state[2]
            finer = divisions * state[2]
            return (jnp.abs(multiple - jnp.round(multiple)) > _ROUNDING * finer) & (finer <= _FINEST)

        factor = jax.lax.while_loop(is_off, next_convergent, (value % 1, jnp.zeros(()), jnp.ones(())))[2]
        return divisions * jnp.maximum(factor, 2.0)

    divisions = jax.lax.while_loop(lambda n: misfits(n).any() & (n <= _FINEST), refine, jnp.ones(()))
    return jnp.where(divisions <= _FINEST, points.max() / divisions, 0.0)


class SizeAtoms(NamedTuple):
    points: list[Array]
    masses: list[Array]
    span: Array
    """0 if they are on no lattice."""

    @staticmethod
    def of(book: Book) -> "SizeAtoms":
        points, masses = map(list, zip(*map(_of_size, book.sums)))
        if not book.has_atoms or book.has_annual_terms:
            return SizeAtoms(points, masses, jnp.zeros(()))
        held = jnp.where(jnp.concatenate(masses) > 0, jnp.concatenate(points), 0.0)
        return SizeAtoms(points, masses, _common_span(jax.lax.stop_gradient(held)))


class Atoms(NamedTuple):
    positions: Array
    """They do not decrease, and have no derivatives."""
    masses: Array
    shifts: Array
    """0. Their derivatives are those of the positions, times the masses."""
    slack: Array
    """A loss this near to an atom is on it."""
    are_all: Array
    """Whether the loss has no others."""

    def _index(self, loss: Array, *, strictly: bool = False) -> Array:
        """How many are at or below each loss."""
        if strictly:
            return jnp.searchsorted(self.positions, loss - self.slack, side="left")
        return jnp.searchsorted(self.positions, loss + self.slack, side="right")

    def _moving(self) -> Array:
        return self.positions + divide(self.shifts, self.masses * (self.masses > 1e-14))

    def cdf(self, loss: Array, *, strictly: bool = False) -> Array:
        return _running_sum(self.masses)[self._index(loss, strictly=strictly)]

    def shortfall(self, loss: Array, power: int = 1) -> Array:
        """Their part of E[max(loss - Z, 0) ** power]."""
        if power > 1:
            return jnp.maximum(loss[:, None] - self._moving()[None], 0.0) ** power @ self.masses
        moments = _running_sum(self.masses * (self.positions - self.positions[0]) + self.shifts)
        return (loss - self.positions[0]) * self.cdf(loss) - moments[self._index(loss)]

    def last_up_to(self, loss: Array) -> Array:
        return self._moving()[jnp.maximum(self._index(loss) - 1, 0)]


def _running_sum(values: Array) -> Array:
    return jnp.append(0.0, jnp.cumsum(values))


def set_apart(book: Book, sizes: SizeAtoms, window: Window) -> tuple[Atoms, Array]:
    """The atoms within the window, and their transform about its origin."""
    # A Brownian part leaves none.
    silence = jnp.zeros(()) if book.variance is None else jnp.where(book.variance > 0, -1e300, 0.0)
    positive = [part.sf(jnp.zeros(())) for part in book.sums]
    at_zero = silence + sum(part.log_generating(chance) for part, chance in zip(book.sums, positive))
    shift = window.nodes() * window.origin
    if not book.has_atoms or book.has_annual_terms:
        atoms = Atoms(jnp.zeros(1), jnp.exp(at_zero)[None], jnp.zeros(1), jnp.zeros(()), jnp.asarray(True))
        return atoms, jnp.exp(at_zero + shift)

    cells = 4 * window.terms
    fits = sizes.span * cells >= window.period
    span = jnp.where(fits, sizes.span, window.period)
    first = jnp.floor(window.origin / span)
    kept = [masses * fits for masses in sizes.masses]
    steps = [part.sign * jnp.round(points / span) for part, points in zip(book.sums, sizes.points)]

    def on_lattice(kept: list[Array]) -> Array:
        # The phase of the first cell is taken modulo a turn while it is still a whole number.
        exponent = silence + DAMPING * first / cells
        exponent += 2j * np.pi * (jnp.arange(cells // 2 + 1) * (first % cells) % cells) / cells
        for part, chance, step, masses in zip(book.sums, positive, steps, kept):
            damped = masses * jnp.exp(-DAMPING * jnp.maximum(step / cells, -1.0))
            binned = jnp.zeros(cells).at[(step % cells).astype(int)].add(damped)
            exponent += part.log_generating(chance - jnp.fft.rfft(binned))
        return jnp.fft.irfft(jnp.exp(exponent), cells) * jnp.exp(DAMPING * jnp.arange(cells) / cells)

    # If each atom of a size moves, a sum moves by the mean of those moves, given its value.
    moves = [
        part.sign * masses * (points - jax.lax.stop_gradient(points))
        for part, points, masses in zip(book.sums, sizes.points, kept)
    ]
    masses, shifts = jax.jvp(on_lattice, (kept,), (moves,))
    exponent = silence + shift
    for part, chance, points, held in zip(book.sums, positive, sizes.points, kept):
        capped = jnp.minimum(points, window.period)[:, None]
        transform = window.transform_of_masses(capped, held[:, None], part.sign) if len(points) else 0.0
        exponent += part.log_generating(chance - transform)
    # Only the first part of the period is free of the rounding errors that the damping amplifies.
    useful = cells // 4
    positions = span * (first + jnp.arange(useful))
    return Atoms(positions, masses[:useful], shifts[:useful], SLACK * span * fits, fits), jnp.exp(exponent)
