"""A table with a row for each firm: reading it for a model, and writing it back with more columns."""

import argparse
import csv
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO

import numpy as np

from ..calibration import Firms, Fit
from ..calibration.scope import RATIO, Scope
from ..data import covariate_reader
from ..data.formats import Format
from ..data.headings import Role, naming
from ..data.surplus_reader import SurplusRoles, scored_rows
from ..data.table import Table
from ..data.writing import replacing
from ..model.rows import counted, require_rows
from ..numerics.arrays import as_float
from . import files, options

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("surplus", "assets", "liabilities")
_NUMBER = re.compile(r"[+-]?[\d.,]+(e[+-]?\d+)?%?", re.IGNORECASE)


class Rows(NamedTuple):
    frame: "pd.DataFrame"
    """The table, as text."""
    firms: Firms
    numbers: dict[Role, np.ndarray]
    remarks: dict[str, Any]
    """What `--json` tells of the reading."""


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="a fit saved as JSON, or a model in TOML")
    parser.add_argument(
        "--force", action="store_true", help="go on with a surplus of another kind than was fitted"
    )


def add_reading(parser: argparse.ArgumentParser, *others: str) -> None:
    files.add_reading(parser, (*_COLUMNS, *others))


def read(arguments: argparse.Namespace, needed: Sequence[Role] = (), optional: Sequence[Role] = ()) -> Rows:
    """The roles are those of columns of numbers, which may have no gaps."""
    model = options.read_model_or_fit(arguments.model)
    fit = model if isinstance(model, Fit) else None
    roles = SurplusRoles.of(*(getattr(arguments, name) for name in _COLUMNS))
    form = Format(**{name: getattr(arguments, name) for name in files.FORMAT})
    with files.telling_of_omissions() as omissions:
        table = Table(arguments.file, naming(*roles), form)
        with table.reading():
            frame, surplus = scored_rows(
                table, roles, prefer_ratio=fit is not None and fit._scope.kind == RATIO
            )
            kinds = {} if fit is None else fit.covariates
            covariates = covariate_reader.covariates_of(
                table, {covariate_reader.role_of(name): labels is not None for name, labels in kinds.items()}
            )
            firms = (
                model.firms(surplus, covariates)
                if isinstance(model, Fit)
                else Firms(*model, as_float(surplus, "surplus"))
            )
            columns = {role: table.find(role) for role in needed} | {
                role: table.optional(role) for role in optional
            }
            numbers = {
                role: _numbers(table, column) for role, column in columns.items() if column is not None
            }
    read_as = {"headings": frame.attrs["headings"], "unit": frame.attrs["unit"]}
    scope = Scope.of_surpluses(surplus, **read_as)
    notes = tell_of_doubts(fit, scope, surplus, covariates, arguments)
    return Rows(frame, firms, numbers, read_as | {"omissions": omissions, "notes": notes})


def _numbers(table: Table, column: int) -> np.ndarray:
    (values,) = table.numbers(column)
    require_rows(np.isfinite(values), f"{table.headings[column]} is missing or infinite")
    return values


def tell_of_doubts(
    fit: Fit | None,
    scope: Scope,
    surplus: np.ndarray,
    covariates: dict[str, np.ndarray],
    arguments: argparse.Namespace,
) -> list[str]:
    """Print which columns were used, and any sign that they are not what was fitted."""
    doubts = (
        []
        if fit is None
        else _of_surplus(fit._scope, scope, surplus, arguments) + _of_covariates(fit, covariates)
    )
    for line in (*scope.in_words(), *doubts):
        print(f"{arguments.file}: {line}", file=sys.stderr)
    return doubts


def _of_surplus(fitted: Scope, new: Scope, surplus: np.ndarray, arguments: argparse.Namespace) -> list[str]:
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


def _of_covariates(fit: Fit, covariates: dict[str, np.ndarray]) -> list[str]:
    """Per cents given for fractions, or millions for logarithms, put many rows far out."""
    doubts = []
    for name, basis in {basis.name: basis for term in fit._terms for basis in term.bases}.items():
        if name in covariates and basis.percentiles:
            low, high = basis.percentiles[::3]
            is_far = np.abs(covariates[name] - (low + high) / 2) > 1.5 * (high - low)
            if low < high and is_far.mean() > 0.02:
                doubts.append(
                    f"{name} is far outside the range that was mostly fitted, from {low:.3g} to {high:.3g}, "
                    f"in {counted(int(is_far.sum()), 'row')}, as at {covariates[name][is_far][0]:.6g}: check its unit"
                )
    return doubts


class Scored(NamedTuple):
    """The table with more columns."""

    header: list[str]
    texts: list[list[str]]
    numbers: list[list[float]]

    @staticmethod
    def of(frame: "pd.DataFrame", names: Sequence[str], numbers: np.ndarray) -> "Scored":
        texts = frame.astype("string").fillna("").to_numpy().tolist()
        return Scored([*map(str, frame.columns), *names], texts, numbers.tolist())

    def as_json(self) -> dict[str, Any]:
        return {
            "columns": self.header,
            "rows": [[*text, *row] for text, row in zip(self.texts, self.numbers)],
        }

    def save(self, path: Path) -> None:
        # The byte-order mark tells a spreadsheet the encoding.
        with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8-sig") as file:
            self.write(file)

    def write(self, file: TextIO) -> None:
        # Text is quoted, since some spreadsheets split a line at a semicolon too.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(map(_as_text, self.header))
        writer.writerows([*map(_as_text, text), *row] for text, row in zip(self.texts, self.numbers))


def require_new(names: Sequence[str], frame: "pd.DataFrame", file: str) -> None:
    if taken := set(names) & set(map(str, frame.columns)):
        raise ValueError(f"{file} already has a column {taken.pop()}")


def _as_text(cell: str) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r", "\n"))
    return f"'{cell}" if risky and not _NUMBER.fullmatch(cell.strip()) else cell
