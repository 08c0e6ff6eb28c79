"""Reading the surplus of each row: from one column, or as log(assets / liabilities)."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..model.rows import require_rows
from . import cells, tidying, units
from .formats import Format
from .headings import Role, naming
from .table import Table

if TYPE_CHECKING:
    import pandas as pd

    from .table import Source

MISSING = "surplus is missing"


class SurplusRoles(NamedTuple):
    surplus: Role
    assets: Role
    liabilities: Role

    @staticmethod
    def of(surplus: str | None, assets: str | None, liabilities: str | None) -> "SurplusRoles":
        if surplus is not None and (assets is not None or liabilities is not None):
            raise ValueError("give the surplus option, or the assets and liabilities options, but not both")
        # The short names are those of Compustat, by year and by quarter.
        return SurplusRoles(
            Role("surplus", surplus, ["surplus"], quantity="money"),
            Role("assets", assets, ["assets", "total_assets"], ["at", "atq"], "money"),
            Role("liabilities", liabilities, ["liabilities", "total_liabilities"], ["lt", "ltq"], "money"),
        )

    def find(self, table: Table, *, prefer_ratio: bool = False) -> list[int]:
        """The column of the surplus, or those of the assets and the liabilities."""
        both = self.assets, self.liabilities
        has_ratio = naming(*both)(table.headings)
        wants_ratio = prefer_ratio and has_ratio == 2 and self.surplus.chosen is None
        if not wants_ratio and all(role.chosen is None for role in both):
            if (column := table.optional(self.surplus)) is not None:
                return [column]
            if not has_ratio:
                raise table.absent(self.surplus, ", or two with the assets and liabilities options")
        return [table.find(role) for role in both]


def surplus_of(table: Table, columns: list[int]) -> np.ndarray:
    """It is NaN where a cell is missing, or where the assets or the liabilities are 0."""
    headings = [table.headings[column] for column in columns]
    amounts = table.numbers(*columns)
    for heading, values in zip(headings, amounts):
        require_rows(~np.isinf(values), f"{heading} is infinite")
    if len(columns) == 1:
        return amounts[0]

    stated = [units.split(heading, "money")[1] or units.in_brackets(heading)[1] for heading in headings]
    first, second = map(units.money, stated)
    if first.conflicts_with(second) if first and second else len({x.casefold() for x in stated} - {""}) > 1:
        raise ValueError(
            f"{table.origin} has {' and '.join(headings)} in different units: convert one of them"
        )
    for heading, values in zip(headings, amounts):
        is_valid = ~(values <= 0) if table.options.strict else ~(values < 0)
        require_rows(is_valid, f"{heading} must be positive, since the surplus is log(assets / liabilities)")
    assets, liabilities = np.where(amounts > 0, amounts, np.nan)
    return np.log(assets / liabilities)


def why_missing(table: Table, columns: list[int]) -> str:
    if len(columns) == 1:
        return MISSING
    return f"{MISSING}, because {' or '.join(table.headings[column] for column in columns)} is missing or 0"


def unit_of(table: Table, columns: list[int]) -> str:
    return table.unit_of_money(columns[0]) if len(columns) == 1 else ""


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
    strict: bool = False,
) -> "tuple[pd.DataFrame, np.ndarray]":
    """Read a table of firms to score, with a surplus in each row.

    Args:
        source: A table of pandas, Polars or Arrow, or the path of a CSV, Excel, Parquet or Stata file, which may
            be zipped or gzipped.
        surplus: The heading of the surpluses, if it is not the usual one.
        assets: The heading of the assets, for a surplus of log(assets / liabilities). Both are used without being
            named only if there is no surplus column.
        liabilities: The heading of the liabilities.
        encoding: That of a text file which is neither Unicode nor Windows-1252, such as "cp1251".
        delimiter: The character between cells, or "tab".
        decimal: The decimal mark, "." or ",".
        day_first: Whether 03/04/2020 is in April.
        sheet: The name of a workbook's sheet, or its number from 1; or the name of a file in an archive.
        strict: Whether to refuse a table in which rows would be left out with a `DataWarning`.

    Returns:
        The rows as a DataFrame of text, in their own order, and the surplus of each. The `attrs` of the
        DataFrame have the `headings` that were used, and the `unit` of money.

    Raises:
        ValueError: If a column is missing, or a cell is faulty or ambiguous.

    Examples:
        >>> import pandas as pd
        >>> frame, surplus = oj.read_surpluses(pd.DataFrame({"firm": ["b", "a"], "surplus": ["1,5", "(0,25)"]}))
        >>> frame["surplus"].tolist(), surplus.tolist()
        (['1,5', '(0,25)'], [1.5, -0.25])
    """
    options = Format(encoding, delimiter, decimal, day_first, sheet, strict)
    roles = SurplusRoles.of(surplus, assets, liabilities)
    table = Table(source, naming(*roles), options)
    with table.reading():
        return scored_rows(table, roles)


def scored_rows(
    table: Table, roles: SurplusRoles, *, prefer_ratio: bool = False
) -> "tuple[pd.DataFrame, np.ndarray]":
    _count_gaps(table)
    tidying.take_up_units(table)
    columns = roles.find(table, prefer_ratio=prefer_ratio)
    # A row that names a firm and has words for a surplus is a mistake, and not a note.
    is_note = table.where(0, cells.begins_a_note)
    if columns[0] == 0:
        others = [table.where(column, str.strip) for column in range(1, len(table.headings))]
        may_be_note = ~np.logical_or.reduce(others) if others else table.where(0, cells.has_a_footnote_mark)
        is_note |= table.where(
            0, lambda text: not cells.is_figure(text) and not cells.is_missing(text), may_be_note
        )
    table.leave_out(is_note, tidying.NOTE)
    tidying.leave_out_totals(table, columns[0], None)
    values = surplus_of(table, columns)
    kept = table.leave_out(np.isnan(values), why_missing(table, columns))
    frame = table.frame()
    frame.attrs = {"headings": table.used, "unit": unit_of(table, columns)}
    return frame, values[kept]


def _count_gaps(table: Table) -> None:
    """In a file of one column, an empty row cannot be told from a missing value."""
    if len(table.headings) == 1 and table.origin != "the DataFrame":
        labels = table.grid.row_labels
        table.count_as_left_out(np.setdiff1d(np.arange(labels[0], labels[-1]), labels).tolist(), MISSING)
