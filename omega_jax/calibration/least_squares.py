"""The method of Levenberg and Marquardt, which needs no derivative of a gradient and so suits a simulator too."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .likelihoods.evidence import Residuals
from .search import CLOSE_ENOUGH, LONGEST_STEP, Point, shortfall


class Trial(NamedTuple):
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
) -> tuple[Trial, bool, int]:
    """The best trial, whether it has converged, and the steps taken."""

    def visit(position: np.ndarray) -> Trial:
        trial = Trial(position, *map(np.asarray, evaluate(position)))
        if progress is not None:
            progress(float(evidence.from_residuals(trial.residuals)))
        return trial

    def judge(trial: Trial) -> tuple[float, float]:
        """In squared standard errors, the distance to the optimum and the noise of simulation."""
        variance = _variance(evidence, trial, max(len(trial.residuals) - len(position), 1))
        hessian = trial.slopes.T @ trial.slopes / variance
        point = Point(trial.position, 0.0, trial.residuals @ trial.slopes / variance)
        return shortfall(point, hessian), float(trial.noise @ trial.noise) / variance

    best, damping, taken = visit(position), 1e-3, 0
    if best.squares == math.inf:
        raise ValueError(
            "the starting model gives a value or a derivative that is NaN or infinite: start from others"
        )
    while taken < steps and damping < 1e8 and judge(best)[0] > 1e-6:
        normal = best.slopes.T @ best.slopes
        brake = damping * np.diag(np.diag(normal) + 1e-9 * normal.trace())
        step = -np.linalg.solve(normal + brake, best.residuals @ best.slopes)
        trial, taken = visit(best.position + step * min(1.0, LONGEST_STEP / np.abs(step).max())), taken + 1
        best, damping = (
            (trial, max(damping / 5, 1e-10)) if trial.squares < best.squares else (best, 10 * damping)
        )
    distance, noise = judge(best)
    return best, distance < CLOSE_ENOUGH + noise, taken


def _variance(evidence: Residuals, trial: Trial, freedom: float) -> float:
    """Of one error, to which simulation adds."""
    return evidence.variance(trial.squares, freedom) + float(np.mean(trial.noise**2))


def curvature_and_spread(evidence: Residuals, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """Those of a likelihood whose estimates would vary as these do. The spread allows for unequal errors.

    A fit absorbs part of each error, and all of one that alone fixes a parameter, so the residuals are scaled up.
    """
    left, sizes, right = np.linalg.svd(trial.slopes, full_matrices=False)
    mixed = evidence.correlated(trial.residuals, left)
    overlap = left.T @ mixed
    remaining = 1 - 2 * (left * mixed).sum(axis=1) + (left @ overlap * left).sum(axis=1)
    variance = _variance(evidence, trial, remaining.sum() if len(left) > len(sizes) else 1.0)
    weights = np.linalg.solve(overlap, sizes[:, None] * right) / variance
    hessian = (sizes[:, None] * right).T @ weights
    hessian = (hessian + hessian.T) / 2
    if evidence.has_known_size:
        return hessian, hessian * max(trial.squares / variance / max(len(left) - len(sizes), 1), 1.0)

    clusters = evidence.clusters(len(left))
    squares, freedom = (np.bincount(clusters, x)[clusters] for x in (trial.residuals**2, remaining))
    own = np.sqrt(np.where(freedom > 1e-3, squares / np.maximum(freedom, 1e-3), variance))
    scores = own[:, None] * (left @ weights)
    return hessian, scores.T @ evidence.correlated(trial.residuals, scores)


def misfit_notes(evidence: Residuals, trial: Trial) -> tuple[str, ...]:
    """Chance gives so large a sum of squares less than once in 10,000 fits."""
    count, squares = len(trial.residuals), trial.squares / _variance(evidence, trial, 1.0)
    if not evidence.has_known_size or squares < count + 6 * count**0.5 + 18:
        return ()
    return (
        f"The model misses the values by {(squares / count) ** 0.5:.3g} standard errors on average, so do not rely "
        "on stderr. Start from other values, or choose another model.",
    )
