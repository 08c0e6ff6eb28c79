"""Excel workbooks. openpyxl is used directly, since pandas discards the formats that mark percentages."""

import contextlib
import dataclasses
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

from ..files import require_within_limit
from ..grid import Grid, HeaderScore
from .sheets import Rows, choose_sheet, formatted, grid_of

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
_MERGE = re.compile(rb"""mergeCell\s+ref=["']([A-Z]{1,3})(\d+):[A-Z]{1,3}(\d+)["']""")
# A library that writes formulas without calculating them asks Excel to do so, and Excel then removes the request.
_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_BLOCK = 2**20


class _Result(float):
    """The number that was saved with a formula."""

    formula: str
    cell: float


def read_xlsx(data: bytes, path: str, score: HeaderScore, sheet: str | int | None) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never reads past a declared size, so these can be trusted.
            require_within_limit(sum(part.file_size for part in archive.infolist()), path)
            settings = [name for name in archive.namelist() if re.search(r"workbook\d*\.xml$", name)]
            uncalculated = any(_AWAITS_CALCULATION.search(archive.read(name)) for name in settings)
        with warnings.catch_warnings(), _open(data, results=False) as book:
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            names = [page.title for page in book.worksheets]
            name = choose_sheet(names, lambda name: _rows(book, data, name), path, score, sheet)
            origin = f"{path}, sheet {name!r}" if len(names) > 1 else path
            grid = grid_of(_rows(book, data, name), _merges(book[name]), origin, score)
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is a zip archive, but not an xlsx workbook that can be read ({error}): "
            "unpack it, or save it again as xlsx or CSV"
        ) from None
    return _without_placeholders(grid, uncalculated)


def _open(data: bytes, *, results: bool) -> Any:
    import openpyxl

    with warnings.catch_warnings():
        # They are about styles and extensions, which do not bear on values.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results, keep_links=False)
    return contextlib.closing(book)


def _merges(page: Any) -> set[tuple[int, int, int]]:
    """openpyxl gives these only when it holds the whole workbook in memory."""
    from openpyxl.utils import column_index_from_string

    found = set()
    tail = b""
    with page._get_source() as xml:
        while block := xml.read(_BLOCK):
            found.update(_MERGE.findall(tail + block))
            tail = block[-100:]
    return {
        (column_index_from_string(name.decode()) - 1, int(first), int(last)) for name, first, last in found
    }


def _cells(book: Any, name: str) -> Iterator[tuple[int, Any]]:
    # Some writers declare too few rows, and openpyxl would stop there.
    book[name].reset_dimensions()
    return enumerate(book[name].iter_rows(), 1)


def _results(data: bytes, name: str) -> Iterator[tuple[int, Any]]:
    with _open(data, results=True) as book:
        yield from _cells(book, name)


def _rows(book: Any, data: bytes, name: str) -> Rows:
    results = _results(data, name)
    for number, cells in _cells(book, name):
        saved = cells
        if any(cell.data_type == "f" for cell in cells):
            saved = next(row for other, row in results if other == number)
        yield number, [_value(cell, result) for cell, result in zip(cells, saved)]


def _value(cell: Any, result: Any) -> str | float:
    if cell.data_type != "f":
        return "" if cell.value is None else formatted(cell.value, cell.number_format)
    formula = cell.value if isinstance(cell.value, str) else "={...}"
    if result.value is None:
        # A formula with no saved result stays as text, lest it pass for a blank.
        return formula if result.data_type == "n" else ""
    # A date is a count of days, so its placeholder is a day or a time in 1899.
    is_day_zero = result.is_date and getattr(result.value, "year", 0) < 1900
    value = 0.0 if is_day_zero else formatted(result.value, result.number_format)
    if isinstance(value, str):
        return value
    number = _Result(value)
    number.formula = formula
    number.cell = value
    return number


def _without_placeholders(grid: Grid, uncalculated: bool) -> Grid:
    """Where a workbook awaits calculation and all the formulas of a column give 0, they too stay as text."""
    formulas = set()
    for index, column in enumerate(grid.columns):
        results = {row: cell for row, cell in enumerate(column.tolist()) if isinstance(cell, _Result)}
        are_placeholders = uncalculated and not any(results.values())
        for row, result in results.items():
            column[row] = result.formula if are_placeholders else result.cell
        if results and len(results) >= sum(not isinstance(cell, str) for cell in column.tolist()):
            formulas.add(index)
    return dataclasses.replace(grid, formulas=frozenset(formulas))
