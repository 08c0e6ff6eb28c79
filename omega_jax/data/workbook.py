"""Excel workbooks. openpyxl is used directly, since pandas discards the formats that mark percentages."""

import contextlib
import functools
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .files import require_within_limit
from .grid import (
    HEADER_SEARCH_ROWS,
    Grid,
    HeaderScore,
    Percentage,
    as_cell,
    as_text,
    best_header,
    find_header,
    is_empty,
)

# SyntaxError covers the errors of both XML parsers that openpyxl may use.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    LookupError,
    SyntaxError,
    TypeError,
    RuntimeError,
)


def read_workbook(data: bytes, path: str, score: HeaderScore, sheet: str | int | None) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never reads past a declared size, so these can be trusted.
            require_within_limit(sum(part.file_size for part in archive.infolist()), path)
        with warnings.catch_warnings(), _open(data, results=False) as book:
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            name = _choose_sheet(book, data, path, score, sheet)
            origin = f"{path}, sheet {name!r}" if len(book.worksheets) > 1 else path
            return _grid(_rows(book, data, name), origin, score)
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is a zip archive, but not an xlsx workbook that can be read ({error}): "
            "unpack it, or save it again as xlsx or CSV"
        ) from None


def _open(data: bytes, *, results: bool) -> Any:
    import openpyxl

    with warnings.catch_warnings():
        # They are about styles and extensions, which do not bear on values.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results, keep_links=False)
    return contextlib.closing(book)


def _choose_sheet(book: Any, data: bytes, path: str, score: HeaderScore, sheet: str | int | None) -> str:
    names = [page.title for page in book.worksheets]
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
        if top := [row for _, row in itertools.islice(_rows(book, data, name), HEADER_SEARCH_ROWS)]:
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


def _cells(book: Any, name: str) -> Iterator[tuple[int, Any]]:
    # Some writers declare too few rows, and openpyxl would stop there.
    book[name].reset_dimensions()
    return enumerate(book[name].iter_rows(), 1)


def _results(data: bytes, name: str) -> Iterator[tuple[int, Any]]:
    with _open(data, results=True) as book:
        yield from _cells(book, name)


def _rows(book: Any, data: bytes, name: str) -> Iterator[tuple[int, list[Any]]]:
    """Each row that is not empty. A formula with no saved result stays as text, lest it pass for a blank."""
    results = _results(data, name)
    for number, cells in _cells(book, name):
        if any(cell.data_type == "f" for cell in cells):
            saved = next(row for other, row in results if other == number)
            cells = [
                old if new.value is None and new.data_type == "n" else new for old, new in zip(cells, saved)
            ]
        row = [_value(cell) for cell in cells]
        while row and row[-1] == "":
            row.pop()
        if not is_empty(row):
            yield number, row


def _value(cell: Any) -> str | float:
    value = as_cell(cell.value)
    if isinstance(value, str):
        return value
    shown = _percent_sign(cell.number_format)
    return Percentage(value) if shown == "scaled" else f"{as_text(value)}%" if shown == "literal" else value


@functools.lru_cache(maxsize=256)
def _percent_sign(number_format: str) -> str | None:
    """The format 0% shows 0.05 as 5%, whereas 0"%" shows 5 so."""
    bare = re.sub(r"[_*].|\[.*?\]", "", number_format)
    if "%" not in bare:
        return None
    return "scaled" if "%" in re.sub(r'".*?"|\\.', "", bare) else "literal"


def _grid(rows: Iterator[tuple[int, list[Any]]], origin: str, score: HeaderScore) -> Grid:
    top = list(itertools.islice(rows, HEADER_SEARCH_ROWS))
    if not top:
        raise ValueError(f"{origin} is empty")
    header = find_header([row for _, row in top], score, lambda i: f"{origin}, row {top[i][0]}")
    headings = [as_text(cell) for cell in top[header][1]]
    numbers = []
    columns = [[] for _ in headings]
    for number, row in itertools.chain(top[header + 1 :], rows):
        numbers.append(number)
        # Blanks take no room in the file, but do in memory.
        require_within_limit(8 * len(numbers) * len(columns), origin)
        for column, cell in zip(columns, itertools.chain(row, itertools.repeat(""))):
            column.append(cell)
    return Grid(origin, headings, [np.array(column, dtype=object) for column in columns], numbers)
