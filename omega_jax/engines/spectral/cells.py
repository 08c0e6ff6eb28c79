"""The equation on each cell of a mesh, solved once for every value of the Laplace variable s.

    u'' + 2 advection u' = stiffness · ((killing + s clock) u - source - s clock · at_end)

An initial value problem is an entire function of s. So Gauss collocation gives each cell's solutions as power series
in s, as in the method of Kravchenko and Porter (2010), and a node of a contour then costs only a tridiagonal solve.
The cells are on the last axis of each array, where the arithmetic is vectorised.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Legendre, Polynomial, legendre

from ...numerics.quadrature import gauss

DEGREE = 10
POWERS = 12
NODES, _WEIGHTS = gauss(DEGREE)
# A cell that is much wider than it should be must still give finite numbers.
_WIDEST = 12.0


def _integration_matrices() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From u'' at the nodes of [0, 1]: u' and u at the nodes, and the powers of 2x - 1 in u / x²."""
    to_legendre = np.linalg.inv(legendre.legvander(2 * NODES - 1, DEGREE - 1))
    lagrange = [Legendre(row, domain=[0, 1]) for row in to_legendre.T]
    once, twice = (np.stack([basis.integ(times, lbnd=0)(NODES) for basis in lagrange], 1) for times in (1, 2))
    plain = [Polynomial(legendre.leg2poly(basis.integ(2, lbnd=0).coef)) for basis in lagrange]
    return once, twice, np.stack([(basis // Polynomial([0.5, 0.5]) ** 2).coef for basis in plain], 1)


_ONCE, _TWICE, _TO_POWERS = _integration_matrices()
_TO_END = np.stack([_WEIGHTS * (1 - NODES), _WEIGHTS])


class Coefficients(NamedTuple):
    advection: Array
    """drift / volatility²"""
    stiffness: Array
    """2 / volatility²"""
    killing: Array
    source: Array
    clock: Array
    """The rate of the clock whose Laplace variable is s."""


class Cells(NamedTuple):
    """Three solutions on each cell, stretched to [0, 1]: with a value of 1, with a slope of 1, and with the source."""

    curvatures: Array
    """u'', by power of s, node, solution and cell."""
    wronskian: Array
    """Of the first two at the far end, which is the same for every s."""
    too_wide: Array


def _inverse(matrices: Array) -> Array:
    """By Gauss-Jordan elimination. The matrices are nearly triangular with a diagonal near 1, and need no pivoting."""

    def eliminate(index: Array, matrices: Array) -> Array:
        unit = (np.arange(DEGREE) == index)[:, None]
        column = matrices[:, index] - unit
        row = (matrices[index] + unit) / matrices[index, index][None]
        return matrices - column[:, None] * row[None]

    return jax.lax.fori_loop(0, DEGREE, eliminate, matrices)


def _product(matrices: Array, columns: Array) -> Array:
    return sum((matrices[:, k, None] * columns[None, k] for k in range(DEGREE)), jnp.zeros(()))


def solve_cells(widths: Array, at_nodes: Coefficients, at_end: Array, terms: int) -> Cells:
    """The first `terms` powers of s. `at_end` is paid when the clock runs out."""
    scale = widths[None] ** 2 * at_nodes.stiffness
    unbounded = jnp.stack(
        [2 * widths[None] * at_nodes.advection, scale * at_nodes.killing, scale * at_nodes.clock]
    )
    fits = jnp.abs(unbounded) < np.array([_WIDEST, _WIDEST**2, _WIDEST**2])[:, None, None]
    advection, killing, clock = jnp.where(fits, unbounded, 0.0)

    once = _ONCE[..., None]
    twice = _TWICE[..., None]
    nodes = NODES[:, None]
    inverse = _inverse(np.eye(DEGREE)[..., None] + advection[:, None] * once - killing[:, None] * twice)
    forcing = jnp.stack([killing, killing * nodes - advection, -scale * at_nodes.source], axis=1)
    initial = jnp.stack([jnp.ones(DEGREE), NODES, jnp.full(DEGREE, -at_end)], axis=1)[..., None]

    def next_power(forcing: Array, is_first: Array) -> tuple[Array, Array]:
        curvature = _product(inverse, forcing)
        values = jnp.tensordot(_TWICE, curvature, 1) + is_first * initial
        return clock[:, None] * values, curvature

    curvatures = jax.lax.scan(next_power, forcing, np.eye(terms)[0])[1]
    return Cells(curvatures, jnp.exp(-_WEIGHTS @ advection), ~fits.all(axis=(0, 1)))


def far_ends(cells: Cells) -> Array:
    """Each solution's value and slope at the far end: by power of s, value or slope, solution and cell."""
    initial = np.zeros((len(cells.curvatures), 2, 3, 1))
    initial[0, :, :2, 0] = [[1.0, 1.0], [0.0, 1.0]]
    return jnp.einsum("en,knsc->kesc", _TO_END, cells.curvatures) + initial


def polynomials(cells: Cells, amounts: Array) -> Array:
    """The combination that has `amounts` of each power of s and each solution, as `evaluate` takes it.

    `amounts` is by case, power, solution and cell. The result is by case, cell and coefficient.
    """
    curvature = (amounts[:, :, None] * cells.curvatures[None]).sum(axis=(1, 3))
    powers = jnp.einsum("pn,hnc->hcp", _TO_POWERS, curvature)
    return jnp.concatenate([amounts[:, 0, :2].swapaxes(1, 2), powers], axis=2)


def evaluate(coefficients: Array, fraction: Array) -> Array:
    """At a fraction of the cell. The value and slope stand apart, so a small value near an edge keeps its digits."""
    total = coefficients[..., -1]
    for index in range(DEGREE, 1, -1):
        total = total * (2 * fraction - 1) + coefficients[..., index]
    return coefficients[..., 0] + fraction * (coefficients[..., 1] + fraction * total)
