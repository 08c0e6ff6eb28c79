"""Standard errors from the observed information, and robust ones from the sandwich of White (1982)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from .parameters import Coordinates
from .profile import Loss, Region, greatest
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
    """Which take part in a direction along which the likelihood hardly changes, or owe it most of their variance."""
    sizes, directions, shares = principal_axes(hessian)
    is_flat = np.abs(sizes) < FLAT
    variances = directions**2 / np.maximum(np.abs(sizes), FLAT)
    mainly = variances[:, is_flat].sum(axis=1) > variances[:, ~is_flat].sum(axis=1)
    return mainly | (shares[:, is_flat].sum(axis=1) > 1e-3)


def deviations_for(confidence: float, freedom: float) -> float:
    """The half-width of a central interval of Student's distribution."""
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be strictly between 0 and 1, not {confidence}")
    return float(special.stdtrit(freedom if freedom > 0 else math.inf, (1 + confidence) / 2))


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
    is_composite: bool = False
    """Whether the terms of the likelihood overlap, so that only the sandwich gives standard errors."""

    def axes(self, robust: bool) -> tuple[np.ndarray, np.ndarray]:
        """As columns: independent moves of one standard error, and unit moves along which the likelihood is flat."""
        robust |= self.is_composite
        sizes, directions, _ = principal_axes(self.hessian)
        moves = directions[:, sizes >= FLAT] / np.sqrt(sizes[sizes >= FLAT])
        if robust and np.isfinite(self.spread).all():
            variances, turns = np.linalg.eigh(moves.T @ self.spread @ moves)
            moves = moves @ turns * np.sqrt(np.maximum(variances, 0.0))
        usable = self.freedom > 0 and sizes[0] >= -FLAT and (not robust or np.isfinite(self.spread).all())
        return moves * (1.0 if usable else np.nan), directions[:, sizes < FLAT]

    def covariance(self, robust: bool) -> np.ndarray:
        scaled = self.coordinates.slopes(self.position)[:, None] * self.axes(robust)[0]
        flat = flat_parameters(self.hessian)
        covariance = scaled @ scaled.T
        covariance[flat] = np.nan
        covariance[:, flat] = np.nan
        covariance[flat, flat] = np.inf
        return covariance

    def intervals(self, confidence: float, robust: bool) -> np.ndarray:
        """The ends for each parameter, by row."""
        width = deviations_for(confidence, self.freedom) * np.linalg.norm(self.axes(robust)[0], axis=1)
        flat = flat_parameters(self.hessian)
        low, high = (self.coordinates.values(self.position + sign * width) for sign in (-1, 1))
        return np.stack(
            [np.where(flat, self.coordinates.low, low), np.where(flat, self.coordinates.high, high)], axis=1
        )

    def interval_of(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        confidence: float,
        robust: bool,
        curved: bool,
        loss: Loss | None,
    ) -> Interval:
        """The ends are the function's own values, a few standard errors away in the direction that changes it most.

        So they keep within its range, and do not depend on the scale on which it is stated. But the likely
        weights of a network lie along a `curved` valley, which a straight move soon leaves. Then the ends are
        extrapolated from the slope, and stop at 0 if the function does. Where an infinite value is met, there is
        no such direction, and the ends are those of the profile likelihood.
        """
        width = deviations_for(confidence, self.freedom)
        moves, flats = self.axes(robust)
        value = function(self.position)
        if np.isnan(moves).any():
            raise ValueError("the fit has no standard errors: see its notes")

        def changes(columns: np.ndarray, step: float = 1 / 64 if curved else 1 / 4) -> np.ndarray:
            pairs = [[function(self.position + sign * step * h) for sign in (-1, 1)] for h in columns.T]
            lower, upper = np.reshape(pairs, (len(pairs), 2, value.size)).swapaxes(0, 1)
            differ = upper != lower
            return (np.where(differ, upper, 0.0) - np.where(differ, lower, 0.0)) / (2 * step)

        slopes = changes(moves)
        singular = ~np.isfinite(slopes).all(axis=0) | np.isinf(value.ravel())
        if singular.any():
            slopes = np.where(singular, changes(moves, 1e-3), slopes)
        stderr = np.where(np.isinf(value.ravel()), np.inf, np.linalg.norm(slopes, axis=0))
        drift = np.linalg.norm(changes(flats), axis=0) / FLAT**0.5
        unknown = (drift > stderr) | np.isinf(drift)
        shifts = width * moves @ (np.where(singular, 0.0, slopes) / np.where(stderr > 0, stderr, 1.0))
        ends = np.array(
            [
                [function(self.position + sign * h).ravel()[k] for k, h in enumerate(shifts.T)]
                for sign in (-1, 1)
            ]
        )
        singular |= np.isinf(ends).any(axis=0)
        if curved:
            least = np.where((ends >= 0).all(axis=0), 0.0, -np.inf)
            ends = np.maximum(
                value.ravel() + np.outer([-width, width], np.where(singular, 0.0, stderr)), least
            )
        region = Region(self.position, moves, self.hessian, width, loss)
        for entry in np.flatnonzero(singular & ~unknown & (moves.size > 0)):
            ends[:, entry] = [
                sign * greatest(lambda x, sign=sign, k=entry: sign * function(x).ravel()[k], region)
                for sign in (-1, 1)
            ]
        # Near a turning point of the function, both ends lie on one side of its value.
        ends = np.vstack([ends, value.ravel()])
        low, high = np.where(unknown, [[-np.inf], [np.inf]], [ends.min(axis=0), ends.max(axis=0)])
        return Interval(
            value[()], *(x.reshape(value.shape)[()] for x in (np.where(unknown, np.inf, stderr), low, high))
        )
