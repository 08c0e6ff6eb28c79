"""Judging a column by its content: a row number is neither a firm nor a loss."""

import re
from collections import Counter

import numpy as np

from . import cells
from .headings import Role, plain
from .numerals import CURRENCY, FOOTNOTE_MARKS, tidy
from .table import Table

# With fewer rows, any pattern may be chance.
_ENOUGH = 5
_LOOKED_AT = 10_000
_REFERENCE = re.compile(r"[A-Za-z#]+[-/ ]?\d[\w/-]*|\d+[-/][\w/-]+")


def _sample(table: Table, column: int) -> list[str]:
    texts = (table.text(column, row) for row in range(min(len(table), _LOOKED_AT)))
    return [text for text in texts if re.search(r"\d", text) and " " not in text]


def _counts_rows(texts: list[str]) -> bool:
    """Whole numbers that all differ, and leave few gaps."""
    if len(texts) < _ENOUGH or not all(text.isdecimal() and len(text) < 19 for text in texts):
        return False
    numbers = np.sort(list(map(int, texts)))
    return bool(np.diff(numbers).min() > 0 and np.median(np.diff(numbers)) == 1)


def doubt_of_loss(table: Table, losses: Role, column: int) -> str | None:
    if len(table.unused()) < 2:
        return None
    texts = _sample(table, column)
    if _counts_rows(texts):
        return "it numbers the rows, and cannot be the loss"
    if plain(table.headings[column]) != "claim" or not texts:
        return None
    has_rival = sum(map(len, losses.ranked(table.headings))) > 1
    are_codes = len(set(texts)) == len(texts) >= (2 if has_rival else _ENOUGH) and all(
        map(str.isdecimal, texts)
    )
    is_regular = len(set(map(len, texts))) == 1 or texts == sorted(texts, key=lambda text: (len(text), text))
    if (are_codes and is_regular) or all(map(_is_reference, texts)):
        return "it looks like the reference of each claim, and not its loss"
    return None


def _is_reference(text: str) -> bool:
    return bool(_REFERENCE.fullmatch(text)) and not re.match(CURRENCY, text)


def _repeats(table: Table, column: int) -> np.ndarray | None:
    """The code of each row, or -1 for a blank, if the column holds labels that come again."""
    texts, codes, _ = table.distinct(column)
    is_label = np.array([not cells.is_missing(text) for text in texts])
    has_fractions = any(re.fullmatch(r"-?\d*[.,]\d+", text) for text in texts[:_LOOKED_AT])
    if has_fractions or is_label[codes].sum() < 1.5 * is_label.sum() or not is_label.any():
        return None
    return np.where(is_label[codes], codes, -1)


def has_repeats(table: Table, column: int) -> bool:
    filled = table.where(column, lambda text: text.strip() and not cells.may_label_a_total(text))
    return has_duplicates(table.distinct(column)[1][filled])


def could_be_firms(table: Table, time: int | None) -> list[int]:
    """The unused columns whose labels come again, but never twice at one time."""
    labels = {column: codes for column in table.unused() if (codes := _repeats(table, column)) is not None}
    if time is None:
        # Without the times, only their number tells names from a few categories.
        return [column for column, codes in labels.items() if len(np.unique(codes)) > 2]
    is_dated = table.where(time, cells.is_figure)
    times = table.distinct(time)[1]

    def reports_once_at_a_time(codes: np.ndarray) -> bool:
        pairs = (codes * len(table) + times)[is_dated & (codes >= 0)]
        return len(np.unique(pairs)) > 0.95 * len(pairs)

    return [column for column, codes in labels.items() if reports_once_at_a_time(codes)]


def doubt_of_firm(table: Table, firms: Role, column: int, *, time: int | None) -> str | None:
    """A column in which no name comes twice is right only if each firm reports once."""
    if time is None:
        return None
    texts, codes, _ = table.distinct(column)
    filled = np.array([bool(text.strip()) for text in texts])[codes]
    if filled.mean() < 2 / 3 or len(np.unique(codes[filled])) < filled.sum():
        return None
    counts_rows = _counts_rows(_sample(table, column))
    if not (counts_rows or plain(table.headings[column]) == "id"):
        return None
    named = [other for group in firms.ranked(table.headings) for other in group if other != column]
    rivals = [other for other in named if 1.5 * len(table.distinct(other)[0]) <= len(texts) + 1]
    if rivals := rivals or could_be_firms(table, time):
        return f"it differs in every row, and the firm may be {table.headings[rivals[0]]!r}"
    if counts_rows and plain(table.headings[column]) == "id" and len(table.distinct(time)[0]) == len(table):
        return "it numbers the rows, which may all be reports of one firm"
    return None


def in_one_spelling(names: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each name as it is most often spelt, whatever the case and spacing; and two spellings that were merged."""
    counts = Counter(names.tolist())
    counts.pop(None, None)
    usual: dict[str, str] = {}
    respelt = {}
    for name, _ in counts.most_common():
        key = tidy(name).rstrip(f"{FOOTNOTE_MARKS}.").replace(" ", "").casefold()
        if usual.setdefault(key, name) != name:
            respelt[name] = usual[key]
    if not respelt:
        return names, []
    merged = np.array([respelt.get(name, name) for name in names.tolist()], dtype=object)
    return merged, list(next(iter(respelt.items())))


def has_duplicates(*keys: np.ndarray) -> bool:
    import pandas as pd

    return bool(pd.DataFrame(dict(enumerate(keys))).duplicated().any())
