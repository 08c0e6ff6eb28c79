"""Dates as people write them, and as years. The order of day and month is settled for a whole column."""

import calendar
import datetime
import re
from collections.abc import Callable

import numpy as np

Fault = Callable[[int, str], Exception]

# English names are spelt out because those of the calendar module follow the locale.
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:length]: i for i, name in enumerate(_NAMES.split(), 1) for length in (3, 9)} | {"sept": 9}
_CLOCK = re.compile(
    r"(?:t|,? )\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)? *$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?\.?,? ")
_YEAR = r"(?P<year>\d{4})"
_MONTH = r"(?P<month>\d\d?)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_ANY_YEAR = r"(?P<year>\d{4}|\d\d)"
_NAME = r"(?P<name>[a-z]{3,9})"
_GAP = r"[-/., ]"
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-/.年] ?{_MONTH}[-/.月] ?{_DAY}[.日]?",
        rf"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?{_ANY_YEAR}",
        rf"{_DAY}{_GAP}*{_NAME}{_GAP}*{_ANY_YEAR}",
        rf"{_NAME}{_GAP}*{_DAY}{_GAP}+{_ANY_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}",
        r"(?P<year>(?:18|19|20|21)\d\d)(?P<month>\d\d)(?P<day>\d\d)?",
        rf"{_YEAR}[-/m]{_MONTH}",
        rf"{_MONTH}[-/]{_YEAR}",
        rf"{_NAME}{_GAP}*{_YEAR}",
        rf"{_YEAR}{_GAP}?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4]){_GAP}?{_YEAR}",
    )
]
_FISCAL_YEAR = re.compile(r"fy ?(\d{4})|(?:fy ?)?(\d{4})[-/](\d\d|\d{4})")
_TIME_IN_HEADING = re.compile(
    r"(?<![\d.,])(?:fy ?|q[1-4][ _-]?|\d\d?[-/.]\d\d?[-/.]|(?:\d\d?[ -])?\b(?:"
    + "|".join(_MONTHS)
    + r")[ -])?"
    r"(?:19|20)\d\d(?:[ _-]?q[1-4]|[-/]\d\d(?:\d\d|[-/]\d\d)?)?(?![.,]?\d)",
    re.IGNORECASE,
)


def split_time(heading: str) -> tuple[str, str]:
    """The name and the time in a heading such as "Surplus 2015" or "at_2015Q1". Either may be empty."""
    # R writes a point before a year.
    heading = re.sub(r"(?<=[^\W\d])\.(?=\d{4})", " ", heading)
    if not (time := _TIME_IN_HEADING.search(heading)):
        return heading, ""
    name = re.sub(r"\( *\)|\[ *\]", "", f"{heading[: time.start()]} {heading[time.end() :]}").strip(" _.,:-")
    return "" if name.lower() in ("x", "y", "yr", "year") else name, time[0].replace("_", " ")


def without_clock(text: str) -> str:
    return _CLOCK.sub("", text) if ":" in text else text


def spelling(text: str) -> dict[str, int] | None:
    """The fields of a date. `first` and `second` are a day and a month in an order yet to be settled."""
    text = _WEEKDAY.sub("", without_clock(" ".join(text.lower().split())))
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _SPELLINGS)), None)
    if match is None:
        return None
    written = {field: value for field, value in match.groupdict().items() if value}
    if "name" in written:
        if written["name"] not in _MONTHS:
            return None
        written["month"] = str(_MONTHS[written.pop("name")])
    fields = {field: int(value) for field, value in written.items()}
    if "quarter" in fields:
        fields["month"] = 3 * fields.pop("quarter")
    return fields


def fiscal_years(texts: list[str], fault: Fault) -> np.ndarray | None:
    """The years in which FY2020 or 2019/20 end, if all the texts are like those."""
    years = []
    perhaps_months = True
    for text in texts:
        if not (match := _FISCAL_YEAR.fullmatch(text.lower())):
            return None
        alone, start, end = match.groups()
        if not alone and not str(int(start) + 1).endswith(end):
            return None
        years.append(float(alone or int(start) + 1))
        perhaps_months &= text[0].isdigit() and 1 <= int(end) <= 12
    if perhaps_months:
        raise fault(0, "which could be a month or a fiscal year: write the year alone, or the whole date")
    return np.array(years)


