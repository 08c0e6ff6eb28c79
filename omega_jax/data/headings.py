"""Which column plays which role, going by its heading."""

import dataclasses
import re
import unicodedata
from collections.abc import Sequence

from .grid import HeaderScore

_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")
_NOT_YEARS = re.compile(r"\b(days?|weeks?|months?|quarters?|d|mo|mths?)\b(?![-/.])", re.IGNORECASE)


def unit(heading: str) -> str:
    """What a heading such as "Loss (EUR m)" has in brackets."""
    match = _UNIT.search(heading)
    return match[1].strip() if match else ""


def says_percent(heading: str) -> bool:
    return bool(re.search(r"%|per[ _]?cent|(?<![a-z])pct", heading.lower()))


def is_total(label: str) -> bool:
    return _plain(label) in ("total", "totals", "grandtotal", "subtotal", "sum")


def _plain(heading: str) -> str:
    return re.sub(r"[\s_.:*%#\0\ufeff\u200b-]+", "", unicodedata.normalize("NFKC", heading).casefold())


def _without_unit(heading: str) -> str:
    # Dropping "(months)" would pass them off as years.
    return heading if _NOT_YEARS.search(unit(heading)) else _UNIT.sub("", heading)


@dataclasses.dataclass(frozen=True)
class Role:
    """A column that a reader wants: the option that names it, that option's value, and its usual headings."""

    option: str
    chosen: str | None
    usual: Sequence[str]

    def columns(self, headings: Sequence[str]) -> list[int]:
        """The best matches. The first usual name outranks the others."""
        if self.chosen is not None and self.chosen in headings:
            return [i for i, heading in enumerate(headings) if heading == self.chosen]
        plain = [{_plain(heading), _plain(_without_unit(heading))} for heading in headings]
        for names in [[str(self.chosen)]] if self.chosen is not None else [self.usual[:1], self.usual]:
            wanted = set(map(_plain, names))
            if found := [i for i, forms in enumerate(plain) if forms & wanted]:
                return found
        return []


def naming(*roles: Role) -> HeaderScore:
    """Score a row by how many of these roles it names."""
    return lambda row: sum(bool(role.columns(row)) for role in roles)
