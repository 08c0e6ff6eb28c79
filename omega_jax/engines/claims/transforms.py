"""T(θ) = ∫ exp(-θ y) P(claim > y) dy, at all the nodes of a Fourier series at once.

The integral may end after one period, where the damping has left nothing of it.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre
from scipy.special import factorial

from ...model.sizes.base import AbstractSize
from ...model.sizes.transformed import AbstractTransformed, is_mixed
from ...model.sizes.wide_tails import Lomax, Pareto
from ...numerics.laplace.fourier_series import RATIO, Lines, unit_nodes
from ...numerics.quadrature import gauss

_NODES, _WEIGHTS = gauss(16)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * _NODES - 1, len(_NODES) - 1))
# Of the octaves below the period, the upper ones see the oscillation, and in the rest a Taylor series does.
_OCTAVES = 46
_UPPER_OCTAVES = 13
_POWERS = 14

_CELL_NODES, _CELL_WEIGHTS = gauss(8)
_GRADING = 2.0 ** np.arange(3, -50, -1 / 3)


def by_formula_or_filon(size: AbstractSize, lines: Lines) -> tuple[Array, Array]:
    """For a density. The second result estimates the relative error."""
    nodes = lines.nodes()
    if isinstance(size, Pareto):
        beyond, error = by_formula_or_filon(Lomax(size.shape, size.minimum), lines)
        lost = jnp.expm1(-nodes * size.minimum)
        return (1 + lost) * beyond - lost / nodes, error
    if not size.has_complex_transform:
        return _by_filon(size, lines)
    return jnp.vectorize(size.tail_transform)(nodes), jnp.zeros(())


def by_formula_or_lattice(size: AbstractSize, lines: Lines) -> tuple[Array, Array]:
    """For any sizes, and one scale."""
    if size.has_complex_transform:
        return by_formula_or_filon(size, lines)
    return on_lattice(size, lines)[None], jnp.zeros(())


@functools.cache
def _filon_weights(aliasing: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For a period of 1: from the lower samples to moments, and from those and the upper samples to T."""
    theta = unit_nodes(aliasing, count)
    ends = 0.5 ** np.arange(1, _OCTAVES + 1)
    upper = []
    for end in ends[:_UPPER_OCTAVES]:
        pieces = math.ceil(end * count) + 1
        fractions = ((np.arange(pieces)[:, None] + _NODES) / pieces).ravel()
        lagrange = legendre.legvander(2 * fractions - 1, len(_NODES) - 1) @ _TO_LEGENDRE
        weights = np.tile(_WEIGHTS, pieces) * end / pieces
        upper.append(weights * np.exp(-np.outer(theta, end * (1 + fractions))) @ lagrange)
    lower = ends[_UPPER_OCTAVES:, None]
    powers = np.arange(_POWERS)
    weights = lower * _WEIGHTS
    # The last octave stands for all below it too.
    weights[-1] *= 2
    to_moments = weights.reshape(-1, 1) * (lower * (1 + _NODES)).reshape(-1, 1) ** powers
    both = np.concatenate([*upper, (-theta[:, None]) ** powers / factorial(powers)], axis=1)
    return to_moments, np.concatenate([np.real(both), np.imag(both)]).T


def _by_filon(size: AbstractSize, lines: Lines) -> tuple[Array, Array]:
    """Filon's method: the tail is a polynomial on each octave, and the scales share their samples."""
    step = round(math.log2(RATIO))
    ends = 0.5 ** np.arange(1, _OCTAVES + 1 + step * (lines.scales - 1))
    points = lines.period * (ends[:, None] * (1 + _NODES[None]))
    tails = size.sf(points) * jnp.exp(-lines.shift * points)
    samples = jnp.stack([tails[step * scale :][:_OCTAVES].ravel() for scale in range(lines.scales)])
    to_moments, to_transform = _filon_weights(lines.aliasing, lines.count)
    upper, lower = jnp.split(samples, [_UPPER_OCTAVES * len(_NODES)], axis=1)
    parts = jnp.concatenate([upper, lower @ to_moments], axis=1) @ to_transform * lines.periods[:, None]

    # The first column integrates, and the others give the last coefficients of each polynomial.
    sums = jnp.abs(jax.lax.stop_gradient(tails) @ np.stack([_WEIGHTS, *_TO_LEGENDRE[-2:]], axis=1))
    error = (sums[:, 1:].sum(axis=1) / (ends @ sums[:, 0] / ends + sums[-1, 0] * 1e-3)).max()
    return jax.lax.complex(*jnp.split(parts, 2, axis=1)), error


def on_lattice(size: AbstractSize, lines: Lines) -> Array:
    """By the FFT of the tail's first moments about the points of a lattice. Its atoms and kinks are kept exactly."""
    cells = 2 * lines.count
    width = lines.period / cells
    theta = lines.nodes()[0]
    knots = [np.arange(cells + 1), _GRADING, jnp.clip(size.breakpoints() / width, 0, cells)]
    knots = jnp.sort(jnp.concatenate(knots))
    spans = jnp.diff(knots)
    cell = jnp.minimum(jnp.floor(knots[:-1] + spans / 2), cells - 1)
    points = knots[:-1, None] + spans[:, None] * _CELL_NODES[None]
    # Between two atoms the tail is constant.
    sampled = points if size.has_density or is_mixed(size) else (knots[:-1] + spans / 2)[:, None]
    tails = (size.tail_between_atoms if is_mixed(size) else size.sf)(width * sampled)
    damping = jnp.exp(jnp.minimum(-theta[0].real * width * points, 600.0))
    masses = tails * damping * (width * spans[:, None] * _CELL_WEIGHTS[None])
    offsets = points - cell[:, None] - 0.5
    turns = 1j * theta.imag * width
    half_step = np.exp(-1j * np.pi * np.arange(cells) / cells)

    def add_power(state: tuple[Array, Array, Array], power: Array) -> tuple[tuple[Array, Array, Array], None]:
        total, masses, factors = state
        moments = jnp.zeros(cells).at[cell.astype(int)].add(masses.sum(axis=1), indices_are_sorted=True)
        total += factors * jnp.fft.fft(moments * half_step)[: lines.count]
        return (total, masses * offsets, -factors * turns / power), None

    state = of_atoms(size, lines) if is_mixed(size) else jnp.zeros_like(theta), masses, jnp.exp(-turns / 2)
    return jax.lax.scan(add_power, state, jnp.arange(1.0, 19))[0][0]


def of_atoms(size: AbstractTransformed, lines: Lines) -> Array:
    """The part of T that comes from the atoms of a mixed size, for one scale."""
    sizes, masses = size.atoms()
    theta = lines.nodes()
    return masses @ (-jnp.expm1(-jnp.minimum(sizes, lines.period)[:, None] * theta) / theta)
