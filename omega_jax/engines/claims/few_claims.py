"""Ruin by a few claims with atoms, whose kinks in the start and in time are too sharp for a Fourier series."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.features import Feature
from ...model.problem import Problem
from ...model.sizes.base import AbstractSize
from ...model.sizes.lattices import common_unit, step_through_atoms
from ...numerics.arrays import divide
from ..base import Attempt, Request, largest, paid, point_by_point
from . import classical
from .lattice import Seal, moves_sizes

_POINTS = 1 << 15
_MOST_CLAIMS = 64
_PLACES = np.arange(_POINTS)
_COARSENESS = np.array([1.0, 1.618])


class FewClaims(Seal):
    """Seal's formula as a sum over the number of claims, with their convolutions by the FFT.

    Sizes that are not on a lattice are split between its two nearest points, so as to keep their mean. A second
    lattice then gives the error.
    """

    attempts: ClassVar[int] = 8

    def lattices(self, claims: AbstractSize, farthest: Array, request: Request) -> tuple[Array, Array]:
        """The units of two lattices that reach `farthest`, and whether all the sizes are on them."""
        atoms = jax.lax.stop_gradient(claims.breakpoints())
        finest = (farthest + 1e-9 * atoms.max()) / (_POINTS - 2)
        divisor, is_exact = common_unit(atoms)
        is_exact &= (divisor > finest) & (not moves_sizes(request))
        return jnp.where(is_exact, divisor, finest * _COARSENESS), is_exact

    def masses(self, claims: AbstractSize, unit: Array, is_exact: Array) -> Array:
        """The law of one claim on the lattice."""
        steps = claims.breakpoints() / unit
        steps = jnp.where(is_exact, jnp.round(steps), steps)
        below = jnp.floor(jnp.minimum(steps, _POINTS))
        shares = jnp.stack([1 - (steps - below), steps - below]) / len(steps)
        return jnp.zeros(_POINTS).at[below.astype(int)[None] + np.array([[0], [1]])].add(shares, mode="drop")

    def attempt(self, problem: Problem, request: Request) -> Attempt:
        process = problem.process
        horizons = request.horizons
        assert horizons is not None
        expected = process.claim_rate * horizons
        needed = jax.lax.stop_gradient(expected + 9 * jnp.sqrt(expected) + 14)
        suits = request.wanted & (needed < _MOST_CLAIMS) & (process.premium >= 0)
        reach = request.starts - problem.stop.level + process.premium * horizons
        farthest = largest(reach, suits)
        count = jnp.where(suits, needed, 0).max().astype(int)
        units, is_exact = self.lattices(process.claims, farthest, request)
        tried = suits & (is_exact | (reach >= farthest / 4))

        def on_lattice(unit: Array) -> Array:
            table = _convolutions(self.masses(process.claims, unit, is_exact), count)

            def at_point(start: Array, horizon: Array) -> tuple[Array, Array]:
                height = (start - problem.stop.level) / unit
                income = process.premium * horizon / unit
                return _ruin(table, count, process.claim_rate * horizon, height, income), jnp.zeros(())

            return point_by_point(at_point, request._replace(wanted=tried)).value

        fine, coarse = jax.lax.map(on_lattice, units)
        # The two lattices may agree by chance, so the usual error of such a lattice is added.
        usual = jnp.where(is_exact, 0.0, (units[0] / process.claims.typical()) ** 2 / 8) * fine + 1e-14
        error = (jnp.abs(fine - coarse) + jax.lax.stop_gradient(usual)) / classical.MARGIN_FOR_ATOMS
        error = jnp.where(tried & (is_exact | (process.premium > 0)), error, jnp.inf)
        return paid(problem, request, Attempt(fine, error, tried | ~suits))


class FewMixedClaims(FewClaims):
    """The same for a density with atoms, where the horizon is on a kink. The lattices pass through the atoms."""

    needs: ClassVar[Feature] = Feature.CLAIMS | Feature.MIXED_SIZES | Feature.LOWER_BOUND | Feature.HORIZON

    def lattices(self, claims: AbstractSize, farthest: Array, request: Request) -> tuple[Array, Array]:
        fine = step_through_atoms(claims, (farthest + 1e-9 * claims.typical()) / (_POINTS - 2))
        return jnp.stack([fine, step_through_atoms(claims, _COARSENESS[1] * fine)]), jnp.asarray(False)

    def masses(self, claims: AbstractSize, unit: Array, is_exact: Array) -> Array:
        return -jnp.diff(claims.layer(unit * _PLACES, unit) / unit, prepend=1.0)

    def attempt(self, problem: Problem, request: Request) -> Attempt:
        if request.moving is None:
            return super().attempt(problem, request)
        # A lattice turns the slopes that come from a density into steps.
        return Attempt(jnp.zeros(()), jnp.asarray(jnp.inf), request.wanted)


def _convolutions(masses: Array, count: Array) -> Array:
    """For the sum S of each number of claims, and each k on the lattice: P(S = k), P(S ≤ k) and E[S; S ≤ k]."""
    spectrum = jnp.fft.rfft(masses, 2 * _POINTS)

    def with_sums(law: Array) -> Array:
        return jnp.concatenate([law[None], jnp.cumsum(jnp.stack([law, law * _PLACES]), axis=1)])

    def add_claim(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        law, table = state
        return jnp.fft.irfft(jnp.fft.rfft(law, 2 * _POINTS) * spectrum)[:_POINTS], table.at[number].set(
            with_sums(law)
        )

    return jax.lax.fori_loop(
        0, count, add_claim, (1.0 * (_PLACES == 0), jnp.zeros((_MOST_CLAIMS, 3, _POINTS)))
    )[1]


def _ruin(table: Array, count: Array, expected: Array, height: Array, income: Array) -> Array:
    """In units of the lattice and of the horizon."""
    top = jnp.floor(height + income + 1e-9)
    fraction = height + income - top
    last = jnp.clip(top, 0, _POINTS - 1).astype(int)
    is_crossing = (jnp.floor(height + 1e-9) < _PLACES) & (top >= _PLACES)
    # The expected claims until the premium reaches each point, and in the time that is left after each crossing.
    pace = divide(expected, income)
    earned = fraction + _PLACES
    means = jnp.stack([jnp.where(is_crossing, _PLACES - height, 0.0), jnp.minimum(earned, income + 1)]) * pace

    def add_number(
        number: Array, state: tuple[Array, Array, Array, Array]
    ) -> tuple[Array, Array, Array, Array]:
        sums, chances, beyond, chance = state
        law, total, partial_mean = table[number]
        sums += chances * jnp.stack([law, total - partial_mean / jnp.where(_PLACES == 0, 1.0, earned)])
        beyond += chance * (1 - total[last])
        return sums, chances * means / (number + 1), beyond, chance * expected / (number + 1)

    state = jnp.zeros((2, _POINTS)), jnp.exp(-means), jnp.zeros(()), jnp.exp(-expected)
    (on_level, spared), _, beyond, _ = jax.lax.fori_loop(0, count, add_number, state)
    return beyond + jnp.where(is_crossing, on_level * spared[jnp.maximum(last - _PLACES, 0)], 0.0).sum()
