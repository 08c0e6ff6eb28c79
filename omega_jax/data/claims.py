"""The losses of one insurer or portfolio over time."""

import dataclasses
import math
from collections.abc import Mapping

import jax
import numpy as np
from numpy.typing import ArrayLike

from ..model.rows import RowError, as_column, counted, require_rows, store_sorted
from .dates import years_by_day

# In years: how far the same day of two months may be from a whole number of twelfths apart.
_CALENDAR_SLACK = 4 / 365
# A date with this many losses stands for a period, if such dates hold most of them.
_HEAP = 5


def _whole_periods(dates: np.ndarray) -> float:
    """The span of dates that each stand for a period, such as its last day. The closest dates show its length."""
    gaps = np.diff(dates)
    period = gaps[gaps < 1.5 * gaps.min()].mean()
    months = np.round(12 * gaps)
    if (months > 0).all() and (np.abs(gaps - months / 12) < _CALENDAR_SLACK).all():
        return float(months.sum() + months.min()) / 12
    return float(dates[-1] - dates[0] + period)


def _span_observed(times: np.ndarray) -> float:
    dates, counts = np.unique(times, return_counts=True)
    spread = dates[-1] - dates[0]
    years = dates - dates[0]
    if (np.abs(years - np.round(years)) < _CALENDAR_SLACK).all() and (np.diff(dates) > 0.5).all():
        span = np.round(spread) + 1
    else:
        # Exact times leave two waits unseen, before the first and after the last. Coarse ones leave a period.
        span = max(spread * (len(times) + 1) / (len(times) - 1), spread + np.diff(dates).min())
    heaps = counts >= _HEAP
    if heaps.sum() > 1 and counts[heaps].sum() >= len(times) / 2:
        periods = _whole_periods(dates[heaps])
        span = periods if heaps.all() else max(span, periods)
    return float(span)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Claims:
    """One row for each loss. Rows may come in any order, and are kept sorted by time.

    Each argument is also an attribute, with the columns as read-only NumPy arrays. `len(claims)` counts the rows.

    Args:
        time: When each loss happened, in years, or as NumPy dates. With a `span`, any may be missing, or it
            may be None.
        loss: The whole loss, before any deductible.
        span: The length of the time observed. By default it is `(last - first) * (n + 1) / (n - 1)`, which
            allows for the waits before the first loss and after the last. Where losses are dated by the year,
            quarter or month, as on its last day, it is `last - first` plus one such period.
        threshold: Only losses of at least this were recorded.
        deductible: The insurer pays `loss - deductible`. A loss at or below it is kept, and pays nothing.
        headings: The column that each of these came from, for the summary of a fit. A reader fills it in.
        unit: The unit of money, such as "EUR m", for summaries and figures.

    Examples:
        >>> oj.Claims([2001, 2003, 2001], [1.5, 8.0, 3.0], deductible=2.0)
        Claims(3 losses in 3 years, deductible 2 with 1 at or below it)
    """

    time: np.ndarray
    loss: np.ndarray
    span: float
    threshold: float
    deductible: float
    headings: dict[str, str]
    unit: str

    def __init__(
        self,
        time: ArrayLike | None,
        loss: ArrayLike,
        *,
        span: float | None = None,
        threshold: float = 0.0,
        deductible: float = 0.0,
        headings: Mapping[str, str] | None = None,
        unit: str = "",
    ) -> None:
        for name, value in {"threshold": threshold, "deductible": deductible}.items():
            if not 0 <= value < math.inf:
                raise ValueError(f"{name} must be finite and not negative, not {value}")
            object.__setattr__(self, name, float(value))
        object.__setattr__(self, "headings", dict(headings or {}))
        object.__setattr__(self, "unit", unit)
        time = np.full(np.shape(loss), np.nan) if time is None else np.asarray(time)
        if time.ndim != 1 or not time.size:
            raise ValueError("claims need one column of times, with at least one row")
        if time.dtype.kind == "M":
            time = np.where(np.isnat(time), np.nan, years_by_day(time.astype("datetime64[D]")))
        times = as_column(time, "time", time.size)
        losses = as_column(loss, "loss", time.size)
        require_rows(~np.isinf(times), "time is infinite")
        require_rows(~np.isnan(times) | (span is not None), "time is missing, and there is no span")
        require_rows(np.isfinite(losses), "loss is missing or infinite")
        for valid, cause in (
            (losses > 0, "but must be positive"),
            (losses >= threshold, f"below the threshold option ({threshold:g}), the least that is recorded"),
        ):
            if not valid.all():
                row = int(valid.argmin())
                raise RowError(row, f"loss is {losses[row]:.15g}, {cause}")
        store_sorted(self, {"time": times, "loss": losses}, np.lexsort((losses, times)))
        object.__setattr__(self, "span", self._span(span))

    def _span(self, given: float | None) -> float:
        dated = self.time[~np.isnan(self.time)]
        spread = float(dated[-1] - dated[0]) if len(dated) else 0.0
        if given is not None:
            if not 0 < given < math.inf:
                raise ValueError(f"span must be positive and finite, not {given}")
            if given < spread * (1 - 1e-9):
                raise ValueError(
                    f"the span option is {given:g}, but the first and last loss are {spread:g} apart"
                )
            return max(float(given), spread)
        if (self.time == np.round(self.time)).all() and spread == 0:
            return 1.0
        if spread == 0:
            raise ValueError(
                "losses at a single time do not show how long was observed: give the span option"
            )
        return _span_observed(self.time)

    @property
    def paid(self) -> np.ndarray:
        """What the insurer pays, for each loss above the deductible."""
        return self.loss[self.loss > self.deductible] - self.deductible

    @property
    def least_paid(self) -> float:
        """The smallest payment that would have been recorded."""
        return max(self.threshold - self.deductible, 0.0)

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        parts = [f"{counted(len(self), 'loss', 'losses')} in {self.span:.4g} year{'s' * (self.span != 1)}"]
        if self.threshold:
            parts.append(f"threshold {self.threshold:g}")
        if self.deductible:
            unpaid = int((self.loss <= self.deductible).sum())
            parts.append(f"deductible {self.deductible:g} with {unpaid:,} at or below it")
        return f"Claims({', '.join(parts)})"
