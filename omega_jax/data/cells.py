"""What kind of thing the text of one cell is, before its column is interpreted."""

import re

from .dates import spelling
from .numerals import BLANKS, tidy

_YES = "1 yes y true t failed bankrupt defaulted ja wahr oui vrai sí verdadero"
_NO = "0 no n false f alive active solvent survived nein nej nee falsch non faux falso"
_FLAGS = (
    dict.fromkeys(_YES.split(), 1.0) | dict.fromkeys(_NO.split(), 0.0) | dict.fromkeys(BLANKS, float("nan"))
)
_FEW_LETTERS = re.compile(r"(?=.*\d)[\W\d_]*(?:[^\W\d_][\W\d_]*){0,3}")
_LENGTH_OF_TIME = re.compile(
    r"[\d.,]+[ _-]?(year|quarter|month|week|day)s?|(year|horizon)s?[ _]?[\d.,]+", re.I
)
# A row of data with another delimiter than the rest must not pass for a note.
_UNSPLIT = re.compile(r"[;\t|,] ?-?\d[\d.,/-]*[;\t|,] ?-?\d")
_FOOTNOTE = re.compile(r"[*†‡#©¹²³]|[(\[]?\w[)\]] ")
_NOTE = re.compile(r"\W*((data )?sources?|(foot)?notes?|n\.?b\.?|quelle|kilde|fuente)\b[^:]{0,4}:", re.I)
_ANY_TOTAL = (
    "totals?|totaal|total[et]|sum|summe|somme|(ins)?gesamt|i alt|overall|all|average|mean|median|count"
)
_PLAINLY_TOTAL = r"(sub|grand|sous)[ _-]?totals?|zwischensumme|gesamtsumme"
_TOTAL = re.compile(rf"\W*({_ANY_TOTAL})\b(?! loss$)|.*\b(totals?|sum|average)\W*$", re.I)
_SUBTOTAL = re.compile(rf"\b({_PLAINLY_TOTAL})\b", re.I)
_BESIDE_A_TOTAL = re.compile(
    rf"\b({_ANY_TOTAL}|for|of|year|fy|q|firms|companies|claims|losses)\b|[\W\d_]", re.I
)
TOTAL_STEMS = "tota", "sum", "somme", "gesamt", "i alt", "all", "average", "mean", "median", "count"
"""Every label of a total holds one of these, in lower case."""


def is_missing(text: str) -> bool:
    return tidy(text).lower() in BLANKS


def is_sign_of_a_gap(text: str) -> bool:
    """A dash, a dot or a spreadsheet's error. Unlike "NA" or "None", it cannot be a name."""
    return is_missing(text) and bool(re.match(r"[^\w<\\]", tidy(text)))


def is_figure(text: str) -> bool:
    """Whether it is meant as a number, an amount or a time, even if it is a faulty one."""
    text = text.strip()
    if _UNSPLIT.search(text):
        return True
    if len(text) > 60 or is_missing(text):
        return text.startswith("=")
    return bool(
        text[0] == "=" or _FEW_LETTERS.fullmatch(text) or spelling(text) or _LENGTH_OF_TIME.fullmatch(text)
    )


def flag(text: str) -> float | None:
    """1 for yes, 0 for no, NaN for a blank, and None for anything else."""
    return _FLAGS.get(re.sub(r"(?<=\d)[.,]0+$", "", tidy(text).lower()))


def begins_a_note(text: str) -> bool:
    return bool(_NOTE.match(text))


def has_a_footnote_mark(text: str) -> bool:
    return bool(_FOOTNOTE.match(text))


def may_label_a_total(text: str) -> bool:
    """A firm may be called Total, and a cover All."""
    return labels_a_total(text) or bool(_TOTAL.match(text.strip()))


def labels_a_total(text: str) -> bool:
    return bool(_SUBTOTAL.search(text))


def is_only_a_total(text: str) -> bool:
    """As "Total 2019" and "All firms" are, and "All Seasons Ltd" is not."""
    return may_label_a_total(text) and not _BESIDE_A_TOTAL.sub("", text)
