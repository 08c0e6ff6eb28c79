"""A damped Fourier series over one period, after Abate and Whitt (1992), and the transforms at its nodes.

    F(x) ≈ (2 / period) Σ Re[F̂(θₖ) exp(θₖ x)],    θₖ = (DAMPING + 2πi (k + 1/2)) / period.

The error of aliasing is exp(-DAMPING) F(x + period). A claim may be capped at the period, since F(x) does not depend
on how far a larger one goes beyond x. So a heavy tail costs nothing.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from ...numerics.quadrature import gauss
from .book import Compound

DAMPING = 30.0
PERIODS = 5.0
"""The period, over the greatest height that it serves. Rounding errors grow by exp(DAMPING / PERIODS)."""
DEPTH = 3.5
"""The greatest height that a period serves, over the least."""

_NODES, _WEIGHTS = gauss(8)
_GRADING = 2.0 ** np.arange(3, -20, -1 / 2)
_POWERS = 16


class Window(NamedTuple):
    origin: Array
    """Heights are measured from here."""
    period: Array
    terms: int
    """A power of 2."""

    @property
    def cells(self) -> int:
        return 2 * self.terms

    def nodes(self) -> Array:
        return jax.lax.complex(DAMPING, 2 * np.pi * (jnp.arange(self.terms) + 0.5)) / self.period

    def sum_series(self, coefficients: Array, heights: Array) -> Array:
        """For rows of coefficients and a vector of heights. Two short tables of phases stand for one long one."""
        fine = 2 ** (int(math.log2(self.terms)) // 2)
        turns = 2j * np.pi * heights[:, None] / self.period
        within = jnp.exp(turns * (np.arange(fine) + 0.5)[None])
        between = jnp.exp(turns * np.arange(0, self.terms, fine)[None])
        blocks = coefficients.reshape(len(coefficients), -1, fine)
        sums = (jnp.einsum("rbf,hf->rhb", blocks, within) * between[None]).sum(axis=-1).real
        return sums * (2 / self.period * jnp.exp(DAMPING * heights / self.period))[None]

    def transform_of_masses(self, positions: Array, masses: Array, sign: int) -> Array:
        """Σ mass · exp(-sign θ position), by the FFTs of the moments about the middle of each cell.

        Each row of `positions` lies within one cell, and the rows increase.
        """
        width = self.period / self.cells
        cell = jnp.clip(jnp.floor(jax.lax.stop_gradient(positions).mean(axis=1) / width), 0, self.cells - 1)
        offsets = positions / width - cell[:, None] - 0.5
        angles = 2 * np.pi * (jnp.arange(self.terms) + 0.5) / self.cells
        half_step = jnp.exp(-1j * np.pi * jnp.arange(self.cells) / self.cells)

        def add_power(state: tuple[Array, ...], power: Array) -> tuple[tuple[Array, ...], None]:
            total, masses, factors = state
            moments = jax.ops.segment_sum(masses.sum(axis=1), cell.astype(int), self.cells, True)
            total += factors * jnp.fft.fft(moments * half_step)[: self.terms]
            return (total, masses * offsets, factors * (-1j * angles / power)), None

        damped = masses * jnp.exp(-sign * DAMPING * positions / self.period)
        state = jnp.zeros(self.terms, complex), damped, jnp.exp(-0.5j * angles)
        total = jax.lax.scan(add_power, state, jnp.arange(1.0, _POWERS + 1))[0][0]
        return total if sign > 0 else total.conj()

    def lost(self, part: Compound, knots: Array, cap: Array) -> Array:
        """1 - E[exp(-sign θ min(Y, cap))] = sign θ ∫ exp(-sign θ y) P(Y > y) dy, which has no cancellation.

        The tail is smooth between `knots`, so its atoms and kinks are kept exactly.
        """
        nodes = part.sign * self.nodes()
        if part.size.has_complex_transform and part.sign > 0:
            return nodes * part.scale * jnp.vectorize(part.size.tail_transform)(nodes * part.scale)
        grid = jnp.concatenate([jnp.arange(self.cells + 1.0), _GRADING]) * (self.period / self.cells)
        top = jnp.minimum(cap, self.period)
        ends = jnp.sort(jnp.concatenate([grid, knots]))
        # Panels beyond the top have no width.
        ends = jnp.where(ends < top, ends, top)
        widths = jnp.diff(ends)[:, None]
        positions = ends[:-1, None] + widths * _NODES[None]
        tails = part.sf(ends[:-1, None] + widths / 2 if part.is_discrete else positions)
        return nodes * self.transform_of_masses(positions, tails * widths * _WEIGHTS[None], part.sign)

    def tapers(self, *, for_kinks: bool) -> Array:
        """Weights for the terms: those of the result, and those of a shorter series that checks it.

        A smooth taper makes the series converge quickly away from any kink. On a kink its error is in proportion to
        1 / terms, which Richardson's extrapolation removes.
        """
        shares = (jnp.arange(self.terms) + 0.5)[None] / self.terms / np.array([[1.0], [0.7]])

        def taper(share: Array) -> Array:
            return special.erfc(14 * (share - 0.6)) / 2

        return 2 * taper(shares) - taper(2 * shares) if for_kinks else taper(shares)
