"""How much each richer model gains on firms that were left out of the fit.

Usage: python experiments/us_firms.py PANEL.csv

The published figures use accounts of listed US firms from Pellegrino, Lombardo et al. (Future Internet 14(8):244,
sowide/bankruptcy_dataset, CC BY 4.0), with log(assets / liabilities) as the surplus.
"""

import itertools
import sys
import warnings

import equinox as eqx
import jax
import numpy as np
from misfit import print_counts
from scipy.stats import kurtosis, norm

import omega_jax as oj

jax.config.update("jax_enable_x64", True)
FOLDS = 5
SURPLUS_BANDS = [-np.inf, -0.5, -0.25, 0.0, 0.25, 0.5, 1.0, np.inf]
CONSTANT = oj.Bankruptcy(oj.omega.Constant(0.1), baseline=0.002)
SPLINE = oj.Bankruptcy(
    oj.omega.Spline([-1.0, -0.5, 0.0], [0.05, 0.05, 0.05], 0.01), level=0.5, baseline=0.001
)
LAYERS = eqx.nn.MLP("scalar", "scalar", 2, 1, jax.nn.tanh, jax.nn.softplus, key=jax.random.key(0))
NETWORK = oj.Bankruptcy(LAYERS, level=0.5, baseline=0.001)
BROWNIAN, RETURNS = oj.Brownian(0.0, 0.26), oj.StochasticReturns(0.03, 0.2, -0.1, 0.2)
MODELS = {
    "Brownian": (BROWNIAN, CONSTANT, {}),
    "Brownian, fitted level": (BROWNIAN, CONSTANT, {"free": ["level"]}),
    "Brownian, spline": (BROWNIAN, SPLINE, {}),
    "Brownian, network": (BROWNIAN, NETWORK, {"priors": {"omega": lambda weight: -(weight**2) / 18}}),
    "reverting": (oj.OrnsteinUhlenbeck(0.1, 0.5, 0.27), CONSTANT, {}),
    "reverting, varying volatility": (RETURNS, CONSTANT, {}),
}


def logistic_regression(surplus, bankrupt):
    design, weights = np.stack([np.ones_like(surplus), surplus], axis=1), np.zeros(2)
    for _ in range(30):
        chance = 1 / (1 + np.exp(-design @ weights))
        weights += np.linalg.solve(
            design.T * (chance * (1 - chance)) @ design, design.T @ (bankrupt - chance)
        )
    return lambda x: 1 / (1 + np.exp(-weights[0] - weights[1] * x))


def forecaster(result, panel):
    """The probability of failing within a period, interpolated between surpluses that crowd where the reports do."""
    grid = np.unique(np.quantile(panel.surplus, (1 - np.cos(np.linspace(0, np.pi, 150))) / 2))
    logs = np.log(oj.probability(result.process, result.stop, grid, horizon=panel.period))
    return lambda surplus: np.exp(np.interp(surplus, grid, logs))


def forecasts(forecasters, fold, panel):
    """For each report, the chance of failure by the forecaster that left its firm out."""
    firm = np.unique(panel.firm, return_inverse=True)[1]
    return np.choose(fold[firm], [forecast(panel.surplus) for forecast in forecasters])


def forecast_scores(chance, panel):
    """For each firm, the log-likelihood of its known outcomes."""
    firm = np.unique(panel.firm, return_inverse=True)[1]
    return np.bincount(
        firm, np.where(panel.bankrupt == 1, np.log(chance), np.log1p(-chance)) * ~np.isnan(panel.bankrupt)
    )


def gain(scores, reference):
    return f"{(scores - reference).sum():10.1f} ±{(scores - reference).std() * len(scores) ** 0.5:6.1f}"


def print_misfits(name, chance, panel):
    """Failures against the held-out forecasts, and moves against the normal distribution."""
    known = ~np.isnan(panel.bankrupt)
    print(f"\nWhere the first model, {name}, fits badly:")
    bands = [f"{low:g} to {high:g}" for low, high in itertools.pairwise(SURPLUS_BANDS)]
    years, year = np.unique(np.floor(panel.time), return_inverse=True)
    for heading, labels, group in [
        ("Failures by surplus", bands, np.digitize(panel.surplus, SURPLUS_BANDS[1:-1])),
        ("Failures by year of the report", [f"{each:.0f}" for each in years], year),
    ]:
        totals = (
            np.bincount(group[known], values[known], len(labels)) for values in (panel.bankrupt, chance)
        )
        print_counts(heading, labels, *totals)

    same_firm = ~panel.is_last[:-1]
    moves = np.diff(panel.surplus)[same_firm] / np.sqrt(np.diff(panel.time)[same_firm])
    deviations, limits = np.abs(moves - moves.mean()) / moves.std(), np.array([1, 3, 5])
    print_counts(
        f"Moves, with an excess kurtosis of {kurtosis(moves):.0f}",
        [f"beyond {limit} × the standard deviation" for limit in limits],
        (deviations > limits[:, None]).sum(axis=1),
        len(moves) * 2 * norm.sf(limits),
    )


def main(path):
    panel, first, chances = oj.read_panel(path), None, {}
    print(
        f"{panel}, in {FOLDS} folds by firm. Gains are over the first model, with errors clustered by firm."
    )
    print(f"{'':32}{'all reports':>12}{'gain':>10}{'':8}{'failures':>12}{'gain':>10}")
    # A slope of a spline may be best at 0.
    warnings.filterwarnings("ignore", ".*does not identify")
    for name, (process, stop, settings) in MODELS.items():
        held = oj.cross_validate(process, stop, panel, folds=FOLDS, **settings)
        chances[name] = forecasts([forecaster(result, panel) for result in held.fits], held.fold, panel)
        scores = held.by_firm, forecast_scores(chances[name], panel)
        first = first or scores
        print(
            f"{name:32}"
            + "".join(f"{own.sum():12.1f}{gain(own, other)}" for own, other in zip(scores, first)),
            flush=True,
        )

    fold = held.fold[np.unique(panel.firm, return_inverse=True)[1]]
    training = [(fold != k) & ~np.isnan(panel.bankrupt) for k in range(FOLDS)]
    regressions = [logistic_regression(panel.surplus[k], panel.bankrupt[k]) for k in training]
    scores = forecast_scores(forecasts(regressions, held.fold, panel), panel)
    print(f"{'logistic regression':62}{scores.sum():12.1f}{gain(scores, first[1])}")
    simplest = next(iter(MODELS))
    print_misfits(simplest, chances[simplest], panel)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
