"""Reading a panel, with a row for each report or columns for each year."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..model.panel import Panel
from ..model.rows import RowError, require_rows
from . import cells, covariate_reader, identifiers, tidying, units, wide
from .dates import years_by_month
from .formats import Format
from .headings import Role, naming, plain
from .surplus_reader import SurplusRoles, surplus_of, unit_of, why_missing
from .table import Table

if TYPE_CHECKING:
    from .table import Source

_FIRMS = "firm", "company", "id", "firm_id", "company_id", "firm_name", "company_name"
_RARER_FIRMS = (
    "gvkey",
    "permno lei cik cusip isin",
    "insurer bank entity obligor issuer borrower counterparty undertaking",
    "conm name",
    "tic ticker",
)
_TIMES = "time", "year", "date", "fiscal_year", "report_date"
_RARER_TIMES = (
    "fyear fy",
    "datadate reporting_date period_end as_of",
    "period quarter quarters month months days years",
)
_FLAGS = "bankrupt", "failed", "bankrupt_next_year"
_RARER_FLAGS = ("bankruptcy failure default defaulted",)
_AVERAGES = "average", "mean", "median", "allfirms", "allcompanies", "industryaverage", "sectoraverage"


class _Columns(NamedTuple):
    firm: int | None
    time: int | None
    surplus: list[int]
    bankrupt: int
    failure_time: int | None


class _Reports(NamedTuple):
    firm: np.ndarray
    time: np.ndarray
    surplus: np.ndarray
    bankrupt: np.ndarray
    failure_time: np.ndarray

    def take(self, rows: np.ndarray) -> "_Reports":
        return _Reports(*(column[rows] for column in self))


def read_panel(
    source: "Source",
    *,
    firm: str | None = None,
    time: str | None = None,
    surplus: str | None = None,
    bankrupt: str | None = None,
    failure_time: str | None = None,
    assets: str | None = None,
    liabilities: str | None = None,
    covariates: Sequence[str] = (),
    categorical: Sequence[str] = (),
    period: float = 1.0,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | int | None = None,
    strict: bool = False,
) -> Panel:
    """Read a `Panel` from a table with a row for each report of a firm, or with columns for each year.

    What is plainly not data is left out, with one `DataWarning` that lists the rows. A failure is never left out,
    and nothing ambiguous is guessed: an error gives the row, and the option that settles it.
    A heading need be given only if it is not a usual one.

    Args:
        source: A table of pandas, Polars or Arrow, or the path of a CSV, Excel, Parquet or Stata file, which may
            be zipped or gzipped.
        firm: The heading of the firms' names.
        time: The heading of the times. Dates become years, with anniversaries exactly 1 apart.
        surplus: The heading of the surpluses.
        bankrupt: The heading of whether the firm failed within `period` of the report.
        failure_time: The heading of the exact times of failure, if there are any.
        assets: The heading of the assets, for a surplus of log(assets / liabilities). Both are used without being
            named only if there is no surplus column.
        liabilities: The heading of the liabilities.
        covariates: The headings of other columns to keep. One of words is categorical.
        categorical: Those of covariates that are categorical though they hold numbers, such as a sector's code.
        period: How far ahead `bankrupt` looks, such as 0.25 for a quarter of a year.
        encoding: That of a text file which is neither Unicode nor Windows-1252, such as "cp1251".
        delimiter: The character between cells, or "tab".
        decimal: The decimal mark, "." or ",".
        day_first: Whether 03/04/2020 is in April.
        sheet: The name of a workbook's sheet, or its number from 1; or the name of a file in an archive.
        strict: Whether to refuse a table in which rows would be left out with a `DataWarning`.

    Returns:
        The reports, sorted by firm and time.

    Raises:
        ValueError: If a column is missing, or a cell is faulty or ambiguous.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"firm": "a", "year": [2001, 2002], "surplus": [1.0, -0.5], "bankrupt": [0, 1]})
        >>> oj.read_panel(table)
        Panel(2 reports, 1 firm, 1 bankruptcy)
    """
    firms = Role("firm", firm, _FIRMS, _RARER_FIRMS, is_identifier=True)
    times = Role("time", time, _TIMES, _RARER_TIMES, "time")
    flags = Role("bankrupt", bankrupt, _FLAGS, _RARER_FLAGS)
    failures = Role("failure_time", failure_time, ["failure_time", "failure_date"], quantity="time")
    amounts = SurplusRoles.of(surplus, assets, liabilities)
    others = covariate_reader.roles_of(covariates, categorical)
    as_long = naming(firms, times, flags, failures, *amounts)

    def score(row: list[str]) -> int:
        return max(as_long(row), wide.score(row, firms, amounts, (flags, failures)))

    table = Table(source, score, Format(encoding, delimiter, decimal, day_first, sheet, strict))
    with table.reading():
        tidying.take_up_units(table)
        spans = {} if time is not None else wide.lengthen(table, firms, amounts, (flags, failures, *others))
        columns = _find(table, firms, times, amounts, flags, failures)
        _leave_out_what_is_not_a_report(table, columns)
        reports = _reports(table, columns, period, time_is_named=time is not None)
        if spans and "bankrupt" not in spans:
            reports = _with_one_flag_for_each_firm(reports, period)
        reports = _leave_out_incomplete(table, columns, reports)
        spans.pop("covariates", None)
        own = covariate_reader.covariates_of(table, others)
        try:
            return Panel(
                _in_one_case(table, reports),
                reports.time,
                reports.surplus,
                reports.bankrupt,
                period,
                failure_time=reports.failure_time,
                covariates=own,
                headings=table.used | spans,
                unit=unit_of(table, columns.surplus),
            )
        except RowError as error:
            if columns.time is None:
                raise
            # A date is easier to find in the file than the year that it became.
            as_year = f"time {reports.time[error.row]:g} "
            as_written = f"time {table.text(columns.time, error.row)} "
            raise RowError(error.row, error.cause.replace(as_year, as_written, 1), error.other) from None


def _find(
    table: Table, firms: Role, times: Role, amounts: SurplusRoles, flags: Role, failures: Role
) -> _Columns:
    """With one report for each firm, there need be no times, and then no names either."""
    # In a header that was not split, nothing is found. The first role to be missed gives the clearest error.
    if not naming(firms, times, flags)(table.headings):
        raise table.absent(firms)
    time = table.optional(times)
    surplus = amounts.find(table)
    bankrupt = table.find(flags)
    failure_time = table.optional(failures)
    firm = table.optional(firms, functools.partial(identifiers.doubt_of_firm, table, firms, time=time))
    if firm is None and (time is not None or identifiers.could_be_firms(table, None)):
        raise table.absent(firms)
    if time is None and (
        failure_time is not None or (firm is not None and identifiers.has_repeats(table, firm))
    ):
        raise table.absent(times)
    return _Columns(firm, time, surplus, bankrupt, failure_time)


def _leave_out_what_is_not_a_report(table: Table, columns: _Columns) -> None:
    if columns.firm is not None and columns.time is not None:
        tidying.fill_down(table, columns.firm)
        tidying.fill_down(table, columns.time)
    figures = [columns.time, *columns.surplus, columns.failure_time]
    tidying.leave_out_notes(table, [column for column in figures if column is not None], columns.bankrupt)
    if columns.firm is not None:
        table.leave_out(
            table.where(columns.firm, lambda name: plain(name) in _AVERAGES), "this is an average"
        )
    tidying.leave_out_totals(table, columns.surplus[0], columns.time)


def _reports(table: Table, columns: _Columns, period: float, *, time_is_named: bool) -> _Reports:
    firms = np.arange(1, len(table) + 1) if columns.firm is None else _names(table, columns.firm)
    reported = np.zeros(len(table))
    failed = np.full(len(table), np.nan)
    if columns.time is not None:
        length = table.years_in_unit(columns.time) or 1.0
        in_years = period <= 1 and length == 1
        reported = table.times(columns.time, in_years=in_years)
        has_own_unit = length != 1 and reported.dtype.kind != "M"
        # A period as long as the usual gap shows that the caller works in the unit of the column.
        keeps_unit = has_own_unit and time_is_named and _usual_gap(firms, reported) <= period
        if columns.failure_time is not None:
            own_length = table.years_in_unit(columns.failure_time) or length
            failed = table.times(columns.failure_time, in_years=in_years and own_length == 1)
            if reported.dtype != failed.dtype:
                require_rows(
                    np.isnan(failed),
                    "the time and the failure time must both be dates or both be numbers, "
                    "since a year does not say on which day the report was made",
                )
            failed = _years(failed, own_length / length if keeps_unit else own_length)
        reported = _years(reported, 1.0 if keeps_unit else length)
    return _Reports(
        firms, reported, surplus_of(table, columns.surplus), table.flags(columns.bankrupt), failed
    )


def _names(table: Table, column: int) -> np.ndarray:
    names = table.names(column)
    names[table.where(column, cells.is_sign_of_a_gap)] = None
    return names


def _years(times: np.ndarray, length: float) -> np.ndarray:
    if times.dtype.kind == "M":
        return np.where(np.isnat(times), np.nan, years_by_month(times))
    return units.as_years(times, length)


def _codes(firms: np.ndarray) -> np.ndarray:
    """A number for each firm, and -1 for a blank."""
    import pandas as pd

    return pd.factorize(firms)[0]


def _usual_gap(firms: np.ndarray, times: np.ndarray) -> float:
    codes = _codes(firms)
    order = np.lexsort((times, codes))
    gaps = np.diff(times[order])[np.diff(codes[order]) == 0]
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 0.0


def _by_firm(firms: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the greatest of the values of its firm, or NaN if it has none."""
    codes = _codes(firms) + 1
    greatest = np.full(codes.max() + 1, np.nan)
    np.fmax.at(greatest, codes, values)
    return greatest[codes]


