"""Measures of forecasts for one horizon, where some firms left before it.

A report whose outcome is known is weighted by the inverse of the chance of that (Graf and others, 1999). The weighted
share of failures is then the estimate of Kaplan and Meier (1958).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..follow_up import FollowUp


class Outcomes(NamedTuple):
    """By report."""

    failed: np.ndarray
    weights: np.ndarray
    """0 where the outcome is not known."""

    @staticmethod
    def of(follow_up: FollowUp, horizon: float) -> "Outcomes":
        has_failed = np.isfinite(follow_up.failed_by)
        # A failure is put in the middle of the time within which it came.
        times = np.where(has_failed, (follow_up.survived + follow_up.failed_by) / 2, follow_up.survived)
        distinct, index = np.unique(times, return_inverse=True)
        leaving = np.bincount(index, ~has_failed)
        later = len(times) - np.cumsum(np.bincount(index))
        # A firm that fails at the time when another leaves was never at risk of leaving then.
        staying = np.append(1.0, np.cumprod(later / np.maximum(later + leaving, 1)))
        failed = has_failed & (times <= horizon * (1 + 1e-9))
        is_known = failed | (times >= horizon * (1 - 1e-9))
        chances = staying[np.searchsorted(distinct, np.minimum(times, horizon) * (1 - 1e-9))]
        return Outcomes(failed, np.where(is_known, 1 / np.where(is_known, chances, 1.0), 0.0))

    def mean(self, values: np.ndarray) -> float:
        return float(self.weights @ values / self.weights.sum()) if self.weights.any() else np.nan

    def stderr_of_rate(self, firms: np.ndarray) -> float:
        """Clustered by firm, since a failure follows several of its reports."""
        errors = np.bincount(firms, self.weights * (self.failed - self.mean(self.failed)))
        return float(np.linalg.norm(errors) / self.weights.sum()) if self.weights.any() else np.nan


def roc_curve(chances: np.ndarray, outcomes: Outcomes) -> tuple[np.ndarray, np.ndarray]:
    """The shares of the survivors and of the failures whose forecast is at least each level, from the highest down."""
    index = np.unique(-chances, return_inverse=True)[1]
    totals = (
        np.cumsum(np.bincount(index, outcomes.weights * x)) for x in (~outcomes.failed, outcomes.failed)
    )
    survivors, failures = (np.append(0.0, x / x[-1] if x[-1] else np.nan * x) for x in totals)
    return survivors, failures


def area_under_curve(chances: np.ndarray, outcomes: Outcomes) -> float:
    """The chance that a failure had a higher forecast than a survivor, with ties counting half."""
    survivors, failures = roc_curve(chances, outcomes)
    return float(np.trapezoid(failures, survivors))


class Counts(NamedTuple):
    """The independent trials and failures that would tell as much as the reports do (Korn and Graubard, 1998)."""

    trials: float
    failures: float

    @staticmethod
    def of(outcomes: Outcomes, firms: np.ndarray, overlap: float) -> "Counts":
        """`overlap` is how many reports of a firm come within one horizon."""
        rate = outcomes.mean(outcomes.failed)
        trials = float(np.count_nonzero(outcomes.weights))
        if overlap > 1 + 1e-9:
            error = outcomes.stderr_of_rate(firms)
            trials = min(trials, rate * (1 - rate) / error**2) if 0 < rate < 1 and error else trials / overlap
        return Counts(trials, trials * rate)

    def binomial_p_value(self, chance: float) -> float:
        """P(at least this many failures)."""
        return (
            1.0
            if self.failures == 0
            else special.betainc(self.failures, self.trials - self.failures + 1, chance)
        )

    def jeffreys_p_value(self, chance: float) -> float:
        """P(the true chance is at most this), under Jeffreys's prior."""
        return special.betainc(self.failures + 0.5, self.trials - self.failures + 0.5, chance)

    def quantile(self, level: float) -> float:
        """Of the true chance, under Jeffreys's prior."""
        return special.betaincinv(self.failures + 0.5, self.trials - self.failures + 0.5, level)

    def upper_bound(self, confidence: float) -> float:
        """That of Clopper and Pearson (1934)."""
        spared = self.trials - self.failures
        return 1.0 if spared == 0 else special.betaincinv(self.failures + 1, spared, confidence)
