"""The method of Levenberg and Marquardt, which needs no derivative of a gradient and so suits a simulator too."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .evidence import Residuals
from .search import CLOSE_ENOUGH, LONGEST_STEP, Point, shortfall


class _Trial(NamedTuple):
    position: np.ndarray
    residuals: np.ndarray
    noise: np.ndarray
    slopes: np.ndarray

    @property
    def squares(self) -> float:
        usable = np.isfinite(self.slopes).all() and np.isfinite(self.residuals).all()
        return float(self.residuals @ self.residuals) if usable else math.inf


def descend(
    evidence: Residuals,
    evaluate: Callable[[np.ndarray], Any],
    position: np.ndarray,
    steps: int,
    progress: Callable[[float], Any] | None,
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray, bool, int]:
    """The position, its log-likelihood, the curvature, the spread of the scores, convergence, and the steps taken."""

    def visit(position: np.ndarray) -> _Trial:
        trial = _Trial(position, *map(np.asarray, evaluate(position)))
        if progress is not None:
            progress(float(evidence.from_residuals(trial.residuals)))
        return trial

    def judge(trial: _Trial) -> tuple[np.ndarray, float, float, float]:
        """The curvature, the variance of a residual, and the squared distances to the optimum and of the noise."""
        # Simulation adds to the error of each residual.
        spare, noise = max(len(trial.residuals) - len(position), 1), float(trial.noise @ trial.noise)
        variance = evidence.variance(trial.squares, spare) + noise / len(trial.residuals)
        hessian = trial.slopes.T @ trial.slopes / variance
        point = Point(trial.position, 0.0, trial.residuals @ trial.slopes / variance)
        return hessian, variance, shortfall(point, hessian), noise / variance

    best, damping, taken = visit(position), 1e-3, 0
    if best.squares == math.inf:
        raise ValueError(
            "the starting model gives a value or a derivative that is NaN or infinite: start from others"
        )
    while taken < steps and damping < 1e8 and judge(best)[2] > 1e-6:
        normal = best.slopes.T @ best.slopes
        brake = damping * np.diag(np.diag(normal) + 1e-9 * normal.trace())
        step = -np.linalg.solve(normal + brake, best.residuals @ best.slopes)
        trial, taken = visit(best.position + step * min(1.0, LONGEST_STEP / np.abs(step).max())), taken + 1
        best, damping = (trial, damping / 5) if trial.squares < best.squares else (best, 10 * damping)
    hessian, variance, distance, noise = judge(best)
    scores = best.slopes * best.residuals[:, None] / variance
    log_likelihood = float(evidence.from_residuals(best.residuals))
    return best.position, log_likelihood, hessian, scores.T @ scores, distance < CLOSE_ENOUGH + noise, taken
