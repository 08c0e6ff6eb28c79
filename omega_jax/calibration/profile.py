"""Intervals by profile likelihood: the least and the greatest value of a quantity among the likely parameters.

Those are the ones whose deviance is at most the square of the normal quantile (Wilks, 1938). The search follows the
edge of that region to where the quantity's gradient is normal to it (Venzon and Moolgavkar, 1988). It uses only the
direction of that gradient, so it does not matter how steeply the quantity rises to infinity.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""Minus the log-likelihood and its gradient."""

# In standard errors.
_STEP = 1 / 64
_FARTHEST = 40.0
_MOST_TURNS = 12


class Region(NamedTuple):
    """The likely parameters. A point is given by its offset from the estimates, in standard errors."""

    centre: np.ndarray
    moves: np.ndarray
    """As columns, the change in the parameters for each unit of offset."""
    hessian: np.ndarray
    radius: float
    loss: Loss | None
    """Without it the log-likelihood is taken to be quadratic."""

    def edge(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The offset of the edge in a direction, and the outward normal there."""
        from scipy import optimize

        direction = direction / np.linalg.norm(direction)
        if (loss := self.loss) is None:
            return self.radius * direction, direction
        move = self.moves @ direction
        best = loss(self.centre)[0]
        # This is 1, unless robust errors have stretched the moves. Then the deviance is scaled to match them.
        stretch = move @ self.hessian @ move

        def excess(length: float) -> float:
            deviance = 2 * (loss(self.centre + length * move)[0] - best) / float(stretch)
            return min(deviance, 1e6) - self.radius**2 if not math.isnan(deviance) else 1e6

        far = self.radius
        while excess(far) < 0 and far < _FARTHEST:
            far *= 2
        length = (
            far
            if excess(far) < 0
            else float(optimize.root_scalar(excess, bracket=(0.0, far), rtol=1e-6).root)
        )
        gradient = loss(self.centre + length * move)[1] @ self.moves
        normal = np.linalg.solve(self.moves.T @ self.hessian @ self.moves, gradient)
        size = np.linalg.norm(normal)
        return length * direction, normal / size if 0 < size < math.inf else direction


def greatest(quantity: Callable[[np.ndarray], float], region: Region) -> float:
    """Over the region. `quantity` takes the parameters, and may be infinite."""

    def at(offset: np.ndarray) -> float:
        return quantity(region.centre + region.moves @ offset)

    def visit(direction: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        offset, normal = region.edge(direction)
        return at(offset), offset, normal

    axes = np.eye(region.moves.shape[1])
    best = max((visit(sign * axis) for axis in axes for sign in (-1, 1)), key=lambda point: point[0])
    if best[0] == -math.inf:
        # Finite values may lie only between the axes.
        pairs = itertools.islice(itertools.combinations([*axes, *-axes], 2), 200)
        best = max([best, *(visit(a + b) for a, b in pairs if (a + b).any())], key=lambda point: point[0])
    for _ in range(_MOST_TURNS):
        value, offset, normal = best
        if not math.isfinite(value):
            break
        rises = np.array([at(offset + _STEP * axis) - at(offset - _STEP * axis) for axis in axes])
        # An infinite rise is the steepest of all.
        rises = np.where(np.isinf(rises), np.sign(rises), 0.0) if np.isinf(rises).any() else rises
        if not rises.any() or np.linalg.norm(turn := rises / np.linalg.norm(rises) - normal) < 3e-3:
            break
        trials = (visit(offset / np.linalg.norm(offset) + share * turn) for share in (0.9, 0.3, 0.1))
        if (better := next((trial for trial in trials if trial[0] > value), None)) is None:
            break
        best = better
    return max(best[0], at(np.zeros(len(axes))))
