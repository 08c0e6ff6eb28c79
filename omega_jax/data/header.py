"""Finding the names of the columns among the first rows of a table."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .dates import spelling, split_time
from .grid import HeaderScore, as_text, is_empty

HEADER_SEARCH_ROWS = 100

_LIKE_A_NUMBER = re.compile(r"\W{0,3}\d[\d\WeE]*(?:[A-Z]{3})?")


class Header(NamedTuple):
    headings: list[str]
    end: int
    """The position of the first row below it."""
    titles: list[str]
    """The cells above it."""


def best_header(rows: Sequence[Sequence[Any]], score: HeaderScore) -> tuple[int, int]:
    """The position and score of the header: the first row that names most columns, or else the first full one."""
    texts = [_texts(row) for row in rows]
    filled = [sum(map(bool, row)) for row in texts]
    scores = [score(row) for row in texts]
    if not any(scores):
        usual = max(filled, key=lambda count: (filled.count(count), count))
        return next(i for i, count in enumerate(filled) if count >= usual), 0
    best = max(range(len(rows)), key=lambda i: (scores[i], filled[i] > 1))
    return best, scores[best]


def find_header(rows: Sequence[Sequence[Any]], score: HeaderScore, place: Callable[[int], str]) -> Header:
    """The header, of one row or several, once it is clear that the rows above it are titles and not data."""
    single, merit = best_header(rows, score)
    first = single
    end = single + 1
    headings = [as_text(cell) for cell in rows[single]]
    for top, height in itertools.product(range(max(single - 2, 0), single + 1), (2, 3)):
        stacked = _stacked([_texts(row) for row in rows[top : top + height]])
        if top + height > single and (own_merit := score(stacked)) > merit:
            first = top
            end = top + height
            headings = stacked
            merit = own_merit

    below = _shape(rows[end]) if end < len(rows) else {}
    for above in range(first):
        as_full = sum(not is_empty([cell]) for cell in rows[above]) >= min(2, len(headings))
        if as_full and below and _shape(rows[above]) == below:
            raise ValueError(
                f"{place(above)} looks like data, but is above the names of the columns: "
                "move it below them, or remove it"
            )
    return Header(headings, end, [text for row in rows[:first] for text in _texts(row) if text])


def _texts(row: Sequence[Any]) -> list[str]:
    return [as_text(cell).strip() for cell in row]


def _is_time(text: str) -> bool:
    name, time = split_time(text)
    return bool(time) and not name


def _stacked(rows: list[list[str]]) -> list[str]:
    """The headings of two rows, of which one has times. pandas puts the heading of the names in a third."""
    if len(rows) < 2 or all(sum(map(_is_time, row)) < 2 for row in rows[:2]):
        return []
    headings = []
    spanning = ""
    for upper, lower, *third in itertools.zip_longest(*rows, fillvalue=""):
        # A cell that spans several columns has its text in the first.
        spanning = upper or spanning
        if not (lower and (_is_time(spanning) or _is_time(lower))):
            headings.append("".join(third) or lower or upper)
        elif any(third):
            return []
        else:
            headings.append(f"{spanning} {lower}".strip())
    return headings


def _shape(row: Sequence[Any]) -> dict[int, str]:
    """Where a row has dates and numbers. A note such as "Rows: 25" has no shape."""
    texts = _texts(row)
    if any(text.endswith(":") for text in texts):
        return {}
    kinds = (
        "date" if spelling(text) else "number" if _LIKE_A_NUMBER.fullmatch(text) else "" for text in texts
    )
    return {i: kind for i, kind in enumerate(kinds) if kind}
