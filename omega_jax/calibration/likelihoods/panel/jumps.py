"""Jumps on the lattice of a panel, whose nodes are evenly spaced since the volatility is then constant."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....model.processes.base import AbstractGenerator
from ....model.processes.compound_poisson import CompoundPoisson
from ....numerics.quadrature import gauss
from .lattice import Lattice

_NODES, _WEIGHTS = gauss(3)
# The step is a small part of a period, in which more jumps than this have no chance to speak of.
_MOST_JUMPS = 8


def reach_of(process: AbstractGenerator) -> Array | float:
    """How far beyond the reports jumps take paths that come back, in units of the noise."""
    if not isinstance(process, CompoundPoisson):
        return 0.0
    return jax.lax.stop_gradient(2 * process.typical_jump() / process.volatility)


def _rates(process: CompoundPoisson, width: Array, count: int) -> Array:
    """Of a jump by each number of nodes from -count to count. The two ends take all that is longer.

    A size is shared between the nodes beside it, so as to keep its mean. The spread which that adds is then removed.
    """
    rates = jnp.zeros(2 * count + 1)
    for direction, rate, size in process.streams:
        tails = size.sf(width * (np.arange(count)[:, None] + _NODES[None])) @ _WEIGHTS
        rates += rate * jnp.pad(-jnp.diff(tails, prepend=1.0, append=0.0), (count, 0))[::direction]
    bends = jnp.pad(jnp.diff(rates[1:-1], 2), 2)
    return rates - jnp.minimum(bends / 12, rates / 2)


def _toeplitz(values: Array) -> Array:
    """Entry (i, j) is the value j - i places after the middle one. Its gradient is a sum, and not a slow scatter."""
    count = (len(values) + 1) // 2
    rows = jnp.tile(jnp.append(values, 0.0), count)[: count * len(values)].reshape(count, -1)
    return rows[:, count - 1 :]


def series_of(process: CompoundPoisson, lattice: Lattice) -> Array:
    """By the number of jumps n, the n-fold convolution of their rates over n!."""
    count = len(lattice.surplus)
    rates = _rates(process, lattice.spacing * process.volatility, count)
    offsets = np.arange(-count, count + 1)
    toeplitz = _toeplitz(jnp.pad(rates, count)).T
    # What would pass an end stays there.
    toeplitz = toeplitz.at[0].set(jnp.pad(jnp.cumsum(rates)[count::-1], (0, count)))
    toeplitz = toeplitz.at[-1].set(jnp.pad(jnp.cumsum(rates[::-1])[: count + 1], (count, 0)))

    def next_term(term: Array, number: Array) -> tuple[Array, Array]:
        return toeplitz @ term / number, term

    return jax.lax.scan(next_term, jnp.asarray(1.0 * (offsets == 0)), jnp.arange(1.0, _MOST_JUMPS + 2))[1]


def over(series: Array, lattice: Lattice, time: Array) -> tuple[Array, Array]:
    """The transition matrix of the jumps alone, and the chance that they pass the bound. They stop at an open end."""
    count = len(lattice.surplus)
    masses = time ** np.arange(len(series)) @ series
    masses /= masses.sum()
    nodes = np.arange(count)
    matrix = _toeplitz(masses[1:-1])
    below = jnp.cumsum(masses)[count - 1 - nodes]
    above = jnp.cumsum(masses[::-1])[nodes]
    matrix = matrix.at[:, 0].add(below * ~lattice.bounded).at[:, -1].add(above)
    return matrix, below * lattice.bounded
