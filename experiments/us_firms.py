"""One-year forecasts of bankruptcy for firms left out of the fit, against logistic regression on the surplus.

Usage: python experiments/us_firms.py PANEL.csv

The published figures use accounts of listed US firms from Pellegrino, Lombardo et al. (Future Internet 14(8):244,
sowide/bankruptcy_dataset, CC BY 4.0), with log(assets / liabilities) as the surplus.
"""

import sys

import jax
import numpy as np

import omega_jax as oj

jax.config.update("jax_enable_x64", True)
FOLDS = 5


def logistic_regression(surplus, bankrupt):
    design, weights = np.stack([np.ones_like(surplus), surplus], axis=1), np.zeros(2)
    for _ in range(30):
        chance = 1 / (1 + np.exp(-design @ weights))
        weights += np.linalg.solve(
            design.T * (chance * (1 - chance)) @ design, design.T @ (bankrupt - chance)
        )
    return lambda x: 1 / (1 + np.exp(-weights[0] - weights[1] * x))


def held_out_scores(panel, folds=FOLDS):
    """The log-likelihood of each known outcome under each model, fitted without that firm."""
    _, firm = np.unique(panel.firm, return_inverse=True)
    fold = np.random.default_rng(0).permutation(firm.max() + 1)[firm] % folds
    known, forecasts = ~np.isnan(panel.bankrupt), np.empty((2, len(panel)))
    for left_out in range(folds):
        train = fold != left_out
        result = oj.fit(
            oj.Brownian(0.0, 1.0), oj.Bankruptcy(oj.omega.Constant(0.1), baseline=0.01), panel[train]
        )
        assert result.converged
        omega = oj.probability(result.process, result.stop, panel.surplus, horizon=panel.period)
        logistic = logistic_regression(panel.surplus[train & known], panel.bankrupt[train & known])(
            panel.surplus
        )
        forecasts[:, ~train] = np.stack([omega, logistic])[:, ~train]
    scores = np.where(panel.bankrupt == 1, np.log(forecasts), np.log1p(-forecasts)) * known
    return np.stack([np.bincount(firm, row) for row in scores])


def main(path):
    panel = oj.read_panel(path)
    omega, logistic = held_out_scores(panel)
    gain = omega - logistic
    print(f"{panel}, in {FOLDS} folds by firm")
    print(f"Held-out log-likelihood: Omega model {omega.sum():.1f}, logistic regression {logistic.sum():.1f}")
    print(
        f"Gain: {gain.sum():.1f}, with a standard error of {gain.std() * len(gain) ** 0.5:.1f}, clustered by firm"
    )


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
