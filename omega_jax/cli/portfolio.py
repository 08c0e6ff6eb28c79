"""Simulate the loss on a table of exposures to firms whose surpluses move together."""

import argparse
from pathlib import Path

import jax
import numpy as np

from .. import mc, plot
from ..data.headings import Role
from . import files, firms, options, output

_ADDED = ("contribution", "contribution_stderr")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    firms.add_model(parser)
    parser.add_argument(
        "file", help="as for predict, with a column for the exposure, and perhaps one for the LGD"
    )
    dependence = parser.add_mutually_exclusive_group(required=True)
    dependence.add_argument("--correlation", type=float, help="between the Brownian motions of any two firms")
    dependence.add_argument(
        "--loadings", nargs="+", metavar="COLUMN", help="a column for each independent factor"
    )
    parser.add_argument(
        "--lgd", type=float, help="one loss given default for all, from 0 to 1, in place of a column"
    )
    parser.add_argument("--horizon", type=float, default=1.0, help="default: 1")
    parser.add_argument(
        "--confidence",
        type=float,
        nargs="+",
        default=[0.99, 0.999],
        help="levels of the tail (default: 0.99 0.999)",
    )
    parser.add_argument(
        "--loss", type=float, nargs="+", default=[], help="give the chance of losing more than that"
    )
    parser.add_argument(
        "--paths", type=options.count, help="default: more for fewer firms, from 2,048 to 262,144"
    )
    parser.add_argument("--seed", type=options.seed, default=0, help="default: 0")
    parser.add_argument(
        "--output",
        type=Path,
        metavar="FILE",
        help="write each firm's share of the last expected shortfall, as CSV",
    )
    files.add_plot(parser, "the chance of each loss")
    firms.add_reading(parser, "exposure", "loss_given_default")


def run(arguments: argparse.Namespace) -> int:
    files.check_figure(arguments.plot)
    if arguments.output is not None:
        output.check_writable(arguments.output)
    if not all(0 < level < 1 for level in arguments.confidence):
        raise ValueError("--confidence must be strictly between 0 and 1, such as 0.999")
    exposure = Role(
        "exposure", arguments.exposure, ["exposure", "ead", "exposure_at_default"], quantity="money"
    )
    severity = Role("loss_given_default", arguments.loss_given_default, ["loss_given_default", "lgd"])
    factors = [Role("loadings", name, [name]) for name in arguments.loadings or ()]
    rows = firms.read(arguments, [exposure, *factors], [severity])
    if (arguments.lgd is None) == (severity not in rows.numbers):
        raise ValueError(
            "give the loss given default once: as a column, which --loss-given-default names, or as --lgd"
        )
    firms.require_new(_ADDED if arguments.output else (), rows.frame, arguments.file)

    count = len(rows.frame)
    with output.progress("simulating", 1):
        loss = mc.portfolio_loss(
            *rows.firms,
            exposure=rows.numbers[exposure],
            loss_given_default=rows.numbers[severity] if arguments.lgd is None else arguments.lgd,
            correlation=np.column_stack([rows.numbers[x] for x in factors])
            if factors
            else arguments.correlation,
            horizon=arguments.horizon,
            key=jax.random.key(arguments.seed),
            paths=arguments.paths or int(np.clip(2**24 // count, 2**11, 2**18)),
        )
        measures = {"expected loss": loss.mean()}
        for level in arguments.confidence:
            measures[f"value at risk, {100 * level:g}%"] = loss.quantile(level)
            measures[f"expected shortfall, {100 * level:g}%"] = loss.mean_above(level)
        measures |= {f"chance of a loss above {amount:g}": loss.sf(amount) for amount in arguments.loss}
        if arguments.output is not None:
            shares = np.column_stack([*loss.contributions(arguments.confidence[-1])])
            firms.Scored.of(rows.frame, _ADDED, shares).save(arguments.output)

    table = [
        {"measure": name, "value": value, "stderr": stderr} for name, (value, stderr) in measures.items()
    ]
    total = float(rows.numbers[exposure].sum())
    if arguments.json:
        sizes = {"firms": count, "exposure": total, "paths": loss.paths, "steps": loss.steps}
        output.print_json(sizes | {"measures": table} | rows.remarks)
    else:
        print(f"{count:,} firms with an exposure of {total:,.6g}, to the horizon {arguments.horizon:g}")
        print(f"{loss.paths:,} scenarios of {loss.steps} steps\n\n{output.table(table)}")
    if arguments.plot is not None:
        with files.figure(arguments.plot, 1) as (axes,):
            plot.portfolio_loss(loss, p=arguments.confidence[-1], axes=axes)
    return 0
