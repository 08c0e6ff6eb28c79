"""What is known of a firm beside its surplus: columns of numbers, or of the names of categories."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from .rows import require_rows

Covariates: TypeAlias = Mapping[str, Any]
"""Values by name. A DataFrame will do."""


def as_covariate(values: Any, name: str) -> np.ndarray:
    """Floats, or else text. A categorical column of pandas is text, even if its labels are numbers."""
    array = np.asarray(values)
    if array.dtype.kind in "mM":
        raise TypeError(f"the covariate {name} must be numbers or categories, not dates")
    is_categorical = str(getattr(values, "dtype", "")) == "category"
    if is_categorical or not _is_numeric(array):
        return as_categories(array, name)
    return as_numbers(array, name)


def _is_numeric(array: np.ndarray) -> bool:
    if array.dtype != object:
        return array.dtype.kind in "biuf"
    return not any(isinstance(value, str) for value in array.ravel().tolist())


def as_numbers(values: Any, name: str) -> np.ndarray:
    try:
        numbers = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the covariate {name} must be numbers: {error}") from None
    require_rows(np.isfinite(numbers).ravel(), f"the covariate {name} is missing or infinite")
    return numbers


def as_categories(values: Any, name: str) -> np.ndarray:
    array = np.asarray(values, object)
    labels = np.array([_label(value) for value in array.ravel().tolist()], str)
    require_rows(labels != "", f"the covariate {name} is missing")
    return labels.reshape(array.shape)


def _label(value: Any) -> str:
    """A code is the same category whether it comes as 10, 10.0 or "10"."""
    if isinstance(value, float):
        return f"{value:.15g}" if value == value else ""
    return "" if value is None or str(value) == "<NA>" else str(value).strip()
