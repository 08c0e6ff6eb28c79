"""Units of time, of rates and of money, as headings write them."""

import re
from typing import Any, NamedTuple

from .numerals import CURRENCY

_YEARS_IN = {
    "y yr yrs year years": 1.0,
    "q qtr qtrs quarter quarters": 1 / 4,
    "m mo mos mth mths month months": 1 / 12,
    "w wk wks week weeks": 7 / 365.25,
    "d day days": 1 / 365.25,
}
_YEARS = {word: years for words, years in _YEARS_IN.items() for word in words.split()}
_PLACES = {
    4: re.compile(r"(?<![a-z])(bps?|basis[ _-]?points?)(?![a-z])|‱|per[ _]10[ ,.]?000(?![ ,.]?\d)"),
    3: re.compile(r"‰|per[ _]?(mille?|thousand|1[ ,.]?000(?![ ,.]?\d))(?![a-z])"),
    2: re.compile(r"%|per[ _]?cent|(?<![a-z])pct|per[ _]100(?![ ,.]?\d)"),
    0: re.compile(r"(?<![a-z])(fraction|decimal|proportion)s?(?![a-z])"),
}
_SCALE_OF = {
    "k t th tsd thousand thousands 000 000s 1000 1000s": 1e3,
    "m mn mm mio mln mil mill million millions": 1e6,
    "b bn mrd billion billions": 1e9,
}
_SCALES = {word: scale for words, scale in _SCALE_OF.items() for word in words.split()}
_CODES = {
    "€": "EUR",
    "EURO": "EUR",
    "EUROS": "EUR",
    "£": "GBP",
    "POUNDS": "GBP",
    "US$": "USD",
    "DOLLARS": "$",
}
_CURRENCY = re.compile(f"euros?|dollars|pounds|{CURRENCY}", re.IGNORECASE)
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")
_LAST_WORDS = re.compile(r"[\s_,/]+(?:in[ _])?")


class Money(NamedTuple):
    currency: str
    """Empty if it is not stated."""
    scale: float

    def conflicts_with(self, other: "Money") -> bool:
        # A dollar sign or "kr" may stand for any of several currencies.
        codes = {code for code in (self.currency, other.currency) if len(code) == 3 and code.isalpha()}
        dollar_and_other = "$" in (self.currency, other.currency) and any(code[-1] != "D" for code in codes)
        return self.scale != other.scale or len(codes) > 1 or dollar_and_other


def years_in(unit: str) -> float | None:
    """The length of a unit of time, such as "months" or "days since launch"."""
    first_word = re.match(r"(?:in )?([a-z]+)\.?(?: (?:since|from|after|ahead)\b|$)", unit.strip().lower())
    return _YEARS.get(first_word[1]) if first_word else None


def as_years(counts: Any, length: float) -> Any:
    """Dividing by the count in a year makes twelve months exactly 1."""
    return counts / (1 / length)


def decimal_places(text: str) -> int | None:
    """How far the decimal point must move to make a fraction: 2 if the text says per cent, 4 for basis points."""
    return next((places for places, pattern in _PLACES.items() if pattern.search(text.lower())), None)


def money(unit: str) -> Money | None:
    """What a unit such as "EUR m" or "$'000" means."""
    unit = re.split(r"[,;] (?=\D|\d{4} )", unit)[0]
    sign = _CURRENCY.search(unit)
    currency = sign[0].upper() if sign else ""
    rest = re.sub(r"\b(in|of|x)\b|[\s_'’.,]", "", _CURRENCY.sub(" ", unit, count=1).lower())
    if rest not in _SCALES and (rest or not currency):
        return None
    return Money(_CODES.get(currency, currency), _SCALES.get(rest, 1.0))


def is_of(quantity: str, unit: str) -> bool:
    """Whether a unit is one of "time", "money" or "rate"."""
    if quantity == "rate":
        return any(pattern.fullmatch(unit.lower()) for pattern in _PLACES.values())
    return bool(years_in(unit) if quantity == "time" else quantity == "money" and money(unit))


def in_brackets(heading: str) -> tuple[str, str]:
    """The name and the unit in a heading such as "Loss (EUR m)"."""
    match = _BRACKETS.search(heading)
    return (heading[: match.start()].strip(), match[1].strip()) if match else (heading, "")


def split(heading: str, quantity: str) -> tuple[str, str]:
    """The name and the unit of a quantity, as in "Loss (EUR m)", "loss_eur" or "Horizon in months"."""
    name, unit = in_brackets(heading)
    if is_of(quantity, unit):
        return name, unit.removeprefix("in ")
    for gap in list(_LAST_WORDS.finditer(name))[-4:]:
        if gap.start() and is_of(quantity, name[gap.end() :]):
            return name[: gap.start()], name[gap.end() :].replace("_", " ")
    return heading, ""


def stated_in(titles: list[str], quantity: str) -> str:
    """The unit that the titles of a table give, if they agree on one."""
    found = set()
    for title in titles:
        parts = [title, *re.findall(r"[(\[]([^()\[\]]*)[)\]]", title), *re.split(r"\bin |[,:;] ", title)[1:]]
        found |= {unit for part in parts if is_of(quantity, unit := part.strip(" .()").removeprefix("in "))}
    return found.pop() if len(found) == 1 else ""
