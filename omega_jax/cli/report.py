"""From a file of losses, a premium and a treaty to the capital that is needed, gross and net, with intervals."""

import argparse
import functools
import itertools
import math
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from scipy import optimize

from ..calibration import Fit, FitWarning, Interval, fit
from ..calibration.likelihoods.claims import observations_of
from ..calibration.ranking.families import FAMILIES, size_to_fit
from ..calibration.scope import with_unit
from ..data import Claims, read_claims
from ..model.processes.compound_poisson import CompoundPoisson
from ..model.processes.reinsured import Reinsured, reinsured
from ..model.sizes.generalized_pareto import GeneralizedPareto
from ..model.sizes.spliced import Spliced
from ..model.stops.local import Ruin
from ..model.treaties import AbstractTreaty, ExcessOfLoss, QuotaShare
from ..plot import models, tails
from ..questions.probabilities import probability
from ..questions.surplus import surplus_at
from . import files, losses, options, output

Insurer: TypeAlias = CompoundPoisson | Reinsured
Capitals: TypeAlias = dict[tuple[str, str], Interval]
"""By measure and side."""

_TAIL_SHARE = 0.05
_FEWEST_IN_TAIL = 20
_MEASURES = {
    "year_end": "at the year's end",
    "within_year": "against ruin within the year",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="CSV, Excel, Parquet or Stata, with the columns date and loss")
    parser.add_argument(
        "--premium", type=float, required=True, help="the gross premium in a year, less expenses"
    )
    parser.add_argument(
        "--target", type=float, default=0.005, help="the probability that capital must meet (default: 0.005)"
    )
    parser.add_argument("--confidence", type=float, default=0.95, help="of the intervals (default: 0.95)")
    files.add_plot(parser, "the fitted tail, the year's result and the capitals")
    treaty = parser.add_argument_group("reinsurance (a quota share takes its part of what the layer leaves)")
    treaty.add_argument("--retention", type=float, help="where a layer of excess of loss begins")
    treaty.add_argument("--cover", type=float, help="the most that it pays for one claim (default: no limit)")
    treaty.add_argument(
        "--quota-share", type=float, metavar="SHARE", help="the share that is ceded, such as 0.3"
    )
    treaty.add_argument(
        "--loading", type=float, help="the price is 1 + loading times the mean recovery (default: 0)"
    )
    model = parser.add_argument_group("sizes (by default a lognormal body with a generalised Pareto tail)")
    model.add_argument(
        "--tail-from",
        type=float,
        metavar="LEVEL",
        help="where the tail begins (default: the top 5%% of losses)",
    )
    model.add_argument("--body", choices=FAMILIES, metavar="FAMILY", help="the family below that level")
    model.add_argument(
        "--sizes",
        choices=FAMILIES,
        metavar="FAMILY",
        help=f"one family for all losses: {', '.join(FAMILIES)}",
    )
    losses.add_terms(parser)
    files.add_reading(parser, losses.COLUMNS)


class _Programme(NamedTuple):
    treaties: tuple[AbstractTreaty, ...]
    in_words: str

    def side(self, process: CompoundPoisson, name: str) -> Insurer:
        """The gross side has treaties that cede nothing, so that the two share their compiled code."""
        idle = [
            QuotaShare(0.0) if isinstance(x, QuotaShare) else ExcessOfLoss(math.inf) for x in self.treaties
        ]
        return reinsured(process, *(self.treaties if name == "net" else idle)) if self.treaties else process

    def sides(self, process: CompoundPoisson) -> dict[str, Insurer]:
        return {
            name: self.side(process, name) for name in (("gross", "net") if self.treaties else ("gross",))
        }


