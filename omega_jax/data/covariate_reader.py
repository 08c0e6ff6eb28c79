"""Reading the covariates of each row, as numbers or as categories."""

from collections.abc import Sequence

import numpy as np

from ..model.rows import require_rows
from . import cells
from .headings import Role
from .table import Table


def roles_of(covariates: Sequence[str] | str, categorical: Sequence[str] | str) -> dict[Role, bool | None]:
    """The role of each, and whether it is categorical, or None if its cells are to show that."""
    numeric, named = (
        [names] if isinstance(names, str) else list(names) for names in (covariates, categorical)
    )
    kinds = dict.fromkeys(numeric) | dict.fromkeys(named, True)
    return {role_of(name): kind for name, kind in kinds.items() if name != "surplus"}


def role_of(name: str) -> Role:
    return Role("covariates", name, [name])


def covariates_of(table: Table, roles: dict[Role, bool | None]) -> dict[str, np.ndarray]:
    """By the name that was asked for. A row is never left out for want of one, since that could bias a fit."""
    used = dict(table.used)
    columns = {}
    for role, is_categorical in roles.items():
        if not role.columns(table.headings):
            shown = ", ".join(heading[:40] for heading in table.headings[:40])
            raise ValueError(
                f"{table.origin} has no column for the covariate {role.chosen!r}. Its columns are {shown}"
            )
        column = table.find(role)
        is_missing = table.where(column, cells.is_missing)
        # "None" and "NA" may name a category, such as North America.
        if _holds_categories(table, column, is_missing) if is_categorical is None else is_categorical:
            values = table.names(column)
            is_missing = table.where(column, lambda text: not text.strip() or cells.is_sign_of_a_gap(text))
        else:
            (values,) = table.numbers(column)
            is_missing = ~np.isfinite(values)
        require_rows(
            ~is_missing, f"the covariate {table.headings[column]} is missing: fill it in, or remove the row"
        )
        columns[role.chosen] = values
    table.used = used
    return columns


def _holds_categories(table: Table, column: int, is_missing: np.ndarray) -> bool:
    """A few words among numbers are mistakes, and not categories."""
    return 2 * table.where(column, cells.is_figure, ~is_missing).sum() < (~is_missing).sum()
