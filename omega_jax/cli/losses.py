"""Fit the usual families of sizes to a file of losses, rank them, and test their fit."""

import argparse
import dataclasses
import math
import warnings
from pathlib import Path

from ..calibration import FitWarning
from ..calibration.ranking import Candidate, Ranking, rank_sizes
from ..calibration.ranking.families import FAMILIES
from ..data import read_claims
from ..plot import tails
from . import files, output

COLUMNS = "time", "loss"
TERMS = "span", "threshold", "deductible", "limit", "exposure", "current_exposure", "trend", "as_of", "unit"
"""The options of `add_terms`, which are those of `read_claims` too."""
NOT_CONVERGED = 3


def _number_or_heading(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _exposure(text: str) -> dict[int, float] | str:
    if "=" not in text:
        return text
    try:
        pairs = [(int(year), float(amount)) for year, amount in (pair.split("=") for pair in text.split(","))]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"must be a heading, or like 2020=950,2021=990, not {text}"
        ) from None
    if len(dict(pairs)) < len(pairs):
        raise argparse.ArgumentTypeError(f"gives a year twice: {text}")
    return dict(pairs)


def add_terms(parser: argparse.ArgumentParser) -> None:
    """The options that say how losses came to be recorded."""
    group = parser.add_argument_group("claims (an AMOUNT is a number, or the heading of a column)")
    group.add_argument("--span", type=float, help="the years observed (default: read from the dates)")
    for name, meaning in {
        "threshold": "smaller losses went unrecorded",
        "deductible": "the part of each loss that is not paid; the sizes are losses less the lowest",
        "limit": "the largest whole loss that is covered; a loss there is only known to be at least that",
    }.items():
        group.add_argument(files.flag(name), type=_number_or_heading, metavar="AMOUNT", help=meaning)
    group.add_argument(
        "--exposure",
        type=_exposure,
        help="the volume of business by year: a heading, or like 2020=950,2021=990",
    )
    group.add_argument(
        "--current-exposure",
        type=float,
        metavar="VOLUME",
        help="that for which the rate is wanted (default: the last)",
    )
    group.add_argument("--trend", type=float, help="the growth of losses in a year, such as 0.05")
    group.add_argument(
        "--as-of",
        type=float,
        metavar="YEAR",
        help="the time to which the trend brings them (default: the last loss)",
    )
    group.add_argument(
        "--unit", help="that of money, such as 'DKK m', for labels (default: what the file states)"
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="CSV, Excel, Parquet or Stata, with the columns date and loss")
    parser.add_argument("--above", type=float, metavar="LEVEL", help="fit only the losses above this")
    parser.add_argument(
        "--sizes",
        nargs="+",
        choices=FAMILIES,
        metavar="FAMILY",
        help=f"some of {', '.join(FAMILIES)} (default: all)",
    )
    files.add_plot(parser, "the quantiles and the mean excess of the best three")
    parser.add_argument("--save", type=Path, metavar="FILE", help="save the best as JSON, for --model")
    parser.add_argument(
        "--premium", type=float, help="for --save: the premium in a year, which is not fitted"
    )
    add_terms(parser)
    files.add_reading(parser, COLUMNS)


def _described(candidate: Candidate) -> dict[str, object]:
    names = [field.name for field in dataclasses.fields(candidate) if field.name != "size"]
    return {name: getattr(candidate, name) for name in (*names, "aic")}


def _save(ranking: Ranking, premium: float, path: Path) -> None:
    with warnings.catch_warnings():
        # The ranking has given the same notes, and the saved fit keeps them.
        warnings.simplefilter("ignore", FitWarning)
        ranking.fit(premium).save(path)


def run(arguments: argparse.Namespace) -> int:
    files.check_figure(arguments.plot)
    if (arguments.save is None) != (arguments.premium is None):
        raise ValueError(
            "--save and --premium go together: a saved model has a premium, of which losses say nothing"
        )
    if arguments.save is not None:
        if not math.isfinite(arguments.premium):
            raise ValueError(f"--premium must be finite, not {arguments.premium}")
        output.check_writable(arguments.save)
    with files.telling_of_omissions() as omissions:
        claims = read_claims(arguments.file, **files.reading(arguments, (*COLUMNS, *TERMS)))
    if arguments.above is not None:
        claims = claims.above(arguments.above)
    with output.progress("fitting", 1):
        ranking = rank_sizes(claims, arguments.sizes)

    if arguments.json:
        about = {"description": ranking.description, "headings": claims.headings, "unit": claims.unit}
        found = {"best": ranking.best.name, "candidates": [_described(each) for each in ranking]}
        output.print_json(about | found | {"notes": ranking.notes, "omissions": omissions})
    else:
        print("\n".join([ranking.table(), *map(files.in_flags, ranking.notes)]))
    if arguments.save is not None:
        _save(ranking, arguments.premium, arguments.save)
    if arguments.plot is not None:
        with files.figure(arguments.plot, 2) as axes:
            tails.quantiles(ranking, axes=axes[0])
            tails.mean_excess(ranking, axes=axes[1])
    return 0 if ranking.best.converged else NOT_CONVERGED
