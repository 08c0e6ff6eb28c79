"""Simulate firms, fit them, compare formula with simulation, and save a figure."""

import argparse
from pathlib import Path

import jax
import numpy as np

from .. import mc, plot
from ..calibration import Fit
from ..model.omega import Linear
from ..model.processes.diffusions import Brownian
from ..model.stops.local import Bankruptcy
from ..questions.probabilities import probability
from . import files, options, output
from .fit import describe, fit_with_progress

_TRUTH = {"drift": 0.3, "volatility": 1.0, "omega.rate": 0.5}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", default=Path("omega-demo.png"), help="default: omega-demo.png"
    )
    parser.add_argument("--firms", type=options.count, default=3000, help="default: 3000")
    parser.add_argument("--seed", type=options.seed, default=0, help="default: 0")


def run(arguments: argparse.Namespace) -> int:
    files.check_figure(arguments.plot)
    truth = Brownian(_TRUTH["drift"], _TRUTH["volatility"]), Bankruptcy(Linear(_TRUTH["omega.rate"]))
    keys = jax.random.split(jax.random.key(arguments.seed), 3)
    starts = np.arange(-2.0, 5.0)
    with output.progress("simulating", 3) as bar:
        panel = mc.panel(*truth, 1.0, firms=arguments.firms, periods=10, key=keys[0])
        bar.update()
        simulated = mc.probability(*truth, starts, key=keys[1], paths=100_000)
        bar.update()
        paths = mc.trajectories(*truth, 1.0, np.linspace(0, 10, 501), key=keys[2], paths=12)
    result = fit_with_progress(Brownian(0.0, 2.0), Bankruptcy(Linear(2.0)), panel)
    _draw(arguments.plot, truth, result, paths, starts, simulated)

    parameters = [
        {"parameter": name, "truth": value, "estimate": result.estimates[name], "stderr": result.stderr[name]}
        for name, value in _TRUTH.items()
    ]
    columns = starts, probability(*truth, starts), *simulated
    comparison = [{"start": x, "formula": p, "simulation": q, "stderr": e} for x, p, q, e in zip(*columns)]
    if arguments.json:
        output.print_json(
            describe(result) | {"truth": _TRUTH, "probabilities": comparison, "figure": str(arguments.plot)}
        )
    else:
        print(
            f"A fit to {len(panel):,} yearly reports of {panel.firms:,} simulated firms, "
            f"of which {panel.bankruptcies:,} fail"
        )
        print(output.table(parameters), *result.notes, sep="\n")
        print(f"\nProbability of ever going bankrupt\n{output.table(comparison)}\n\nSaved {arguments.plot}")
    return 0


def _draw(
    path: Path,
    truth: tuple[Brownian, Bankruptcy],
    result: Fit,
    paths: mc.Trajectories,
    starts: np.ndarray,
    simulated: mc.Estimate,
) -> None:
    with files.figure(path, 2) as (left, right):
        plot.paths(paths, axes=left).set(title="Simulated firms carry on in the red", xlabel="years")
        grid = np.linspace(starts[0], starts[-1], 200)
        plot.probability(*truth, grid, axes=right).lines[0].set_label("formula, true parameters")
        right.plot(
            grid, probability(result.process, result.stop, grid), "--", label="formula, fitted parameters"
        )
        right.plot(starts, simulated.value, "o", color="black", markersize=4, label="simulation")
        right.set(title="Probability of ever going bankrupt", ylim=(0, 1))
        right.legend(frameon=False)
