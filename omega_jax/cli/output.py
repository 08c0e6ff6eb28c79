"""Tables, JSON, progress and files."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..data.writing import plain


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(plain(result), indent=2, allow_nan=False))


def table(rows: Sequence[dict[str, Any]]) -> str:
    """Rows with the same keys, as aligned text. Words go to the left, and numbers to the right."""
    columns = []
    for name, first in rows[0].items():
        cells = [
            name.replace("_", " "),
            *(row[name] if isinstance(first, str) else f"{float(row[name]):.6g}" for row in rows),
        ]
        align = str.ljust if isinstance(first, str) else str.rjust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    return "\n".join("   ".join(line).rstrip() for line in zip(*columns))


def progress(task: str, total: int | None = None, unit: str = "step") -> "tqdm[Any]":
    """A progress bar on standard error, if that is a terminal."""
    return tqdm(desc=task, total=total, unit=f" {unit}s", disable=None, leave=False)


def check_writable(path: Path) -> None:
    """Find out before the work is done."""
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise OSError(f"cannot write {path}: it must be a file in a folder that exists and may be written to")
