"""Reading claims, with a row for each loss."""

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..model.panel import RowError, require_rows
from . import tidying, units
from .claims import Claims
from .dates import years_by_day
from .formats import Format
from .headings import Role, naming, plain
from .identifiers import doubt_of_loss
from .table import Table

if TYPE_CHECKING:
    from .table import Source

_TIMES = "date", "time", "year", "loss_date", "date_of_loss", "claim_date", "accident_date"
_RARER_TIMES = (
    "occurrence_date date_of_occurrence event_date date_of_accident",
    "accident_year loss_year claim_year",
    "days months quarters weeks years",
)
_LOSSES = "loss", "losses", "amount", "claim", "loss_amount", "claim_amount", "claim_size"
_RARER_LOSSES = (
    "paid total_paid amount_paid paid_amount paid_loss claim_paid payment incurred total_incurred incurred_loss "
    "incurred_amount gross_loss total_loss ground_up_loss claim_cost",
    "severity cost size",
)

# A column of terms is used only if it is named, since "limit" and "excess" mean different things in different files.
_TERMS = {
    "threshold": ("threshold", "reporting_threshold"),
    "deductible": ("deductible",),
    "limit": ("limit", "policy_limit"),
    "exposure": ("exposure",),
}


def read_claims(
    source: "Source",
    *,
    time: str | None = None,
    loss: str | None = None,
    span: float | None = None,
    threshold: float | str = 0.0,
    deductible: float | str = 0.0,
    limit: float | str = math.inf,
    exposure: Mapping[int, float] | str | None = None,
    current_exposure: float | None = None,
    trend: float = 0.0,
    as_of: float | None = None,
    unit: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | int | None = None,
    strict: bool = False,
) -> Claims:
    """Read `Claims` from a table with one row for each loss.

    Args:
        source: A table of pandas, Polars or Arrow, or the path of a CSV, Excel, Parquet or Stata file, which may
            be zipped or gzipped.
        time: The heading of the times, if it is not a usual one. They are years, or dates that give the day.
            With a `span` there need be none.
        loss: The heading of the losses, before any deductible.
        span: The years observed. `Claims` gives the default.
        threshold: Only losses of at least this were recorded. Like the next two, it is a number or a heading.
        deductible: The part of each loss that is not paid.
        limit: The largest whole loss that is covered. In a column, a blank means that there is none.
        exposure: The volume of business by year, or the heading of a column that gives it for each loss's year.
        current_exposure: That of the year for which the rate is wanted. By default it is the last year's.
        trend: The growth of losses in a year, such as 0.05.
        as_of: The time to which the trend brings every loss. By default it is that of the last loss.
        unit: The unit of money, such as "DKK m", for summaries and figures, if the table does not state it.
        encoding: That of a text file which is neither Unicode nor Windows-1252, such as "cp1251".
        delimiter: The character between cells, or "tab".
        decimal: The decimal mark, "." or ",".
        day_first: Whether 03/04/2020 is in April.
        sheet: The name of a workbook's sheet, or its number from 1; or the name of a file in an archive.
        strict: Whether to refuse a table in which rows would be left out with a `DataWarning`.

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
    times = Role("time", time, _TIMES, _RARER_TIMES, "time")
    losses = Role("loss", loss, _LOSSES, _RARER_LOSSES, "money")
    given = {"threshold": threshold, "deductible": deductible, "limit": limit, "exposure": exposure}
    named = [
        Role(name, value, (), quantity="money") for name, value in given.items() if isinstance(value, str)
    ]
    for name in ("threshold", "deductible", "limit"):
        if np.ndim(given[name]):
            raise TypeError(f"{name} must be a number or a heading, since rows of the table may be left out")
    has_span = span is not None or exposure is not None
    table = Table(
        source, naming(times, losses, *named), Format(encoding, delimiter, decimal, day_first, sheet, strict)
    )
    with table.reading():
        tidying.take_up_units(table)
        time_column = table.optional(times)
        if time_column is None and not has_span:
            raise table.absent(times, ", or give the span option, the years in which the losses came")
        loss_column = table.find(losses, functools.partial(doubt_of_loss, table, losses))
        columns = {role.option: table.find(role) for role in named}
        if time_column is not None:
            tidying.fill_down(table, time_column)
        tidying.leave_out_notes(
            table, [column for column in (time_column, loss_column) if column is not None]
        )
        _mention_doubtful_totals(table, tidying.leave_out_totals(table, loss_column, time_column))

        (amounts,) = table.numbers(loss_column)
        amounts = amounts[table.leave_out(np.isnan(amounts), "loss is missing")]
        amounts = amounts[table.leave_out(amounts == 0, "loss is 0, as for a claim closed without payment")]
        if time_column is not None:
            amounts = amounts[tidying.leave_out_unlabelled_totals(table, amounts, time_column)]
        when = None if time_column is None else _times(table, times, time_column, span, has_span)
        if exposure is not None and time_column is not None and (table.years_in_unit(time_column) or 1) != 1:
            raise ValueError("the exposure option needs the year or the date of each loss")
        is_absent = {"threshold": not threshold, "deductible": not deductible, "limit": limit == math.inf}
        _mention_unused_terms(table, [name for name in _TERMS if is_absent.get(name, exposure is None)])

        def term(name: str, value: float | str) -> float | np.ndarray:
            return _amounts(table, name, columns[name], loss_column) if isinstance(value, str) else value

        return Claims(
            when,
            amounts,
            span=span,
            threshold=term("threshold", threshold),
            deductible=term("deductible", deductible),
            limit=term("limit", limit),
            exposure=_by_year(table, columns["exposure"], when) if isinstance(exposure, str) else exposure,
            current_exposure=current_exposure,
            trend=trend,
            as_of=as_of,
            headings=table.used,
            unit=_unit(table, loss_column, unit),
        )


def _unit(table: Table, column: int, given: str | None) -> str:
    stated = table.unit_of_money(column)
    own, other = units.money(stated), units.money(given or "")
    if own and other and own.conflicts_with(other):
        raise ValueError(
            f"{table.origin} gives the losses in {stated}, but the unit option, which converts nothing, is {given}"
        )
    return given or stated


def _amounts(table: Table, name: str, column: int, loss_column: int) -> np.ndarray:
    """A column of thresholds, deductibles or limits."""
    heading = table.headings[column]
    own, of_losses = (units.split(table.headings[each], "money")[1] for each in (column, loss_column))
    stated, wanted = units.money(own), units.money(of_losses)
    if stated and wanted and stated.conflicts_with(wanted):
        raise ValueError(
            f"{table.origin} has {heading!r} in {own}, but the losses in {of_losses}: convert one"
        )
    numbers = table.marked_numbers([column])
    (values,) = numbers.values
    require_rows(~numbers.in_percent[0], f"{heading} is a percentage, but must be an amount of money")
    if name == "limit":
        return np.where(np.isnan(values), math.inf, values)
    require_rows(~np.isnan(values), f"{heading} is missing: write 0 if there is none")
    return values


def _by_year(table: Table, column: int, times: np.ndarray | None) -> dict[int, float]:
    """From a column that gives the exposure of each loss's year, in at least one row of that year."""
    if times is None:
        raise ValueError("a column of exposures needs the year or the date of each loss")
    if times.dtype.kind == "M":
        times = np.where(np.isnat(times), np.nan, years_by_day(times))
    (amounts,) = table.numbers(column)
    rows = np.flatnonzero(~np.isnan(amounts) & np.isfinite(times))
    require_rows(np.full(1, len(rows) > 0), f"{table.headings[column]} is missing, as in every row")
    years, first, group = np.unique(np.floor(times[rows]), return_index=True, return_inverse=True)
    if (differs := amounts[rows] != amounts[rows[first]][group]).any():
        place = differs.argmax()
        raise RowError(
            int(rows[place]),
            f"{table.headings[column]} differs within a year, but must be that of all the year's business",
            int(rows[first[group[place]]]),
        )
    return dict(zip(years.astype(int).tolist(), amounts[rows[first]].tolist()))


