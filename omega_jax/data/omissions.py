"""The one warning about all that a reader left out of a table."""

from collections.abc import Sequence
from typing import Any

from ..model.rows import counted

_MOST_RUNS = 30


class DataWarning(UserWarning):
    """Rows of a table were left out, or something in it was taken in a way that you should check.

    Attributes:
        rows: For each cause, the line or row of all that were left out, however few the message lists.
    """

    rows: dict[str, list[Any]]


def warning_of(origin: str, noun: str, rows: dict[str, list[Any]], remarks: Sequence[str]) -> DataWarning:
    sentences = list(remarks)
    if rows:
        causes = "; ".join(f"{listed(noun, labels)}: {cause}" for cause, labels in rows.items())
        sentences.insert(0, f"left out {counted(sum(map(len, rows.values())), 'row')} ({causes})")
    warning = DataWarning(f"{origin}: {'. '.join(sentences)}. Give the strict option to refuse such a table")
    warning.rows = rows
    return warning


def listed(noun: str, labels: Sequence[Any]) -> str:
    """As in "lines 3, 4, 7 to 20"."""
    labels = list(dict.fromkeys(labels))
    runs: list[list[Any]] = []
    for label in labels:
        if runs and isinstance(label, int) and runs[-1][-1] == label - 1:
            runs[-1].append(label)
        else:
            runs.append([label])
    texts = [
        f"{run[0]} to {run[-1]}" if len(run) > 5 else ", ".join(map(str, run)) for run in runs[:_MOST_RUNS]
    ]
    more = sum(map(len, runs[_MOST_RUNS:]))
    return f"{noun}{'s' * (len(labels) > 1)} {', '.join(texts)}" + (f" and {more:,} more" if more else "")
