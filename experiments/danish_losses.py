"""From dated losses to a size distribution, a probability of ruin and the capital for 99.5% over one year.

Usage: python experiments/danish_losses.py LOSSES.csv

The published figures use Copenhagen Reinsurance's fire losses of at least a million kroner, 1980 to 1990, as
given in the R package fitdistrplus. The insurer here pays what each loss exceeds 0.9 million by, and its
premium is 20% above the losses that it had.
"""

import sys

import jax
import numpy as np
from misfit import print_counts

import omega_jax as oj
from omega_jax import sizes

jax.config.update("jax_enable_x64", True)
START, LOADING = 500.0, 0.2
SIZES = {
    "exponential": sizes.Exponential(1.0),
    "three exponentials": sizes.MixedExponential([1, 0.3, 0.01], [1, 5, 50]),
    "lognormal": sizes.LogNormal(0.0, 1.0),
    "Lomax": sizes.Lomax(2.0, 1.0),
}


def print_misfits(fits, claims):
    """The largest payments decide ruin, and the model holds the rate of losses constant."""
    paid = claims.paid
    levels = paid.max() / np.array([30, 10, 3, 1.5])
    for name, result in fits.items():
        expected = result.process.claim_rate * claims.span * result.process.claims.sf(levels)
        labels = [f"above {level:.0f}" for level in levels]
        print_counts(f"Payments, {name}", labels, (paid > levels[:, None]).sum(axis=1), np.asarray(expected))
    years = np.arange(np.floor(claims.time[0]), np.floor(claims.time[-1]) + 2)
    observed_for = np.diff(np.clip(years, claims.time[0], claims.time[-1]))
    print_counts(
        "Losses by year, at a constant rate",
        [f"{year:.0f}" for year in years[:-1]],
        np.histogram(claims.time, years)[0],
        len(claims) * observed_for / observed_for.sum(),
    )


def main(path):
    claims = oj.read_claims(path, threshold=1.0, deductible=0.9)
    premium = (1 + LOADING) * claims.paid.sum() / claims.span
    fits = {
        name: oj.fit(oj.CompoundPoisson(premium, 1.0, size), oj.Ruin(), claims)
        for name, size in SIZES.items()
    }
    table = oj.compare(fits)
    print(f"{table.to_string()}\n\n{fits[table.index[0]]}\n")
    print(f"With a premium of {premium:.0f}, over one year:")
    for name, result in fits.items():
        model = result.process, result.stop
        chance = result.interval(lambda process, stop: oj.probability(process, stop, START, horizon=1.0))
        value, stderr = oj.mc.probability(*model, START, horizon=1.0, key=jax.random.key(0), paths=100_000)
        capital = oj.required_capital(*model, 0.005, horizon=1.0)
        print(
            f"{name}: ruin from {START:g} has a chance of {chance.value:.3g} ({chance.low:.2g} to {chance.high:.2g}), "
            f"simulated {value:.3g} ± {stderr:.1g}. The capital is {capital:.0f}",
            flush=True,
        )
    print_misfits(fits, claims)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
