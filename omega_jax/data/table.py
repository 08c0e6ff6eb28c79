"""A table from a file or a DataFrame, whose columns can be asked for as names, numbers, times or flags."""

import contextlib
import dataclasses
import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..model.panel import RowError
from . import dates
from .delimited import read_delimited
from .files import looks_western, read_bytes
from .frames import read_frame, read_parquet
from .grid import Grid, HeaderScore, as_text
from .headings import Role
from .numerals import BLANKS, Numbers, Plausible, parse_numbers, tidy
from .workbook import read_workbook

if TYPE_CHECKING:
    import pandas as pd

    Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_YES = "1 yes y true t failed bankrupt defaulted ja wahr oui vrai sí verdadero"
_NO = "0 no n false f alive active solvent survived nein nej nee falsch non faux falso"
_FLAGS = dict.fromkeys(_YES.split(), 1.0) | dict.fromkeys(_NO.split(), 0.0) | dict.fromkeys(BLANKS, np.nan)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook, or one with a password",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"BZh9": "compressed with bzip2",
    b"%PDF": "a PDF document",
}
_MONTH_WITH_POINT = re.compile(r"(0[1-9]|1[0-2])\.(19|20)\d\d|(19|20)\d\d\.(0[1-9]|1[0-2])")
_DECIMAL_COMMA = re.compile(r"-?[\d.]+,(\d\d?|\d{4,})")


@dataclasses.dataclass(frozen=True)
class Format:
    """The options that settle what a file leaves open."""

    encoding: str | None
    delimiter: str | None
    decimal: str | None
    day_first: bool | None
    sheet: str | int | None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"the decimal option must be '.' or ',', not {self.decimal!r}")
        if self.day_first not in (None, True, False):
            raise ValueError(f"the day_first option must be True or False, not {self.day_first!r}")


def _load(source: Any, score: HeaderScore, options: Format) -> Grid:
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        return read_frame(source, "the DataFrame", score, source.index)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"source must be a path or a pandas DataFrame, not {type(source).__name__}")
    path = os.fsdecode(source)
    data = read_bytes(os.path.expanduser(path))
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, path, score, options.sheet)
    if options.sheet is not None:
        raise ValueError(f"the sheet option is for xlsx workbooks, and {path} is not one")
    if data.startswith(b"PAR1"):
        return read_parquet(data, path, score)
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise ValueError(f"{path} is {kind}: save it as CSV, gzipped CSV, xlsx or Parquet")
    return read_delimited(data, path, score, options.encoding, options.delimiter)


