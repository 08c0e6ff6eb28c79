"""A grid in Lamperti's coordinate, where any diffusion has a standard noise, and what its paths meet there.

A short step is Gaussian, times exp(change in `potential`), times exp(-time · `cost`). This is Girsanov's theorem with
the stochastic integral taken by parts, as in Dacunha-Castelle and Florens-Zmirou (1986).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....model.omega import NEGATIVE_RATE
from ....model.processes.diffusions import AbstractDiffusion
from ....numerics import faults
from ....numerics.faults import Faults
from ....numerics.quadrature import gauss

_NODES, _WEIGHTS = gauss(2)
_MARGIN_STEPS = 64


class Lattice(NamedTuple):
    """Equally spaced nodes. The level, and a bound if one is in reach, are each halfway between two."""

    surplus: Array
    valid: Array
    """False beyond an end of the state space."""
    spacing: Array
    bounded: Array
    """Whether the stop is immediate half a spacing below the first node."""
    drift: Array
    potential: Array
    rate: Array
    cost: Array

    def place(self, process: AbstractDiffusion, points: Array) -> Array:
        """In spacings from the first node."""
        nodes = jax.lax.stop_gradient(self.surplus)
        index = jnp.clip(jnp.searchsorted(nodes, points) - 1, jnp.argmax(self.valid), len(nodes) - 1)
        return index + process.lamperti_distance(self.surplus[index], points) / self.spacing


def _step_outward(process: AbstractDiffusion, origin: Array, steps: Array) -> tuple[Array, Array]:
    """The points after each of the `steps`, which stay put at an end of the state space, and which got anywhere."""
    bottom, top = process.state_space

    def advance(state: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        point, going = state
        frozen, here, length = jax.lax.stop_gradient((process, point, step))
        trial = frozen.lamperti_shift(here, 1.5 * length)
        going &= (
            (bottom < trial) & (trial < top) & (jnp.abs(trial) < 1e30) & (frozen.volatility_at(trial) > 0)
        )
        point = process.lamperti_shift(point, jnp.where(going, step, 0.0))
        return (point, going), (point, going)

    return jax.lax.scan(advance, (origin, jnp.ones(jnp.shape(origin), bool)), steps)[1]


def _length(process: AbstractDiffusion, low: Array, high: Array) -> Array:
    """The distance between two far points, by a rule that crowds towards both."""
    fractions = (1 + np.tanh(3.5 * np.linspace(-1, 1, 129)) / np.tanh(3.5)) / 2
    points = low + (high - low) * fractions
    return process.lamperti_distance(points[:-1], points[1:]).sum()


def lattice_for(
    process: AbstractDiffusion, stop: Any, ends: Array, reach: tuple[Array, Array], finest: Array, count: int
) -> tuple[Lattice, Faults]:
    """`count` nodes that cover the two `ends` and a margin: a distance, and the outward drift over a time."""
    frozen = jax.lax.stop_gradient(process)
    sides = np.array([-1.0, 1.0])
    margins = reach[0] + jnp.maximum(sides * frozen.lamperti_drift_at(ends), 0.0) * reach[1]
    low, high = _step_outward(frozen, ends, jnp.tile(sides * margins / _MARGIN_STEPS, (_MARGIN_STEPS, 1)))[0][
        -1
    ]
    bound = stop.bounds()[0]
    bounded = (bound >= low) & (bound < high)
    low = jnp.where(bounded, bound, low)
    anchor = jnp.clip(stop.level, low, high)
    below = jnp.where(anchor > low, _length(process, low, anchor), 0.0)

    # The spacing changes in steps and the grid hangs from the level, so errors do not ripple with the parameters.
    needed = jax.lax.stop_gradient(below + _length(frozen, anchor, high)) / (count - 2)
    spacing = finest * 2 ** (jnp.ceil(8 * jnp.log2(jnp.maximum(needed / finest, 1.0))) / 8)
    cells = jnp.floor(jax.lax.stop_gradient(below) / spacing)
    spacing = jnp.where(bounded & (cells > 0), below / jnp.maximum(cells, 1), spacing)
    anchor = jnp.where(bounded & (cells == 0), low, anchor)

    steps = spacing * np.outer(np.append(0.5, np.ones(count - 1)), sides)
    points, valid = (
        jnp.concatenate([x[::-1, 0], x[:, 1]]) for x in _step_outward(process, jnp.full(2, anchor), steps)
    )
    points, valid = (
        jax.lax.dynamic_slice_in_dim(x, count - cells.astype(int), count) for x in (points, valid)
    )
    return _averaged(process, stop, points, valid, spacing, bounded)


def _averaged(
    process: AbstractDiffusion, stop: Any, points: Array, valid: Array, spacing: Array, bounded: Array
) -> tuple[Lattice, Faults]:
    """A node takes a weighted mean over its neighbourhood, so a jump between two nodes counts at its true place."""
    left = points[:-1, None]
    right = points[1:, None]
    breaks = jnp.sort(jnp.concatenate([stop.breakpoints(), process.breakpoints()]))[None]
    edges = jnp.concatenate(
        [left, jnp.where(breaks < left, left, jnp.where(breaks > right, right, breaks)), right], 1
    )
    widths = jnp.diff(edges)[..., None]
    inner = edges[:, :-1, None] + widths * _NODES[None, None]
    volatility = process.volatility_at(inner)
    weights = widths * _WEIGHTS[None, None] / volatility / spacing
    fractions = process.lamperti_distance(left[..., None], inner) / spacing

    def at_nodes(values: Array) -> Array:
        upper = (weights * values * fractions).sum(axis=(1, 2))
        lower = (weights * values).sum(axis=(1, 2)) - upper
        return jnp.concatenate([2 * lower[:1], lower[1:] + upper[:-1], 2 * upper[-1:]])

    def sharpened(means: Array) -> Array:
        """Undo the blur of the mean, where the function is smooth."""
        return means - jnp.pad(jnp.diff(means, 2), 1) / 12

    drift = process.lamperti_drift_at(inner)
    rate = stop.rate(inner) - stop.baseline_rate()
    mean_drift = (weights * drift).sum(axis=(1, 2))
    bend = jnp.pad(jnp.diff(mean_drift), 1, mode="edge") / spacing
    rates = at_nodes(jnp.minimum(rate, 1e30))
    cost = sharpened(at_nodes(drift**2) + bend) / 2 + jnp.maximum(sharpened(rates), rates / 4)
    potential = jnp.append(0.0, jnp.cumsum(mean_drift)) * spacing
    report = faults.bad_input(~(volatility > 0).all(), "volatility must be positive inside the state space")
    if stop.has_rate:
        report |= faults.bad_input(~(rate >= 0).all(), NEGATIVE_RATE)
    rates = jnp.maximum(sharpened(rates), rates / 4)
    return Lattice(points, valid, spacing, bounded, at_nodes(drift), potential, rates, cost), report
