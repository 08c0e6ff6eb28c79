"""Reports of many firms over time. It lives here because simulation makes one as well as files do."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from .covariates import Covariates, as_covariate
from .rows import RowError, as_column, counted, require_rows, store_sorted


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Panel:
    """One row for each report of a firm. Rows may come in any order, and are kept sorted by firm and time.

    Each argument is also an attribute, with the columns as read-only NumPy arrays. `len(panel)` counts the
    rows, and `panel[mask]` selects some.

    Args:
        firm: A name or number for each row.
        time: When the report was made. Gaps may be uneven.
        surplus: The surplus then.
        bankrupt: Whether the firm failed within `period` of the report. So a survivor's last row counts as
            one more period survived. NaN or None means unknown.
        period: How far ahead `bankrupt` looks, in the unit of `time`.
        failure_time: When the firm failed, in its rows, where that is known exactly; otherwise NaN.
        covariates: Other columns by name, of numbers or of categories. Each holds from its report to the next.
        headings: The column that each of these came from, for the summary of a fit. A reader fills it in.
        unit: The unit of the surplus, such as "EUR m", for summaries and figures.

    Raises:
        ValueError: If a row is incomplete, or contradicts another row of its firm.

    Examples:
        >>> oj.Panel(["a", "a", "b"], [2001, 2002, 2001], [1.0, 0.4, -0.2], [0, 0, 1])
        Panel(3 reports, 2 firms, 1 bankruptcy)
    """

    firm: np.ndarray
    time: np.ndarray
    surplus: np.ndarray
    bankrupt: np.ndarray
    period: float
    failure_time: np.ndarray
    covariates: dict[str, np.ndarray]
    headings: dict[str, str]
    unit: str

    def __init__(
        self,
        firm: ArrayLike,
        time: ArrayLike,
        surplus: ArrayLike,
        bankrupt: ArrayLike,
        period: float = 1.0,
        *,
        failure_time: ArrayLike | None = None,
        covariates: Covariates | None = None,
        headings: Mapping[str, str] | None = None,
        unit: str = "",
    ) -> None:
        if not 0 < period < math.inf:
            raise ValueError(f"period must be positive and finite, not {period}")
        names = np.asarray(firm)
        given = {"time": time, "surplus": surplus, "bankrupt": bankrupt, "failure_time": failure_time}
        columns = {name: as_column(values, name, names.size) for name, values in given.items()}
        if names.ndim != 1 or not names.size:
            raise ValueError("a panel needs one column of firms, with at least one row")
        require_rows(np.array([x is not None for x in names.tolist()]) & (names == names), "firm is missing")
        for name in ("time", "surplus"):
            require_rows(np.isfinite(columns[name]), f"{name} is missing or infinite")
        require_rows(
            np.isnan(columns["bankrupt"]) | np.isin(columns["bankrupt"], (0, 1)),
            "bankrupt must be 0, 1 or blank",
        )

        columns["firm"], ranks = _ranked(names) if names.dtype == object else (names, names)
        order = np.lexsort((columns["time"], ranks))
        store_sorted(self, columns, order)
        object.__setattr__(self, "covariates", _sorted_covariates(covariates, order))
        object.__setattr__(self, "period", float(period))
        object.__setattr__(self, "headings", dict(headings or {}))
        object.__setattr__(self, "unit", unit)
        self._check_histories(order)

    @property
    def is_last(self) -> np.ndarray:
        """Whether each row is its firm's last report."""
        return np.append(self.firm[1:] != self.firm[:-1], True)

    @property
    def firm_index(self) -> np.ndarray:
        """For each row, the number of its firm, from 0 in the order of the panel."""
        return np.cumsum(np.append(0, self.is_last[:-1]))

    def _ahead(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each firm's first row; and the end of each row's period, and its failure time, after the last report."""
        lasts = np.flatnonzero(self.is_last)
        last_time = np.repeat(self.time[lasts], np.diff(lasts, prepend=-1))
        ahead = self.time - last_time + self.period
        # Times such as 0.1 and 0.3 are a period of 0.2 apart only up to rounding.
        ahead[np.abs(ahead) < 1e-9 * self.period] = 0.0
        return np.append(0, lasts[:-1] + 1), ahead, self.failure_time - last_time

    def _check_histories(self, rows: np.ndarray) -> None:
        def require(valid: np.ndarray, cause: str, *, paired: bool = False) -> None:
            if not valid.all():
                first = np.argmin(valid)
                cause = f"firm {self.firm[first]} at time {self.time[first]:g} {cause}"
                raise RowError(int(rows[first]), cause, int(rows[first - 1]) if paired else None)

        require(np.append(True, self.is_last[:-1] | (np.diff(self.time) > 0)), "has two reports", paired=True)
        firsts, ahead, exact = self._ahead()
        require(
            (self.bankrupt != 1) | (ahead > 0),
            f"is marked bankrupt, yet reports again a period ({self.period:g}) or more later, so it reports "
            "after failing. Mark only the reports within one period before the failure, not all those of a firm "
            "that fails. The bankrupt option names another column, and the period option sets how far it looks",
        )
        require(
            np.isnan(exact) | ((exact > 0) & (exact < np.inf)),
            "has a failure time that is not after its last report",
        )
        survived, failed_by, when = (
            np.repeat(x, np.diff(firsts, append=len(self))) for x in endings_of(self)
        )
        require(survived < failed_by, "is marked both as surviving a period and as failing within it")
        require(np.isnan(exact) | (exact == when), "has two different failure times")
        slack = 1e-9 * self.period
        require(
            ~(when < survived - slack) & ~(when > failed_by + slack),
            "has a failure time that contradicts bankrupt",
        )

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Any) -> "Panel":
        """The panel of some rows, such as those of the firms that a mask selects."""
        columns = (x[rows] for x in (self.firm, self.time, self.surplus, self.bankrupt))
        return Panel(
            *columns,
            period=self.period,
            failure_time=self.failure_time[rows],
            covariates={name: values[rows] for name, values in self.covariates.items()},
            headings=self.headings,
            unit=self.unit,
        )

    def until(self, time: float) -> "Panel":
        """The reports made by that time, with no more than was known of each firm a period later."""
        known = self[self.time <= time]
        dated = np.where(known.failure_time <= time + self.period, known.failure_time, np.nan)
        columns = known.firm, known.time, known.surplus, known.bankrupt
        others = {"covariates": known.covariates, "headings": self.headings, "unit": self.unit}
        return Panel(*columns, self.period, failure_time=dated, **others)

    @property
    def firms(self) -> int:
        """How many firms there are."""
        return int(self.is_last.sum())

    @property
    def bankruptcies(self) -> int:
        """How many firms are known to have failed."""
        _, failed_by, when = endings_of(self)
        return int((np.isfinite(failed_by) | np.isfinite(when)).sum())

    def __repr__(self) -> str:
        failed = counted(self.bankruptcies, "bankruptcy", "bankruptcies")
        return f"Panel({counted(len(self), 'report')}, {counted(self.firms, 'firm')}, {failed})"


def endings_of(panel: Panel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each firm, counted from its last report: how long it is known to have survived, by when it had
    failed (or inf), and exactly when (or NaN)."""
    firsts, ahead, exact = panel._ahead()
    survived = np.maximum.reduceat(np.where(panel.bankrupt == 0, np.maximum(ahead, 0.0), 0.0), firsts)
    failed_by = np.minimum.reduceat(np.where(panel.bankrupt == 1, ahead, np.inf), firsts)
    return survived, failed_by, np.fmax.reduceat(exact, firsts)


def _sorted_covariates(covariates: Covariates | None, order: np.ndarray) -> dict[str, np.ndarray]:
    columns = {}
    covariates = {} if covariates is None else covariates
    for name in covariates:
        if not isinstance(name, str) or name == "surplus":
            raise ValueError(f"covariates must map names other than 'surplus' to columns, but has {name!r}")
        values = as_covariate(covariates[name], name)
        if values.shape != order.shape:
            raise ValueError(
                f"the covariate {name} must have one entry for each of the {len(order)} rows, not shape {values.shape}"
            )
        columns[name] = values[order]
        columns[name].flags.writeable = False
    return columns


def _ranked(names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The names as text, and the alphabetical rank of each."""
    texts = list(map(str, names.tolist()))
    ranks = {text: rank for rank, text in enumerate(sorted(set(texts)))}
    # NumPy pads every name to the longest, so one long name would multiply the memory.
    padded = max(map(len, ranks)) <= 32
    return np.array(texts, dtype=str if padded else object), np.array([ranks[text] for text in texts])
