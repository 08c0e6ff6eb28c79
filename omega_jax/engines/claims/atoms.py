"""What a Fourier series needs where claims have atoms."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.processes.compound_poisson import CompoundPoisson
from ...numerics.arrays import divide
from ...numerics.laplace.fourier_series import Lines
from .transforms import on_lattice

_FREQUENCIES = 16384


def first_claim(process: CompoundPoisson, heights: Array) -> Array:
    """E[max(claim - height, 0)], with its slope from the right."""
    assert process.claims is not None
    atoms = jnp.sort(process.claims.breakpoints())
    below = jnp.searchsorted(atoms, heights, side="right")
    beyond = jnp.append(jnp.cumsum(atoms[::-1])[::-1], 0.0)
    return (beyond[below] - (len(atoms) - below) * heights) / len(atoms)


def first_claim_transform(process: CompoundPoisson, lines: Lines, secants: Array) -> Array:
    """The transform of `first_claim`, where `secants` is -claim_rate · T."""
    assert process.claims is not None
    return (process.claims.expected() + divide(secants, process.claim_rate)) / lines.nodes()


def ripple(process: CompoundPoisson, lowest: Array, times: Array) -> Array:
    """The shift in time that the surplus's frequencies above `lowest` amount to. It is 0 for sizes with a density.

    If the sizes are near a lattice, so is the surplus, and the rate of ruin is a sawtooth however many claims there
    are. Its frequencies ω are isolated peaks of E[exp(iω X(t))], of which a smooth approximation shows nothing. Each
    changes the rate by about 2 / (ω · mean claim) of itself.
    """
    if any(stream.size.has_density for stream in process.streams):
        return jnp.zeros_like(times)
    process, lowest, times = jax.lax.stop_gradient((process, lowest, times))
    variance = sum(rate * (size.breakpoints() ** 2).mean() for _, rate, size in process.streams)
    most = jnp.stack([size.breakpoints().max() for _, _, size in process.streams]).max()
    lines = Lines(
        jnp.maximum(4 * np.pi * jnp.sqrt(variance * times.max()), 1.01 * most), 0.0, 0.0, _FREQUENCIES
    )
    frequencies = lines.nodes()[0].imag
    decay = (process.volatility * frequencies) ** 2 / 2
    heights = jnp.zeros(_FREQUENCIES)
    for _, rate, size in process.streams:
        lost = 1j * frequencies * on_lattice(size, lines)
        decay += rate * lost.real
        heights = jnp.maximum(heights, jnp.abs(size.sf(0.0) - lost) / size.expected())
    premium = jnp.abs(process.premium_at(process.typical_jump()))
    shifts = jnp.where(frequencies > lowest, divide(2 * heights, frequencies**2 * premium), 0.0)
    return jnp.sqrt(((jnp.exp(-decay[None] * times[:, None]) * shifts[None]) ** 2).sum(axis=1))