def _with_one_flag_for_each_firm(reports: _Reports, period: float) -> _Reports:
    """It tells of the period after the last report."""
    last = _by_firm(reports.firm, np.where(np.isnan(reports.surplus), np.nan, reports.time))
    is_early = last - reports.time >= period * (1 - 1e-9)
    return reports._replace(bankrupt=np.where(is_early, 0.0, reports.bankrupt))


def _leave_out_incomplete(table: Table, columns: _Columns, reports: _Reports) -> _Reports:
    """A row that tells of a failure may go only if another row of its firm then tells of it too."""
    gaps = {
        "firm is missing": _codes(reports.firm) < 0,
        "time is missing": np.isnan(reports.time),
        why_missing(table, columns.surplus): np.isnan(reports.surplus),
    }
    is_whole = ~np.logical_or.reduce(list(gaps.values()))
    if is_whole.all():
        return reports
    dated = _by_firm(reports.firm, np.where(is_whole, np.nan, reports.failure_time))
    reports = reports._replace(
        failure_time=np.where(np.isnan(reports.failure_time), dated, reports.failure_time)
    )
    tells_of_failure = (reports.bankrupt == 1) | ~np.isnan(reports.failure_time)
    is_lost = tells_of_failure & ~(_by_firm(reports.firm, tells_of_failure * is_whole * 1.0) > 0)
    for cause, rows in gaps.items():
        require_rows(
            ~(rows & is_lost),
            f"{cause}, but the row marks a bankruptcy, which would be lost with it: fill it in, "
            "or give the firm's failure time in a column, and name that with the failure_time option",
        )
    remaining = np.arange(len(table))
    for cause, rows in gaps.items():
        remaining = remaining[table.leave_out(rows[remaining], cause)]
    return reports.take(remaining)


def _in_one_case(table: Table, reports: _Reports) -> np.ndarray:
    """Names that differ only in case are one firm, unless some such pair reports at the same time."""
    if reports.firm.dtype != object or "time" not in table.used:
        return reports.firm
    names, example = identifiers.in_one_spelling(reports.firm)
    if not example or identifiers.has_duplicates(names, reports.time):
        return reports.firm
    table.remark(
        f"names that differ only in case or spacing, as {example[0]!r} and {example[1]!r} do, are one firm"
    )
    return names
