"""Tables, JSON, progress and files."""

import contextlib
import io
import json
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..data.writing import plain

_TICK = 0.5


def allow_any_text() -> None:
    """Escape what the terminal's encoding lacks, as Windows-1252 does ω and most of the world's names."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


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


@contextlib.contextmanager
def progress(task: str, total: int | None = None, unit: str = "step") -> Iterator["tqdm[Any]"]:
    """A progress bar on standard error, if that is a terminal. Its clock keeps running while a kernel compiles."""
    with tqdm(desc=task, total=total, unit=f" {unit}s", disable=None, leave=False) as bar:
        finished = threading.Event()

        def tick() -> None:
            while not finished.wait(_TICK):
                bar.refresh()

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield bar
        finally:
            finished.set()
            clock.join()


def check_writable(path: Path) -> None:
    """Find out before the work is done."""
    folder = path.resolve().parent
    is_device = path.exists() and not path.is_file()
    if path.is_dir() or not (is_device or (folder.is_dir() and os.access(folder, os.W_OK))):
        raise OSError(f"cannot write {path}: it must be a file in a folder that exists and may be written to")
