"""Least squares, by SciPy's trust region method. It needs no derivative of a gradient, so it suits a simulator too."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .likelihoods.base import AbstractLeastSquares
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
    likelihood: AbstractLeastSquares,
    evaluate: Callable[[np.ndarray], Any],
    position: np.ndarray,
    steps: int,
    progress: Callable[[float], Any] | None,
) -> tuple[Trial, bool, int]:
    """The best trial, whether it has converged, and the steps taken."""
    from scipy import optimize

    def visit(position: np.ndarray) -> Trial:
        trial = Trial(position, *map(np.asarray, evaluate(position)))
        if progress is not None:
            progress(float(likelihood.from_residuals(trial.residuals)))
        return trial

    def judge(trial: Trial) -> tuple[float, float]:
        """In squared standard errors, the distance to the optimum and the noise of simulation."""
        variance = _variance(likelihood, trial, max(len(trial.residuals) - len(position), 1))
        hessian = trial.slopes.T @ trial.slopes / variance
        point = Point(trial.position, 0.0, trial.residuals @ trial.slopes / variance)
        return shortfall(point, hessian), float(trial.noise @ trial.noise) / variance

    trials = [visit(position)]
    if trials[0].squares == math.inf:
        raise ValueError(
            "the starting model gives a value or a derivative that is NaN or infinite: start from others"
        )

    def residuals(offset: np.ndarray) -> np.ndarray:
        if offset.any():
            trials.append(visit(position + offset))
        last = trials[-1]
        if last.squares == math.inf:
            return np.full_like(last.residuals, np.inf)
        # SciPy's own tolerances know nothing of standard errors.
        if last.squares <= min(trial.squares for trial in trials) and judge(last)[0] <= 1e-6:
            raise StopIteration
        return last.residuals

    with contextlib.suppress(StopIteration):
        optimize.least_squares(
            residuals,
            np.zeros_like(position),
            lambda _: trials[-1].slopes,  # pyright: ignore[reportArgumentType]
            x_scale=LONGEST_STEP,
            ftol=1e-14,
            gtol=1e-15,
            max_nfev=steps + 1,
        )
    best = min(trials, key=lambda trial: trial.squares)
    distance, noise = judge(best)
    return best, distance < CLOSE_ENOUGH + noise, len(trials) - 1


def _variance(likelihood: AbstractLeastSquares, trial: Trial, freedom: float) -> float:
    """Of one error, to which simulation adds."""
    return likelihood.variance(trial.squares, freedom) + float(np.mean(trial.noise**2))


def curvature_and_spread(likelihood: AbstractLeastSquares, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """Those of a likelihood whose estimates would vary as these do. The spread allows for unequal errors.

    A fit absorbs part of each error, and all of one that alone fixes a parameter, so the residuals are scaled up.
    """
    left, sizes, right = np.linalg.svd(trial.slopes, full_matrices=False)
    mixed = likelihood.correlated(trial.residuals, left)
    overlap = left.T @ mixed
    remaining = 1 - 2 * (left * mixed).sum(axis=1) + (left @ overlap * left).sum(axis=1)
    variance = _variance(likelihood, trial, remaining.sum() if len(left) > len(sizes) else 1.0)
    weights = np.linalg.solve(overlap, sizes[:, None] * right) / variance
    hessian = (sizes[:, None] * right).T @ weights
    hessian = (hessian + hessian.T) / 2
    if likelihood.has_known_size:
        return hessian, hessian * max(trial.squares / variance / max(len(left) - len(sizes), 1), 1.0)

    clusters = likelihood.clusters(len(left))
    squares, freedom = (np.bincount(clusters, x)[clusters] for x in (trial.residuals**2, remaining))
    own = np.sqrt(np.where(freedom > 1e-3, squares / np.maximum(freedom, 1e-3), variance))
    scores = own[:, None] * (left @ weights)
    return hessian, scores.T @ likelihood.correlated(trial.residuals, scores)


def misfit_notes(likelihood: AbstractLeastSquares, trial: Trial) -> tuple[str, ...]:
    """Chance gives so large a sum of squares less than once in 10,000 fits."""
    count = len(trial.residuals)
    squares = trial.squares / _variance(likelihood, trial, 1.0)
    if not likelihood.has_known_size or squares < count + 6 * count**0.5 + 18:
        return ()
    return (
        f"The model misses the values by {(squares / count) ** 0.5:.3g} standard errors on average, so do not rely "
        "on stderr. Start from other values, or choose another model.",
    )
