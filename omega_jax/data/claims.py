"""The losses of one insurer or portfolio over time."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from ..model.panel import RowError, as_column, counted, require_rows, store_sorted
from .dates import years_by_day

# In years: how far the same day of two months may be from a whole number of twelfths apart.
_CALENDAR_SLACK = 4 / 365
# A date with this many losses stands for a period, if such dates hold most of them.
_HEAP = 5
# A loss this close to its limit is at it, since either may have been converted or summed.
_ROUNDING = 1e-9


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


class Observations(NamedTuple):
    """What the losses say of the size that is fitted, with an entry for each loss that leads to a payment."""

    size: np.ndarray
    truncation: np.ndarray
    """A smaller size would not have been seen."""
    is_censored: np.ndarray
    """Whether the size is only known to be at least that."""

    def select(self, rows: np.ndarray) -> "Observations":
        return Observations(*(column[rows] for column in self))


def _as_term(value: ArrayLike, name: str, rows: int) -> float | np.ndarray:
    """A threshold, deductible or limit. A column with one value throughout becomes that number."""
    is_number = np.ndim(value) == 0
    column = as_column(np.broadcast_to(value, rows) if is_number else value, name, rows)
    is_valid = column > 0 if name == "limit" else (column >= 0) & (column < math.inf)
    if not is_valid.all():
        row = int(is_valid.argmin())
        rule = "positive, or inf for none" if name == "limit" else "finite and not negative"
        cause = f"{name} must be {rule}, not {column[row]:g}"
        raise ValueError(cause) if is_number else RowError(row, cause)
    return float(column[0]) if (column == column[0]).all() else column


def _require_order(is_valid: ArrayLike, cause: str, *amounts: float | np.ndarray) -> None:
    """`cause` has a place for each of the amounts."""
    if not np.all(is_valid):
        row = int(np.argmin(is_valid))
        cause = cause.format(*(f"{np.ravel(amount)[row * np.ndim(amount)]:.15g}" for amount in amounts))
        raise RowError(row, cause) if np.ndim(is_valid) else ValueError(cause)


def _check_amounts(
    loss: np.ndarray, threshold: float | np.ndarray, deductible: float | np.ndarray, limit: float | np.ndarray
) -> None:
    _require_order(loss > 0, "loss is {}, but must be positive", loss)
    _require_order(
        loss >= threshold,
        "loss is {}, below the threshold option ({}), the least that is recorded",
        loss,
        threshold,
    )
    _require_order(
        limit > deductible,
        "limit is {}, but must be above the deductible, {}: it is the largest whole loss that is covered, "
        "so add the deductible to a limit on the payment",
        limit,
        deductible,
    )
    _require_order(limit >= threshold, "limit is {}, below the threshold, {}", limit, threshold)


def _as_exposure(exposure: Mapping[int, float], times: np.ndarray) -> dict[int, float]:
    try:
        by_year = dict(sorted((float(year), float(amount)) for year, amount in exposure.items()))
    except (AttributeError, TypeError, ValueError):
        by_year = {}
    if not by_year or not all(year.is_integer() for year in by_year):
        raise TypeError(
            f"exposure must map whole years to amounts, as {{2020: 950, 2021: 990}} does, not {exposure!r}"
        )
    for year, amount in by_year.items():
        if not 0 <= amount < math.inf:
            raise ValueError(f"the exposure of {year:.0f} must be finite and not negative, not {amount}")
        if year + 1 not in by_year and year < max(by_year):
            raise ValueError(
                f"there is no exposure for {year + 1:.0f}: a year with no loss counts too, and one not observed has 0"
            )
    is_covered = np.isnan(times) | np.isin(np.floor(times), [year for year in by_year if by_year[year]])
    _require_order(is_covered, "the loss is in {}, a year with no exposure", np.floor(times))
    if not any(by_year.values()):
        raise ValueError("exposure must not be 0 in every year")
    return {int(year): amount for year, amount in by_year.items()}


def _in_words(term: float | np.ndarray) -> str:
    return f"{np.min(term):g} to {np.max(term):g}" if np.ndim(term) else f"{term:g}"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Claims:
    """One row for each loss. Rows may come in any order, and are kept sorted by time.

    **The size that is fitted is what a policy with the lowest of the deductibles, and no limit, would pay**, in the
    money of `as_of`. The fitted rate is that of such payments, recorded or not, in a year of `current_exposure`. To
    fit the whole loss instead, give the deductibles as `threshold`.

    Each argument is also an attribute, with the columns as read-only NumPy arrays. `len(claims)` counts the rows.

    Args:
        time: When each loss happened, in years, or as NumPy dates. With a `span` or `exposure`, any may be
            missing, or it may be None.
        loss: The whole loss, before any deductible.
        span: The length of the time observed. By default it is `(last - first) * (n + 1) / (n - 1)`, which
            allows for the waits before the first loss and after the last. Where losses are dated by the year,
            quarter or month, as on its last day, it is `last - first` plus one such period.
        threshold: Only losses of at least this were recorded. Like the next two, it is a number or a column.
        deductible: The insurer pays `min(loss, limit) - deductible`. A loss at or below it is kept, and pays nothing.
        limit: The largest whole loss that is covered. A loss at or above it is only known to be at least that.
        exposure: The volume of business in each year observed, such as `{2020: 950, 2021: 990}`, in place of `span`.
            The number of losses is taken to be in proportion to it.
        current_exposure: That of the year for which the rate is wanted. By default it is the last year's.
        trend: The growth of losses in a year, such as 0.05. Thresholds, deductibles and limits do not grow.
        as_of: The time to which the trend brings every loss, in years. By default it is that of the last loss.
        headings: The column that each of these came from, for the summary of a fit. A reader fills it in.
        unit: The unit of money, such as "EUR m", for summaries and figures.

    Examples:
        >>> oj.Claims([2001, 2003, 2001], [1.5, 8.0, 3.0], deductible=2.0)
        Claims(3 losses in 3 years, deductible 2 with 1 at or below it)
        >>> oj.Claims([2001, 2002, 2003], [4.0, 50.0, 9.0], deductible=[1, 1, 5], limit=50).paid
        array([ 3., 49.,  4.])
    """

    time: np.ndarray
    loss: np.ndarray
    span: float
    threshold: float | np.ndarray
    deductible: float | np.ndarray
    limit: float | np.ndarray
    exposure: dict[int, float] | None
    current_exposure: float | None
    trend: float
    as_of: float | None
    headings: dict[str, str]
    unit: str

    def __init__(
        self,
        time: ArrayLike | None,
        loss: ArrayLike,
        *,
        span: float | None = None,
        threshold: ArrayLike = 0.0,
        deductible: ArrayLike = 0.0,
        limit: ArrayLike = math.inf,
        exposure: Mapping[int, float] | None = None,
        current_exposure: float | None = None,
        trend: float = 0.0,
        as_of: float | None = None,
        headings: Mapping[str, str] | None = None,
        unit: str = "",
    ) -> None:
        self._store(headings=dict(headings or {}), unit=unit)
        time = np.full(np.shape(loss), np.nan) if time is None else np.asarray(time)
        if time.ndim != 1 or not time.size:
            raise ValueError("claims need one column of times, with at least one row")
        if time.dtype.kind == "M":
            time = np.where(np.isnat(time), np.nan, years_by_day(time.astype("datetime64[D]")))
        times = as_column(time, "time", time.size)
        losses = as_column(loss, "loss", time.size)
        given = {"threshold": threshold, "deductible": deductible, "limit": limit}
        terms = {name: _as_term(value, name, time.size) for name, value in given.items()}
        require_rows(~np.isinf(times), "time is infinite")
        has_span = span is not None or exposure is not None
        require_rows(~np.isnan(times) | has_span, "time is missing, and there is no span")
        require_rows(np.isfinite(losses), "loss is missing or infinite")
        _check_amounts(losses, **terms)
        self._set_trend(trend, as_of, times)
        self._set_exposure(exposure, current_exposure, times)

        columns = {name: term for name, term in terms.items() if isinstance(term, np.ndarray)}
        self._store(**terms)
        store_sorted(self, {"time": times, "loss": losses, **columns}, np.lexsort((losses, times)))
        if self.exposure is not None and span is not None:
            raise ValueError(
                "give the span option or the exposure option, not both: the exposure lists the years"
            )
        years = None if self.exposure is None else float(np.count_nonzero(list(self.exposure.values())))
        self._store(span=years or self._span(span))

    def _store(self, **fields: object) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _set_trend(self, trend: float, as_of: float | None, times: np.ndarray) -> None:
        if not -1 < trend < 1:
            raise ValueError(f"trend must be between -1 and 1, such as 0.05 for 5% a year, not {trend}")
        if trend:
            require_rows(~np.isnan(times), "time is missing, and a trend needs it")
            as_of = float(times.max() if as_of is None else as_of)
            if not times.min() - 100 <= as_of <= times.max() + 100:
                raise ValueError(
                    f"as_of must be a time in years, like the last loss's {times.max():g}, not {as_of}"
                )
        elif as_of is not None and not math.isfinite(as_of):
            raise ValueError(f"as_of must be a time in years, not {as_of}")
        self._store(trend=float(trend), as_of=as_of)

    def _set_exposure(
        self, exposure: Mapping[int, float] | None, current: float | None, times: np.ndarray
    ) -> None:
        if exposure is None:
            if current is not None:
                raise ValueError("the current_exposure option needs the exposure of each year too")
        else:
            exposure = _as_exposure(exposure, times)
            current = float(exposure[max(exposure)] if current is None else current)
            if not 0 < current < math.inf:
                raise ValueError(f"the current_exposure option must be positive and finite, not {current:g}")
        self._store(exposure=exposure, current_exposure=current)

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
        """What the insurer paid, for each loss above its deductible."""
        return (np.minimum(self.loss, self.limit) - self.deductible)[self.loss > self.deductible]

    @property
    def least_paid(self) -> float:
        """The smallest payment that would have been recorded."""
        return max(float(np.min(self.threshold - self.deductible)), 0.0)

    @property
    def is_censored(self) -> np.ndarray:
        """Whether each loss has reached its limit."""
        return self.loss >= self.limit * (1 - _ROUNDING)

    @property
    def exposed_years(self) -> float:
        """The time observed, in years of the current exposure."""
        if self.exposure is None or self.current_exposure is None:
            return self.span
        return sum(self.exposure.values()) / self.current_exposure

    def _growth(self) -> np.ndarray:
        """The factor that brings each loss to the money of `as_of`."""
        return (
            (1 + self.trend) ** (self.as_of - self.time)
            if self.trend and self.as_of is not None
            else np.ones(len(self))
        )

    def observations(self) -> Observations:
        """The `size` that is fitted, its `truncation` and whether it `is_censored`, for each loss that is paid."""
        growth = self._growth()
        lowest = np.min(self.deductible)
        size = np.minimum(self.loss, self.limit) * growth - lowest
        truncation = np.clip(
            np.maximum(self.threshold, self.deductible) * growth - lowest, 0.0, np.maximum(size, 0.0)
        )
        if (self.is_censored & (size <= 0)).any():
            raise ValueError("the trend brings a limit below the lowest deductible: give a later as_of")
        return Observations(size, truncation, self.is_censored).select(
            (self.loss > self.deductible) & (size > 0)
        )

    def above(self, level: float) -> "Claims":
        """The losses that exceed a level in the money of `as_of`, over the same years, for a fit of the tail alone.

        >>> oj.Claims([2001, 2002, 2003], [4.0, 50.0, 12.0]).above(10)
        Claims(2 losses in 3 years, threshold 10)
        """
        if not 0 <= level < math.inf:
            raise ValueError(f"the level must be finite and not negative, not {level}")
        levels = level / self._growth()
        if (unknown := self.is_censored & (self.limit <= levels)).any():
            raise ValueError(
                f"{counted(int(unknown.sum()), 'loss', 'losses')} stopped at a limit of {level:g} or less, and may "
                "or may not have exceeded that: choose a lower level, or fit a Spliced size to all the losses"
            )
        if not (kept := (self.loss > levels)).any():
            raise ValueError(
                f"no loss is above {level:g}: the largest is {(self.loss * self._growth()).max():g}"
            )
        deductible = np.broadcast_to(self.deductible, len(self))[kept]
        if deductible.min() > np.min(self.deductible):
            raise ValueError(
                f"no loss above {level:g} has the lowest deductible, so the size would change its meaning: "
                "give the deductibles as the threshold option, to fit whole losses"
            )
        return Claims(
            self.time[kept],
            self.loss[kept],
            span=self.span if self.exposure is None else None,
            threshold=np.maximum(self.threshold, levels)[kept],
            deductible=deductible,
            limit=np.broadcast_to(self.limit, len(self))[kept],
            exposure=self.exposure,
            current_exposure=self.current_exposure,
            trend=self.trend,
            as_of=self.as_of,
            headings=self.headings,
            unit=self.unit,
        )

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        parts = [f"{counted(len(self), 'loss', 'losses')} in {self.span:.4g} year{'s' * (self.span != 1)}"]
        if self.exposure is not None:
            parts.append(f"worth {self.exposed_years:.4g} at an exposure of {self.current_exposure:g}")
        if np.any(self.threshold):
            parts.append(f"threshold {_in_words(self.threshold)}")
        if np.any(self.deductible):
            unpaid = int((self.loss <= self.deductible).sum())
            parts.append(f"deductible {_in_words(self.deductible)} with {unpaid:,} at or below it")
        if np.isfinite(self.limit).any():
            parts.append(f"limit {_in_words(self.limit)} with {int(self.is_censored.sum()):,} at it")
        if self.trend:
            parts.append(f"trend {100 * self.trend:g}% a year to {self.as_of:.6g}")
        if np.ndim(self.deductible) or np.isfinite(self.limit).any():
            lowest = np.min(self.deductible)
            parts.append(f"sizes are {f'losses less {lowest:g}' if lowest else 'whole losses'} with no limit")
        return f"Claims({', '.join(parts)})"
