"""What became of the firm after each of its reports."""

from typing import NamedTuple

import numpy as np

from ..model.panel import Panel, endings_of


class FollowUp(NamedTuple):
    """Times are counted from the report."""

    survived: np.ndarray
    """How long the firm is known to have lived."""
    failed_by: np.ndarray
    """When it was known to have failed, or inf. For a failure at a known time it equals `survived`."""

    @staticmethod
    def of(panel: Panel) -> "FollowUp":
        survived, failed_by, when = (x[panel.firm_index] for x in endings_of(panel))
        since = panel.time[panel.is_last][panel.firm_index] - panel.time
        times = since + np.where(np.isnan(when), [survived, failed_by], when)
        # Times such as 0.1 and 0.3 are a period of 0.2 apart only up to rounding.
        periods = np.round(times / panel.period, 9)
        return FollowUp(*(periods * panel.period))

    def of_reports(self, rows: np.ndarray) -> "FollowUp":
        return FollowUp(self.survived[rows], self.failed_by[rows])

    def by_period(self, ends: np.ndarray) -> "Exposure":
        """For periods that run from 0 through the increasing `ends`."""
        edges = np.append(0.0, ends)
        holding = np.searchsorted(ends * (1 + 1e-12), self.failed_by)
        is_dated = (self.survived == self.failed_by) & (holding < len(ends))
        holding = np.minimum(holding, len(ends) - 1)
        first = np.where(is_dated, edges[holding], self.survived)
        last = np.where(is_dated, ends[holding], self.failed_by)

        def shares_until(times: np.ndarray) -> np.ndarray:
            return np.round(np.clip((times[:, None] - edges[:-1]) / np.diff(edges), 0.0, 1.0), 9)

        has_failed = np.isfinite(last) & (first < ends[-1])
        window = np.where(has_failed[:, None], shares_until(last) - shares_until(first), 0.0)
        failed = np.round(window @ np.diff(edges) / np.where(has_failed, last - first, 1.0), 9)
        return Exposure(shares_until(first), window, failed)


class Exposure(NamedTuple):
    """By report, and by period after it."""

    survived: np.ndarray
    """The share of the period that the firm is known to have lived through."""
    window: np.ndarray
    """The share of it that lies in the time within which the firm failed."""
    failed: np.ndarray
    """By report alone: 1 or 0, or where that time runs on past the last period, the share of it that does not."""