def _mention_unused_terms(table: Table, names: list[str]) -> None:
    """A strict reading is not refused for this, since no row is left out."""
    for name in () if table.options.strict else names:
        for column in Role(name, None, _TERMS[name], quantity="money").columns(table.headings):
            if column in table.unused():
                table.remark(
                    f"the column {table.headings[column]!r} is ignored: to use it, give it as the {name} option"
                )


def _mention_doubtful_totals(table: Table, labelled: dict[int, np.ndarray]) -> None:
    """A column of categories, in which "Total" stands beside "Partial", has few different texts."""
    for column, rows in labelled.items():
        rows = table.where(column, lambda text: plain(text).strip("0123456789") in ("total", "totals"), rows)
        others = set(table.distinct(column)[0]) - {""}
        if rows.any() and not 1 < len(others) <= len(table) / 4:
            places = table.places(rows)
            table.remark(f"what is labelled as a total on {places} does not add up, and so counts as a loss")


def _times(table: Table, role: Role, column: int, span: float | None, has_span: bool) -> np.ndarray:
    length = table.years_in_unit(column) or 1.0
    times = table.times(column, in_years=length == 1, need_day=True)
    if not has_span or table.options.strict:
        # To leave such a loss out would understate the risk.
        require_rows(
            ~np.isnan(times), "time is missing: fill it in, or give the span option, with which it counts"
        )
    if times.dtype.kind == "M" or length == 1 or np.isnan(times).all():
        return times
    if span is None or span < np.nanmax(times) - np.nanmin(times):
        return units.as_years(times, length)
    if role.chosen is None:
        raise ValueError(
            f"the span option is in years, but {span:g} looks as if it were in the unit of "
            f"{table.headings[column]!r}: convert it, or name that column with the time option to keep its unit"
        )
    return times
