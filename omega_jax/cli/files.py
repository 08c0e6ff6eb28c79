"""The options that say how to read a table, and where to put a figure."""

import argparse
import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ..data.writing import replacing
from . import output

_FORMAT = ("encoding", "delimiter", "decimal", "day_first", "sheet")
_FIGURES = (".png", ".pdf", ".svg")


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def add_reading(parser: argparse.ArgumentParser, columns: Sequence[str]) -> None:
    group = parser.add_argument_group("the table (each is needed only where the file does not settle it)")
    for column in columns:
        group.add_argument(flag(column), metavar="COLUMN", help=f"the column to read as {column}")
    group.add_argument("--encoding", help="such as cp1252")
    group.add_argument("--delimiter", help="what separates the cells")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument(
        "--day-first", action=argparse.BooleanOptionalAction, help="whether 03/04/2020 is in April"
    )
    group.add_argument("--sheet", help="the sheet of a workbook")


def reading(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in (*names, *_FORMAT) if (value := getattr(arguments, name)) is not None}


def add_plot(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--plot", type=Path, metavar="FILE", help=f"draw {what}, as PNG, PDF or SVG")


def check_figure(path: Path | None, option: str = "--plot") -> None:
    if path is not None:
        if path.suffix.lower() not in _FIGURES:
            raise ValueError(f"{option} must end in one of {', '.join(_FIGURES)}")
        output.check_writable(path)


@contextlib.contextmanager
def figure(path: Path, panels: int) -> Iterator[Any]:
    """A row of axes, which is saved once they are drawn."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(5 * panels, 3.8), layout="constrained")
    yield canvas.subplots(1, panels, squeeze=False)[0]
    with replacing(path) as draft:
        canvas.savefig(draft, dpi=130)
