"""Reading default rates: cumulative ones, a life table, or yearly cohorts."""

from typing import TYPE_CHECKING

import numpy as np

from ..model.rows import RowError
from . import cells, identifiers, tidying, wide_rates
from .default_rates import DefaultRates
from .formats import Format
from .headings import Role, naming
from .rate_cells import (
    LONGEST_HORIZON,
    counts_in,
    fractions_in,
    horizons_in,
    in_one_case,
    leave_out_summaries,
    require_horizons,
)
from .table import Table

if TYPE_CHECKING:
    import pandas as pd

    from .table import Source

_COHORTS = Role("cohort", None, ["cohort"], ["cohort_year vintage static_pool"])
_RARER_HORIZONS = ("time_horizon maturity age", "months quarters")
_RARER_FAILURES = ("defaulted number_of_defaults no_of_defaults n_defaults default_count",)
_RARER_AT_RISK = (
    "obligors issuers firms companies number_of_obligors number_of_issuers number_of_firms n_obligors",
)


def read_default_rates(
    source: "Source",
    *,
    group: str | None = None,
    horizon: str | None = None,
    failures: str | None = None,
    at_risk: str | None = None,
    rate: str | None = None,
    percent: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | int | None = None,
    strict: bool = False,
) -> DefaultRates:
    """Read `DefaultRates` from a table in long or wide form.

    The long form has a row for each group and horizon, with `failures` and `at_risk` or a cumulative `rate`.
    Yearly cohorts of those counts are pooled. The wide form has a row for each group and a column of cumulative
    rates for each horizon, or the other way round.

    Args:
        source: A table of pandas, Polars or Arrow, or the path of a CSV, Excel, Parquet or Stata file, which may
            be zipped or gzipped.
        group: The heading of the groups. This and the next four are needed only if it is not a usual one.
        horizon: The heading of the horizons, which are years, or text such as "6 months".
        failures: The heading of how many of those at risk failed by each horizon.
        at_risk: The heading of how many were alive at the previous horizon.
        rate: The heading of the cumulative rates.
        percent: Whether rates with no % sign are per cent. It is needed unless % signs, a percent cell format,
            a unit or a value above 1 settle that.
        encoding: That of a text file which is neither Unicode nor Windows-1252, such as "cp1251".
        delimiter: The character between cells, or "tab".
        decimal: The decimal mark, "." or ",".
        day_first: Whether 03/04/2020 is in April.
        sheet: The name of a workbook's sheet, or its number from 1; or the name of a file in an archive.
        strict: Whether to refuse a table in which rows would be left out with a `DataWarning`.

    Returns:
        A life table, or cumulative rates as fractions.

    Raises:
        ValueError: If a column is missing, or a cell is faulty or ambiguous.

    Examples:
        >>> import pandas as pd
        >>> rates = oj.read_default_rates(pd.DataFrame({"rating": ["A", "B"], "1": [0.06, 3.76], "5": [0.57, 19.25]}))
        >>> rates.groups, rates.rate.tolist()
        (('A', 'B'), [0.0006, 0.0057, 0.0376, 0.1925])
    """
    if rate is not None and (failures is not None or at_risk is not None):
        raise ValueError("give the rate option, or the failures and at_risk options, but not both")
    if percent not in (None, True, False):
        raise ValueError(f"the percent option must be True or False, not {percent!r}")
    groups = Role("group", group, ["group", "rating", "grade", "class"], ["cohort"])
    horizons = Role(
        "horizon", horizon, ["horizon", "year", "years", "time", "term", "tenor"], _RARER_HORIZONS, "time"
    )
    counts = (
        Role("failures", failures, ["failures", "defaults", "bankruptcies"], _RARER_FAILURES),
        Role("at_risk", at_risk, ["at_risk", "number_at_risk", "firms_at_risk"], _RARER_AT_RISK),
    )
    usual_rates = "rate", "default_rate", "cumulative_rate", "cumulative_default_rate"
    rates = Role("rate", rate, usual_rates, ["cumulative_pd", "pd"], "rate")
    named = naming(groups, horizons, rates, *counts)

    def score(row: list[str]) -> int:
        # The corner of a wide table may be blank.
        as_wide = 3 if groups.columns(row) else 2 if row and not row[0] else 0
        return max(
            named(row), as_wide * bool(wide_rates.horizon_columns(row)), 3 * wide_rates.has_ratings(row)
        )

    table = Table(source, score, Format(encoding, delimiter, decimal, day_first, sheet, strict))
    with table.reading():
        tidying.take_up_units(table)
        has_values = naming(rates, *counts)(table.headings)
        if all(option is None for option in (horizon, failures, at_risk, rate)):
            if wide_rates.horizon_columns(table.headings):
                if not horizons.columns(table.headings):
                    return wide_rates.read_by_horizon(table, groups, percent)
                if not has_values:
                    raise table.absent(
                        rates, ". For the wide form, rename the column that looks like a horizon"
                    )
            if group is None and not has_values and wide_rates.has_groups(table, horizons, groups):
                return wide_rates.read_by_group(table, percent)
        if rate is None and (
            failures is not None or at_risk is not None or naming(*counts)(table.headings) == 2
        ):
            return _read_counts(table, groups, horizons, [table.find(role) for role in counts])
        return _read_rates(table, groups, horizons, rates, percent)


