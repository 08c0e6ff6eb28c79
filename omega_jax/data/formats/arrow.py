"""Parquet files, and the tables of Arrow and Polars."""

import importlib
import re
from typing import Any

import numpy as np

from ..files import require_within_limit
from ..grid import Grid, HeaderScore
from .extras import require_extra
from .frames import read_frame

_NESTED = "(nested)"


def read_arrow(source: Any, score: HeaderScore) -> Grid:
    arrow = require_extra("pyarrow", "parquet", "the source is a table in Arrow's format")
    table = arrow.table(source)
    frame = _as_frame(table.select(_flat_columns(table.schema, arrow)), table.schema, arrow)
    return read_frame(frame, "the table", score, np.arange(len(frame)))


def read_parquet(data: bytes, path: str, score: HeaderScore) -> Grid:
    arrow = require_extra("pyarrow", "parquet", f"{path} is a Parquet file")
    try:
        frame = _as_frame(*_decode_within_limit(data, path, arrow), arrow)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is a damaged Parquet file: {error}") from None
    return read_frame(frame, path, score, np.arange(1, len(frame) + 1))


def _flat_columns(schema: Any, arrow: Any) -> list[int]:
    return [i for i, field in enumerate(schema) if not arrow.types.is_nested(field.type)]


def _as_frame(flat: Any, schema: Any, arrow: Any) -> Any:
    """A nested column keeps its heading, so that an error can say what is wrong with it."""
    frame = flat.to_pandas(integer_object_nulls=True)
    return frame.assign(**{field.name: _NESTED for field in schema if arrow.types.is_nested(field.type)})


def _decode_within_limit(data: bytes, path: str, arrow: Any) -> tuple[Any, Any]:
    """The flat columns, and the schema of all.

    Parquet states the size of encoded values, in which a long run or a repeated text takes a few bytes.
    """
    parquet = importlib.import_module("pyarrow.parquet")
    metadata = parquet.read_metadata(arrow.BufferReader(data))
    schema = metadata.schema.to_arrow_schema()
    names = [schema.names[i] for i in _flat_columns(schema, arrow)]
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
    chunks = [chunk for chunk in chunks if chunk.path_in_schema in names]
    require_within_limit(sum(max(c.total_uncompressed_size, 8 * c.num_values) for c in chunks), path)
    require_within_limit(8 * metadata.num_rows * len(schema), path)

    # Text kept as a dictionary can be measured without being expanded. Text kept as differences cannot.
    texts = [chunk for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
    differenced = {c.path_in_schema for c in texts if any("DELTA" in name for name in c.encodings)}
    listed = {chunk.path_in_schema for chunk in texts} - differenced
    file = parquet.ParquetFile(arrow.BufferReader(data), read_dictionary=list(listed))
    batches = []
    size = 0
    for batch in file.iter_batches(batch_size=1024 if differenced else 2**18, columns=names):
        size += sum(map(_expanded_size, batch.columns))
        require_within_limit(size, path)
        batches.append(batch)
    flat = arrow.Table.from_batches(batches) if batches else schema.empty_table().select(names)
    return flat.replace_schema_metadata(file.schema_arrow.metadata), schema


def _expanded_size(column: Any) -> int:
    if not hasattr(column, "dictionary") or not re.search("string|binary", str(column.dictionary.type)):
        return column.nbytes
    compute = importlib.import_module("pyarrow.compute")
    return compute.sum(compute.binary_length(column.dictionary).take(column.indices)).as_py() or 0
