"""What the two formats of Excel share: the choice of a sheet, percent formats, and rows of any length."""

import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ..files import require_within_limit
from ..grid import Grid, HeaderScore, Percentage, as_cell, as_text, is_empty
from ..header import HEADER_SEARCH_ROWS, best_header, find_header

Rows = Iterator[tuple[int, list[Any]]]
"""The number of each row, from 1, with its cells."""


def choose_sheet(
    names: list[str], rows_of: Callable[[str], Rows], path: str, score: HeaderScore, sheet: str | int | None
) -> str:
    if sheet is not None:
        for name in names:
            if name.strip().casefold() == str(sheet).strip().casefold():
                return name
        if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
            return names[int(sheet) - 1]
        raise ValueError(
            f"{path} has no sheet {sheet!r}: the sheet option takes one of {names}, or a number from 1"
        )
    scores = {}
    for name in names:
        if top := [row for _, row in itertools.islice(_filled(rows_of(name)), HEADER_SEARCH_ROWS)]:
            scores[name] = best_header(top, score)[1]
    if not scores:
        raise ValueError(f"{path} is empty")
    # One familiar word may be a note, but two make a rival table.
    candidates = [name for name in scores if scores[name] >= min(2, max(scores.values()))]
    if len(candidates) > 1:
        raise ValueError(
            f"{path} has several sheets that could hold the data, {candidates}: give the sheet option"
        )
    return candidates[0]


def formatted(value: Any, number_format: str) -> str | float:
    value = as_cell(value)
    if isinstance(value, str):
        return value
    shown = _percent_sign(number_format)
    return Percentage(value) if shown == "scaled" else f"{as_text(value)}%" if shown == "literal" else value


@functools.lru_cache(maxsize=256)
def _percent_sign(number_format: str) -> str | None:
    """The format 0% shows 0.05 as 5%, whereas 0"%" shows 5 so."""
    bare = re.sub(r"[_*].|\[.*?\]", "", number_format)
    if "%" not in bare:
        return None
    return "scaled" if "%" in re.sub(r'".*?"|\\.', "", bare) else "literal"


def _filled(rows: Rows) -> Rows:
    for number, row in rows:
        while row and row[-1] == "":
            row.pop()
        if not is_empty(row):
            yield number, row


def grid_of(rows: Rows, merges: Iterable[tuple[int, int, int]], origin: str, score: HeaderScore) -> Grid:
    """Each of `merges` is a column, from 0, and the numbers of a first and a last row."""
    rows = _filled(rows)
    top = list(itertools.islice(rows, HEADER_SEARCH_ROWS))
    if not top:
        raise ValueError(f"{origin} is empty")
    headings, end, titles = find_header(
        [row for _, row in top], score, lambda i: f"{origin}, row {top[i][0]}"
    )
    numbers = []
    columns = [[] for _ in headings]
    for number, row in itertools.chain(top[end:], rows):
        numbers.append(number)
        # Blanks take no room in the file, but do in memory.
        require_within_limit(8 * len(numbers) * len(columns), origin)
        for column, cell in zip(columns, itertools.chain(row, itertools.repeat(""))):
            column.append(cell)
    merged: dict[int, list[tuple[int, int]]] = {}
    for column, first, last in merges:
        merged.setdefault(column, []).append((first, last))
    cells = [np.array(column, dtype=object) for column in columns]
    return Grid(origin, headings, cells, np.array(numbers, dtype=int), titles=titles, merged=merged)
