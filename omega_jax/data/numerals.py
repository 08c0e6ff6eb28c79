"""Numbers as people write them. The decimal mark is settled for a whole column, never cell by cell."""

import dataclasses
import re
from collections.abc import Callable

import numpy as np

from ..model.rows import RowError
from .grid import Percentage

DASHES = frozenset({"-", "--", "---"})
BLANKS = DASHES | {
    *("", "na", "n/a", "n.a.", "n.a", "n. a.", "nan", "<na>", "nat", "null", "none", "\\n"),
    *(".", "..", "...", "…", ":", "?", "n.d.", "n/m", "nm", "missing", "unknown", "not available"),
    *("#n/a", "#n/a n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#null!"),
}
"""How a missing value is written, in lower case."""

FOOTNOTE_MARKS = "*†‡"
NEVER_CALCULATED = "a formula that was never calculated: open the workbook, recalculate it, and save it"

Plausible = Callable[[np.ndarray], np.ndarray]

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–—‐‑‒﹣", "-")
    | dict.fromkeys("\xa0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\u200e\u200f\ufeff\0")
    | {"’": "'", "￥": "¥"}
    | {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
)
CURRENCY = (
    r"(?:US|CA|AU|NZ|HK|[ACRS])?\$|[£¥€₹₩₽₺₪₫₱₴₦฿円元]|[Kk]r\.?|Fr\.|zł|Kč|Ft|руб\.?"
    "|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|INR|KRW|DKK|SEK|NOK|ISK|PLN|CZK|HUF|RON|RUB|TRY|BRL|MXN|ZAR"
)
_PARTS = re.compile(
    r"([^0-9]*?(?:[KkF]r\. ?)?)([.,]?[0-9](?:[0-9.,' ]*[0-9])?\.?)([eE][+-]?[0-9]+)?([^0-9]*)"
)
# What may surround the digits, here shown as #, once spaces and one currency are taken away.
_SIGNS = {"#": 1, "+#": 1, "-#": -1, "#-": -1, "(#)": -1}
_SIGNS |= {"#%": 1, "+#%": 1, "-#%": -1, "(#%)": -1, "(#)%": -1, "%#": 1, "#‰": 1, "#bp": 1, "#bps": 1}
_PLACES = {"%": 2, "‰": 3, "bp": 4}
_DIGITS = {
    ".": re.compile(r"(?:\d*|[1-9]\d{0,2}([,' ])\d{3}(?:\1\d{3})*|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d*)?"),
    ",": re.compile(r"(?:\d*|[1-9]\d{0,2}([.' ])\d{3}(?:\1\d{3})*)(?:,\d+)?"),
}
# Where these signs come first, amounts never have three decimals after a comma.
_DOLLARS_IN_THOUSANDS = re.compile(r"(?<!R)[$£¥][ (-]*\d+,")
# These are taken out first, so that a few of them do not cost a long column its quick way.
_USUAL_BLANKS = BLANKS | {blank.upper() for blank in BLANKS} | {"NaN"}
_NOT_PLAIN = re.compile(r"[^0-9.eE+-]")
_PERHAPS_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")


@dataclasses.dataclass(frozen=True)
class Numbers:
    """Blanks are NaN. A cell in per cent, per mille or basis points is given as a fraction."""

    values: np.ndarray
    in_percent: np.ndarray


def tidy(text: str) -> str:
    return (text.replace("\0", "") if text.isascii() else text.translate(_TYPOGRAPHY)).strip()


def parse_numbers(
    cells: np.ndarray,
    name: Callable[[int], str],
    decimal: str | None,
    *,
    usually_point: bool = False,
    plausible: Plausible | None = None,
) -> Numbers:
    """Read cells that share a decimal mark.

    Args:
        name: the heading of the cell at a position, for messages.
        usually_point: whether a bare 1.234 has a decimal point, if no other cell says otherwise.
        plausible: which values could be meant. It settles what the cells leave open.
    """
    if cells.dtype != object:
        return Numbers(cells.astype(float), np.zeros(len(cells), dtype=bool))
    kinds = np.array(
        [0 if isinstance(x, str) else 2 if isinstance(x, Percentage) else 1 for x in cells.tolist()]
    )
    values = np.full(len(cells), np.nan)
    in_percent = kinds == 2
    values[kinds > 0] = cells[kinds > 0]
    rows = np.flatnonzero((kinds == 0) & (cells != ""))
    texts = cells[rows].tolist()
    if not _USUAL_BLANKS.isdisjoint(texts):
        rows = rows[[text not in _USUAL_BLANKS for text in texts]]
        texts = cells[rows].tolist()
    if decimal != "," and (plain := _plain(texts, usually_point or decimal == ".")) is not None:
        values[rows] = plain
        return Numbers(values, in_percent)

    def fault(i: int, cause: str) -> RowError:
        cause = NEVER_CALCULATED if texts[i].startswith("=") else cause
        return RowError(int(rows[i]), f"{name(int(rows[i]))} is {texts[i]!r}, {cause}")

    readings, in_percent[rows], currency = _both_readings(texts, fault)
    mark = decimal or _settle_mark(readings, texts, fault, usually_point and not currency, plausible)
    wrong = np.isnan(readings[mark]) & ~np.isnan(readings["," if mark == "." else "."])
    if wrong.any():
        source = (
            "the decimal option" if decimal else "other rows. Write them alike, or give the decimal option"
        )
        raise fault(int(wrong.argmax()), f"which does not fit the decimal mark {mark!r} of {source}")
    values[rows] = readings[mark]
    return Numbers(values, in_percent)


