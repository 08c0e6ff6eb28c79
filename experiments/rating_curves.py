"""Cumulative default rates by rating, under the Omega model and the classical first-passage model.

Usage: python experiments/rating_curves.py RATES.csv

The published figures use S&P Global's averages for 1981 to 2016, as given in open-risk/transitionMatrix.
"""

import sys

import jax
import numpy as np

import omega_jax as oj

jax.config.update("jax_enable_x64", True)
BAD_FACTOR = 1.5
STOPS = {
    "first passage": oj.Ruin(),
    "Omega": oj.Bankruptcy(oj.omega.Constant(1.0)),
    "Omega with a baseline": oj.Bankruptcy(oj.omega.Constant(1.0), baseline=1e-4),
}


def fitted_rates(result, rates):
    starts = np.array(list(result.starts.values()))[rates.group]
    return np.asarray(oj.probability(result.process, result.stop, starts, horizon=rates.horizon))


def print_misfits(name, fitted, rates):
    """A miss in points hides those of the best ratings, whose rates are tiny, so these are ratios."""
    print(f"\nWhere the best model, {name}, is off by a factor of more than {BAD_FACTOR}:")
    observed = rates.cumulative
    off = (fitted > BAD_FACTOR * observed) | (observed > BAD_FACTOR * fitted)
    for row in np.flatnonzero(off):
        print(
            f"  {rates.groups[rates.group[row]]} by year {rates.horizon[row]:g}: "
            f"{fitted[row]:.3%}, against {observed[row]:.2%} observed"
        )
    print(f"That is {off.sum()} of {len(off)} rates.")
    for row in np.flatnonzero((np.diff(observed) < 0) & (np.diff(rates.group) == 0)):
        print(
            f"The rate of {rates.groups[rates.group[row]]} falls from year {rates.horizon[row]:g} "
            f"to year {rates.horizon[row + 1]:g}, which no model can follow."
        )


def main(path):
    rates = oj.read_default_rates(path)
    fits = {
        name: oj.fit(oj.Brownian(0.2, 1.0), stop, rates, fixed=["volatility"]) for name, stop in STOPS.items()
    }
    for result in fits.values():
        misses = 100 * (fitted_rates(result, rates) - rates.cumulative)
        worst = np.argmax(np.abs(misses))
        print(
            f"{result}\nThe typical miss is {np.sqrt(np.mean(misses**2)):.2f} percentage points. The worst is "
            f"{misses[worst]:+.2f}, for {rates.groups[rates.group[worst]]} at {rates.horizon[worst]:g} years\n"
        )
    table = oj.compare(fits)
    print(table.to_string())
    best = table.index[0]
    print_misfits(best, fitted_rates(fits[best], rates), rates)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
