"""Probabilities, moments and required capital for given parameters."""

import argparse
import itertools
import math

import numpy as np

from ..questions.areas import area_in_red, time_in_red
from ..questions.capital import required_capital
from ..questions.probabilities import probability, survival
from . import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser, "model", required=True)
    asked = parser.add_argument_group("questions")
    asked.add_argument("--start", type=float, nargs="+", default=[0.0], help="initial surplus (default: 0)")
    asked.add_argument("--horizon", type=float, nargs="+", default=[math.inf], help="default: inf")
    asked.add_argument(
        "--target",
        type=float,
        nargs="+",
        default=[0.005],
        help="probability that capital must meet (default: 0.005)",
    )
    asked.add_argument("--moments", type=options.count, default=2, help="how many raw moments (default: 2)")


def run(arguments: argparse.Namespace) -> int:
    process, stop = options.build_model(arguments)
    starts, horizons, targets = (np.array(x) for x in (arguments.start, arguments.horizon, arguments.target))
    heights, order = starts - arguments.level, arguments.moments
    work = [
        lambda: probability(process, stop, starts[:, None], horizon=horizons),
        lambda: survival(process, stop, starts[:, None], horizon=horizons),
        lambda: time_in_red(process, heights).moments(order),
        lambda: area_in_red(process, heights).moments(order),
        lambda: required_capital(process, stop, targets[:, None], horizon=horizons),
    ]
    answers = []
    with output.progress("solving", len(work), "question") as bar:
        for question in work:
            answers.append(np.asarray(question()).ravel())
            bar.update()

    def rows(inputs: dict[str, object], **columns: np.ndarray) -> list[dict[str, object]]:
        cases = itertools.product(*map(np.asarray, inputs.values()))
        return [
            dict(zip([*inputs, *columns], [*case, *values]))
            for case, *values in zip(cases, *columns.values())
        ]

    result = {
        "probabilities": rows(
            {"start": starts, "horizon": horizons}, probability=answers[0], survival=answers[1]
        ),
        "moments": rows(
            {"start": starts, "order": range(1, order + 1)}, time_in_red=answers[2], area_in_red=answers[3]
        ),
        "capital": rows({"target": targets, "horizon": horizons}, required_capital=answers[4]),
    }
    if arguments.json:
        output.print_json(result)
    else:
        titles = (
            f"Probability of {arguments.stop}",
            "Raw moments over all time, were the firm never stopped",
            "Required capital",
        )
        print(
            "\n\n".join(
                f"{title}\n{output.table(section)}" for title, section in zip(titles, result.values())
            )
        )
    return 0
