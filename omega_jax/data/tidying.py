"""Taking out of a table what is plainly not data: a row of units, notes and totals. And filling in merged cells."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from . import cells, units
from .table import Table

NOTE = "this is a note, or has no data"
_TOTAL = "this is a total"
_TWO_FLAGS = re.compile(r"\W*(0 ?[/|-] ?1|1 ?[/|-] ?0|y(es)? ?/ ?no?|[ymd]{2,4}([-/.][ymd]{2,4})*)\W*", re.I)
# A total may have been formed before its terms were rounded.
_ROUNDING = 2e-3


def _is_unit(text: str) -> bool:
    unit = text.strip("()[] ").removeprefix("in ")
    # A lone letter, or a number such as 1000, is more likely to be data.
    if unit.isdecimal() or (text.isalpha() and len(text) == 1):
        return unit == "000"
    return bool(_TWO_FLAGS.fullmatch(text)) or any(
        units.is_of(kind, unit) for kind in ("time", "money", "rate")
    )


def take_up_units(table: Table) -> None:
    """Move a first row of units into the headings."""
    texts = [table.text(column, 0) for column in range(len(table.headings))]
    others = [text for text in texts if not _is_unit(text)]
    if len(others) == len(texts) or any(cells.is_figure(text) or cells.flag(text) == 1 for text in others):
        return
    headings = []
    for heading, text in zip(table.headings, texts):
        is_new = _is_unit(text) and not units.in_brackets(heading)[1]
        headings.append(f"{heading} ({text.strip('()[] ')})".strip() if is_new else heading)
    table.leave_out(np.arange(len(table)) == 0, "this is a row of units")
    table.rename(headings)


def fill_down(table: Table, column: int) -> None:
    """Give each row of a merged cell its text. Only a label is filled in, since an amount would count twice.

    A file of text has lost its merges. They show where a third of the cells are blank, and no label is repeated.
    """
    values = table.grid.columns[column]
    is_blank = values != values if values.dtype.kind in "iuf" else values == ""
    if not is_blank.any():
        return
    source = np.arange(len(table))
    labels = table.grid.row_labels
    if merges := table.grid.merged.get(column):
        for first, last in merges:
            top, end = np.searchsorted(labels, [first, last + 1])
            if top < end and labels[top] == first:
                source[top:end] = top
    elif not table.options.strict and not is_blank[0] and is_blank.sum() >= max(len(table) / 3, 2):
        names = table.distinct(column)[1][~is_blank & ~table.where(column, cells.may_label_a_total)]
        is_merged = is_blank & ~_is_only_words(table, is_blank)
        if len(np.unique(names)) == len(names) and is_merged.sum() >= max(len(table) / 3, 2):
            source = np.where(is_merged, np.maximum.accumulate(np.where(is_blank, 0, source)), source)
    columns = list(table.grid.columns)
    columns[column] = values[source]
    table.grid = dataclasses.replace(table.grid, columns=columns)


def _is_only_words(table: Table, among: np.ndarray) -> np.ndarray:
    """The rows that have words in their first cell and nothing else, as a footnote has."""
    rows = table.where(0, lambda text: text.strip() and not cells.is_figure(text), among)
    for column in range(1, len(table.headings)):
        rows &= ~table.where(column, str.strip, rows)
    return rows


def leave_out_notes(table: Table, figures: Sequence[int], flags: int | None = None) -> None:
    """Drop footnotes, titles of sections and repeated headings, which have nothing in the columns of `figures`."""
    columns = [*figures, *([] if flags is None else [flags])]
    has_no_figure = np.ones(len(table), dtype=bool)
    for column in columns:
        has_no_figure &= ~table.where(column, cells.is_figure, has_no_figure)
    is_note = table.where(0, cells.begins_a_note)
    is_header = np.zeros(len(table), dtype=bool)
    for row in np.flatnonzero(has_no_figure).tolist():
        texts = {column: table.text(column, row) for column in columns}
        words = {column: text for column, text in texts.items() if not cells.is_missing(text)}
        is_header[row] = len(words) > 1 and all(
            table.headings[i].startswith(text) for i, text in words.items()
        )
        # Words where a failure would be marked may tell of one, unless the row begins with them.
        may_be_failure = flags in words and any(table.text(other, row) for other in range(flags or 0))
        is_note[row] |= len(words) <= 1 and not may_be_failure
    if flags is not None:
        is_note &= ~table.where(flags, lambda text: cells.flag(text) == 1, is_note)
    table.leave_out(is_note | is_header, NOTE)


def _labelled(table: Table) -> dict[int, np.ndarray]:
    """For each column that has any, the rows that may be labelled as totals."""
    found = {}
    for column, values in enumerate(table.grid.columns):
        if values.dtype.kind not in "iuf":
            # One search of the whole column spares most columns a look at each cell.
            texts = values.tolist()
            text = "\n".join(
                [cell for cell in texts if isinstance(cell, str)] if values.dtype == object else texts
            ).lower()
            if any(stem in text for stem in cells.TOTAL_STEMS):
                found[column] = table.where(column, cells.may_label_a_total)
    return {column: rows for column, rows in found.items() if rows.any()}


def leave_out_plain_totals(table: Table, time: int | None) -> dict[int, np.ndarray]:
    """Drop the rows that say "Subtotal", or "Total" with no time. Return the other rows that have such a label."""
    labelled = _labelled(table)
    is_total = np.zeros(len(table), dtype=bool)
    for column, rows in labelled.items():
        is_total |= table.where(column, cells.labels_a_total, rows)
        if time is not None:
            rows = rows if column == time else table.where(column, cells.is_only_a_total, rows)
            is_total |= table.where(time, lambda text: not cells.is_figure(text), rows)
    kept = table.leave_out(is_total, _TOTAL)
    return {column: rows[kept] for column, rows in labelled.items() if rows[kept].any()}


def leave_out_totals(table: Table, amount: int, time: int | None) -> dict[int, np.ndarray]:
    """Drop those too, and rows with a label or with no time if they add up. Return the labelled rows that do not."""
    labelled = leave_out_plain_totals(table, time)
    suspects = list(labelled.values())
    if time is not None:
        suspects.append(~table.where(time, cells.is_figure))
    elif len(table) > 4:
        suspects.append(~table.where(0, str.strip) if amount else np.arange(len(table)) == len(table) - 1)
    if not any(rows.any() for rows in suspects):
        return {}

    values = np.nan_to_num(table.numbers(amount)[0])
    times = np.zeros(len(table), dtype=int) if time is None else table.distinct(time)[1]
    is_total = np.zeros(len(table), dtype=bool)
    for index, rows in enumerate(suspects):
        # One row of many may add up by chance, so a kind of label is judged as a whole.
        adds_up = _adds_up(np.where(is_total, 0, values), rows, times, is_labelled=index < len(labelled))
        if rows.any() and adds_up.mean() > 0.5:
            is_total[np.flatnonzero(rows) if index < len(labelled) else np.flatnonzero(rows)[adds_up]] = True
    kept = table.leave_out(is_total, _TOTAL)
    return {column: rows[kept] for column, rows in labelled.items() if rows[kept].any()}


def leave_out_unlabelled_totals(table: Table, amounts: np.ndarray, time: int) -> np.ndarray:
    """Drop the row of each time that is the sum of its others, if most times have one. Return the mask of the rest."""
    times = table.distinct(time)[1]
    counts = np.bincount(times)
    is_sum = np.isclose(2 * amounts, np.bincount(times, amounts)[times], rtol=1e-6, atol=0)
    found = (is_sum & (counts[times] > 2)).sum()
    is_total = np.zeros(len(table), dtype=bool)
    if found > max((counts > 2).sum() / 2, 1):
        # Where a time has one loss, its total is the same again.
        rows = np.flatnonzero(is_sum)
        is_total[rows[np.unique(times[rows], return_index=True)[1]]] = True
    return table.leave_out(is_total, _TOTAL)


def _adds_up(values: np.ndarray, suspects: np.ndarray, times: np.ndarray, *, is_labelled: bool) -> np.ndarray:
    """Whether each suspect is the sum of the rows above it, of those below, of those of its time, or of all."""
    rows = np.flatnonzero(suspects)
    terms = np.where(suspects, 0, values)
    section = np.cumsum(suspects)
    matches = np.zeros(len(rows), dtype=bool)
    everything = np.zeros_like(section)
    for groups, own in (
        (section, section[rows] - 1),
        (section, section[rows]),
        (times, times[rows]),
        (everything, 0),
    ):
        total = np.bincount(groups, terms)[own]
        count = np.bincount(groups, ~suspects)[own]
        if is_labelled:
            matches |= (count > 0) & np.isclose(values[rows], total, rtol=_ROUNDING, atol=0)
            matches |= (count > 1) & np.isclose(values[rows] * count, total, rtol=_ROUNDING, atol=0)
        else:
            matches |= (count > 1) & (total != 0) & np.isclose(values[rows], total, rtol=1e-6, atol=0)
    return matches
