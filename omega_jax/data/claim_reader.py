"""Reading claims, with a row for each loss."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from ..model.rows import require_rows
from . import tidying, units
from .claims import Claims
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
        threshold: Only losses of at least this were recorded.
        deductible: The part of each loss that is not paid.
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
    table = Table(
        source, naming(times, losses), Format(encoding, delimiter, decimal, day_first, sheet, strict)
    )
    with table.reading():
        tidying.take_up_units(table)
        time_column = table.optional(times)
        if time_column is None and span is None:
            raise table.absent(times, ", or give the span option, the years in which the losses came")
        loss_column = table.find(losses, functools.partial(doubt_of_loss, table, losses))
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
        when = None if time_column is None else _times(table, times, time_column, span)
        return Claims(
            when,
            amounts,
            span=span,
            threshold=threshold,
            deductible=deductible,
            headings=table.used,
            unit=table.unit_of_money(loss_column),
        )


def _mention_doubtful_totals(table: Table, labelled: dict[int, np.ndarray]) -> None:
    """A column of categories, in which "Total" stands beside "Partial", has few different texts."""
    for column, rows in labelled.items():
        rows = table.where(column, lambda text: plain(text).strip("0123456789") in ("total", "totals"), rows)
        others = set(table.distinct(column)[0]) - {""}
        if rows.any() and not 1 < len(others) <= len(table) / 4:
            places = table.places(rows)
            table.remark(f"what is labelled as a total on {places} does not add up, and so counts as a loss")


def _times(table: Table, role: Role, column: int, span: float | None) -> np.ndarray:
    length = table.years_in_unit(column) or 1.0
    times = table.times(column, in_years=length == 1, need_day=True)
    if span is None or table.options.strict:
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
