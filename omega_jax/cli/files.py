"""The options that say how to read a table, and where to put a figure."""

import argparse
import contextlib
import dataclasses
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ..data import DataWarning
from ..data.formats import Format
from ..data.writing import replacing
from ..plot.canvas import grid_of
from . import output

FORMAT = tuple(field.name for field in dataclasses.fields(Format))
# --rate is that of bankruptcy.
RENAMED = {"rate": "rate_column"}
_OPTION = re.compile(r"\b([Tt]he) ([a-z_]+)(?: and ([a-z_]+))? (options?)\b")
_FIGURES = (".png", ".pdf", ".svg")
_MEANINGS = {
    "firm": "the name of the firm",
    "time": "the year or date",
    "surplus": "the surplus",
    "assets": "assets: the surplus is then log(assets / liabilities)",
    "liabilities": "liabilities",
    "bankrupt": "whether the firm failed within --period",
    "failure_time": "when it failed, if that is known",
    "exposure": "the exposure at default",
    "loss_given_default": "the share of it that is lost",
    "loss": "the whole loss of a claim",
    "group": "the group or rating of a default rate",
    "horizon": "the horizon of a default rate",
    "failures": "how many failed since the previous horizon",
    "at_risk": "how many were alive then",
    "rate_column": "the cumulative default rate",
}


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def in_flags(message: object) -> str:
    """One line, in which the options of the readers are spelt as they are typed here."""

    def spell(match: re.Match[str]) -> str:
        article, *names, noun = match.groups()
        flags = (flag(RENAMED.get(name, name)) for name in names if name)
        return f"{article} {' and '.join(flags)} {noun}"

    return _OPTION.sub(spell, " ".join(str(message).split()))


def add_reading(parser: argparse.ArgumentParser, columns: Sequence[str]) -> None:
    group = parser.add_argument_group("the table (each is needed only where the file does not settle it)")
    for column in columns:
        group.add_argument(flag(column), metavar="COLUMN", help=f"the heading for {_MEANINGS[column]}")
    group.add_argument("--encoding", help="such as cp1252")
    group.add_argument("--delimiter", help="what separates the cells")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument(
        "--day-first", action=argparse.BooleanOptionalAction, help="whether 03/04/2020 is in April"
    )
    group.add_argument(
        "--sheet", help="the name of a workbook's sheet, or its number from 1; or a file in a zip"
    )
    group.add_argument("--strict", action="store_true", help="refuse a table in which rows would be left out")


def reading(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in (*names, *FORMAT) if (value := getattr(arguments, name)) is not None}


@contextlib.contextmanager
def telling_of_omissions() -> Iterator[list[str]]:
    """Show progress while a table is read. Then print what was left out of it, and put that in the list."""
    notes: list[str] = []
    with output.progress("reading", 1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        yield notes
    notes += [in_flags(warning.message) for warning in caught]
    for note in notes:
        print(note, file=sys.stderr)


def add_plot(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--plot", type=Path, metavar="FILE", help=f"draw {what}, as PNG, PDF or SVG")


def check_figure(path: Path | None) -> None:
    if path is not None:
        if path.suffix.lower() not in _FIGURES:
            raise ValueError(f"--plot must end in one of {', '.join(_FIGURES)}")
        output.check_writable(path)


@contextlib.contextmanager
def figure(path: Path, panels: int, *, rows: int = 1) -> Iterator[Any]:
    """Some axes, which is saved once they are drawn."""
    from matplotlib.figure import Figure

    canvas = Figure(layout="constrained")
    yield grid_of(canvas, panels, rows)
    with replacing(path) as draft:
        canvas.savefig(draft, dpi=130)
