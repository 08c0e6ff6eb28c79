"""Which column plays which role, going by its heading."""

import dataclasses
import functools
import re
import unicodedata
from collections.abc import Sequence

from . import units
from .grid import HeaderScore

_NOT_YEARS = re.compile(r"\b(days?|weeks?|months?|quarters?|d|mo|mths?)\b(?![-/.])", re.IGNORECASE)
_NUMBERING = re.compile(r"#|[(\[](no\.?|nr\.?|number|id|ref\.?|count)[)\]]", re.IGNORECASE)


@functools.lru_cache(maxsize=4096)
def plain(heading: str) -> str:
    return re.sub(r"[\s_.:*%#\0\ufeff\u200b-]+", "", unicodedata.normalize("NFKC", heading).casefold())


@functools.lru_cache(maxsize=4096)
def _spellings(heading: str, quantity: str) -> tuple[set[str], str]:
    """The heading with and without its brackets, and then without any unit of the quantity."""
    name, unit = units.in_brackets(heading)
    # Where "(months)" is not the unit of a time, it may say how far a flag looks ahead.
    return {plain(heading), plain(heading if _NOT_YEARS.search(unit) else name)}, plain(
        units.split(heading, quantity)[0]
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Role:
    """A column that a reader wants: the option that names it, that option's value, and its headings."""

    option: str
    chosen: str | None
    usual: Sequence[str]
    """The first outranks the others."""
    rarer: Sequence[str] = ()
    """They count only if no usual one is there. Each entry outranks the next, and may list equals, with spaces."""
    quantity: str = ""
    """If the heading may end in a unit: "time", "money" or "rate"."""
    is_identifier: bool = False
    """Whether any of several columns will do if they group the rows alike, as a code and a name do."""

    @functools.cached_property
    def _ranks(self) -> dict[str, int]:
        if self.chosen is not None:
            return {plain(str(self.chosen)): 0}
        ranks = {plain(name): 4 * rank for rank, names in enumerate(self.rarer, 1) for name in names.split()}
        return ranks | {plain(name): min(place, 1) for place, name in enumerate(self.usual)}

    def _rank(self, heading: str) -> int | None:
        if self.quantity == "money" and self.chosen is None and _NUMBERING.search(heading):
            return None
        whole, bare = _spellings(heading, self.quantity)
        if ranks := [self._ranks[name] for name in whole if name in self._ranks]:
            return min(ranks)
        return self._ranks[bare] + 2 if bare in self._ranks else None

    def ranked(self, headings: Sequence[str]) -> list[list[int]]:
        """The columns that match, in groups of equal merit, the best first."""
        if self.chosen is not None and self.chosen in headings:
            return [[i for i, heading in enumerate(headings) if heading == self.chosen]]
        groups: dict[int, list[int]] = {}
        for column, heading in enumerate(headings):
            if (rank := self._rank(heading)) is not None:
                groups.setdefault(rank, []).append(column)
        return [groups[rank] for rank in sorted(groups)]

    def columns(self, headings: Sequence[str]) -> list[int]:
        """The best matches."""
        return next(iter(self.ranked(headings)), [])


def naming(*roles: Role) -> HeaderScore:
    """Score a row by how many of these roles it names."""
    return lambda row: sum(bool(role.columns(row)) for role in roles)
