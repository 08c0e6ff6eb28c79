"""Newton's method for a few parameters, with derivatives from differences, so that nothing more is compiled."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from ..search import LONGEST_STEP, Point

Loss = Callable[[np.ndarray], float]

_MOST_STEPS = 150
# Twice the log-likelihood that the last step should gain.
_AIM = 1e-7
_STEP = 1e-4
_LEAST_CURVATURE = 1e-5


def _derivatives(
    loss: Loss, position: np.ndarray, value: float, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian, by central differences along the columns of `axes`."""
    ahead, behind = np.array([[loss(position + sign * axis) for axis in axes.T] for sign in (1, -1)])
    bends = ahead + behind - 2 * value
    hessian = np.diag(bends)
    for i, j in itertools.combinations(range(len(position)), 2):
        diagonal = axes[:, i] + axes[:, j]
        bend = loss(position + diagonal) + loss(position - diagonal) - 2 * value
        hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
    inverse = np.linalg.inv(axes)
    return (ahead - behind) / 2 @ inverse, inverse.T @ hessian @ inverse


def minimise(loss: Loss, position: np.ndarray) -> tuple[Point, np.ndarray]:
    """The best point that is found, and the Hessian there. The loss is inf where the model is impossible.

    Differences are taken along the axes of the last Hessian, over a small share of a standard error. So a narrow ridge
    does not drown its own slope.
    """
    value = loss(position)
    axes = _STEP * np.eye(len(position))
    point = Point(position, value, np.full(len(position), np.nan))
    hessian = np.full(axes.shape, np.nan)
    is_done = False
    for _ in range(_MOST_STEPS if value < math.inf else 0):
        with np.errstate(invalid="ignore"):
            gradient, curvature = _derivatives(loss, position, value, axes)
        if not np.isfinite(curvature).all():
            if np.abs(axes).max() < 1e-10:
                break
            axes = axes / 10
            continue
        point = Point(position, value, gradient)
        hessian = curvature
        if is_done:
            break
        sizes, directions = np.linalg.eigh(hessian)
        sizes = np.maximum(np.abs(sizes), _LEAST_CURVATURE)
        axes = directions * np.minimum(3e-3 / np.sqrt(sizes), 10 * _STEP)[None]
        # Each axis is held to the longest step by itself, or a flat one would stall the others.
        moves = np.clip(-gradient @ directions / sizes, -LONGEST_STEP, LONGEST_STEP)
        before = value
        position, value = _backtrack(loss, position, value, directions, moves, sizes)
        is_done = 2 * (before - value) < _AIM * max(1.0, 1e-5 * abs(value))
    return point, hessian


def _backtrack(
    loss: Loss,
    position: np.ndarray,
    value: float,
    directions: np.ndarray,
    moves: np.ndarray,
    sizes: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Shorter steps until one gains. A step that leaves a curved valley is first brought back along the stiff axes."""
    for length in 3.0 ** -np.arange(14):
        trial = position + length * directions @ moves
        reached = loss(trial)
        if value <= reached < math.inf:
            for size, axis in zip(sizes[:0:-1], directions.T[:0:-1]):
                shift = min(0.1 / math.sqrt(size), 0.01) * axis
                ahead, behind = loss(trial + shift), loss(trial - shift)
                if 0 < (bend := ahead + behind - 2 * reached) < math.inf:
                    trial = trial - shift * np.clip((ahead - behind) / (2 * bend), -1e3, 1e3)
                    reached = loss(trial)
        if reached < value:
            return trial, reached
    return position, value