def _programme(arguments: argparse.Namespace) -> _Programme:
    loading = arguments.loading or 0.0
    treaties: dict[str, AbstractTreaty] = {}
    if arguments.retention is not None:
        cover = math.inf if arguments.cover is None else arguments.cover
        name = f"{cover:g}" if cover < math.inf else "all"
        layer = ExcessOfLoss(arguments.retention, limit=cover, loading=loading)
        treaties[f"{name} in excess of {arguments.retention:g}"] = layer
    elif arguments.cover is not None:
        raise ValueError("--cover is the width of a layer, so it needs --retention")
    if arguments.quota_share is not None:
        treaties[f"a quota share of {arguments.quota_share:g}"] = QuotaShare(
            arguments.quota_share, loading=loading
        )
    if not treaties and arguments.loading is not None:
        raise ValueError("--loading is that of a treaty, so it needs --retention or --quota-share")
    return _Programme(tuple(treaties.values()), f"{', then '.join(treaties)}, with a loading of {loading:g}")


def _spliced(claims: Claims, body: str, level: float | None) -> Spliced:
    sizes = observations_of(claims).size
    if level is None:
        share = max(_TAIL_SHARE, min(2 * _FEWEST_IN_TAIL / len(sizes), 0.5))
        level = float(f"{np.quantile(sizes, 1 - share):.2g}")
    above = int((sizes > level).sum())
    if min(above, len(sizes) - above) < _FEWEST_IN_TAIL:
        raise ValueError(
            f"{above} of the {len(sizes)} losses are above {level:g}, and the body and the tail need "
            f"{_FEWEST_IN_TAIL} each. Move --tail-from, or fit one family with --sizes"
        )
    return Spliced(size_to_fit(body, claims), GeneralizedPareto(0.25, level), level, above / len(sizes))


def _fitted(claims: Claims, arguments: argparse.Namespace) -> Fit:
    if arguments.sizes is None:
        size = _spliced(claims, arguments.body or "lognormal", arguments.tail_from)
    else:
        options.refuse(arguments, ("tail_from", "body"), "--sizes")
        size = size_to_fit(arguments.sizes, claims)
    with warnings.catch_warnings():
        # The report has the same notes.
        warnings.simplefilter("ignore", FitWarning)
        return fit(CompoundPoisson(arguments.premium, 1.0, size), Ruin(), claims)


def _budget(process: Insurer) -> dict[str, float]:
    assert process.claims is not None
    expected = float(process.claim_rate) * float(jax.jit(type(process.claims).expected)(process.claims))
    return {"premium": float(np.asarray(process.premium)), "expected_claims": expected}


def _year_end(process: Insurer, target: float) -> float:
    """It is negative where the premium alone is enough."""
    return -float(surplus_at(process, 0.0, 1.0).quantile(target))


def _within_year(process: Insurer, target: float) -> float:
    """`required_capital` to five digits. A search on the host compiles in half the time, and knows where to begin."""

    @functools.cache
    def margin(capital: float) -> float:
        return math.log(target / max(float(probability(process, Ruin(), capital, horizon=1.0)), 1e-300))

    # A firm that ends the year in the red has been ruined within it.
    low = max(_year_end(process, target), 0.0)
    if margin(low) >= 0:
        return low
    high = low + 0.2 * max(low, abs(float(np.asarray(process.premium))))
    while margin(high) < 0:
        low, high = high, 2 * high
    return float(optimize.brentq(margin, low, high, rtol=1e-5, xtol=1e-300))  # pyright: ignore[reportArgumentType]


def _capitals(result: Fit, programme: _Programme, target: float, confidence: float) -> Capitals:
    sides = programme.sides(result.process)

    def of_sides(measure: Callable[[Insurer, float], float]) -> list[Interval]:
        def interval(side: str) -> Interval:
            return result.interval(lambda gross, _: measure(programme.side(gross, side), target), confidence)

        return [*map(interval, sides)]

    # Ruin is compiled while the year's end is solved for.
    with ThreadPoolExecutor(2) as pool:
        begun = pool.submit(probability, sides["gross"], Ruin(), float(result.process.premium), horizon=1.0)
        at_end = [Interval(*np.maximum(interval, 0.0)) for interval in of_sides(_year_end)]
        begun.exception()
    return dict(zip(itertools.product(_MEASURES, sides), at_end + of_sides(_within_year)))


