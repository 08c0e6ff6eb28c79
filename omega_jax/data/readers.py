"""Reading panels, surpluses and claims."""

from typing import TYPE_CHECKING

import numpy as np

from ..model.panel import Panel, RowError, require_rows
from .claims import Claims
from .dates import years_by_month
from .headings import Role, is_total, naming, unit
from .table import Format, Table

if TYPE_CHECKING:
    import pandas as pd

    from .table import Source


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
    period: float = 1.0,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | int | None = None,
) -> Panel:
    """Read a `Panel` from a table with one row for each report of a firm.

    No row is dropped and nothing ambiguous is guessed: an error gives the row, and the option that settles it.
    A heading need be given only if it is not a usual one.

    Args:
        source: A pandas DataFrame, or the path of a CSV, TSV, xlsx or Parquet file, which may be gzipped.
        firm: The heading of the firms' names.
        time: The heading of the times. Dates become years, with anniversaries exactly 1 apart.
        surplus: The heading of the surpluses.
        bankrupt: The heading of whether the firm failed within `period` of the report.
        failure_time: The heading of the exact times of failure, if there are any.
        assets: The heading of the assets, for a surplus of log(assets / liabilities). Both are used without being
            named only if there is no surplus column.
        liabilities: The heading of the liabilities.
        period: How far ahead `bankrupt` looks, such as 0.25 for a quarter of a year.
        encoding: That of a text file which is neither Unicode nor Windows-1252, such as "cp1251".
        delimiter: The character between cells, or "tab".
        decimal: The decimal mark, "." or ",".
        day_first: Whether 03/04/2020 is in April.
        sheet: The name of a workbook's sheet, or its number from 1.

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
    firms = Role(
        "firm", firm, ["firm", "company", "id", "firm_id", "company_id", "firm_name", "company_name"]
    )
    times = Role("time", time, ["time", "year", "date", "fiscal_year", "report_date"])
    flags = Role("bankrupt", bankrupt, ["bankrupt", "failed", "bankrupt_next_year"])
    failures = Role("failure_time", failure_time, ["failure_time", "failure_date"])
    wealth = _surplus_roles(surplus, assets, liabilities)
    options = Format(encoding, delimiter, decimal, day_first, sheet)
    table = Table(source, naming(firms, times, flags, failures, *wealth), options)
    firm_column, time_column, flag_column = map(table.find, (firms, times, flags))
    failure_column = table.optional(failures)
    with table.locating():
        reported = table.times(time_column, in_years=period <= 1)
        failed = np.full(len(table), np.nan)
        if failure_column is not None:
            failed = table.times(failure_column, in_years=period <= 1)
        if reported.dtype != failed.dtype:
            require_rows(
                np.isnan(failed),
                "the time and the failure time must both be dates or both be numbers, "
                "since a year does not say on which day the report was made",
            )
        columns = (
            table.names(firm_column),
            _years(reported),
            _surplus(table, *wealth),
            table.flags(flag_column),
        )
        try:
            return Panel(*columns, period, failure_time=_years(failed))
        except RowError as error:
            # A date is easier to find in the file than the year that it became.
            as_year = f"time {columns[1][error.row]:g} "
            as_written = f"time {table.text(time_column, error.row)} "
            raise RowError(error.row, error.cause.replace(as_year, as_written, 1), error.other) from None


def read_surpluses(
    source: "Source",
    *,
    surplus: str | None = None,
    assets: str | None = None,
    liabilities: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | int | None = None,
) -> "tuple[pd.DataFrame, np.ndarray]":
    """Read a table of firms to score, with a surplus in each row.

    Args:
        source: A pandas DataFrame, or the path of a CSV, TSV, xlsx or Parquet file, which may be gzipped.
        surplus: The heading of the surpluses, if it is not the usual one.
        assets: The heading of the assets, for a surplus of log(assets / liabilities). Both are used without being
            named only if there is no surplus column.
        liabilities: The heading of the liabilities.
        encoding: That of a text file which is neither Unicode nor Windows-1252, such as "cp1251".
        delimiter: The character between cells, or "tab".
        decimal: The decimal mark, "." or ",".
        day_first: Whether 03/04/2020 is in April.
        sheet: The name of a workbook's sheet, or its number from 1.

    Returns:
        The rows as a DataFrame of text, in their own order, and the surplus of each.

    Raises:
        ValueError: If a column is missing, or a cell is faulty or ambiguous.

    Examples:
        >>> import pandas as pd
        >>> frame, surplus = oj.read_surpluses(pd.DataFrame({"firm": ["b", "a"], "surplus": ["1,5", "(0,25)"]}))
        >>> frame["surplus"].tolist(), surplus.tolist()
        (['1,5', '(0,25)'], [1.5, -0.25])
    """
    wealth = _surplus_roles(surplus, assets, liabilities)
    table = Table(source, naming(*wealth), Format(encoding, delimiter, decimal, day_first, sheet))
    with table.locating():
        values = _surplus(table, *wealth)
        table.require_no_gap("surplus is missing. If the row is only a gap, remove it")
        _refuse_total(table)
        return table.frame(), values


def read_claims(
    source: "Source",
    *,
    time: str | None = None,
    loss: str | None = None,
    span: float | None = None,
    threshold: float = 0.0,
    deductible: float = 0.0,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | int | None = None,
) -> Claims:
    """Read `Claims` from a table with one row for each loss.

    Args:
        source: A pandas DataFrame, or the path of a CSV, TSV, xlsx or Parquet file, which may be gzipped.
        time: The heading of the times, if it is not a usual one. They are years, or dates that give the day.
        loss: The heading of the losses, before any deductible.
        span: The years observed. `Claims` gives the default.
        threshold: Only losses of at least this were recorded.
        deductible: The part of each loss that is not paid.
        encoding: That of a text file which is neither Unicode nor Windows-1252, such as "cp1251".
        delimiter: The character between cells, or "tab".
        decimal: The decimal mark, "." or ",".
        day_first: Whether 03/04/2020 is in April.
        sheet: The name of a workbook's sheet, or its number from 1.

    Returns:
        The losses, sorted by time.

    Raises:
        ValueError: If a column is missing, or a cell is faulty or ambiguous.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"Date": ["3 Jan 2020", "25 Dec 2021"], "Loss": ["$1,200.50", "$80"]})
        >>> oj.read_claims(table, span=2)
        Claims(2 losses in 2 years)
    """
    times = Role(
        "time", time, ["date", "time", "year", "loss_date", "date_of_loss", "claim_date", "accident_date"]
    )
    losses = Role(
        "loss", loss, ["loss", "losses", "amount", "claim", "loss_amount", "claim_amount", "claim_size"]
    )
    table = Table(source, naming(times, losses), Format(encoding, delimiter, decimal, day_first, sheet))
    time_column = table.find(times)
    loss_column = table.find(losses)
    with table.locating():
        when = table.times(time_column, need_day=True)
        (amounts,) = table.numbers(loss_column)
        return Claims(when, amounts, span=span, threshold=threshold, deductible=deductible)


def _refuse_total(table: Table) -> None:
    """Without a time to be missing, a last row of totals would pass for a firm. But a firm may be called Total."""
    last = len(table) - 1
    columns = range(len(table.headings))

    def adds_up(column: int) -> bool:
        try:
            (values,) = table.numbers(column)
        except RowError:
            return False
        return bool(np.isclose(values[-1], np.nansum(values[:-1]), rtol=1e-3, atol=0))

    if last and any(is_total(table.text(column, last)) for column in columns) and any(map(adds_up, columns)):
        raise RowError(last, "this is the total of the rows above, not a firm: remove it")


def _years(times: np.ndarray) -> np.ndarray:
    return np.where(np.isnat(times), np.nan, years_by_month(times)) if times.dtype.kind == "M" else times


def _surplus_roles(
    surplus: str | None, assets: str | None, liabilities: str | None
) -> tuple[Role, Role, Role]:
    if surplus is not None and (assets is not None or liabilities is not None):
        raise ValueError("give the surplus option, or the assets and liabilities options, but not both")
    return (
        Role("surplus", surplus, ["surplus"]),
        Role("assets", assets, ["assets", "total_assets"]),
        Role("liabilities", liabilities, ["liabilities", "total_liabilities"]),
    )


def _surplus(table: Table, surplus: Role, assets: Role, liabilities: Role) -> np.ndarray:
    if assets.chosen is None and liabilities.chosen is None:
        if (column := table.optional(surplus)) is not None:
            (values,) = table.numbers(column)
            require_rows(np.isfinite(values), "surplus is missing or infinite")
            return values
        if not assets.columns(table.headings) and not liabilities.columns(table.headings):
            raise table.absent(surplus, ", or two with the assets and liabilities options")
    columns = table.find(assets), table.find(liabilities)
    headings = [table.headings[column] for column in columns]
    if len({unit(heading).casefold() for heading in headings} - {""}) > 1:
        raise ValueError(
            f"{table.origin} has {' and '.join(headings)} in different units: convert one of them"
        )
    amounts = table.numbers(*columns)
    for heading, values in zip(headings, amounts):
        require_rows(np.isfinite(values), f"surplus is missing, because {heading} is missing or infinite")
        require_rows(
            values > 0, f"{heading} must be positive, since the surplus is log(assets / liabilities)"
        )
    return np.log(amounts[0] / amounts[1])
