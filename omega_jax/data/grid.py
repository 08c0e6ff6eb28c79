"""What every format is read into: headings, and columns of cells of which nothing has been guessed."""

import dataclasses
import datetime
import decimal
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .dates import spelling

HEADER_SEARCH_ROWS = 100

HeaderScore = Callable[[list[str]], int]
"""How many of the columns that a reader wants are named in a row."""

_LIKE_A_NUMBER = re.compile(r"\W{0,3}\d[\d\WeE]*(?:[A-Z]{3})?")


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
    return str(value)


def as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if cell != cell else repr(float(cell)).removesuffix(".0")
    return str(cell)


def is_empty(row: Sequence[Any]) -> bool:
    return not any(as_text(cell).strip() for cell in row)


def best_header(rows: Sequence[Sequence[Any]], score: HeaderScore) -> tuple[int, int]:
    """The position and score of the header: the first row that names most columns, or else the first full one."""
    texts = [[as_text(cell).strip() for cell in row] for row in rows]
    filled = [sum(map(bool, row)) for row in texts]
    scores = [score(row) for row in texts]
    if not any(scores):
        usual = max(filled, key=lambda count: (filled.count(count), count))
        return next(i for i, count in enumerate(filled) if count >= usual), 0
    best = max(range(len(rows)), key=lambda i: (scores[i], filled[i] > 1))
    return best, scores[best]


def find_header(rows: Sequence[Sequence[Any]], score: HeaderScore, place: Callable[[int], str]) -> int:
    """The position of the header, once it is clear that the rows above it are titles and not data."""
    header, _ = best_header(rows, score)
    shapes = [_shape(row) for row in rows[: header + 2]]
    for above in range(header if header + 1 < len(rows) else 0):
        as_full = sum(not is_empty([cell]) for cell in rows[above]) >= min(2, len(rows[header]))
        if as_full and shapes[above] and shapes[above] == shapes[-1]:
            raise ValueError(
                f"{place(above)} looks like data, but is above the names of the columns: "
                "move it below them, or remove it"
            )
    return header


def _shape(row: Sequence[Any]) -> dict[int, str]:
    """Where a row has dates and numbers. A note such as "Rows: 25" has no shape."""
    texts = [as_text(cell).strip() for cell in row]
    if any(text.endswith(":") for text in texts):
        return {}
    kinds = (
        "date" if spelling(text) else "number" if _LIKE_A_NUMBER.fullmatch(text) else "" for text in texts
    )
    return {i: kind for i, kind in enumerate(kinds) if kind}
