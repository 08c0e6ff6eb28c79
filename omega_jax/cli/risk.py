"""Probabilities, moments and required capital of a model or a saved fit."""

import argparse
import itertools
import math
import operator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from .. import plot
from ..model.omega import Constant, Linear
from ..model.processes.base import AbstractProcess
from ..model.processes.diffusions import Brownian
from ..model.profiles import Shifted
from ..model.stops.base import AbstractStop
from ..questions.areas import Area, area, area_in_red, time_in_red
from ..questions.capital import required_capital
from ..questions.probabilities import probability, survival
from . import files, options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser, "model")
    asked = parser.add_argument_group(
        "questions (with --model, capital and moments are given only if asked for)"
    )
    asked.add_argument("--start", type=float, nargs="+", default=[0.0], help="initial surplus (default: 0)")
    asked.add_argument(
        "--horizon",
        type=float,
        nargs="+",
        default=[math.inf],
        help="the time within which to fail (default: inf)",
    )
    asked.add_argument(
        "--target", type=float, nargs="+", help="probability that capital must meet (default: 0.005)"
    )
    asked.add_argument("--moments", type=options.count, help="how many raw moments (default: 2)")
    files.add_plot(
        parser, "the probability against capital and horizon, and the distributions behind any moments"
    )


def _rows(inputs: dict[str, Any], **columns: Any) -> list[dict[str, Any]]:
    cases = itertools.product(*map(np.asarray, inputs.values()))
    return [
        dict(zip([*inputs, *columns], [*case, *values]))
        for case, *values in zip(cases, *map(np.ravel, columns.values()))
    ]


def _in_the_red(process: AbstractProcess, stop: AbstractStop, starts: np.ndarray) -> tuple[Area, Area]:
    """The time and the area below the level of the stop."""
    level = jnp.asarray(getattr(stop, "level", 0.0))
    if isinstance(process, Brownian):
        return time_in_red(process, starts - level), area_in_red(process, starts - level)
    return area(process, Shifted(Constant(1.0), level), starts), area(
        process, Shifted(Linear(1.0), level), starts
    )


def _moments(
    process: AbstractProcess, stop: AbstractStop, starts: np.ndarray, order: int
) -> list[dict[str, Any]]:
    time, debt = _in_the_red(process, stop, starts)
    inputs = {"start": starts, "order": range(1, order + 1)}
    return _rows(inputs, time_in_red=time.moments(order), area_in_red=debt.moments(order))


def run(arguments: argparse.Namespace) -> int:
    model = options.build_model(arguments)
    files.check_figure(arguments.plot)
    starts, horizons, targets = map(
        np.array, (arguments.start, arguments.horizon, arguments.target or [0.005])
    )
    work = {
        "probabilities": lambda: _rows(
            {"start": starts, "horizon": horizons},
            probability=probability(*model, starts[:, None], horizon=horizons),
            survival=survival(*model, starts[:, None], horizon=horizons),
        )
    }
    if arguments.moments or arguments.model is None:
        work["moments"] = lambda: _moments(*model, starts, arguments.moments or 2)
    if arguments.target or arguments.model is None:
        work["capital"] = lambda: _rows(
            {"target": targets, "horizon": horizons},
            required_capital=required_capital(*model, targets[:, None], horizon=horizons),
        )
    result = {}
    # One question is traced while another compiles.
    with output.progress("solving", len(work), "question") as bar, ThreadPoolExecutor(2) as pool:
        for name, answer in zip(work, pool.map(operator.call, work.values())):
            result[name] = answer
            bar.update()

    if arguments.json:
        output.print_json(result)
    else:
        titles = {
            "probabilities": f"Probability of {type(model[1]).__name__.lower()}",
            "moments": "Raw moments over all time, were the firm never stopped",
            "capital": "Required capital",
        }
        print("\n\n".join(f"{titles[name]}\n{output.table(section)}" for name, section in result.items()))
        baseline = float(getattr(model[1], "baseline", 0.0))
        capitals = [row["required_capital"] for row in result.get("capital", ())]
        if baseline and math.inf in (*horizons, *capitals):
            print(
                f"\nThe baseline makes firms fail at a rate of {baseline:.3g} whatever their surplus. So all fail in "
                f"the end, and no capital brings the probability below 1 - exp(-{baseline:.3g} * horizon)."
            )
    if arguments.plot is not None:
        with output.progress("drawing", 1):
            _draw(arguments.plot, model, starts, horizons, "moments" in work)
    return 0


def _draw(
    path: Path, model: tuple[Any, Any], starts: np.ndarray, horizons: np.ndarray, in_the_red: bool
) -> None:
    """The probability against capital if there are several starts, and against the horizon if one is finite."""
    longest = horizons[horizons < math.inf].max(initial=0.0)
    curves = [(np.linspace(starts.min(), starts.max(), 41), horizons)] if np.ptp(starts) else []
    curves += [(starts, longest * np.linspace(0, 1, 25) ** 2)] if longest else []
    variables = dict(zip(("time", "area"), _in_the_red(*model, starts[0]))) if in_the_red else {}
    if not curves and not variables:
        raise ValueError("--plot needs several values of --start, a finite --horizon, or --moments")
    with files.figure(path, len(curves) + len(variables)) as panels:
        for axes, (start, horizon) in zip(panels, curves):
            plot.probability(*model, start, horizon=horizon, axes=axes)
        for axes, (name, variable) in zip(panels[len(curves) :], variables.items()):
            plot.distribution(variable, axes=axes).set(xlabel=f"{name} in the red from {starts[0]:g}")