class Table:
    """Columns are known by position. A faulty cell raises a `RowError`, to which `locating` adds the place."""

    def __init__(self, source: Any, score: HeaderScore, options: Format) -> None:
        self._grid = _load(source, score, options)
        self._options = options
        self.origin = self._grid.origin
        self.headings = [heading.strip() for heading in self._grid.headings]
        if not len(self):
            raise ValueError(f"{self.origin} has no rows")

    def __len__(self) -> int:
        return len(self._grid.row_labels)

    def _place(self, row: int) -> str:
        return f"{self._grid.row_noun} {self._grid.row_labels[row]}"

    @contextlib.contextmanager
    def locating(self) -> Iterator[None]:
        try:
            yield
        except RowError as error:
            other = "" if error.other is None else f" (the other is {self._place(error.other)})"
            raise ValueError(f"{self.origin}, {self._place(error.row)}: {error.cause}{other}") from None

    def optional(self, role: Role) -> int | None:
        """The column that the user chose for a role, or else the only one with a usual name, if any."""
        found = role.columns(self.headings)
        if len(found) > 1:
            names = [self.headings[i] for i in found]
            cure = f"name one with the {role.option} option" if len(set(names)) > 1 else "rename all but one"
            raise ValueError(
                f"{self.origin} has several columns that could be the {role.option}, {names}: {cure}"
            )
        if not found and role.chosen is not None:
            raise self.absent(role)
        return found[0] if found else None

    def find(self, role: Role) -> int:
        if (column := self.optional(role)) is None:
            raise self.absent(role)
        return column

    def absent(self, role: Role, alternative: str = "") -> ValueError:
        listed = ", ".join(heading[:40] for heading in self.headings[:40])
        if not listed.isprintable():
            listed = ascii(listed[:200])
        cure = f"name one with the {role.option} option{alternative}"
        if self._grid.delimiter and len(self.headings) == 1:
            cure += ". If that is several columns, give the delimiter option"
        if self._grid.encoding_assumed and not listed.isascii():
            cure += ". If they are garbled, give the encoding option"
        wanted = role.usual[0] if role.chosen is None else role.chosen
        return ValueError(f"{self.origin} has no column {wanted!r}. Its columns are {listed}: {cure}")

    def _cells(self, column: int) -> np.ndarray:
        cells = self._grid.columns[column]
        return cells if cells.dtype.kind in "iufO" else cells.astype(object)

    def text(self, column: int, row: int) -> str:
        return as_text(self._grid.columns[column][row]).strip()

    def distinct(
        self, column: int, simplify: Callable[[str], str] | None = None
    ) -> tuple[list[str], np.ndarray, Callable[[int, str], RowError]]:
        """The different texts of a column, which of them each row has, and a maker of errors about one."""
        import pandas as pd

        codes, cells = pd.factorize(self._cells(column), use_na_sentinel=False)
        texts = [as_text(cell) for cell in cells.tolist()]
        if simplify:
            merged, simple = pd.factorize(np.array(list(map(simplify, texts)), dtype=object))
            texts = simple.tolist()
            codes = merged[codes]

        def fault(i: int, cause: str) -> RowError:
            heading = self.headings[column] or f"column {column + 1}"
            row = int(np.argmax(codes == i))
            return RowError(row, f"{heading} is {self.text(column, row)!r}, {cause}")

        return texts, codes, fault

    def _require_legible(self, texts: list[str], fault: Callable[[int, str], RowError]) -> None:
        for i, text in enumerate(texts if self._grid.encoding_assumed else ()):
            if not looks_western(text):
                raise fault(
                    i,
                    "if the file is in Windows-1252, which looks wrong, and it is not UTF-8: "
                    "give the encoding option, such as cp1250, cp1251, cp1252, cp932 or gbk",
                )

    def names(self, column: int) -> np.ndarray:
        """Text with its spaces and accents in one form, or None for a blank."""
        texts, codes, fault = self.distinct(column)
        self._require_legible(texts, fault)
        visible = (re.sub("[\0\u200b\ufeff]", "", text) for text in texts)
        names = [unicodedata.normalize("NFC", " ".join(text.split())) or None for text in visible]
        return np.array(names, dtype=object)[codes]

    def flags(self, column: int) -> np.ndarray:
        texts, codes, fault = self.distinct(column)
        words = [re.sub(r"(?<=\d)[.,]0+$", "", tidy(text).lower()) for text in texts]
        for i, word in enumerate(words):
            if word not in _FLAGS:
                raise fault(i, "which is not 1 or 0, yes or no, true or false, or failed or alive")
        return np.array([_FLAGS[word] for word in words])[codes]

    def marked_numbers(self, columns: Sequence[int], plausible: Plausible | None = None) -> Numbers:
        """Columns that share a decimal mark and a currency, with one row of the result for each."""
        parts = [self._cells(column) for column in columns]
        try:
            numbers = parse_numbers(
                np.concatenate(parts),
                lambda i: self._describe(columns[i // len(self)]),
                self._options.decimal,
                usually_point=self._usually_point(),
                plausible=plausible,
            )
        except RowError as error:
            row = error.row % len(self)
            cause = error.cause
            if self._grid.encoding_assumed and cause.endswith("not a number") and not cause.isascii():
                cause += ". If it is garbled, give the encoding option"
            raise RowError(row, cause) from None
        shape = len(columns), len(self)
        return Numbers(numbers.values.reshape(shape), numbers.in_percent.reshape(shape))

    def _describe(self, column: int) -> str:
        heading = self.headings[column]
        return heading if heading[:1].isalpha() else f"column {heading!r}"

    def _usually_point(self) -> bool:
        """Commas between cells imply decimal points, unless a quoted number shows otherwise."""
        return self._grid.delimiter == "," and not any(
            _DECIMAL_COMMA.fullmatch(cell) for cells in self._grid.columns for cell in cells[:1000].tolist()
        )

    def numbers(self, *columns: int, plausible: Plausible | None = None) -> np.ndarray:
        """One row of the result for each column."""
        numbers = self.marked_numbers(columns, plausible)
        for column, values, in_percent in zip(columns, numbers.values, numbers.in_percent):
            # A spreadsheet's formats do not change its values, but a forgotten sign in text does.
            if any(isinstance(cell, str) for cell in self._grid.columns[column][in_percent]):
                bare = ~in_percent & (np.abs(values) > 0)
                if bare.any():
                    row = int(bare.argmax())
                    raise RowError(
                        row,
                        f"{self.headings[column]} is {self.text(column, row)!r}, but other rows have a % sign: "
                        "write it in all of them or in none",
                    )
        return numbers.values

    def times(self, column: int, *, in_years: bool = True, need_day: bool = False) -> np.ndarray:
        """Days, with NaT for blanks, if the column has dates, and otherwise numbers."""
        texts, codes, fault = self.distinct(column, dates.without_clock)
        texts = [tidy(text) for text in texts]
        filled = [i for i, text in enumerate(texts) if text.lower() not in BLANKS]
        written = [texts[i] for i in filled]
        if not written:
            return np.full(len(self), np.nan)

        def filled_fault(i: int, cause: str) -> RowError:
            return fault(filled[i], cause)

        in_years |= "date" in self.headings[column].lower()
        values = dates.fiscal_years(written, filled_fault)
        if values is None and _has_dates(written, in_years):
            values = dates.parse_dates(written, filled_fault, self._options.day_first, need_day=need_day)
        if values is not None:
            spread = np.full(len(texts), None, dtype=values.dtype)
            spread[filled] = values
            return spread[codes]

        is_text = isinstance(self._grid.columns[column][np.argmax(codes == filled[0])], str)
        if is_text and not self._options.decimal and all(map(_MONTH_WITH_POINT.fullmatch, written)):
            raise filled_fault(
                0,
                "which could be a month: write it like 2020-03, or give the decimal option if it is a number",
            )
        (values,) = self.numbers(column)
        if in_years and np.nanmin(values) >= 10_000:
            raise filled_fault(
                0,
                "which is too large for a year. If it is a spreadsheet's count of days, "
                "format the column as dates and save the file again",
            )
        return values

    def require_no_gap(self, cause: str) -> None:
        """In a file of one column, an empty row cannot be told from a missing value."""
        labels = self._grid.row_labels
        if len(self.headings) == 1 and self.origin != "the DataFrame":
            for before in np.flatnonzero(np.diff(labels) > 1)[:1]:
                raise ValueError(f"{self.origin}, {self._grid.row_noun} {labels[before] + 1}: {cause}")

    def frame(self) -> Any:
        """The table as a DataFrame of text."""
        import pandas as pd

        columns = {}
        for column in range(len(self.headings)):
            texts, codes, fault = self.distinct(column)
            self._require_legible(texts, fault)
            columns[column] = np.array(texts, dtype=object)[codes]
        return pd.DataFrame(columns).set_axis(self.headings, axis="columns")


def _has_dates(texts: list[str], in_years: bool) -> bool:
    """Digits alone, as in 20201231, make dates only where years are expected and every row agrees."""
    if all(text.isdecimal() for text in texts):
        return all(map(dates.spelling, texts)) and (in_years or len(texts[0]) == 8)
    not_a_number = re.compile(r"[^\d.,+-]|\d-|\..*\.")
    return any(not_a_number.search(text) and dates.spelling(text) for text in texts)
