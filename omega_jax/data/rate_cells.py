"""The cells of a table of default rates: groups, horizons, rates and counts."""

import re

import numpy as np

from ..model.rows import RowError, require_rows
from . import identifiers, units
from .numerals import DASHES, shifted, tidy
from .ratings import summaries_among
from .table import Table

SUMMARY = "a summary, which would count the other groups twice"
# Anything longer is a calendar year or a misread number.
LONGEST_HORIZON = 1000

_HORIZON = re.compile(
    r"(?:(?P<before>years?|yr|y|months?|quarter)|horizon|x)?[ _]?(?P<count>\d+(?:[.,]\d+)?(?:e[+-]?\d\d?)?)"
    r"[ _-]?(?P<after>[a-z]*)"
)
_NOT_CUMULATIVE = re.compile(r"marginal|annuali[sz]ed|conditional", re.IGNORECASE)


def horizon_in(text: str, length: float = 1.0) -> float | None:
    """The years in a text such as 5, 5y, Year 5 or 6 months. `length` is the unit of a bare number."""
    name = units.split(tidy(text).lower(), "rate")[0].rstrip("% ")
    if not (match := _HORIZON.fullmatch(name)):
        return None
    unit = match["after"] or match["before"]
    own_length = units.years_in(unit) if unit else length
    return None if own_length is None else units.as_years(float(match["count"].replace(",", ".")), own_length)


def horizons_in(table: Table, column: int) -> np.ndarray:
    texts, codes, fault = table.distinct(column)
    length = table.years_in_unit(column) or 1.0
    spelt = [horizon_in(text, length) for text in texts]
    if any(years is not None and re.search("[dhmqwxy]", text.lower()) for text, years in zip(texts, spelt)):
        if None in spelt:
            raise fault(spelt.index(None), "which is not a horizon like 5, 5y or 6 months")
        return np.array(spelt, dtype=float)[codes]
    (counts,) = table.numbers(column, plausible=lambda counts: counts * length < LONGEST_HORIZON)
    return units.as_years(counts, length)


def require_horizons(table: Table, column: int, years: np.ndarray) -> None:
    require_rows(
        ~(years >= LONGEST_HORIZON),
        f"{table.headings[column]} is too large for the years since the group was formed: "
        "name the column that has those with the horizon option",
    )


def leave_out_summaries(table: Table, column: int) -> None:
    summaries = summaries_among(text for text in table.distinct(column)[0] if text.strip())
    table.leave_out(table.where(column, summaries.__contains__), f"this is {SUMMARY}")


def in_one_case(table: Table, names: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """One spelling of each group. Two spellings with rows for the same `keys` cannot be merged."""
    merged, example = identifiers.in_one_spelling(names)
    if not example:
        return names
    pair = f"{example[0]!r} and {example[1]!r} differ only in case or spacing"
    if not identifiers.has_duplicates(merged, *keys):
        table.remark(f"the groups {pair}, and are taken as one")
        return merged
    # Moody's Aaa and Aa may stand beside the AAA and AA of another agency.
    if {*names[names != merged], *merged[names != merged]} <= {"Aaa", "AAA", "Aa", "AA"}:
        return names
    raise ValueError(
        f"{table.origin} has two rows for one horizon, whose groups {pair}: remove or rename one"
    )


def counts_in(table: Table, columns: list[int]) -> np.ndarray:
    """The failures and those at risk."""
    numbers = table.marked_numbers(columns, lambda counts: counts == np.round(counts))
    for column, in_percent in zip(columns, numbers.in_percent):
        heading = table.headings[column]
        is_share = in_percent | bool(units.decimal_places(heading))
        require_rows(~is_share, f"{heading} is in per cent or the like, but must count firms")
    is_dash = table.where(columns[0], lambda text: tidy(text) in DASHES, numbers.values[1] > 0)
    require_rows(
        ~is_dash, f"{table.headings[columns[0]]} is a dash, which could mean 0 or unknown: write 0 or NA"
    )
    return numbers.values


def fractions_in(table: Table, columns: list[int], percent: bool | None, corner: str = "") -> np.ndarray:
    """One row of the result for each column. The `corner` of a wide table may state the unit of them all."""
    for column in columns:
        if _NOT_CUMULATIVE.search(units.in_brackets(table.headings[column])[1]):
            raise ValueError(
                f"{table.origin} has {table.headings[column]!r}, but the rates must be cumulative"
            )
    shared = units.decimal_places(corner) or units.decimal_places(units.stated_in(table.grid.titles, "rate"))
    stated = [units.decimal_places(table.headings[column]) for column in columns]
    # A unit over the first column alone stands for all.
    if shared is None and len(set(stated) - {None}) == 1 and max(x or 0 for x in stated) > 2:
        shared = max(x or 0 for x in stated)
    stated = [shared if places is None else places for places in stated]
    most = 10.0 ** max(2, *(places or 0 for places in stated))
    numbers = table.marked_numbers(columns, lambda rates: rates <= most)
    values = numbers.values.copy()
    bare = ~numbers.in_percent & (values > 0)

    def fault(cells: np.ndarray, cause: str) -> RowError:
        row, i = map(int, np.argwhere(cells.T)[0])
        return RowError(row, f"the rate {table.text(columns[i], row)!r} {cause}")

    unsettled = bare & np.array([places is None for places in stated])[:, None]
    if percent is None and unsettled.any() and not (values[bare] > 1).any():
        raise fault(
            unsettled,
            "could be a fraction or per cent, since it has no % sign and no such rate is above 1: "
            "give the percent option",
        )
    for i, places in enumerate(stated):
        if places in (3, 4) and percent:
            raise ValueError(
                f"{table.origin} gives its rates in another unit than per cent: leave out the percent option"
            )
        if places not in (3, 4) and percent is not None:
            places = 2 * percent
        values[i, bare[i]] = [
            shifted(value, 2 if places is None else places) for value in values[i, bare[i]].tolist()
        ]
    if (values > 1).any():
        is_off = percent is False and (values[bare] > 1).any()
        raise fault(values > 1, "is above 1, yet the percent option is off" if is_off else "is above 100%")
    return values
