"""Tests of fit that hold under truncation, censoring and estimated parameters.

A loss is at risk from its truncation up to its size. Sum the model's cumulative hazard over all that are at risk. If
the model is right, the exact losses fall along that total as a Poisson process of rate 1, whatever the truncation and
censoring (the total time on test of Barlow and Proschan). The statistics of Kolmogorov and Smirnov, and of Anderson and
Darling, measure how far they are from even.

Estimation makes them look more even than they are. So the part of the gaps that a change of parameters could explain is
taken out by least squares, as in Neyman's C(α) test, both from the data and from simulated Poisson processes. The
p-value is the rank of the first among the second. No sample is fitted again.
"""

from typing import NamedTuple

import numpy as np

from ...data.claims import Observations

FEWEST_LOSSES = 10
_MOST_GROUPS = 250
_SIMULATIONS = 1999


class Tests(NamedTuple):
    anderson_darling: float = np.nan
    anderson_darling_p: float = np.nan
    kolmogorov_smirnov: float = np.nan
    kolmogorov_smirnov_p: float = np.nan


class TimeOnTest:
    """What the tests need of the losses, whatever the model. Neighbouring losses of a large sample form groups."""

    def __init__(self, seen: Observations) -> None:
        self.points = np.unique(np.concatenate([seen.size, seen.truncation]))
        """Where the cumulative hazard is wanted."""
        entered, left = (
            np.searchsorted(np.sort(x), self.points[:-1], "right") for x in (seen.truncation, seen.size)
        )
        self._at_risk = entered - left
        exact = np.sort(seen.size[~seen.is_censored])
        # The groups are smallest at the ends, to which Anderson and Darling give most weight.
        shares = (1 - np.cos(np.linspace(0, np.pi, _MOST_GROUPS + 1)[1:])) / 2
        ends = np.unique(exact[np.ceil(shares * len(exact)).astype(int) - 1]) if len(exact) else exact
        ends = ends[ends > self.points[0]]
        self._counts = np.diff(np.searchsorted(exact, ends, "right"), prepend=0)
        self._ends = np.append(np.searchsorted(self.points, ends[:-1]), len(self.points) - 1)
        self._simulated = np.random.default_rng(0).gamma(self._counts, size=(_SIMULATIONS, len(ends)))

    def _gaps(self, hazard: np.ndarray) -> np.ndarray:
        """The total hazard that each group took to arrive."""
        return np.add.reduceat(self._at_risk * np.diff(hazard), np.append(0, self._ends[:-1]))

    def tests(self, hazard: np.ndarray, changes: list[np.ndarray]) -> Tests:
        """From the cumulative hazard at `points`, and its change with each of the parameters that were estimated."""
        if (
            len(self._counts) < max(FEWEST_LOSSES, len(changes) + 3)
            or not np.isfinite([hazard, *changes]).all()
        ):
            return Tests()
        gaps = self._gaps(hazard)
        root = np.sqrt(self._counts)
        slopes = (
            np.array([self._gaps(change) for change in changes]) * root / np.where(gaps > 0, gaps, np.inf)
        )
        lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
        _, strengths, basis = np.linalg.svd(slopes / np.where(lengths > 0, lengths, 1.0), full_matrices=False)
        basis = basis[strengths > 1e-7]

        count = self._counts.sum()
        every = np.vstack([gaps, self._simulated])
        residuals = (every * count / every.sum(axis=1, keepdims=True) - self._counts) / root
        path = np.cumsum((residuals - residuals @ basis.T @ basis) * root, axis=1) / np.sqrt(count)
        shares = np.cumsum(self._counts)[:-1] / count
        bridge = path[:, :-1] - shares * path[:, -1:]
        widths = (self._counts[:-1] + self._counts[1:]) / (2 * count)
        squares = bridge**2 @ (widths / (shares * (1 - shares)))
        largest = np.abs(bridge).max(axis=1)
        return Tests(*(float(x) for each in (squares, largest) for x in (each[0], np.mean(each >= each[0]))))