def _draw(path: Path, result: Fit, claims: Claims, programme: _Programme, capitals: Capitals) -> None:
    with files.figure(path, 3) as (of_sizes, of_year, of_capital):
        tails.quantiles(result, claims, axes=of_sizes).set(title="The fitted sizes")
        for side, process in programme.sides(result.process).items():
            models.tail(surplus_at(process, 0.0, 1.0), label=side, axes=of_year)
        of_year.set(title="The year's result", xlabel=with_unit("premium less claims", claims.unit))
        of_year.locator_params("x", nbins=6)
        for place, ((_, side), (value, _, low, high)) in enumerate(capitals.items()):
            colour = "tab:blue" if side == "gross" else "tab:orange"
            of_capital.errorbar(
                value, place, xerr=[[value - low], [high - value]], fmt="o", color=colour, capsize=4
            )
        labels = [
            f"{side}, {_MEASURES[measure]}".replace(" within", "\nwithin") for measure, side in capitals
        ]
        of_capital.set_yticks(range(len(labels)), labels)
        of_capital.set(title="Capital, with its interval", xlabel=with_unit("capital", claims.unit))
        of_capital.set(xlim=(0, None), ylim=(len(labels) - 0.5, -0.5))
        of_capital.spines[["top", "right"]].set_visible(False)


def run(arguments: argparse.Namespace) -> int:
    files.check_figure(arguments.plot)
    if not 0 < arguments.premium < math.inf:
        raise ValueError(f"--premium must be positive and finite, not {arguments.premium:g}")
    if not 0 < arguments.target < 0.5:
        raise ValueError(f"--target is the probability of ruin, such as 0.005, not {arguments.target:g}")
    if not 0 < arguments.confidence < 1:
        raise ValueError(f"--confidence must be strictly between 0 and 1, not {arguments.confidence:g}")
    programme = _programme(arguments)
    with files.telling_of_omissions() as omissions:
        claims = read_claims(arguments.file, **files.reading(arguments, (*losses.COLUMNS, *losses.TERMS)))
    with output.progress("fitting", 1):
        result = _fitted(claims, arguments)
    if not result.converged:
        raise ValueError(f"the fit did not converge, so it gives no capital. {' '.join(result.notes)}")
    with output.progress("solving", 1):
        capitals = _capitals(result, programme, arguments.target, arguments.confidence)
        year = [
            {"side": side} | _budget(process) for side, process in programme.sides(result.process).items()
        ]
    observed = float(observations_of(claims).size.sum() / claims.exposed_years)
    rows = [
        {"measure": measure, "side": side, "capital": value, "low": low, "high": high}
        for (measure, side), (value, _, low, high) in capitals.items()
    ]

    if arguments.json:
        about = {"description": result.description, "unit": claims.unit, "sizes": repr(result.process.claims)}
        found = {
            "estimates": result.estimates,
            "stderr": result.stderr,
            "observed_claims": observed,
            "year": year,
        }
        asked = {"target": arguments.target, "confidence": arguments.confidence, "capital": rows}
        output.print_json(about | found | asked | {"notes": result.notes, "omissions": omissions})
    else:
        size = result.process.claims
        lines = [
            files.in_flags(line) if line in result.notes else line for line in result.summary().split("\n")
        ]
        if isinstance(size, Spliced):
            lines.insert(
                2, f"{type(size.body).__name__} up to {float(size.threshold):g}, and GeneralizedPareto above"
            )
        lines += ["", with_unit("A year", claims.unit), output.table(year)]
        lines += [f"The losses in the file come to {observed:.6g} a year."]
        lines += [f"Net is after {programme.in_words}."] if programme.treaties else []
        title = f"{100 * (1 - arguments.target):g}% capital, with {100 * arguments.confidence:g}% intervals"
        lines += ["", with_unit(title, claims.unit)]
        print(
            "\n".join([*lines, output.table([row | {"measure": _MEASURES[row["measure"]]} for row in rows])])
        )
    if arguments.plot is not None:
        with output.progress("drawing", 1):
            _draw(arguments.plot, result, claims, programme, capitals)
    return 0
