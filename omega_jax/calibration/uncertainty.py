"""Standard errors and intervals from the curvature of the log-likelihood."""

import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .parameters import Coordinates
from .search import FLAT, principal_axes


class Interval(NamedTuple):
    """A quantity derived from a fit, and its uncertainty, from `Fit.interval`. Each field has its shape.

    Attributes:
        value: The quantity at the estimates.
        stderr: Its standard error, by the delta method.
        low: The lower end of its confidence interval.
        high: The upper end.
    """

    value: np.ndarray
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray


def flat_parameters(hessian: np.ndarray) -> np.ndarray:
    """Which take part in a direction along which the likelihood hardly changes."""
    sizes, _, shares = principal_axes(hessian)
    return shares[:, np.abs(sizes) < FLAT].sum(axis=1) > 1e-3


def deviations_for(confidence: float, freedom: float) -> float:
    """The half-width of a central interval of Student's distribution."""
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be strictly between 0 and 1, not {confidence}")
    if not 0 < freedom < 1e4:
        return statistics.NormalDist().inv_cdf((1 + confidence) / 2)
    # The angle whose tangent is t / √freedom has a density in proportion to a power of its cosine.
    angles = np.linspace(0, math.pi / 2, 50_001)
    masses = np.append(0.0, np.cumsum(np.cos((angles[1:] + angles[:-1]) / 2) ** (freedom - 1)))
    return freedom**0.5 * math.tan(np.interp(confidence * masses[-1], masses, angles))


class Uncertainty(NamedTuple):
    """All in unconstrained coordinates."""

    names: tuple[str, ...]
    coordinates: Coordinates
    position: np.ndarray
    hessian: np.ndarray
    spread: np.ndarray
    """The sum of the squared scores of the clusters."""
    freedom: float = math.inf
    """How many residuals are left over to show the size of the errors, where that is not known."""

    def axes(self, robust: bool) -> tuple[np.ndarray, np.ndarray]:
        """As columns: independent moves of one standard error, and unit moves along which the likelihood is flat."""
        sizes, directions, _ = principal_axes(self.hessian)
        moves = directions[:, sizes >= FLAT] / np.sqrt(sizes[sizes >= FLAT])
        if robust and np.isfinite(self.spread).all():
            variances, turns = np.linalg.eigh(moves.T @ self.spread @ moves)
            moves = moves @ turns * np.sqrt(np.maximum(variances, 0.0))
        usable = self.freedom > 0 and sizes[0] >= -FLAT and (not robust or np.isfinite(self.spread).all())
        return moves * (1.0 if usable else np.nan), directions[:, sizes < FLAT]

    def covariance(self, robust: bool) -> np.ndarray:
        scaled, flat = (
            self.coordinates.slopes(self.position)[:, None] * self.axes(robust)[0],
            flat_parameters(self.hessian),
        )
        covariance = scaled @ scaled.T
        covariance[flat], covariance[:, flat] = np.nan, np.nan
        covariance[flat, flat] = np.inf
        return covariance

    def intervals(self, confidence: float, robust: bool) -> np.ndarray:
        """The ends for each parameter, by row."""
        width, flat = (
            deviations_for(confidence, self.freedom) * np.linalg.norm(self.axes(robust)[0], axis=1),
            flat_parameters(self.hessian),
        )
        low, high = (self.coordinates.values(self.position + sign * width) for sign in (-1, 1))
        return np.stack(
            [np.where(flat, self.coordinates.low, low), np.where(flat, self.coordinates.high, high)], axis=1
        )

    def interval_of(
        self, function: Callable[[np.ndarray], np.ndarray], confidence: float, robust: bool, curved: bool
    ) -> Interval:
        """The ends are the function's own values, a few standard errors away in the direction that changes it most.

        So they keep within its range, and do not depend on the scale on which it is stated. But the likely
        weights of a network lie along a `curved` valley, which a straight move soon leaves. Then the ends are
        extrapolated from the slope, and stop at 0 if the function does.
        """
        width = deviations_for(confidence, self.freedom)
        (moves, flats), value = self.axes(robust), function(self.position)
        if np.isnan(moves).any():
            raise ValueError("the fit has no standard errors: see its notes")

        def changes(columns: np.ndarray) -> np.ndarray:
            step = 1 / 64 if curved else 1 / 4
            rows = [
                (function(self.position + step * h) - function(self.position - step * h)) / (2 * step)
                for h in columns.T
            ]
            return np.reshape(rows, (len(rows), value.size))

        slopes = changes(moves)
        stderr = np.linalg.norm(slopes, axis=0)
        unknown = np.linalg.norm(changes(flats), axis=0) / FLAT**0.5 > stderr
        shifts = width * moves @ (slopes / np.where(stderr > 0, stderr, 1.0))
        ends = np.array(
            [
                [function(self.position + sign * h).ravel()[k] for k, h in enumerate(shifts.T)]
                for sign in (-1, 1)
            ]
        )
        if curved:
            least = np.where((ends >= 0).all(axis=0), 0.0, -np.inf)
            ends = np.maximum(value.ravel() + np.outer([-width, width], stderr), least)
        # Near a turning point of the function, both ends lie on one side of its value.
        ends = np.vstack([ends, value.ravel()])
        low, high = np.where(unknown, [[-np.inf], [np.inf]], [ends.min(axis=0), ends.max(axis=0)])
        return Interval(
            value[()], *(x.reshape(value.shape)[()] for x in (np.where(unknown, np.inf, stderr), low, high))
        )
