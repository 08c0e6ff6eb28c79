"""Estimate the probability of the stop by simulation, or write a simulated panel of firms."""

import argparse
import csv
import math
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import mc, plot
from ..data.writing import replacing
from ..model.processes.base import AbstractProcess
from ..model.stops.base import AbstractStop
from . import files, options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser, "model")
    group = parser.add_argument_group("simulation")
    group.add_argument("--start", type=float, default=0.0, help="initial surplus (default: 0)")
    group.add_argument(
        "--horizon", type=float, default=math.inf, help="the time within which to fail (default: inf)"
    )
    group.add_argument("--paths", type=options.count, help="default: 1e6, or 1000 firms for --panel")
    group.add_argument("--seed", type=options.seed, default=0, help="default: 0")
    group.add_argument(
        "--panel",
        type=Path,
        metavar="FILE",
        help="write each path's reports up to the horizon as CSV, for omega-jax fit",
    )
    group.add_argument("--period", type=float, help="time between those reports (default: 1)")
    files.add_plot(parser, "a dozen paths up to the horizon")


def run(arguments: argparse.Namespace) -> int:
    process, stop = options.build_model(arguments)
    key = jax.random.key(arguments.seed)
    files.check_figure(arguments.plot)
    if arguments.plot is not None and not 0 < arguments.horizon < math.inf:
        raise ValueError("--plot needs a finite, positive --horizon")
    result = (
        _estimate(process, stop, arguments, key)
        if arguments.panel is None
        else _write_panel(process, stop, arguments, key)
    )
    if arguments.json:
        output.print_json(result)
    else:
        print(output.table([result]))
    if arguments.plot is not None:
        paths = mc.trajectories(
            process, stop, arguments.start, np.linspace(0, arguments.horizon, 501), key=key, paths=12
        )
        with files.figure(arguments.plot, 1) as (axes,):
            plot.paths(paths, level=float(getattr(stop, "level", getattr(stop, "lower", 0.0))), axes=axes)
    return 0


def _estimate(
    process: AbstractProcess, stop: AbstractStop, arguments: argparse.Namespace, key: jax.Array
) -> dict[str, Any]:
    if arguments.period is not None:
        raise ValueError("--period has no meaning without --panel")
    paths = arguments.paths or 10**6
    value, stderr = mc.probability(
        process,
        stop,
        arguments.start,
        horizon=arguments.horizon,
        key=key,
        paths=paths,
        progress=sys.stderr.isatty(),
    )
    return {
        "start": arguments.start,
        "horizon": arguments.horizon,
        "paths": paths,
        "probability": float(value),
        "stderr": float(stderr),
    }


def _write_panel(
    process: AbstractProcess, stop: AbstractStop, arguments: argparse.Namespace, key: jax.Array
) -> dict[str, Any]:
    period = 1.0 if arguments.period is None else arguments.period
    periods = arguments.horizon / period if period > 0 else math.nan
    if not (1 <= periods < math.inf and math.isclose(periods, round(periods))):
        raise ValueError(
            "--panel needs a finite --horizon that is a whole number of times a positive --period"
        )
    output.check_writable(arguments.panel)
    with output.progress("simulating", 1):
        panel = mc.panel(
            process,
            stop,
            arguments.start,
            firms=arguments.paths or 1000,
            periods=round(periods),
            period=period,
            key=key,
        )
    with replacing(arguments.panel) as draft, draft.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["firm", "time", "surplus", "bankrupt"])
        writer.writerows(
            zip(*(x.tolist() for x in (panel.firm, panel.time, panel.surplus, panel.bankrupt.astype(int))))
        )
    return {
        "file": str(arguments.panel),
        "reports": len(panel),
        "firms": panel.firms,
        "bankruptcies": panel.bankruptcies,
        "period": period,
    }
