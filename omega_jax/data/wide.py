"""A panel with a row for each firm and columns for each year, made into one with a row for each report."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from . import units
from .dates import split_time
from .headings import Role, naming
from .table import Table


def _by_time(
    headings: Sequence[str], amounts: Sequence[Role], others: Sequence[Role]
) -> dict[Role, dict[int, str]]:
    """For each role that has them, the time of each of its columns. There are none unless an amount has several."""
    timed = {column: parts for column, parts in enumerate(map(split_time, headings)) if parts[1]}
    if len(timed) < 2 or naming(*amounts)([text for i, text in enumerate(headings) if i not in timed]):
        return {}
    columns = list(timed)
    names = [name for name, _ in timed.values()]
    found = {role: [columns[i] for i in role.columns(names)] for role in (*amounts, *others)}
    if not any(found[role] for role in amounts) and amounts[0].chosen is None:
        # A heading that is only a time stands over the surplus.
        found[amounts[0]] = [column for column, (name, _) in timed.items() if not units.in_brackets(name)[0]]
    if max(len(found[role]) for role in amounts) < 2:
        return {}
    return {role: {column: timed[column][1] for column in own} for role, own in found.items() if own}


def score(row: list[str], firms: Role, amounts: Sequence[Role], others: Sequence[Role]) -> int:
    """How many roles a row names, as the header of a wide panel. The corner may be blank."""
    if not row or not (firms.columns(row) or not row[0]) or not (timed := _by_time(row, amounts, others)):
        return 0
    return 1 + len(timed) + naming(firms, *(role for role in others if role not in timed))(row)


def lengthen(table: Table, firms: Role, amounts: Sequence[Role], others: Sequence[Role]) -> dict[str, str]:
    """If the table is wide, make it long, and say which columns each role had.

    A column of `others` that has no time is repeated for each report.
    """
    if not (timed := _by_time(table.headings, amounts, others)):
        return {}
    times = list(dict.fromkeys(time for own in timed.values() for time in own.values()))
    stacked = {role: _stacked(table, role, own, times) for role, own in timed.items()}
    has_data = {role: _has_data(table, own, times) for role, own in timed.items()}
    is_kept = np.logical_or.reduce(list(has_data.values()))
    # A row with no data stays as one report, so that it is counted among those left out.
    is_kept[~is_kept.any(axis=1), 0] = True
    rows, when = np.nonzero(is_kept)

    whole = {
        column for role in (firms, *others) if role not in timed for column in role.columns(table.headings)
    }
    headings = [table.headings[column] for column in sorted(whole)]
    columns = [table.grid.columns[column][rows] for column in sorted(whole)]
    if not firms.columns(table.headings):
        if table.headings[0] or firms.chosen is not None:
            raise table.absent(firms)
        headings.insert(0, firms.usual[0])
        columns.insert(0, table.grid.columns[0][rows])
    headings += ["time", *(_heading(table, role, own) for role, own in timed.items())]
    columns += [np.array(times, dtype=object)[when], *(values[is_kept] for values in stacked.values())]

    used = {role.option: _span(table, own) for role, own in timed.items()} | {"time": "in the headings"}
    first = {role: next(iter(own)) for role, own in timed.items()}
    formulas = {
        len(headings) - len(timed) + i for i, role in enumerate(timed) if first[role] in table.grid.formulas
    }
    table.grid = dataclasses.replace(
        table.grid,
        headings=headings,
        columns=columns,
        row_labels=table.grid.row_labels[rows],
        merged={},
        formulas=frozenset(formulas),
    )
    return used


def _stacked(table: Table, role: Role, own: dict[int, str], times: list[str]) -> np.ndarray:
    """The cells of a role, with a column for each time."""
    if len(set(own.values())) < len(own):
        raise ValueError(f"{table.origin} has two columns of the {role.option} for one time: remove one")
    values = np.full((len(table), len(times)), "", dtype=object)
    for column, time in own.items():
        values[:, times.index(time)] = table.grid.columns[column].astype(object)
    return values


def _has_data(table: Table, own: dict[int, str], times: list[str]) -> np.ndarray:
    """A blank is a year in which the firm was not there. Any other mark of a missing value is counted as one."""
    filled = np.zeros((len(table), len(times)), dtype=bool)
    for column, time in own.items():
        filled[:, times.index(time)] = table.where(column, str.strip)
    return filled


def _heading(table: Table, role: Role, own: dict[int, str]) -> str:
    names = [split_time(table.headings[column])[0] for column in own]
    stated = {units.money(units.split(f"x {name}", "money")[1]) for name in names} - {None}
    if len(stated) > 1:
        raise ValueError(
            f"{table.origin} has the {role.option} in different units in different years: convert them"
        )
    name = max(names, key=len)
    return name if role.columns([name]) else f"{role.usual[0]} {name}".strip()


def _span(table: Table, own: dict[int, str]) -> str:
    return f"{table.headings[min(own)]} to {table.headings[max(own)]}"
