"""DataFrames, and Parquet files by way of them."""

import importlib
import re
from typing import Any

import numpy as np

from .files import require_within_limit
from .grid import HEADER_SEARCH_ROWS, Grid, HeaderScore, as_cell, as_text, find_header


def read_parquet(data: bytes, path: str, score: HeaderScore) -> Grid:
    try:
        arrow, parquet = map(importlib.import_module, ("pyarrow", "pyarrow.parquet"))
    except ImportError:
        raise ValueError(f"{path} is a Parquet file, which needs pyarrow: pip install pyarrow") from None
    try:
        frame = _decode_within_limit(data, path, arrow, parquet).to_pandas(integer_object_nulls=True)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is a damaged Parquet file: {error}") from None
    return read_frame(frame, path, score, np.arange(1, len(frame) + 1))


def _decode_within_limit(data: bytes, path: str, arrow: Any, parquet: Any) -> Any:
    """Parquet states the size of encoded values, in which a long run or a repeated text takes a few bytes."""
    metadata = parquet.read_metadata(arrow.BufferReader(data))
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
    require_within_limit(sum(max(c.total_uncompressed_size, 8 * c.num_values) for c in chunks), path)

    # Text kept as a dictionary can be measured without being expanded. Text kept as differences cannot.
    texts = [chunk for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
    differenced = {c.path_in_schema for c in texts if any("DELTA" in name for name in c.encodings)}
    listed = {chunk.path_in_schema for chunk in texts} - differenced
    file = parquet.ParquetFile(arrow.BufferReader(data), read_dictionary=list(listed))
    batches = []
    size = 0
    for batch in file.iter_batches(batch_size=1024 if differenced else 2**18):
        size += sum(map(_expanded_size, batch.columns))
        require_within_limit(size, path)
        batches.append(batch)
    return arrow.Table.from_batches(batches, file.schema_arrow)


def _expanded_size(column: Any) -> int:
    if not hasattr(column, "dictionary") or not re.search("string|binary", str(column.dictionary.type)):
        return column.nbytes
    compute = importlib.import_module("pyarrow.compute")
    return compute.sum(compute.binary_length(column.dictionary).take(column.indices)).as_py() or 0


def read_frame(frame: Any, origin: str, score: HeaderScore, row_labels: Any) -> Grid:
    headings = [as_text(heading) for heading in frame.columns]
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
    if not score([heading.strip() for heading in headings]):
        top = [[column[row] for column in columns] for row in kept[:HEADER_SEARCH_ROWS]]
        if any(score([as_text(cell).strip() for cell in row]) > 1 for row in top):
            header = find_header(top, score, lambda i: f"{origin}, row {row_labels[kept[i]]}")
            headings = [as_text(cell) for cell in top[header]]
            kept = kept[header + 1 :]
    return Grid(origin, headings, [column[kept] for column in columns], row_labels[kept])


def _cells(values: Any) -> np.ndarray:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf":
        return values.to_numpy()
    cells = zip(values.astype(object).tolist(), values.isna().tolist())
    return np.array(["" if blank else as_cell(cell) for cell, blank in cells], dtype=object)
