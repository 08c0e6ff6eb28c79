"""The workbooks of Excel 97 to 2003, by xlrd."""

import io
import struct
from typing import Any

from ..files import require_within_limit
from ..grid import Grid, HeaderScore
from .extras import require_extra
from .sheets import Rows, choose_sheet, formatted, grid_of


def read_xls(data: bytes, path: str, score: HeaderScore, sheet: str | int | None) -> Grid:
    xlrd = require_extra("xlrd", "xls", f"{path} is an old xls workbook")
    damage = xlrd.XLRDError, xlrd.compdoc.CompDocError, xlrd.XLDateError, struct.error
    try:
        book = xlrd.open_workbook(
            file_contents=data, formatting_info=True, on_demand=True, ragged_rows=True, logfile=io.StringIO()
        )

        def rows_of(name: str) -> Rows:
            page = book.sheet_by_name(name)
            require_within_limit(8 * sum(each.nrows * each.ncols for each in _loaded(book)), path)
            for number, cells in enumerate(page.get_rows(), 1):
                yield number, [_value(cell, book, xlrd) for cell in cells]

        name = choose_sheet(book.sheet_names(), rows_of, path, score, sheet)
        merges = [(column, top + 1, end) for top, end, column, _ in book.sheet_by_name(name).merged_cells]
        return grid_of(rows_of(name), merges, f"{path}, sheet {name!r}" if book.nsheets > 1 else path, score)
    except (*damage, LookupError, AssertionError, OverflowError) as error:
        raise ValueError(
            f"{path} is an old xls workbook that is damaged, or a workbook with a password ({error}): "
            "save it again as xlsx or CSV"
        ) from None


def _loaded(book: Any) -> list[Any]:
    return [book.sheet_by_index(i) for i in range(book.nsheets) if book.sheet_loaded(i)]


def _value(cell: Any, book: Any, xlrd: Any) -> str | float:
    if cell.ctype == xlrd.XL_CELL_DATE:
        return formatted(xlrd.xldate_as_datetime(cell.value, book.datemode), "")
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return str(bool(cell.value))
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    if cell.ctype == xlrd.XL_CELL_NUMBER:
        return formatted(cell.value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str or "")
    return cell.value
