"""DataFrames, and Stata's files by way of them."""

import io
import re
import struct
from typing import Any

import numpy as np

from ..files import require_within_limit
from ..grid import Grid, HeaderScore, as_cell, as_text
from ..header import HEADER_SEARCH_ROWS, find_header

# Before Stata 13, a file began with its version, its order of bytes and a 1.
_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01")


def is_stata(data: bytes) -> bool:
    return bool(_STATA.match(data))


def read_stata(data: bytes, path: str, score: HeaderScore) -> Grid:
    import pandas as pd

    def damaged(error: Exception) -> ValueError:
        return ValueError(f"{path} is a Stata file that cannot be read: {str(error).strip()}")

    faults = ValueError, struct.error, LookupError, OverflowError, TypeError
    try:
        raw: dict[str, Any] = {"convert_dates": False, "convert_categoricals": False}
        with pd.read_stata(io.BytesIO(data), chunksize=2**14, **raw) as chunks:
            values = sum(chunk.size for chunk in chunks)
    except faults as error:
        raise damaged(error) from None
    require_within_limit(8 * values, path)
    try:
        frame = pd.read_stata(io.BytesIO(data))
    except faults as error:
        raise damaged(error) from None
    return read_frame(frame, path, score, np.arange(1, len(frame) + 1))


def read_frame(frame: Any, origin: str, score: HeaderScore, row_labels: Any) -> Grid:
    headings = [_heading(label) for label in frame.columns]
    series = [frame.iloc[:, i] for i in range(len(headings))]
    for level, name in reversed(list(enumerate(frame.index.names))):
        values = frame.index.get_level_values(level)
        heading = "" if name is None else str(name)
        if heading not in headings and (heading or values.dtype.kind not in "iu"):
            headings.insert(0, heading)
            series.insert(0, values.to_series())
    columns = [_cells(values) for values in series]

    # With a single column, an empty row is a missing value.
    kept = np.arange(len(frame))
    if len(frame.columns) > 1:
        for column in columns:
            kept = kept[np.array([not as_text(cell).strip() for cell in column[kept].tolist()], dtype=bool)]
        kept = np.delete(np.arange(len(frame)), kept)
    titles = []
    if not score([heading.strip() for heading in headings]):
        top = [[column[row] for column in columns] for row in kept[:HEADER_SEARCH_ROWS]]
        if any(score([as_text(cell).strip() for cell in row]) > 1 for row in top):
            header = find_header(top, score, lambda i: f"{origin}, row {row_labels[kept[i]]}")
            titles = [*headings, *header.titles]
            headings = header.headings
            kept = kept[header.end :]
    return Grid(origin, headings, columns, row_labels, titles=titles).take(kept)


def _heading(label: Any) -> str:
    levels = [as_text(as_cell(level)) for level in (label if isinstance(label, tuple) else [label])]
    return " ".join(level for level in levels if level and not level.startswith("Unnamed: "))


def _cells(values: Any) -> np.ndarray:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf":
        return values.to_numpy()
    if values.dtype != object:
        # A missing value has the code -1.
        codes, distinct = values.factorize()
        return np.array([*map(as_cell, distinct.astype(object).tolist()), ""], dtype=object)[codes]
    cells = zip(values.tolist(), values.isna().tolist())
    return np.array(["" if blank else as_cell(cell) for cell, blank in cells], dtype=object)
