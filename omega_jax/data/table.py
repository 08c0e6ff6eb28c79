"""A table from a file or a DataFrame, whose columns can be asked for as numbers, times or flags."""

import csv
import gzip
import os
import re
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

_FLAGS = {"1": 1.0, "1.0": 1.0, "true": 1.0, "yes": 1.0, "0": 0.0, "0.0": 0.0, "false": 0.0, "no": 0.0}
_MISSING = {"", "na", "n/a", "nan"}


def _plain(name: object) -> str:
    return re.sub(r"[\s_-]+", "_", str(name).strip().lower())


class Table:
    """Every cell is kept as text until a column is asked for, so that nothing is guessed."""

    def __init__(self, source: Any) -> None:
        import pandas as pd

        if isinstance(source, pd.DataFrame):
            self._frame, self._origin, self._noun = source, "the DataFrame", "row"
        elif isinstance(source, str | os.PathLike):
            self._frame, self._origin, self._noun = _read_csv(os.fspath(source)), os.fspath(source), "line"
        else:
            raise TypeError(f"source must be a path or a pandas DataFrame, not {type(source).__name__}")
        if self._frame.empty:
            raise ValueError(f"{self._origin} has no rows")

    def place(self, row: int) -> str:
        return f"{self._origin}, {self._noun} {self._frame.index[row]}"

    def find(self, role: str, chosen: str | None, usual: Sequence[str], *, optional: bool = False) -> Any:
        """The column that the user chose for a role, or else the only one with a usual name."""
        for names in [[chosen]] if chosen is not None else [usual[:1], usual]:
            found = [column for column in self._frame.columns if _plain(column) in map(_plain, names)]
            if len(found) == 1:
                return self._frame[found[0]]
            if found:
                raise ValueError(
                    f"{self._origin} has several columns that could be the {role}, {found}: "
                    f"name one with the {role} option"
                )
        if optional and chosen is None:
            return None
        columns = ", ".join(map(str, self._frame.columns))
        raise ValueError(
            f"{self._origin} has no column {chosen or usual[0]!r}. Its columns are {columns}: "
            f"name one with the {role} option"
        )

    def _text(self, column: Any) -> Any:
        return column.astype("string").fillna("").str.strip()

    def _parsed(self, column: Any, values: Any, expected: str) -> np.ndarray:
        values = values.to_numpy(dtype=float, na_value=np.nan)
        blank = np.flatnonzero(np.isnan(values))
        unread = blank[~self._text(column.iloc[blank]).str.lower().isin(_MISSING).to_numpy(dtype=bool)]
        if len(unread):
            raise ValueError(
                f"{self.place(unread[0])}: {column.name} is {column.iloc[unread[0]]!r}, which is not {expected}"
            )
        return values

    def names(self, column: Any) -> np.ndarray:
        text = self._text(column)
        return np.where((text == "").to_numpy(dtype=bool), np.array(None), text.to_numpy(dtype=object))

    def numbers(self, column: Any) -> np.ndarray:
        import pandas as pd

        if pd.api.types.is_numeric_dtype(column):
            return column.to_numpy(dtype=float, na_value=np.nan)
        # pandas' own parser is not exact in the last digit.
        text = self._text(column)
        readable = pd.Series(pd.to_numeric(text, errors="coerce")).notna()
        return self._parsed(column, text.where(readable, "nan").astype(object).astype(float), "a number")

    def flags(self, column: Any) -> np.ndarray:
        return self._parsed(
            column, self._text(column).str.lower().map(_FLAGS), "0 or 1, yes or no, or true or false"
        )

    def times(self, column: Any) -> np.ndarray:
        """Numbers as they are, and dates in ISO form as years, such that each anniversary is 1 later."""
        import pandas as pd

        text = self._text(column)
        if not text.str.match(r"\d{4}-\d\d-\d\d").any():
            return self.numbers(column)
        dates = pd.to_datetime(text.str[:10], format="%Y-%m-%d", errors="coerce").dt
        months = dates.month - 1 + dates.day / dates.days_in_month
        return self._parsed(column, dates.year + months / 12, "a date like 2020-12-31")


def _read_csv(path: str) -> Any:
    """The csv module knows the line of each row, and does not fill out a short row with blanks as pandas does."""
    import pandas as pd

    if not os.path.isfile(path):
        raise FileNotFoundError(f"there is no file {path}")
    try:
        with (gzip.open if path.lower().endswith(".gz") else open)(
            path, "rt", encoding="utf-8-sig", newline=""
        ) as file:
            reader = csv.reader(file, strict=True)
            rows = dict((reader.line_num, row) for row in reader if any(cell.strip() for cell in row))
    except (UnicodeError, csv.Error, OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} cannot be read as comma-separated UTF-8 text: {error}") from None
    header = rows.pop(min(rows)) if rows else []
    if len(header) == 1:
        raise ValueError(
            f"{path} must begin with the names of its columns, separated by commas, not {header[0][:60]!r}"
        )
    for line, row in rows.items():
        if len(row) != len(header):
            raise ValueError(f"{path}, line {line} has {len(row)} cells, but there are {len(header)} columns")
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=header, dtype="string")
