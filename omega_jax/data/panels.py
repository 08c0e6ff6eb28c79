"""Reading a panel of firms."""

from typing import Any

from ..model.panel import Panel, RowError
from .table import Table


def read_panel(
    source: Any,
    *,
    firm: str | None = None,
    time: str | None = None,
    surplus: str | None = None,
    bankrupt: str | None = None,
    failure_time: str | None = None,
    period: float = 1.0,
) -> Panel:
    """Read a `Panel` from a pandas DataFrame, or from the path of a CSV file, which may be gzipped.

    The keywords name the columns. By default they are `firm`, `time` (or `year` or `date`), `surplus`,
    `bankrupt`, and `failure_time` if there is one. Dates become years. No row is dropped: a faulty one raises
    an error that gives its line.

    >>> import pandas as pd
    >>> oj.read_panel(pd.DataFrame({"firm": "a", "year": [2001, 2002], "surplus": [1.0, -0.5], "bankrupt": [0, 1]}))
    Panel(2 reports, 1 firms, 1 bankruptcies)
    """
    table = Table(source)
    exact = table.find("failure_time", failure_time, ["failure_time", "failure_date"], optional=True)
    try:
        return Panel(
            table.names(table.find("firm", firm, ["firm", "company", "id"])),
            table.times(table.find("time", time, ["time", "year", "date"])),
            table.numbers(table.find("surplus", surplus, ["surplus"])),
            table.flags(table.find("bankrupt", bankrupt, ["bankrupt"])),
            period,
            failure_time=None if exact is None else table.times(exact),
        )
    except RowError as error:
        raise ValueError(f"{table.place(error.row)}: {error.cause}") from None
