"""Judge the forecasts of a saved fit or a model against what became of the firms in a panel."""

import argparse
import sys
import warnings

from .. import plot
from ..calibration import Fit, FitWarning, validate
from ..calibration.scope import RATIO, Scope
from ..calibration.validation.validating import MASTER_SCALE
from ..data import read_panel
from . import files, firms, options, output

_COLUMNS = ("firm", "time", "bankrupt", "failure_time")
_TABLES = ("by_horizon", "by_grade", "term_structure")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    firms.add_model(parser)
    parser.add_argument("file", help="a panel, as for omega-jax fit")
    parser.add_argument(
        "--horizon", type=float, nargs="+", help="default: the periods that the fit forecast, or one period"
    )
    parser.add_argument(
        "--period", type=float, help="how far ahead bankrupt looks (default: as in the fit, or 1)"
    )
    grading = parser.add_mutually_exclusive_group()
    grading.add_argument(
        "--grades",
        type=float,
        nargs="+",
        metavar="CHANCE",
        help="where grades end, by the first horizon's forecast",
    )
    grading.add_argument("--rating", metavar="COLUMN", help="take the grades from that column")
    again = parser.add_argument_group("fitting again, so that no report is judged by a fit to itself")
    again.add_argument("--folds", type=options.count, help="split the firms at random into this many folds")
    again.add_argument(
        "--after",
        type=float,
        nargs="+",
        metavar="TIME",
        help="judge later reports by a fit to those until then",
    )
    again.add_argument("--seed", type=options.seed, default=0, help="sets the folds (default: 0)")
    files.add_plot(parser, "discrimination, calibration, the term structure and the scores")
    firms.add_reading(parser, *_COLUMNS)


def run(arguments: argparse.Namespace) -> int:
    files.check_figure(arguments.plot)
    model = options.read_model_or_fit(arguments.model)
    fit = model if isinstance(model, Fit) else None
    kinds = {} if fit is None else fit.covariates
    reading = files.reading(arguments, ("surplus", "assets", "liabilities", *_COLUMNS, "period"))
    if fit is not None:
        reading.setdefault("period", fit._scope.period or 1.0)
        if fit._scope.kind == RATIO and not {"surplus", "assets", "liabilities"} & reading.keys():
            reading |= {name: fit.headings[name] for name in ("assets", "liabilities")}
    categorical = [name for name, labels in kinds.items() if labels] + [arguments.rating] * bool(
        arguments.rating
    )
    with files.telling_of_omissions() as omissions:
        panel = read_panel(arguments.file, covariates=list(kinds), categorical=categorical, **reading)
    notes = firms.tell_of_doubts(fit, Scope.of(panel), panel.surplus, panel.covariates, arguments)

    settings = {name: getattr(arguments, name) for name in ("horizon", "folds", "after", "seed")}
    with (
        output.progress("validating", unit="evaluation") as bar,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", FitWarning)
        grades = arguments.rating or arguments.grades or MASTER_SCALE
        result = validate(model, panel, grades=grades, progress=lambda _: bar.update(), **settings)
    for warning in caught:
        notes.append(str(warning.message))
        print(warning.message, file=sys.stderr)
    if arguments.json:
        tables = {name: getattr(result, name).reset_index().to_dict("records") for name in _TABLES}
        output.print_json(
            {"description": result.description, **tables, "omissions": omissions, "notes": notes}
        )
    else:
        print(files.in_flags(result.description) + result.summary().removeprefix(result.description))
    if arguments.plot is not None:
        with files.figure(arguments.plot, 4, rows=2) as axes:
            plot.validation(result, axes=axes)
    return 0
