"""A size's log density and cumulative hazard on the host, from two small kernels that serve any number of losses."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from ...model.sizes.parts import Part
from ...numerics.precision import full_precision

_SMALL_BLOCK = 256
_LARGE_BLOCK = 16_384


@jax.jit
@full_precision
def _log_density(size: Part, points: Array) -> Array:
    return size.log_density(points)


@jax.jit
@full_precision
def _log_survival(size: Part, points: Array) -> Array:
    return size.log_survival(points)


def _in_blocks(
    kernel: Callable[[Part, np.ndarray], Array],
    size: Part,
    points: np.ndarray,
    least: int,
) -> np.ndarray:
    if not len(points):
        return points
    block = least if len(points) <= _LARGE_BLOCK else _LARGE_BLOCK
    rows = np.pad(points, (0, -len(points) % block), mode="edge").reshape(-1, block)
    return np.concatenate([kernel(size, row) for row in rows])[: len(points)]


def log_density(size: Part, points: np.ndarray) -> np.ndarray:
    """For positive points."""
    return _in_blocks(_log_density, size, points, 8 * _SMALL_BLOCK)


def hazard(size: Part, points: np.ndarray) -> np.ndarray:
    """-log P(Y > y), for points of 0 or more."""
    values = np.zeros(len(points))
    values[points > 0] = -_in_blocks(_log_survival, size, points[points > 0], _SMALL_BLOCK)
    return values