def parse_dates(texts: list[str], fault: Fault, day_first: bool | None, *, need_day: bool) -> np.ndarray:
    """The day of each text. A month or a quarter stands for its last day."""
    spellings = []
    for i, text in enumerate(texts):
        if (fields := spelling(text)) is None:
            raise fault(i, "which is not a date like 2020-12-31 or 31 Dec 2020")
        if need_day and "day" not in fields and "first" not in fields:
            raise fault(i, "which does not give the day: write whole dates, or years as numbers")
        spellings.append(fields)
    unordered = {i: fields for i, fields in enumerate(spellings) if "first" in fields}
    source = "the day_first option" if day_first is not None else "other rows (see the day_first option)"
    if unordered:
        _refuse_half_converted(spellings, unordered, fault)
        day_first = _settle_order(unordered, fault) if day_first is None else day_first
    days = []
    for i, fields in enumerate(spellings):
        if i in unordered:
            fields["day"], fields["month"] = (fields["first"], fields["second"])[:: 1 if day_first else -1]
        if (day := _day(fields["year"], fields["month"], fields.get("day"))) is None:
            order = f" with the {'day' if day_first else 'month'} first, as set by {source}"
            raise fault(i, f"which is not a date{order if i in unordered else ''}")
        days.append(day)
    return np.array(days, dtype="datetime64[D]")


def _day(year: int, month: int, day: int | None) -> datetime.date | None:
    if year < 100:
        latest = datetime.date.today().year + 10
        year = latest - (latest - year) % 100
    try:
        return datetime.date(year, month, calendar.monthrange(year, month)[1] if day is None else day)
    except ValueError:
        return None


def _settle_order(unordered: dict[int, dict[str, int]], fault: Fault) -> bool:
    dates = unordered.values()
    if all(date["year"] < 100 and _day(date["first"], date["second"], date["year"]) for date in dates):
        raise fault(
            next(iter(unordered)),
            "whose first number could be a day, a month or a year: "
            "give the day_first option if the year is last, or else write years with four digits",
        )
    day_first, month_first = (sum(date[field] > 12 for date in dates) for field in ("first", "second"))
    if not day_first and not month_first:
        for i, date in unordered.items():
            if date["first"] != date["second"]:
                raise fault(
                    i,
                    "which could have the day or the month first, and no other row settles it: "
                    "give the day_first option",
                )
    return day_first >= month_first


def _refuse_half_converted(
    spellings: list[dict[str, int]], unordered: dict[int, dict[str, int]], fault: Fault
) -> None:
    """A spreadsheet that expects the other order swaps the dates that it can, and leaves the rest as text."""
    converted = [fields for fields in spellings if "day" in fields]
    if (
        any(fields["day"] != fields["month"] for fields in converted)
        and all(fields["day"] <= 12 for fields in converted)
        and all(max(fields["first"], fields["second"]) > 12 for fields in unordered.values())
    ):
        raise fault(
            next(iter(unordered)),
            "while all dates up to the 12th are written another way. A spreadsheet may have swapped their "
            "days and months: check them, and write all dates alike",
        )


def years_by_month(days: np.ndarray) -> np.ndarray:
    """The end of each day, in years of twelve equal months, so that anniversaries are exactly 1 apart."""
    months = days.astype("datetime64[M]")
    day = (days - months).astype(float) + 1
    length = ((months + np.timedelta64(1, "M")).astype("datetime64[D]") - months).astype(float)
    # In a leap year the 28th and 29th of February share the place of the usual 28th.
    day = np.where((length == 29) & (day >= 28), 27 + (day - 27) / 2, day)
    year, month = np.divmod(months.astype(int), 12)
    return 1970 + year + (month + day / np.where(length == 29, 28, length)) / 12


def years_by_day(days: np.ndarray) -> np.ndarray:
    """The middle of each day, in years whose days are equal, as a rate of arrivals needs."""
    years = days.astype("datetime64[Y]")
    length = (years + np.timedelta64(1, "Y")).astype("datetime64[D]") - years
    return 1970 + years.astype(int) + ((days - years).astype(float) + 0.5) / length.astype(float)
