"""How often the 95% intervals of a fit to overlapping forecasts hold the truth, in simulated panels with covariates."""

import sys

import jax
import numpy as np

import omega_jax as oj

jax.config.update("jax_enable_x64", True)
FIRMS, YEARS, AHEAD = 1500, 8, 4
SURPLUS = oj.OrnsteinUhlenbeck(0.2, 1.0, 0.6)
EFFECTS = {"start": oj.effects.Linear("size"), "baseline": oj.effects.Linear("sector")}


def errors_in_deviations(seed):
    random = np.random.default_rng(seed)
    known = {
        "size": random.normal(0, 1, FIRMS),
        "sector": random.choice(["bank", "retail"], FIRMS, p=[0.3, 0.7]),
    }
    stop = oj.Bankruptcy(oj.omega.Linear(1.0), baseline=np.where(known["sector"] == "bank", 0.04, 0.02))
    true = oj.mc.panel(
        SURPLUS, stop, random.normal(1, 0.8, FIRMS), periods=YEARS, key=jax.random.key(seed), covariates=known
    )
    size = true.covariates["size"]
    panel = oj.Panel(
        true.firm,
        true.time,
        true.surplus - 0.4 * (size - size.mean()),
        true.bankrupt,
        covariates=true.covariates,
    )
    first = oj.Bankruptcy(oj.omega.Linear(0.5), baseline=0.01)
    result = oj.fit(
        SURPLUS, first, panel, effects=EFFECTS, forecast=AHEAD, fixed=["reversion", "mean", "volatility"]
    )
    truth = {"omega.rate": 1.0, "start:size": 0.4, "baseline:sector[bank]": np.log(2)}
    return {name: (result.estimates[name] - value) / result.stderr[name] for name, value in truth.items()}


def main(count=100):
    rows = [errors_in_deviations(seed) for seed in range(int(count))]
    for name in rows[0]:
        errors = np.array([row[name] for row in rows])
        print(
            f"{name}: covers {np.mean(abs(errors) < 1.96):.1%}, errors of {errors.mean():.2f} ± {errors.std():.2f} s.e."
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
