"""What every format is read into: headings, and columns of cells of which nothing has been guessed."""

import dataclasses
import datetime
import decimal
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

HeaderScore = Callable[[list[str]], int]
"""How many of the columns that a reader wants are named in a row."""


class Percentage(float):
    """A fraction that a spreadsheet shows in per cent."""


@dataclasses.dataclass(frozen=True)
class Grid:
    """A column is an array of numbers, or of cells: text, which is empty for a blank, or a number."""

    origin: str
    headings: list[str]
    columns: list[np.ndarray]
    row_labels: Any
    row_noun: str = "row"
    delimiter: str | None = None
    encoding_assumed: bool = False
    titles: list[str] = dataclasses.field(default_factory=list)
    merged: dict[int, list[tuple[int, int]]] = dataclasses.field(default_factory=dict)
    """By column, the labels of the first and last row of each merged cell."""
    formulas: frozenset[int] = frozenset()
    """The columns in which every number is the result of a formula."""

    def take(self, rows: np.ndarray) -> "Grid":
        return dataclasses.replace(
            self, columns=[column[rows] for column in self.columns], row_labels=self.row_labels[rows]
        )


def as_cell(value: Any) -> str | float:
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, int | float):
        return value
    if isinstance(value, np.integer):
        return int(value)
    if isinstance(value, np.floating | decimal.Decimal):
        return float(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    # A period of pandas prints as a calendar one even if it is fiscal: 2020Q1 of Q-MAR ends in June 2019.
    if hasattr(value, "end_time") and value.freqstr not in ("Y-DEC", "Q-DEC", "M"):
        return value.end_time.date().isoformat()
    return str(value)


def as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if cell != cell else repr(float(cell)).removesuffix(".0")
    return str(cell)


def is_empty(row: Sequence[Any]) -> bool:
    return not any(as_text(cell).strip() for cell in row)
