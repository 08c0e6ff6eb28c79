"""What a Fourier series needs where claims have atoms."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.processes.compound_poisson import CompoundPoisson
from ...model.sizes.lattices import atoms_of
from ...model.sizes.transformed import is_mixed
from ...numerics.arrays import divide
from ...numerics.laplace.fourier_series import Lines
from .transforms import of_atoms, on_lattice

_FREQUENCIES = 16384
_PEAKS = 8


def first_claim(process: CompoundPoisson, heights: Array) -> Array:
    """E[max(claim - height, 0)] over the atoms, with its slope from the right."""
    assert process.claims is not None
    if is_mixed(process.claims):
        return sum(
            jnp.where(heights < atom, mass * (atom - heights), 0.0)
            for atom, mass in zip(*process.claims.atoms())
        )
    atoms = jnp.sort(process.claims.breakpoints())
    below = jnp.searchsorted(atoms, heights, side="right")
    beyond = jnp.append(jnp.cumsum(atoms[::-1])[::-1], 0.0)
    return (beyond[below] - (len(atoms) - below) * heights) / len(atoms)


def first_claim_transform(process: CompoundPoisson, lines: Lines, secants: Array) -> Array:
    """The transform of `first_claim`, where `secants` is -claim_rate · T."""
    assert process.claims is not None
    if is_mixed(process.claims):
        sizes, masses = process.claims.atoms()
        return (masses @ sizes - of_atoms(process.claims, lines)[None]) / lines.nodes()
    return (process.claims.expected() + divide(secants, process.claim_rate)) / lines.nodes()


def _is_resolved(atoms: Array, counts: Array, lowest: Array) -> Array:
    """Whether one atom sets the peaks, and so many are below `lowest` that a method's own estimate sees them."""
    counts = jnp.where(atoms > 0, counts, 0.0)
    has_room = (atoms == 0) | (atoms * lowest > 2 * np.pi * _PEAKS)
    return has_room.all() & (counts.sum() - counts.max() < 1)


def ripple(process: CompoundPoisson, lowest: Array, times: Array) -> Array:
    """The shift in time that the surplus's frequencies above `lowest` amount to. It is 0 for sizes with a density.

    If the sizes are near a lattice, so is the surplus, and the rate of ruin is a sawtooth however many claims there
    are. Its frequencies ω are isolated peaks of E[exp(iω X(t))], of which a smooth approximation shows nothing. Each
    changes the rate by about 2 / (ω · mean claim) of itself.
    """
    if any(stream.size.has_density for stream in process.streams):
        return jnp.zeros_like(times)
    process, lowest, times = jax.lax.stop_gradient((process, lowest, times))
    streams = [(rate, size, *atoms_of(size)) for _, rate, size in process.streams]
    variance = sum(rate * masses @ atoms**2 for rate, _, atoms, masses in streams)
    most = jnp.concatenate([jnp.append(atoms, size.typical()) for _, size, atoms, _ in streams]).max()
    lines = Lines(
        jnp.maximum(4 * np.pi * jnp.sqrt(variance * times.max()), 1.01 * most), 0.0, 0.0, _FREQUENCIES
    )
    frequencies = lines.nodes()[0].imag
    decay = (process.volatility * frequencies) ** 2 / 2
    heights = jnp.zeros(_FREQUENCIES)
    for rate, size, atoms, masses in streams:
        # At such frequencies the characteristic function of a density is 0.
        kept = (masses * (atoms > 0)).sum() - 1j * frequencies * (of_atoms if is_mixed(size) else on_lattice)(
            size, lines
        )
        decay += rate * (size.sf(0.0) - kept.real)
        is_seen = is_mixed(size) and _is_resolved(atoms, rate * times.max() * masses, lowest)
        heights = jnp.maximum(heights, jnp.where(is_seen, 0.0, jnp.abs(kept) / size.expected()))
    premium = jnp.abs(process.premium_at(process.typical_jump()))
    shifts = jnp.where(frequencies > lowest, divide(2 * heights, frequencies**2 * premium), 0.0)
    return jnp.sqrt(((jnp.exp(-decay[None] * times[:, None]) * shifts[None]) ** 2).sum(axis=1))
