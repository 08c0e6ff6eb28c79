"""From a source of any format to a `Grid`. The first bytes of a file tell its format, since names can mislead."""

import dataclasses
import os
from typing import Any

from ..files import gunzipped, read_bytes
from ..grid import Grid, HeaderScore
from . import archive
from .arrow import read_arrow, read_parquet
from .delimited import read_delimited
from .frames import is_stata, read_frame, read_stata
from .xls import read_xls
from .xlsx import read_xlsx

_ZIP = b"PK\x03\x04"
_OTHER_FORMATS = {
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"BZh9": "compressed with bzip2",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"ARROW1": "a Feather file",
    b"%PDF": "a PDF document",
    b"<html": "a web page",
    b"<!DOCTYPE": "a web page",
    b"<?xml": "an XML document",
}


@dataclasses.dataclass(frozen=True)
class Format:
    """The options that settle what a file leaves open."""

    encoding: str | None
    delimiter: str | None
    decimal: str | None
    day_first: bool | None
    sheet: str | int | None
    strict: bool

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"the decimal option must be '.' or ',', not {self.decimal!r}")
        if self.day_first not in (None, True, False):
            raise ValueError(f"the day_first option must be True or False, not {self.day_first!r}")
        if self.strict not in (True, False):
            raise ValueError(f"the strict option must be True or False, not {self.strict!r}")


def load(source: Any, score: HeaderScore, options: Format) -> Grid:
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        return read_frame(source, "the DataFrame", score, source.index)
    if hasattr(source, "__arrow_c_stream__") and hasattr(source, "schema"):
        return read_arrow(source, score)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"source must be a path, or a table of pandas, Polars or Arrow, not {type(source).__name__}"
        )
    path = os.fsdecode(source)
    data = read_bytes(os.path.expanduser(path))
    sheet = options.sheet
    if data.startswith(_ZIP) and not archive.is_xlsx(data, path):
        data, path, sheet = archive.one_table(data, path, sheet)
        data = gunzipped(data, path)
    if data.startswith(_ZIP):
        return read_xlsx(data, path, score, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        return read_xls(data, path, score, sheet)
    if sheet is not None:
        raise ValueError(f"the sheet option is for workbooks, and {path} is not one")
    if data.startswith(b"PAR1"):
        return read_parquet(data, path, score)
    if is_stata(data):
        return read_stata(data, path, score)
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise ValueError(f"{path} is {kind}: save it as CSV, gzipped or zipped CSV, xlsx or Parquet")
    return read_delimited(data, path, score, options.encoding, options.delimiter)
