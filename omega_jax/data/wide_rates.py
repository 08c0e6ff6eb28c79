"""Cumulative rates with a column for each horizon, or for each group."""

import re

import numpy as np

from ..model.rows import RowError
from . import cells, tidying, units
from .default_rates import DefaultRates
from .headings import Role
from .rate_cells import (
    LONGEST_HORIZON,
    SUMMARY,
    fractions_in,
    horizon_in,
    horizons_in,
    in_one_case,
    leave_out_summaries,
    require_horizons,
)
from .ratings import is_rating, summaries_among
from .table import Table

_NOT_A_GROUP = re.compile(
    r"rate\b|pd|prob|marginal|cumul|surviv|default|fail|number|count|firms|obligors|issuers|risk|lower|upper|err",
    re.I,
)


def horizon_columns(headings: list[str], length: float = 1.0) -> dict[int, float]:
    return {
        i: years for i, heading in enumerate(headings) if (years := horizon_in(heading, length)) is not None
    }


def has_ratings(headings: list[str]) -> bool:
    """Whether most of the headings after the first are ratings."""
    return 2 * sum(is_rating(units.split(heading, "rate")[0]) for heading in headings[1:]) >= max(
        len(headings) - 1, 2
    )


def has_groups(table: Table, horizons: Role, groups: Role) -> bool:
    """Whether the table is on its side, with the horizons in its first column and a column for each group."""
    corner, *others = table.headings
    if has_ratings(table.headings):
        return True
    names_horizon = not corner or horizons.columns(table.headings) == [0]
    if (
        not names_horizon
        or len(others) < 2
        or groups.columns(table.headings)
        or any(map(_NOT_A_GROUP.search, others))
    ):
        return False
    first_row = [table.text(column, 0) for column in range(len(table.headings))]
    return all(cells.is_figure(text) or cells.is_missing(text) for text in first_row)


def read_by_horizon(table: Table, groups: Role, percent: bool | None) -> DefaultRates:
    label = table.optional(groups)
    if label is None and units.in_brackets(table.headings[0])[0]:
        raise table.absent(groups)
    label = label or 0
    corner = table.headings[label]
    unit = units.stated_in([*table.grid.titles, corner], "time")
    horizons = horizon_columns(table.headings, units.years_in(unit) or 1.0)
    horizons.pop(label, None)
    for column, heading in enumerate(table.headings):
        if column and not heading and table.where(column, str.strip).any():
            raise ValueError(
                f"{table.origin} has no heading for column {column + 1}: write its horizon there"
            )
        is_horizon = 0 < horizons.get(column, 0) < LONGEST_HORIZON
        if column != label and not is_horizon and re.search(r"\d", heading):
            raise ValueError(
                f"{table.origin} has a column {heading!r}, which is not a horizon like 5, 5y or 6 months: "
                "rename or remove it"
            )
    if len(set(horizons.values())) < len(horizons):
        raise ValueError(f"{table.origin} has two columns for the same horizon: remove one")

    tidying.leave_out_notes(table, list(horizons))
    leave_out_summaries(table, label)
    rates = fractions_in(table, list(horizons), percent, corner).T
    rows, columns = np.nonzero(~np.isnan(rates))
    years = np.array([*horizons.values()])[columns]
    used = {"group": corner or "the first column", "horizon": "in the headings"}
    return _located(table, rows, table.names(label)[rows], years, rates[rows, columns], used)


def read_by_group(table: Table, percent: bool | None) -> DefaultRates:
    names = {i: units.split(heading, "rate")[0] for i, heading in enumerate(table.headings) if i and heading}
    if summaries := summaries_among(names.values()):
        table.remark(f"the columns {sorted(summaries)} are left out, since each is {SUMMARY}")
    names = {column: name for column, name in names.items() if name not in summaries}
    tidying.leave_out_notes(table, list(names))
    tidying.leave_out_plain_totals(table, 0)
    years = horizons_in(table, 0)
    require_horizons(table, 0, years)
    rates = fractions_in(table, list(names), percent, table.headings[0])
    columns, rows = np.nonzero(~np.isnan(rates))
    groups = np.array([*names.values()], dtype=object)[columns]
    used = {"group": "in the headings", "horizon": table.headings[0] or "the first column"}
    return _located(table, rows, groups, years[rows], rates[columns, rows], used)


def _located(
    table: Table,
    rows: np.ndarray,
    groups: np.ndarray,
    years: np.ndarray,
    rates: np.ndarray,
    used: dict[str, str],
) -> DefaultRates:
    """An error names the row of the table that a rate came from."""
    try:
        return DefaultRates(in_one_case(table, groups, years), years, rate=rates, headings=used)
    except RowError as error:
        other = None if error.other is None else int(rows[error.other])
        raise RowError(int(rows[error.row]), error.cause, other) from None
