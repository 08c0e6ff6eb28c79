"""How many firms of each group, such as a rating, fail within each horizon."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np
from numpy.typing import ArrayLike

from ..model.rows import RowError, as_column, counted, require_rows, store_sorted


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class DefaultRates:
    """One row for each group and horizon: a life table, or cumulative rates.

    Rows are kept sorted by group and horizon, as read-only NumPy arrays. `len(rates)` counts them.

    Args:
        group: A name for each row.
        horizon: The time since the group was formed.
        failures: How many of those at risk failed by this horizon.
        at_risk: How many were alive at the group's previous horizon, or at 0.
        rate: In place of those two, the fraction that failed between 0 and this horizon. It may fall with the
            horizon, as averages over different cohorts do.
        headings: The column that each of these came from, for the summary of a fit. A reader fills it in.

    Attributes:
        groups: The names, in order of first appearance.
        group: Each row's index into `groups`.
        horizon: Each row's horizon.
        failures: Those of a life table, or None.
        at_risk: Those of a life table, or None.
        rate: The cumulative rates, or None for a life table.

    Examples:
        >>> oj.DefaultRates(["B", "B", "A"], [1, 5, 5], rate=[0.04, 0.19, 0.006])
        DefaultRates(3 cumulative rates, 2 groups, horizons 1 to 5)
    """

    groups: tuple[str, ...]
    group: np.ndarray
    horizon: np.ndarray
    failures: np.ndarray | None
    at_risk: np.ndarray | None
    rate: np.ndarray | None
    headings: dict[str, str]

    def __init__(
        self,
        group: ArrayLike,
        horizon: ArrayLike,
        *,
        failures: ArrayLike | None = None,
        at_risk: ArrayLike | None = None,
        rate: ArrayLike | None = None,
        headings: Mapping[str, str] | None = None,
    ) -> None:
        object.__setattr__(self, "headings", dict(headings or {}))
        if not (failures is None) == (at_risk is None) == (rate is not None):
            raise ValueError("give either failures and at_risk, or rate")
        names = np.asarray(group, dtype=object)
        if names.ndim != 1 or not names.size:
            raise ValueError("default rates need one column of groups, with at least one row")
        require_rows(np.array([x is not None and x == x and x != "" for x in names]), "group is missing")
        indices: dict[str, int] = {}
        columns = {"group": np.array([indices.setdefault(str(name), len(indices)) for name in names])}
        for name, values in {
            "horizon": horizon,
            "failures": failures,
            "at_risk": at_risk,
            "rate": rate,
        }.items():
            object.__setattr__(self, name, None)
            if values is not None or name == "horizon":
                columns[name] = as_column(values, name, names.size)
                require_rows(np.isfinite(columns[name]), f"{name} is missing or infinite")
                require_rows(columns[name] >= 0, f"{name} is negative")
        require_rows(columns["horizon"] > 0, "horizon must be positive")
        if rate is None:
            require_rows(columns["failures"] <= columns["at_risk"], "failures are more than those at_risk")
        else:
            require_rows(columns["rate"] <= 1, "rate is above 1, but must be a fraction")

        order = np.lexsort((columns["horizon"], columns["group"]))
        store_sorted(self, columns, order)
        object.__setattr__(self, "groups", tuple(indices))
        for i in np.flatnonzero((np.diff(self.group) == 0) & (np.diff(self.horizon) == 0))[:1]:
            cause = f"group {self.groups[self.group[i]]} has two rows for horizon {self.horizon[i]:g}"
            raise RowError(int(order[i + 1]), cause, int(order[i]))

    @property
    def cumulative(self) -> np.ndarray:
        """For each row, the share that failed by its horizon: `rate`, or what the life table implies."""
        if self.failures is None or self.at_risk is None:
            return np.asarray(self.rate)
        spared = 1 - self.failures / np.where(self.at_risk > 0, self.at_risk, 1)
        return 1 - np.concatenate(
            [spared[self.group == index].cumprod() for index in range(len(self.groups))]
        )

    def __len__(self) -> int:
        return len(self.horizon)

    def __repr__(self) -> str:
        kind = "rows of a life table" if self.rate is None else "cumulative rates"
        horizons = f"horizons {self.horizon.min():g} to {self.horizon.max():g}"
        return f"DefaultRates({len(self):,} {kind}, {counted(len(self.groups), 'group')}, {horizons})"
