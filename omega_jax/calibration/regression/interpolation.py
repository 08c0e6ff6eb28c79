"""Each report's term at its own parameters, from those at a few shared ones.

The term is smooth in the effect on each parameter, so it is interpolated on a product of Chebyshev points
(Trefethen, 2013, chapter 8). The last coefficient along each axis shows the error.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

FEWEST_NODES = 5
_MOST_NODES = 600
# The box moves in steps of this many units, so that the error of interpolation does not ripple with the weights.
_STEP = 0.125
# For the last coefficients, over the terms themselves. The error is several times smaller.
_TOLERANCE = 2e-3


class Box(NamedTuple):
    """The range of the effect on each parameter."""

    middles: np.ndarray
    radii: np.ndarray

    @staticmethod
    def around(effects: Sequence[np.ndarray], units: Sequence[float]) -> "Box":
        steps = _STEP * np.array(units)
        low = steps * (np.ceil([x.min() for x in effects] / steps) - 1)
        high = steps * (np.floor([x.max() for x in effects] / steps) + 1)
        return Box((low + high) / 2, (high - low) / 2)

    def nodes(self, counts: Sequence[int]) -> np.ndarray:
        """By node and parameter."""
        return self.middles + self.radii * np.array([*itertools.product(*map(chebyshev.chebpts1, counts))])


def _to_coefficients(count: int) -> np.ndarray:
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))


def interpolate(
    values: Array, box: Box, effects: Sequence[Array], counts: tuple[int, ...]
) -> tuple[Array, Array]:
    """From `values` by node and report: the term of each report, and its last coefficient along each axis."""
    rules = []
    for axis, (effect, count) in enumerate(zip(effects, counts)):
        angles = jnp.arccos((effect - box.middles[axis]) / box.radii[axis])
        rules.append(_to_coefficients(count).T @ jnp.cos(np.arange(count)[:, None] * angles[None]))

    def contracted(rules: list[Array]) -> Array:
        total = values.reshape(*counts, -1)
        for rule in rules:
            total = jnp.einsum("n...r,nr->...r", total, jnp.broadcast_to(rule, (len(rule), total.shape[-1])))
        return total

    errors = [
        contracted([*rules[:axis], jnp.asarray(_to_coefficients(count)[-1:].T), *rules[axis + 1 :]])
        for axis, count in enumerate(counts)
    ]
    return contracted(rules), jnp.array(errors).reshape(len(counts), values.shape[-1])


def coarseness(terms: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Along each axis, the error over what is allowed."""
    return np.abs(errors).sum(axis=1) / (_TOLERANCE * np.abs(terms).sum())


def refined(counts: tuple[int, ...], coarseness: np.ndarray) -> tuple[int, ...] | None:
    """More nodes along each axis that needs them, or None if there is no room for those."""
    more = tuple(math.ceil(1.6 * count) if excess > 1 else count for count, excess in zip(counts, coarseness))
    return more if math.prod(more) <= _MOST_NODES and max(more, default=0) < 40 else None