def _tidied_groups(table: Table, groups: Role, time: int, values: list[int]) -> np.ndarray:
    """Leave out what is not data, and give the group of each row that remains."""
    column = table.optional(groups)
    # With any other column of labels, a table that seems to have one group may have several.
    if column is None and any(not table.text(other, 0)[:1].isdigit() for other in table.unused()):
        raise table.absent(groups)
    if column is not None:
        tidying.fill_down(table, column)
    tidying.fill_down(table, time)
    tidying.leave_out_notes(table, [time, *values])
    tidying.leave_out_plain_totals(table, time)
    if column is None or column == time:
        return np.full(len(table), "all", dtype=object)
    leave_out_summaries(table, column)
    return table.names(column)


def _read_rates(
    table: Table, groups: Role, horizons: Role, rates: Role, percent: bool | None
) -> DefaultRates:
    time = table.find(horizons)
    if (column := table.optional(rates)) is None:
        raise table.absent(rates, ", or two with the failures and at_risk options")
    if table.optional(groups) is None and table.unused():
        raise table.absent(groups)
    names = _tidied_groups(table, groups, time, [column])
    names = names[table.leave_out(table.where(time, cells.is_missing), "horizon is missing")]
    (values,) = fractions_in(table, [column], percent)
    kept = table.leave_out(np.isnan(values), "rate is missing")
    years = horizons_in(table, time)
    require_horizons(table, time, years)
    return DefaultRates(in_one_case(table, names[kept], years), years, rate=values[kept], headings=table.used)


def _read_counts(table: Table, groups: Role, horizons: Role, columns: list[int]) -> DefaultRates:
    """Cohorts are independent, so the sums of their counts have the same likelihood as they do."""
    cohort = table.optional(_COHORTS)
    time = table.optional(horizons)
    if time is None and (time := cohort) is None:
        raise table.absent(horizons)
    if cohort is not None and cohort != time:
        tidying.fill_down(table, cohort)
    names = _tidied_groups(table, groups, time, columns)
    failed, alive = counts_in(table, columns)
    years = np.full(len(table), np.inf) if time == cohort else horizons_in(table, time)
    cohorts = np.zeros(len(table)) if cohort is None else table.names(cohort)
    if (years >= LONGEST_HORIZON).all() and cohort in (None, time):
        cohorts = table.names(time)
        _refuse_one_cohort(table, names, failed, alive)
        years = np.ones(len(table))
        table.used["cohort"] = table.used.pop("horizon", table.headings[time])
    require_horizons(table, time, years)
    if "group" not in table.used and table.unused() and identifiers.has_duplicates(cohorts, years):
        raise table.absent(groups)
    names = in_one_case(table, names, cohorts, years)
    return _pooled(table, names, cohorts, years, failed, alive)


def _refuse_one_cohort(table: Table, names: np.ndarray, failed: np.ndarray, alive: np.ndarray) -> None:
    for name in dict.fromkeys(names.tolist()):
        lost = failed[names == name][:-1]
        if len(lost) < 2 or not np.array_equal(-np.diff(alive[names == name]), lost):
            return
    if failed.any():
        raise ValueError(
            f"{table.origin} has calendar years, but each year's firms are just the survivors of the last, as in one "
            "cohort: add a column with the years since it was formed, and name it with the horizon option"
        )


def _pooled(
    table: Table,
    names: np.ndarray,
    cohorts: np.ndarray,
    years: np.ndarray,
    failed: np.ndarray,
    alive: np.ndarray,
) -> DefaultRates:
    import pandas as pd

    rows = pd.DataFrame(
        {"group": names, "cohort": cohorts, "horizon": years, "failures": failed, "at_risk": alive}
    )
    # Each row counts from the one before, so only those after the last that is known can go.
    last_known = (
        rows["horizon"].where(~np.isnan(failed)).groupby([names, cohorts], dropna=False).transform("max")
    )
    rows = rows[table.leave_out(np.isnan(failed) & ~(years < last_known.to_numpy()), "failures are missing")]
    rows = rows.reset_index(drop=True)
    if rows.duplicated(["group", "horizon"]).any() and rows["cohort"].nunique() > 1:
        # This checks each row, before the sums hide it.
        labels = rows["group"] + ", in cohort " + rows["cohort"].astype(str) + ","
        DefaultRates(labels, rows["horizon"], failures=rows["failures"], at_risk=rows["at_risk"])
        _require_same_intervals(rows)
        rows = rows.groupby(["group", "horizon"], sort=False)[["failures", "at_risk"]].sum().reset_index()
    return DefaultRates(
        rows["group"],
        rows["horizon"],
        failures=rows["failures"],
        at_risk=rows["at_risk"],
        headings=table.used,
    )


def _require_same_intervals(rows: "pd.DataFrame") -> None:
    ordered = rows.sort_values("horizon")
    previous = ordered.groupby(["group", "cohort"])["horizon"].shift(fill_value=0.0)
    differs = previous != previous.groupby([ordered["group"], ordered["horizon"]]).transform("max")
    if differs.any():
        raise RowError(
            int(differs.sort_index().to_numpy().argmax()),
            "this cohort lacks a horizon that another has, so they cannot be pooled",
        )
