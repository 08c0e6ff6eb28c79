"""A table from a file or a DataFrame, whose columns can be asked for as names, numbers, times or flags."""

import contextlib
import dataclasses
import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from ..model.rows import RowError
from . import cells, dates, units
from .files import looks_western
from .formats import Format, load
from .grid import HeaderScore, as_text
from .headings import Role
from .numerals import CURRENCY, DASHES, NEVER_CALCULATED, Numbers, Plausible, parse_numbers, tidy
from .omissions import listed, warning_of

if TYPE_CHECKING:
    import pandas as pd

    class ArrowTable(Protocol):
        def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...

    Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | ArrowTable

_CURRENCIES = Role("currency", None, ["currency", "ccy", "curcd", "curcdq"])
_MONTH_WITH_POINT = re.compile(r"(0[1-9]|1[0-2])\.(19|20)\d\d|(19|20)\d\d\.(0[1-9]|1[0-2])")
_DECIMAL_COMMA = re.compile(r"-?[\d.]+,(\d\d?|\d{4,})")


class Table:
    """Columns are known by position. A faulty cell raises a `RowError`, to which `reading` adds the place."""

    def __init__(self, source: Any, score: HeaderScore, options: Format) -> None:
        self.grid = load(source, score, options)
        self.options = options
        self.origin = self.grid.origin
        self.used: dict[str, str] = {}
        """The heading that was found for each role."""
        self._left_out: dict[str, list[Any]] = {}
        self._remarks: list[str] = []
        self.rename([heading.strip() for heading in self.grid.headings])
        if not len(self):
            raise ValueError(f"{self.origin} has no rows")

    def __len__(self) -> int:
        return len(self.grid.row_labels)

    @property
    def headings(self) -> list[str]:
        return self.grid.headings

    def rename(self, headings: list[str]) -> None:
        self.grid = dataclasses.replace(self.grid, headings=headings)

    def _place(self, row: int) -> str:
        return f"{self.grid.row_noun} {self.grid.row_labels[row]}"

    def places(self, rows: np.ndarray) -> str:
        """Those of a mask, as in "lines 3, 4"."""
        return listed(self.grid.row_noun, self.grid.row_labels[rows].tolist())

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """It ends with an error that gives the place, or with one warning about all that was left out."""
        try:
            yield
        except RowError as error:
            other = "" if error.other is None else f" (the other is {self._place(error.other)})"
            raise ValueError(f"{self.origin}, {self._place(error.row)}: {error.cause}{other}") from None
        if self._left_out or self._remarks:
            warnings.warn(
                warning_of(self.origin, self.grid.row_noun, self._left_out, self._remarks), stacklevel=4
            )

    def leave_out(self, rows: np.ndarray, cause: str) -> np.ndarray:
        """Drop the rows of a mask, and return the mask of those that remain."""
        if rows.all():
            raise RowError(0, f"{cause}, and no other row can be used")
        if rows.any():
            self.count_as_left_out(self.grid.row_labels[rows].tolist(), cause)
            self.grid = self.grid.take(~rows)
        return ~rows

    def count_as_left_out(self, labels: list[Any], cause: str) -> None:
        if labels and self.options.strict:
            raise ValueError(
                f"{self.origin}, {self.grid.row_noun} {labels[0]}: {cause}. Without the strict option it is left out"
            )
        if labels:
            self._left_out.setdefault(cause, []).extend(labels)

    def remark(self, sentence: str) -> None:
        """Tell the user of a judgement that was made."""
        if self.options.strict:
            raise ValueError(f"{self.origin}: without the strict option, {sentence}")
        self._remarks.append(sentence)

    def optional(self, role: Role, doubt: Callable[[int], str | None] = lambda column: None) -> int | None:
        """The column that the user chose for a role, or else the best by its heading, if any.

        `doubt` tells why the content of a column does not suit the role. It is not asked about the user's choice.
        """
        doubts: dict[int, str] = {}
        for matches in role.ranked(self.headings):
            if role.chosen is None:
                doubts |= {column: reason for column in matches if (reason := doubt(column))}
            if not (found := [column for column in matches if column not in doubts]):
                continue
            if len(found) > 1 and not (role.is_identifier and self._group_alike(found)):
                names = [self.headings[i] for i in found]
                cure = (
                    f"name one with the {role.option} option" if len(set(names)) > 1 else "rename all but one"
                )
                raise ValueError(
                    f"{self.origin} has several columns that could be the {role.option}, {names}: {cure}"
                )
            self.used[role.option] = self.headings[found[0]]
            return found[0]
        for column, reason in doubts.items():
            raise ValueError(
                f"{self.origin} has a column {self.headings[column]!r}, but {reason}: "
                f"name the right one with the {role.option} option"
            )
        if role.chosen is not None:
            raise self.absent(role)
        return None

    def _group_alike(self, columns: list[int]) -> bool:
        """Whether they sort the rows into the same groups."""
        filled = np.logical_and.reduce([self.where(column, str.strip) for column in columns])
        codes = np.array([self.distinct(column)[1][filled] for column in columns])
        combinations = np.unique(codes, axis=1).shape[1]
        return all(len(np.unique(own)) == combinations for own in codes)

    def find(self, role: Role, doubt: Callable[[int], str | None] = lambda column: None) -> int:
        if (column := self.optional(role, doubt)) is None:
            raise self.absent(role)
        return column

    def unused(self) -> list[int]:
        return [column for column, heading in enumerate(self.headings) if heading not in self.used.values()]

    def absent(self, role: Role, alternative: str = "") -> ValueError:
        shown = ", ".join(heading[:40] for heading in self.headings[:40])
        if not shown.isprintable():
            shown = ascii(shown[:200])
        cure = f"name one with the {role.option} option{alternative}"
        if self.grid.delimiter and len(self.headings) == 1:
            cure += ". If that is several columns, give the delimiter option"
        if self.grid.encoding_assumed and not shown.isascii():
            cure += ". If they are garbled, give the encoding option"
        wanted = role.usual[0] if role.chosen is None else role.chosen
        return ValueError(f"{self.origin} has no column {wanted!r}. Its columns are {shown}: {cure}")

    def where(self, column: int, test: Callable[[str], Any], among: np.ndarray | None = None) -> np.ndarray:
        """The mask of the rows whose text passes a test. Only those of the mask `among` are tried."""
        rows = slice(None) if among is None else among
        texts, codes = _distinct_texts(self.grid.columns[column][rows])
        passes = np.zeros(len(self), dtype=bool)
        passes[rows] = np.array([bool(test(text)) for text in texts], dtype=bool)[codes]
        return passes

    def text(self, column: int, row: int) -> str:
        return as_text(self.grid.columns[column][row]).strip()

    def distinct(
        self, column: int, simplify: Callable[[str], str] | None = None
    ) -> tuple[list[str], np.ndarray, Callable[[int, str], RowError]]:
        """The different texts of a column, which of them each row has, and a maker of errors about one."""
        import pandas as pd

        texts, codes = _distinct_texts(self.grid.columns[column])
        if simplify:
            merged, simple = pd.factorize(np.array(list(map(simplify, texts)), dtype=object))
            texts = simple.tolist()
            codes = merged[codes]

        def fault(i: int, cause: str) -> RowError:
            heading = self.headings[column] or f"column {column + 1}"
            row = int(np.argmax(codes == i))
            text = self.text(column, row)
            return RowError(row, f"{heading} is {text!r}, {NEVER_CALCULATED if text[:1] == '=' else cause}")

        return texts, codes, fault

    def _require_legible(self, texts: list[str], fault: Callable[[int, str], RowError]) -> None:
        for i, text in enumerate(texts if self.grid.encoding_assumed else ()):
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
        for i, text in enumerate(texts if column in self.grid.formulas else ()):
            if text.startswith("="):
                raise fault(i, NEVER_CALCULATED)
        visible = (re.sub("[\0\u200b\ufeff]", "", text) for text in texts)
        names = [unicodedata.normalize("NFC", " ".join(text.split())) or None for text in visible]
        return np.array(names, dtype=object)[codes]

    def flags(self, column: int) -> np.ndarray:
        texts, codes, fault = self.distinct(column)
        flags = [cells.flag(text) for text in texts]
        for i, text in enumerate(texts):
            if flags[i] is None:
                raise fault(i, "which is not 1 or 0, yes or no, true or false, or failed or alive")
            if tidy(text) in DASHES and 0 not in flags:
                raise fault(i, "which could mean no, or unknown: write 0 for no, and leave the unknown blank")
        is_doubtful = np.array([cells.is_sign_of_a_gap(text) and text.upper() != "#N/A" for text in texts])
        if is_doubtful.any():
            places = self.places(is_doubtful[codes])
            self.remark(
                f"{self.headings[column]} has a sign or an error on {places}, which counts as unknown"
            )
        return np.array(flags)[codes]

    def marked_numbers(self, columns: Sequence[int], plausible: Plausible | None = None) -> Numbers:
        """Columns that share a decimal mark and a currency, with one row of the result for each."""
        parts = [_as_cells(self.grid.columns[column]) for column in columns]
        try:
            numbers = parse_numbers(
                np.concatenate(parts),
                lambda i: self._describe(columns[i // len(self)]),
                self.options.decimal,
                usually_point=self._usually_point(),
                plausible=plausible,
            )
        except RowError as error:
            row = error.row % len(self)
            cause = error.cause
            if self.grid.encoding_assumed and cause.endswith("not a number") and not cause.isascii():
                cause += ". If it is garbled, give the encoding option"
            raise RowError(row, cause) from None
        shape = len(columns), len(self)
        # Some programs save a workbook again with its placeholders, and then nothing else marks them.
        if (
            len(self) > 2
            and self.grid.formulas.issuperset(columns)
            and not np.nan_to_num(numbers.values).any()
        ):
            raise RowError(0, f"{self._describe(columns[0])} is 0 in every row, as for {NEVER_CALCULATED}")
        return Numbers(numbers.values.reshape(shape), numbers.in_percent.reshape(shape))

    def _describe(self, column: int) -> str:
        heading = self.headings[column]
        return heading if heading[:1].isalpha() else f"column {heading!r}"

    def _usually_point(self) -> bool:
        """Commas between cells imply decimal points, unless a quoted number shows otherwise."""
        return self.grid.delimiter == "," and not any(
            _DECIMAL_COMMA.fullmatch(cell) for column in self.grid.columns for cell in column[:1000].tolist()
        )

    def numbers(self, *columns: int, plausible: Plausible | None = None) -> np.ndarray:
        """One row of the result for each column."""
        numbers = self.marked_numbers(columns, plausible)
        for column, values, in_percent in zip(columns, numbers.values, numbers.in_percent):
            # A spreadsheet's formats do not change its values, but a forgotten sign in text does.
            if any(isinstance(cell, str) for cell in self.grid.columns[column][in_percent]):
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
        filled = [i for i, text in enumerate(texts) if not cells.is_missing(text)]
        written = [texts[i] for i in filled]
        if not written:
            return np.full(len(self), np.nan)

        def filled_fault(i: int, cause: str) -> RowError:
            return fault(filled[i], cause)

        in_years |= "date" in self.headings[column].lower()
        values = dates.fiscal_years(written, filled_fault)
        if values is None and _has_dates(written, in_years):
            values = dates.parse_dates(written, filled_fault, self.options.day_first, need_day=need_day)
        if values is not None:
            spread = np.full(len(texts), None, dtype=values.dtype)
            spread[filled] = values
            return spread[codes]

        is_text = isinstance(self.grid.columns[column][np.argmax(codes == filled[0])], str)
        if is_text and not self.options.decimal and all(map(_MONTH_WITH_POINT.fullmatch, written)):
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

    def years_in_unit(self, column: int) -> float | None:
        """The length of the unit of time that a heading gives, as "Time (months)" and "Months" do."""
        heading = self.headings[column]
        return units.years_in(units.split(heading, "time")[1] or heading)

    def unit_of_money(self, column: int) -> str:
        """That of the heading, or else of the titles, with any currency that the cells or a column of it show."""
        unit = units.split(self.headings[column], "money")[1] or units.stated_in(self.grid.titles, "money")
        sign = re.search(CURRENCY, " ".join(self.text(column, row) for row in range(min(len(self), 100))))
        if (stated := units.money(unit)) and stated.currency:
            return unit
        currencies = [sign[0]] if sign else []
        for other in () if sign else _CURRENCIES.columns(self.headings)[:1]:
            currencies = sorted(
                {text.strip().upper() for text in self.distinct(other)[0] if not cells.is_missing(text)}
            )
            if len(currencies) > 1:
                self.remark(
                    f"the amounts are taken to be in one currency, though the table names {currencies[:5]}"
                )
        return f"{currencies[0]} {unit}".strip() if len(currencies) == 1 else unit

    def frame(self) -> Any:
        """The table as a DataFrame of text."""
        import pandas as pd

        columns = {}
        for column in range(len(self.headings)):
            texts, codes, fault = self.distinct(column)
            self._require_legible(texts, fault)
            columns[column] = np.array(texts, dtype=object)[codes]
        return pd.DataFrame(columns).set_axis(self.headings, axis="columns")


def _as_cells(values: np.ndarray) -> np.ndarray:
    return values if values.dtype.kind in "iufO" else values.astype(object)


def _distinct_texts(values: np.ndarray) -> tuple[list[str], np.ndarray]:
    import pandas as pd

    codes, distinct = pd.factorize(_as_cells(values), use_na_sentinel=False)
    return [as_text(value) for value in distinct.tolist()], codes


def _has_dates(texts: list[str], in_years: bool) -> bool:
    """Digits alone, as in 20201231, make dates only where years are expected and every row agrees."""
    if all(text.isdecimal() for text in texts):
        return all(map(dates.spelling, texts)) and (in_years or len(texts[0]) == 8)
    not_a_number = re.compile(r"[^\d.,+-]|\d-|\..*\.")
    return any(not_a_number.search(text) and dates.spelling(text) for text in texts)
