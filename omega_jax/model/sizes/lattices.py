"""Lattices that pass through the atoms of a size."""

import jax
import jax.numpy as jnp
from jax import Array

from .base import AbstractSize
from .transformed import is_mixed

_MOST_UNITS = 1 << 13


def common_unit(amounts: Array) -> tuple[Array, Array]:
    """The greatest common divisor, by Euclid's algorithm, and whether it is one that a lattice has room for."""
    most = amounts.max()

    def least_remainder(unit: Array) -> Array:
        remainders = jnp.abs(amounts - unit * jnp.round(amounts / unit))
        return jnp.where(remainders > 1e-6 * most, remainders, unit).min()

    unit = jax.lax.while_loop(lambda unit: least_remainder(unit) < unit, least_remainder, most)
    unit = most / jnp.round(most / unit)
    is_exact = jnp.abs(amounts - unit * jnp.round(amounts / unit)).max() < 1e-13 * most
    return unit, is_exact & (most < unit * _MOST_UNITS)


def atoms_of(size: AbstractSize) -> tuple[Array, Array]:
    """Where the atoms are, and their masses, for mixed or equally likely ones. One of no mass is at 0."""
    if not is_mixed(size):
        return size.rule()
    sizes, masses = size.atoms()
    return jnp.where(masses > 0, sizes, 0.0), masses


def step_through_atoms(size: AbstractSize, least: Array) -> Array:
    """A step from `least` to twice that, which divides all the atoms if one does, and else the highest."""
    if size.has_density:
        return least
    atoms, _ = atoms_of(size)
    highest = atoms[jnp.argmax(atoms)]
    is_resolved = highest > least
    highest = jnp.where(is_resolved, highest, least)
    unit, is_exact = common_unit(jax.lax.stop_gradient(jnp.append(atoms, highest)))
    unit = highest / jnp.where(is_exact & (unit > least), jnp.round(highest / unit), 1.0)
    return jnp.where(is_resolved, unit / jnp.floor(unit / least), least)
