"""Fit a model to a CSV file of firms' reports."""

import argparse
import warnings
from typing import Any

from ..calibration import Fit, FitWarning, fit
from ..calibration.guess import typical_move
from ..data import read_panel
from ..model.panel import Panel
from . import options, output

_COLUMNS = ("firm", "time", "surplus", "bankrupt", "failure_time")
NOT_CONVERGED = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="one row for each report: firm, time or year, surplus, bankrupt")
    data = parser.add_argument_group("data")
    for column in _COLUMNS:
        data.add_argument(
            f"--{column.replace('_', '-')}", metavar="COLUMN", help=f"the column to read as {column}"
        )
    data.add_argument("--period", type=float, default=1.0, help="how far ahead bankrupt looks (default: 1)")
    options.add_model(
        parser,
        "model (values are where the search starts; by default they come from the data)",
        required=False,
    )
    search = parser.add_argument_group("search")
    search.add_argument(
        "--fix",
        action="append",
        default=[],
        metavar="NAME",
        help="hold a parameter, such as omega.rate, at its given value",
    )
    search.add_argument(
        "--free", action="append", default=[], metavar="NAME", help="fit level, floor or omega.breaks too"
    )
    search.add_argument("--max-steps", type=options.count, default=1000, help="default: 1000")


def fit_with_progress(process: Any, stop: Any, panel: Panel, **settings: Any) -> Fit:
    with output.progress("compiling", unit="evaluation") as bar, warnings.catch_warnings():
        # The same notes are part of the result.
        warnings.simplefilter("ignore", FitWarning)

        def report(value: float) -> None:
            bar.set_description(f"log-likelihood {value:.2f}", refresh=False)
            bar.update()

        return fit(process, stop, panel, progress=report, **settings)


def describe(result: Fit) -> dict[str, Any]:
    fields = ("estimates", "stderr", "log_likelihood", "aic", "converged", "unidentified", "notes")
    return {name: getattr(result, name) for name in fields} | {"intervals": result.intervals()}


def run(arguments: argparse.Namespace) -> int:
    panel = read_panel(
        arguments.file, period=arguments.period, **{name: getattr(arguments, name) for name in _COLUMNS}
    )
    drift, volatility, gap = typical_move(panel)
    rate = 0.1 / panel.period
    defaults = {"drift": drift, "volatility": volatility, "rate": rate, "baseline": rate / 10, "power": 1.0}
    defaults |= {
        "steepness": 0.1 / (volatility * gap**0.5),
        "rates": [rate] * (len(arguments.breaks or ()) + 1),
    }
    for name in arguments.fix:
        option = name.removeprefix("omega.").split("[")[0]
        if option in defaults and getattr(arguments, option) is None:
            raise ValueError(f"--fix {name} needs a value to hold it at: give --{option}")

    model = options.build_model(arguments, defaults)
    result = fit_with_progress(
        *model, panel, fixed=arguments.fix, free=arguments.free, max_steps=arguments.max_steps
    )
    if arguments.json:
        output.print_json(
            describe(result)
            | {"reports": len(panel), "firms": panel.firms, "bankruptcies": panel.bankruptcies}
        )
    else:
        print(result.summary())
    return 0 if result.converged else NOT_CONVERGED
