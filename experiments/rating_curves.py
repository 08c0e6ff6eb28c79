"""Cumulative default rates by rating, under the Omega model and the classical first-passage model.

Usage: python experiments/rating_curves.py RATES.csv

The published figures use S&P Global's averages for 1981 to 2016, as given in open-risk/transitionMatrix.
"""

import sys

import jax
import numpy as np

import omega_jax as oj

jax.config.update("jax_enable_x64", True)
STOPS = {
    "first passage": oj.Ruin(),
    "Omega": oj.Bankruptcy(oj.omega.Constant(1.0)),
    "Omega with a baseline": oj.Bankruptcy(oj.omega.Constant(1.0), baseline=1e-4),
}


def main(path):
    rates = oj.read_default_rates(path)
    fits = {
        name: oj.fit(oj.Brownian(0.2, 1.0), stop, rates, fixed=["volatility"]) for name, stop in STOPS.items()
    }
    for result in fits.values():
        starts = np.array(list(result.starts.values()))[rates.group]
        misses = 100 * (
            oj.probability(result.process, result.stop, starts, horizon=rates.horizon) - rates.cumulative
        )
        worst = np.argmax(np.abs(misses))
        print(
            f"{result}\nThe typical miss is {np.sqrt(np.mean(misses**2)):.2f} percentage points. The worst is "
            f"{misses[worst]:+.2f}, for {rates.groups[rates.group[worst]]} at {rates.horizon[worst]:g} years\n"
        )
    print(oj.compare(fits).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
