"""Reading default rates, with a row or a column for each horizon."""

import re
from typing import TYPE_CHECKING

import numpy as np

from ..model.panel import RowError, require_rows
from .default_rates import DefaultRates
from .headings import Role, is_total, naming, says_percent, unit
from .numerals import hundredth, tidy
from .table import Format, Table

if TYPE_CHECKING:
    from .table import Source

_HORIZON = re.compile(
    r"(?:years?|yr|y|horizon|x)?[ _]?(?P<count>\d+(?:[.,]\d+)?(?:e[+-]?\d\d?)?)[ _-]?"
    r"(?:years?|yrs?|y|(?P<months>months?|mo|m))? ?(?:%|\(%\)|\[%\])?"
)
# Anything longer is a calendar year or a misread number.
_LONGEST_HORIZON = 1000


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
) -> DefaultRates:
    """Read `DefaultRates` from a table in long or wide form.

    The long form has a row for each group and horizon, with `failures` and `at_risk` or a cumulative `rate`.
    The wide form has a row for each group, and a column of cumulative rates for each horizon.

    Args:
        source: A pandas DataFrame, or the path of a CSV, TSV, xlsx or Parquet file, which may be gzipped.
        group: The heading of the groups. This and the next four are needed only if it is not a usual one.
        horizon: The heading of the horizons, which are years, or text such as "6 months".
        failures: The heading of how many of those at risk failed by each horizon.
        at_risk: The heading of how many were alive at the previous horizon.
        rate: The heading of the cumulative rates.
        percent: Whether rates with no % sign are per cent. It is needed unless % signs, a percent cell format
            or a value above 1 settle that.
        encoding: That of a text file which is neither Unicode nor Windows-1252, such as "cp1251".
        delimiter: The character between cells, or "tab".
        decimal: The decimal mark, "." or ",".
        day_first: Whether 03/04/2020 is in April.
        sheet: The name of a workbook's sheet, or its number from 1.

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
    groups = Role("group", group, ["group", "rating", "grade", "class", "cohort"])
    horizons = Role("horizon", horizon, ["horizon", "year", "years", "time", "term", "tenor"])
    counts = (
        Role("failures", failures, ["failures", "defaults", "bankruptcies"]),
        Role("at_risk", at_risk, ["at_risk", "number_at_risk", "firms_at_risk"]),
    )
    rates = Role("rate", rate, ["rate", "default_rate", "cumulative_rate", "cumulative_default_rate"])
    named = naming(groups, horizons, rates, *counts)

    def score(row: list[str]) -> int:
        # The corner of a wide table may be blank.
        as_wide = 3 if groups.columns(row) else 2 if row and not row[0] else 0
        return max(named(row), as_wide if _wide_columns(row) else 0)

    table = Table(source, score, Format(encoding, delimiter, decimal, day_first, sheet))
    with table.locating():
        long_options = (horizon, failures, at_risk, rate)
        if all(option is None for option in long_options) and _wide_columns(table.headings):
            if not horizons.columns(table.headings):
                return _read_wide(table, groups, percent)
            if not naming(rates, *counts)(table.headings):
                raise table.absent(rates, ". For the wide form, rename the column that looks like a horizon")
        times = _horizons(table, table.find(horizons))
        # With any other column, a table that seems to have one group may have several.
        if table.optional(groups) is None and len(table.headings) == named(table.headings):
            names = np.full(len(table), "all")
        else:
            names = _groups(table, table.find(groups))
        counted = failures is not None or at_risk is not None or naming(*counts)(table.headings) == 2
        if rate is None and counted:
            failed, alive = _counts(table, [table.find(role) for role in counts])
            return DefaultRates(names, times, failures=failed, at_risk=alive)
        if (column := table.optional(rates)) is None:
            raise table.absent(rates, ", or two with the failures and at_risk options")
        return DefaultRates(names, times, rate=_fractions(table, [column], percent)[0])


def _groups(table: Table, column: int) -> np.ndarray:
    names = table.names(column)
    distinct = dict.fromkeys(names.tolist())
    for name in distinct:
        if name and is_total(name) and len(distinct) > 1:
            cause = (
                f"{name!r} would count the other groups twice: remove the row, or rename it if it is a group"
            )
            raise RowError(int(np.argmax(names == name)), cause)
    return names


def _horizon(text: str) -> float | None:
    """The years in a text such as 5, 5y, Year 5 or 6 months."""
    if not (match := _HORIZON.fullmatch(tidy(text).lower())):
        return None
    return float(match["count"].replace(",", ".")) / (12 if match["months"] else 1)


def _wide_columns(headings: list[str]) -> dict[int, float]:
    return {i: years for i, heading in enumerate(headings) if (years := _horizon(heading)) is not None}


def _horizons(table: Table, column: int) -> np.ndarray:
    texts, codes, fault = table.distinct(column)
    spelt = [_horizon(text) for text in texts]
    if any(years is not None and re.search("[hmxy]", text.lower()) for text, years in zip(texts, spelt)):
        if None in spelt:
            raise fault(spelt.index(None), "which is not a horizon like 5, 5y or 6 months")
        values = np.array(spelt, dtype=float)[codes]
    else:
        (values,) = table.numbers(column, plausible=lambda years: years < _LONGEST_HORIZON)
        if re.search("month", unit(table.headings[column]).lower()):
            values = values / 12
    require_rows(
        ~(values >= _LONGEST_HORIZON),
        f"{table.headings[column]} is too large for the years since the group was formed: "
        "name the column that has those with the horizon option",
    )
    return values


def _counts(table: Table, columns: list[int]) -> np.ndarray:
    numbers = table.marked_numbers(columns, lambda counts: counts == np.round(counts))
    for column, in_percent in zip(columns, numbers.in_percent):
        heading = table.headings[column]
        require_rows(~(in_percent | says_percent(heading)), f"{heading} is in per cent, but must count firms")
    return numbers.values


def _read_wide(table: Table, groups: Role, percent: bool | None) -> DefaultRates:
    horizons = _wide_columns(table.headings)
    label = table.optional(groups)
    if label is None and table.headings[0]:
        raise table.absent(groups)
    label = label or 0
    horizons.pop(label, None)
    for column, heading in enumerate(table.headings):
        if column and not heading and any(text.strip() for text in table.distinct(column)[0]):
            raise ValueError(
                f"{table.origin} has no heading for column {column + 1}: write its horizon there"
            )
        is_horizon = 0 < horizons.get(column, 0) < _LONGEST_HORIZON
        if column != label and not is_horizon and re.search(r"\d", heading):
            raise ValueError(
                f"{table.origin} has a column {heading!r}, which is not a horizon like 5, 5y or 6 months: "
                "rename or remove it"
            )
    if len(set(horizons.values())) < len(horizons):
        raise ValueError(f"{table.origin} has two columns for the same horizon: remove one")
    names = _groups(table, label)
    rates = _fractions(table, list(horizons), percent).T
    given = ~np.isnan(rates)
    require_rows(np.asarray(given.any(axis=1)), "every rate is missing")
    rows, columns = np.nonzero(given)
    try:
        return DefaultRates(names[rows], np.array([*horizons.values()])[columns], rate=rates[given])
    except RowError as error:
        raise RowError(
            int(rows[error.row]), error.cause, None if error.other is None else int(rows[error.other])
        ) from None


def _fractions(table: Table, columns: list[int], percent: bool | None) -> np.ndarray:
    """One row of the result for each column."""
    numbers = table.marked_numbers(columns, lambda rates: rates <= 100)
    values = numbers.values.copy()
    bare = ~numbers.in_percent & (values > 0)

    def fault(cells: np.ndarray, cause: str) -> RowError:
        row, i = map(int, np.argwhere(cells.T)[0])
        return RowError(row, f"the rate {table.text(columns[i], row)!r} {cause}")

    if percent is None and bare.any():
        if not (values[bare] > 1).any() and not all(says_percent(table.headings[i]) for i in columns):
            raise fault(
                bare,
                "could be a fraction or per cent, since it has no % sign and no such rate is above 1: "
                "give the percent option",
            )
        percent = True
    if percent:
        values[bare] = [hundredth(value) for value in values[bare].tolist()]
    if (values > 1).any():
        stated = percent is False and (values[bare] > 1).any()
        raise fault(values > 1, "is above 1, yet the percent option is off" if stated else "is above 100%")
    return values
