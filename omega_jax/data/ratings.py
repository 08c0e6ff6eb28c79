"""The names of the groups in a table of default rates: ratings, and the summaries of them."""

import re
from collections.abc import Iterable

from .numerals import tidy

_INVESTMENT = re.compile(r"(a{1,3}|bbb|baa)[-+1-3]?")
_SPECULATIVE = re.compile(r"(bb?|ba|c{1,3}|caa|ca)[-+1-3]?([-/](to)?(c{1,3}|ca))*")
_OF_ALL = re.compile(
    r"(grand|sub)?totals?(rated|ratings)?|sum|overall|(weighted)?average|mean|"
    r"all(rated.*|ratings?|grades?|groups?|classes|corporates?|issuers|firms|companies|obligors)?"
)
_OF_INVESTMENT = re.compile(r"(all|total)?(inv(est(ment)?)?grades?|ig)(total)?")
_OF_SPECULATIVE = re.compile(
    r"(all|total)?((spec(ulative)?|(non|sub)inv(est(ment)?)?)grades?|sg|hy|highyield|junk)(total)?"
)


def _bare(name: str) -> str:
    return tidy(name).replace(" ", "").lower()


def is_rating(name: str) -> bool:
    return bool(_INVESTMENT.fullmatch(_bare(name)) or _SPECULATIVE.fullmatch(_bare(name)))


def summaries_among(names: Iterable[str]) -> set[str]:
    """Those that would count the firms of other groups a second time."""
    letters = {name: re.sub(r"[^a-z]", "", name.lower()) for name in names}
    of_all, of_investment, of_speculative = (
        {name for name, text in letters.items() if pattern.fullmatch(text)}
        for pattern in (_OF_ALL, _OF_INVESTMENT, _OF_SPECULATIVE)
    )
    ordinary = [_bare(name) for name in letters.keys() - of_all - of_investment - of_speculative]
    return (
        (of_all if len(of_all) < len(letters) else set())
        | (set() if all(map(_SPECULATIVE.fullmatch, ordinary)) else of_investment)
        | (set() if all(map(_INVESTMENT.fullmatch, ordinary)) else of_speculative)
    )
