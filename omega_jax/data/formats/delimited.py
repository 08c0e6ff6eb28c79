"""CSV and its relatives.

The csv module knows the line of each row, and does not fill out a short row with blanks as pandas does.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterator

import numpy as np

from ..cells import begins_a_note, flag, has_a_footnote_mark, is_figure, may_label_a_total
from ..files import decode
from ..grid import Grid, HeaderScore
from ..header import HEADER_SEARCH_ROWS, best_header, find_header

_DELIMITERS = ",;\t|"
# Splitting at a character that never occurs keeps the decimal commas of a lone column.
_NO_DELIMITER = "\x1f"
_ROWS_AT_ONCE = 512
_YEAR = re.compile(r"(19|20)\d\d\W?")


def read_delimited(
    data: bytes, path: str, score: HeaderScore, encoding: str | None, delimiter: str | None
) -> Grid:
    text, assumed = decode(data, encoding, path)
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE):
        text = text[declared.end() :]
        delimiter = delimiter or declared[1]
    data = text.encode()
    del text
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
    if delimiter is None:
        delimiter = _detect_delimiter(data, path, score)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(
            f"the delimiter option must be one character, such as ';', or tab, not {delimiter!r}"
        )

    rows = _rows(data, delimiter, path)
    top = list(itertools.islice(rows, HEADER_SEARCH_ROWS))
    if not top:
        raise ValueError(f"{path} is empty")
    headings, end, titles = find_header([row for _, row in top], score, lambda i: f"{path}, line {top[i][0]}")
    lines, cells = _body(itertools.chain(top[end:], rows), headings, delimiter, path)
    return Grid(path, headings[: cells.shape[1]], list(cells.T), lines, "line", delimiter, assumed, titles)


def _rows(data: bytes, delimiter: str, path: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with the line on which it begins."""
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for row in reader:
            # A lone pair of quotes is how a file of one column writes a blank.
            if "".join(row).strip() or (row == [""] and delimiter == _NO_DELIMITER):
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {line} cannot be split into cells ({error}): "
            "look for a stray quotation mark, or give the delimiter option"
        ) from None


def _detect_delimiter(data: bytes, path: str, score: HeaderScore) -> str:
    """The one that reveals the names of the columns, and then the one that splits most rows alike."""

    def merit(delimiter: str) -> tuple[int, bool, int]:
        top: list[list[str]] = []
        try:
            for _, row in itertools.islice(_rows(data, delimiter, path), HEADER_SEARCH_ROWS):
                top.append(row)
        except ValueError:
            pass  # A wrong delimiter misplaces quotes. If this is the right one, reading reports the fault.
        if not top:
            return -1, False, 0
        header, named = best_header(top, score)
        width = len(top[header])
        return named, width > 1, sum(len(row) == width for row in top)

    return max(_NO_DELIMITER + _DELIMITERS, key=merit)


def _is_remark(row: list[str]) -> bool:
    """Whether a row is a note or a total, which may have any number of cells."""
    first = next((cell.strip() for cell in row if cell.strip()), "")
    if begins_a_note(first) or (may_label_a_total(first) and len(row) == 2):
        return True
    is_footnote = has_a_footnote_mark(first) or len(first.split()) > 4
    figures = [cell for cell in row if is_figure(cell) or flag(cell) == 1]
    # A sentence may well hold a year between commas.
    return not figures or (is_footnote and all(_YEAR.fullmatch(cell) for cell in figures))


def _body(
    rows: Iterator[tuple[int, list[str]]], headings: list[str], delimiter: str, path: str
) -> tuple[np.ndarray, np.ndarray]:
    named = max((i + 1 for i, heading in enumerate(headings) if heading.strip()), default=1)
    lines = []
    blocks = []
    width = None
    while chunk := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        # Rows may end with more or fewer delimiters than the header, but only if they all do.
        if width is None:
            lengths = {len(row) for _, row in chunk if not _is_remark(row)}
            width = max(lengths.pop(), named) if len(lengths) == 1 else len(headings)
        for line, row in chunk:
            if len(row) == width and (width <= len(headings) or not "".join(row[len(headings) :]).strip()):
                continue
            if not _is_remark(row):
                cure = "put quotes around a value that holds the delimiter, or give the delimiter option"
                if len(row) < width:
                    cure = "complete the row, or remove it if it is a note"
                expected = width if len(row) == len(headings) else len(headings)
                raise ValueError(
                    f"{path}, line {line} has {len(row)} cells, but there are {expected} columns: {cure}"
                )
            row[:] = [f"{delimiter} ".join(cell for cell in row if cell.strip()), *[""] * (width - 1)]
        lines.append(np.array([line for line, _ in chunk]))
        # This type holds a short text in 16 bytes, a quarter of what a Python string takes.
        blocks.append(np.array([row for _, row in chunk], np.dtypes.StringDType())[:, : len(headings)])
    if not blocks:
        raise ValueError(f"{path} has no rows below the names of its columns")
    return np.concatenate(lines), np.concatenate(blocks)