def shifted(value: float, places: int) -> float:
    """Moving the point gives the float that 0.0007 does, which 0.07 / 100 need not."""
    digits, _, exponent = repr(value).partition("e")
    return float(f"{digits}e{int(exponent or 0) - places}") if abs(value) < np.inf else value


def _plain(texts: list[str], point_is_decimal: bool) -> list[float] | None:
    """The quick way, for a column as programs write it. pandas' own parser is not exact in the last digit."""
    joined = "".join(texts)
    if _NOT_PLAIN.search(joined):
        return None
    settled = point_is_decimal or "." not in joined
    if not settled and all(_PERHAPS_THOUSANDS.fullmatch(text) for text in texts if "." in text):
        return None
    try:
        return list(map(float, texts))
    except ValueError:
        return None


def _both_readings(
    texts: list[str], fault: Callable[[int, str], RowError]
) -> tuple[dict[str, np.ndarray], np.ndarray, str]:
    """The values with each decimal mark (NaN where it does not fit), which are per cent, and the currency."""
    point, comma = np.full((2, len(texts)), np.nan)
    in_percent = np.zeros(len(texts), dtype=bool)
    surroundings: dict[tuple[str, str], tuple[int, int]] = {}
    currency = ""
    for i, text in enumerate(map(tidy, texts)):
        if text.lower() in BLANKS:
            continue
        if not (parts := _PARTS.fullmatch("0" if text.lower() == "nil" else text.rstrip(FOOTNOTE_MARKS))):
            # The accounting format writes a dash beside the currency.
            if re.sub(CURRENCY, "", text).strip() in DASHES:
                continue
            raise fault(i, "which is not a number")
        before, digits, exponent, after = parts.groups()
        if (before, after) not in surroundings:
            around = f"{before}#{after}".replace(" ", "")
            sign = re.search(CURRENCY, around)
            form = around.replace(sign[0], "", 1) if sign else around
            if form not in _SIGNS:
                raise fault(i, "which is not a number")
            if sign and currency not in ("", sign[0]):
                raise fault(i, f"but earlier amounts are in {currency}: convert them to one currency")
            currency = sign[0] if sign else currency
            surroundings[before, after] = _SIGNS[form], sum(n for mark, n in _PLACES.items() if mark in form)
        factor, places = surroundings[before, after]
        power = f"e{int(exponent[1:] if exponent else 0) - places}" if places else exponent or ""
        bare = digits.replace(" ", "").replace("'", "")
        # A number with an exponent has no thousands.
        if fits_point := _DIGITS["."].fullmatch(digits) and not (exponent and "," in digits):
            point[i] = factor * float(bare.replace(",", "") + power)
        if _DIGITS[","].fullmatch(digits) and not (exponent and "." in digits):
            comma[i] = factor * float(bare.replace(".", "").replace(",", ".") + power)
        elif not fits_point:
            raise fault(i, "which is not a number")
        in_percent[i] = places > 0
    return {".": point, ",": comma}, in_percent, currency


def _settle_mark(
    readings: dict[str, np.ndarray],
    texts: list[str],
    fault: Callable[[int, str], RowError],
    usually_point: bool,
    plausible: Plausible | None,
) -> str:
    point = readings["."]
    comma = readings[","]
    only_point = np.isnan(comma) & ~np.isnan(point)
    only_comma = np.isnan(point) & ~np.isnan(comma)
    if only_point.any() or only_comma.any():
        return "." if only_point.sum() >= only_comma.sum() else ","
    doubtful = np.flatnonzero((point != comma) & ~np.isnan(point))
    if not len(doubtful) or (usually_point and not any("," in texts[i] for i in doubtful)):
        return "."
    if all(_DOLLARS_IN_THOUSANDS.search(texts[i]) for i in doubtful):
        return "."
    if plausible:
        fitting = [mark for mark, values in readings.items() if plausible(values[doubtful]).all()]
        if len(fitting) == 1:
            return fitting[0]
    first = int(doubtful[0])
    raise fault(
        first,
        f"which is {point[first]:g} if the decimal mark is '.' and {comma[first]:g} if it is ',', "
        "and no other row settles it: give the decimal option",
    )
