"""Columns of equal length, and errors that name a row."""

import numpy as np
from numpy.typing import ArrayLike


class RowError(ValueError):
    """A fault in one row of a table. `row` counts from 0 in the order given, as does the `other` of a pair."""

    def __init__(self, row: int, cause: str, other: int | None = None) -> None:
        super().__init__(f"row {row}: {cause}" + ("" if other is None else f" (the other is row {other})"))
        self.row = row
        self.cause = cause
        self.other = other


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def store_sorted(container: object, columns: dict[str, np.ndarray], order: np.ndarray) -> None:
    """Set the columns of a frozen container, as read-only copies in the given order."""
    for name, values in columns.items():
        values = values[order]
        values.flags.writeable = False
        object.__setattr__(container, name, values)


def as_column(values: ArrayLike | None, name: str, length: int) -> np.ndarray:
    if values is None:
        return np.full(length, np.nan)
    if np.asarray(values).dtype.kind in "mM":
        raise TypeError(f"{name} must be numbers, not dates: read_panel turns dates into years")
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers: {error}") from None
    if array.shape != (length,):
        raise ValueError(f"{name} must have one entry for each of the {length} rows, not shape {array.shape}")
    return array


def require_rows(valid: np.ndarray, cause: str) -> None:
    if not valid.all():
        raise RowError(int(np.argmin(valid)), cause)
