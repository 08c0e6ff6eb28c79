"""Fit a model to a file of firms' reports, of claims, or of default rates."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .. import plot
from ..calibration import Fit, FitWarning, fit
from ..calibration.likelihoods.base import Model
from ..calibration.likelihoods.panel.guess import typical_move
from ..calibration.parameters import matches, parameters_of
from ..calibration.ranking.families import FAMILIES, size_to_fit
from ..calibration.regression.contrasts import pairs_of
from ..calibration.regression.effects import Effects, default_effects
from ..data import Claims, read_claims, read_default_rates, read_panel
from ..model.panel import Panel
from ..model.processes.base import AbstractProcess
from ..model.processes.compound_poisson import CompoundPoisson
from ..model.stops.base import AbstractStop
from ..model.stops.local import Bankruptcy, Ruin
from . import files, losses, options, output

NOT_CONVERGED = 3
# For each kind of data: its reader, its columns and its other options.
_KINDS: dict[str, tuple[Any, tuple[str, ...], tuple[str, ...]]] = {
    "panel": (
        read_panel,
        ("firm", "time", "surplus", "assets", "liabilities", "bankrupt", "failure_time"),
        ("period", "covariates", "categorical"),
    ),
    "claims": (read_claims, losses.COLUMNS, losses.TERMS),
    "rates": (read_default_rates, ("group", "horizon", "failures", "at_risk", "rate_column"), ("percent",)),
}
_OPTIONS_OF_JUMPS = {
    "premium": "drift",
    "claim_rate": "jump_rate",
    "gain_rate": "jump_rate",
    "claims.mean": "jump_size",
    "gains.mean": "jump_size",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", help="CSV, Excel, Parquet or Stata. A panel has the columns firm, year, surplus, bankrupt"
    )
    parser.add_argument(
        "--data", choices=_KINDS, default="panel", help="what the file holds (default: panel)"
    )
    parser.add_argument(
        "--save", type=Path, metavar="FILE", help="save the fit as JSON, for --model and predict"
    )
    files.add_plot(parser, "the fit beside the data, or the effects of the covariates")
    files.add_reading(
        parser, list(dict.fromkeys(name for _, columns, _ in _KINDS.values() for name in columns))
    )
    data = parser.add_argument_group("data")
    data.add_argument(
        "--period",
        type=float,
        help="panel: how far ahead bankrupt looks, such as 0.25 for a quarter (default: 1)",
    )
    losses.add_terms(parser)
    data.add_argument(
        "--sizes", choices=FAMILIES, help="claims: the distribution to fit (default: lognormal)"
    )
    data.add_argument(
        "--premium", type=float, help="claims: the premium in a unit of time, which is not fitted"
    )
    data.add_argument(
        "--percent", action=argparse.BooleanOptionalAction, help="rates: whether they are in per cent"
    )
    credit = parser.add_argument_group("covariates and forecasts, for a panel")
    credit.add_argument(
        "--covariates", nargs="+", metavar="COLUMN", help="columns of numbers or of categories"
    )
    credit.add_argument(
        "--categorical", nargs="+", metavar="COLUMN", help="covariates whose numbers are only codes"
    )
    credit.add_argument(
        "--vary",
        nargs="+",
        metavar="NAME",
        help="the parameters that depend on them (default: start baseline)",
    )
    credit.add_argument("--effects", choices=["splines", "linear"], help="how they do (default: splines)")
    credit.add_argument("--penalty", type=float, help="multiplies the default penalty on the effects")
    credit.add_argument(
        "--forecast",
        type=options.count,
        metavar="PERIODS",
        help="fit the failures of that many periods ahead, and not the moves. "
        "The defaults are then --process reverting --omega linear",
    )
    options.add_model(
        parser, "model (values are where the search starts; by default they come from the data)"
    )
    search = parser.add_argument_group("search")
    search.add_argument(
        "--fix",
        action="append",
        default=[],
        metavar="NAME",
        help="hold a parameter, such as omega.rate, at its given value; may be repeated",
    )
    search.add_argument(
        "--free",
        action="append",
        default=[],
        metavar="NAME",
        help="fit level, floor, baseline or omega.breaks too",
    )
    search.add_argument("--max-steps", type=options.count, default=1000, help="default: 1000")


def fit_with_progress(process: AbstractProcess, stop: AbstractStop, data: Any, **settings: Any) -> Fit:
    with output.progress("compiling", unit="evaluation") as bar, warnings.catch_warnings():
        # The same notes are part of the result.
        warnings.simplefilter("ignore", FitWarning)

        def report(value: float) -> None:
            bar.set_description(f"log-likelihood {value:.2f}", refresh=False)
            bar.update()

        return fit(process, stop, data, progress=report, **settings)


def describe(result: Fit) -> dict[str, Any]:
    fields = (
        "description",
        "headings",
        "unit",
        "estimates",
        "stderr",
        "robust_stderr",
        "log_likelihood",
        "aic",
        "converged",
        "unidentified",
        "notes",
    )
    return {name: getattr(result, name) for name in fields} | {"intervals": result.intervals()}


def run(arguments: argparse.Namespace) -> int:
    reader, columns, settings = _KINDS[arguments.data]
    others = {name for _, *groups in _KINDS.values() for group in groups for name in group} - {
        *columns,
        *settings,
    }
    others |= set() if arguments.data == "claims" else {"sizes", "premium"}
    others |= set() if arguments.data == "panel" else {"vary", "effects", "penalty", "forecast"}
    options.refuse(arguments, sorted(others), f"--data {arguments.data}")
    files.check_figure(arguments.plot)
    if arguments.save is not None:
        output.check_writable(arguments.save)
    reading = files.reading(arguments, (*columns, *settings))
    own_names = {b: a for a, b in files.RENAMED.items()}
    with files.telling_of_omissions() as omissions:
        data = reader(arguments.file, **{own_names.get(name, name): value for name, value in reading.items()})
    model = _insurer(arguments, data) if isinstance(data, Claims) else _firm(arguments, data)
    search = {"fixed": arguments.fix, "free": arguments.free, "max_steps": arguments.max_steps}
    result = fit_with_progress(
        *model, data, effects=_effects(arguments, model[1]), forecast=arguments.forecast, **search
    )

    counts = (
        {"reports": len(data), "firms": data.firms, "bankruptcies": data.bankruptcies}
        if isinstance(data, Panel)
        else {}
    )
    if arguments.json:
        output.print_json(describe(result) | counts | {"omissions": omissions})
    else:
        print(result.summary())
    if arguments.save is not None:
        result.save(arguments.save)
    if arguments.plot is not None:
        _draw(arguments.plot, result, data)
    return 0 if result.converged else NOT_CONVERGED


def _effects(arguments: argparse.Namespace, stop: AbstractStop) -> Effects:
    if not (arguments.covariates or arguments.categorical):
        options.refuse(arguments, ("vary", "effects", "penalty"), "no --covariates")
        return {}
    return default_effects(
        stop,
        [*(arguments.covariates or ()), *(arguments.categorical or ())],
        parameters=arguments.vary,
        is_linear=arguments.effects == "linear",
        penalty=1.0 if arguments.penalty is None else arguments.penalty,
        is_forecast=arguments.forecast is not None,
    )


def _firm(arguments: argparse.Namespace, data: Any) -> tuple[Any, Any]:
    is_panel = isinstance(data, Panel)
    drift, volatility, gap = typical_move(data) if is_panel else (0.1, 1.0, 1.0)
    rate = 0.1 / data.period if is_panel else 1.0
    defaults = {
        "drift": drift,
        "volatility": volatility,
        "rate": rate,
        "baseline": rate / 10 * is_panel,
        "power": 1.0,
    }
    defaults |= {
        "steepness": 0.1 / (volatility * gap**0.5),
        "rates": [rate] * (len(arguments.breaks or ()) + 1),
    }
    defaults |= {
        "reversion": 0.1 / gap,
        "mean": float(data.surplus.mean()) if is_panel else 1.0,
        "jump_rate": 0.2 / gap,
        "jump_size": volatility * gap**0.5,
    }
    # What a report says of a firm fades with time, which a process that reverts can show.
    if arguments.forecast is not None:
        defaults |= {"omega": "linear"} | ({"process": "reverting"} if arguments.drift is None else {})
    process, stop = options.build_model(arguments, defaults)
    if arguments.model is None:
        _refuse_to_fix_defaults(arguments, process, stop, defaults)
    return process, stop


def _refuse_to_fix_defaults(
    arguments: argparse.Namespace, process: AbstractProcess, stop: AbstractStop, defaults: Any
) -> None:
    for parameter in parameters_of(Model(process, stop)):
        option = _OPTIONS_OF_JUMPS.get(parameter.name, parameter.name.removeprefix("omega.").split("[")[0])
        for name in arguments.fix:
            if matches(parameter.name, name) and option in defaults and getattr(arguments, option) is None:
                raise ValueError(f"--fix {name} needs a value to hold it at: give {files.flag(option)}")


def _insurer(arguments: argparse.Namespace, claims: Claims) -> tuple[Any, Any]:
    if arguments.model is not None:
        options.refuse(arguments, ("sizes", "premium"), "--model")
        return options.build_model(arguments)
    options.refuse(arguments, options.MODEL_OPTIONS, "--data claims")
    if arguments.premium is None:
        raise ValueError("losses say nothing of the premium: give --premium, or --model")
    for name in arguments.fix:
        if name.startswith("claim"):
            raise ValueError(f"--fix {name} needs a value to hold it at: give --model")
    size = size_to_fit(arguments.sizes or "lognormal", claims)
    return CompoundPoisson(arguments.premium, 1.0, size), Ruin()


def _draw(path: Path, result: Fit, data: Any) -> None:
    if pairs := pairs_of(result._terms):
        with files.figure(path, len(pairs), rows=len({parameter for parameter, _ in pairs})) as axes:
            plot.effects(result, axes=axes)
        return
    has_omega = isinstance(data, Panel) and isinstance(result.stop, Bankruptcy)
    with files.figure(path, 1 + has_omega) as axes:
        draw: Any = (
            plot.failures
            if isinstance(data, Panel)
            else plot.losses
            if isinstance(data, Claims)
            else plot.rates
        )
        draw(result, data, axes=axes[0])
        if has_omega and isinstance(data, Panel):
            level = float(result.stop.level)
            depth = max(level - np.quantile(data.surplus, 0.001), data.surplus.std() / 2)
            plot.omega(result, level + depth * np.append(np.linspace(-1, -1e-9, 60), [0, 0.3]), axes=axes[1])
