"""Give each firm in a file its probability of failing, under a saved fit or a model."""

import argparse
import csv
import re
import sys
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ..calibration import Fit
from ..calibration.scope import RATIO, Scope
from ..data.formats import Format
from ..data.headings import naming
from ..data.surplus_reader import SurplusRoles, scored_rows
from ..data.table import Table
from ..data.writing import replacing
from ..questions.probabilities import probability
from . import files, options, output

_COLUMNS = ("surplus", "assets", "liabilities")
_AT_ONCE = 4096
_NUMBER = re.compile(r"[+-]?[\d.,]+(e[+-]?\d+)?%?", re.IGNORECASE)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="a fit saved as JSON, or a model in TOML")
    parser.add_argument("file", help="a row for each firm, with its surplus, or its assets and liabilities")
    parser.add_argument(
        "--horizon", type=float, nargs="+", default=[1.0], help="the time within which to fail (default: 1)"
    )
    parser.add_argument(
        "--output", type=Path, metavar="FILE", help="write the CSV there, not to standard output"
    )
    parser.add_argument(
        "--force", action="store_true", help="go on with a surplus of another kind than was fitted"
    )
    files.add_reading(parser, _COLUMNS)


def run(arguments: argparse.Namespace) -> int:
    model = options.read_model_or_fit(arguments.model)
    process, stop = (model.process, model.stop) if isinstance(model, Fit) else model
    fitted = model._scope if isinstance(model, Fit) else None
    if arguments.output is not None:
        output.check_writable(arguments.output)
    with files.telling_of_omissions() as notes:
        table, surplus = _read(arguments, prefer_ratio=fitted is not None and fitted.kind == RATIO)
    scope = Scope.of_surpluses(surplus, **table.attrs)
    doubts = [] if fitted is None else _doubts(fitted, scope, surplus, arguments)
    for line in (*scope.in_words(), *doubts):
        print(f"{arguments.file}: {line}", file=sys.stderr)
    horizons = list(dict.fromkeys(arguments.horizon))
    names = [f"probability_{horizon:g}" for horizon in horizons]
    if taken := set(names) & set(map(str, table.columns)):
        raise ValueError(f"{arguments.file} already has a column {taken.pop()}")

    distinct, index = np.unique(surplus, return_inverse=True)
    size = min(len(distinct), _AT_ONCE)
    batches = np.pad(distinct, (0, -len(distinct) % size), mode="edge").reshape(-1, size, 1)
    parts = []
    with output.progress("solving", len(batches), "batch") as bar:
        for starts in batches:
            parts.append(np.asarray(probability(process, stop, starts, horizon=np.array(horizons)[None])))
            bar.update()
    chances = np.concatenate(parts)[index].tolist()
    header = [*map(str, table.columns), *names]
    texts = table.astype("string").fillna("").to_numpy().tolist()

    if arguments.output is not None:
        # The byte-order mark tells a spreadsheet the encoding.
        with replacing(arguments.output) as draft, draft.open("w", newline="", encoding="utf-8-sig") as file:
            _write(file, header, texts, chances)
    if arguments.json:
        rows = [[*text, *row] for text, row in zip(texts, chances)]
        read = {**table.attrs, "omissions": notes, "notes": doubts}
        output.print_json({"columns": header, "rows": rows, **read})
    elif arguments.output is None:
        _write(sys.stdout, header, texts, chances)
    return 0


def _read(arguments: argparse.Namespace, *, prefer_ratio: bool) -> tuple[Any, np.ndarray]:
    roles = SurplusRoles.of(*(getattr(arguments, name) for name in _COLUMNS))
    form = Format(**{name: getattr(arguments, name) for name in files.FORMAT})
    table = Table(arguments.file, naming(*roles), form)
    with table.reading():
        return scored_rows(table, roles, prefer_ratio=prefer_ratio)


def _doubts(fitted: Scope, new: Scope, surplus: np.ndarray, arguments: argparse.Namespace) -> list[str]:
    if (conflict := fitted.conflict(new)) is None:
        return fitted.doubts(new, surplus)
    if not arguments.force:
        cure = (
            "give --assets and --liabilities"
            if fitted.kind == RATIO
            else "convert it, or name another with --surplus"
        )
        raise ValueError(f"{arguments.file}: {conflict}: {cure}. --force goes on regardless")
    return [conflict]


def _as_text(cell: str) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r", "\n"))
    return f"'{cell}" if risky and not _NUMBER.fullmatch(cell.strip()) else cell


def _write(file: TextIO, header: list[str], texts: list[list[str]], chances: list[Any]) -> None:
    # Text is quoted, since some spreadsheets split a line at a semicolon too.
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(map(_as_text, header))
    writer.writerows([*map(_as_text, text), *row] for text, row in zip(texts, chances))
