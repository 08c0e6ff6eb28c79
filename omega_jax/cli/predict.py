"""Give each firm in a file its probability of failing, under a saved fit or a model."""

import argparse
import sys
from pathlib import Path

from ..calibration.forecasting import chances_of
from . import firms, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    firms.add_model(parser)
    parser.add_argument(
        "file",
        help="a row for each firm, with its surplus, or its assets and liabilities, and any covariates",
    )
    parser.add_argument(
        "--horizon", type=float, nargs="+", default=[1.0], help="the time within which to fail (default: 1)"
    )
    parser.add_argument(
        "--output", type=Path, metavar="FILE", help="write the CSV there, not to standard output"
    )
    firms.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.output is not None:
        output.check_writable(arguments.output)
    rows = firms.read(arguments)
    horizons = list(dict.fromkeys(arguments.horizon))
    names = [f"probability_{horizon:g}" for horizon in horizons]
    firms.require_new(names, rows.frame, arguments.file)
    with output.progress("solving", len(rows.frame), "firm") as bar:
        scored = firms.Scored.of(rows.frame, names, chances_of(rows.firms, horizons, bar.update))
    if arguments.output is not None:
        scored.save(arguments.output)
    if arguments.json:
        output.print_json(scored.as_json() | rows.remarks)
    elif arguments.output is None:
        scored.write(sys.stdout)
    return 0
