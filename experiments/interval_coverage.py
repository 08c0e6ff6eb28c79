"""How often 95% intervals cover the truth, over simulated panels.

Usage: python experiments/interval_coverage.py [PANELS]
"""

import sys

import jax
import numpy as np

import omega_jax as oj

jax.config.update("jax_enable_x64", True)
FIRMS, YEARS = 500, 4
TRUTH = oj.Brownian(0.3, 1.0), oj.Bankruptcy(oj.omega.Constant(0.5), baseline=0.03)
PARAMETERS = {"drift": 0.3, "volatility": 1.0, "omega.rate": 0.5, "baseline": 0.03}
DERIVED = {
    "probability within 5 years": lambda process, stop: oj.probability(process, stop, 1.0, horizon=5.0),
    "mean time in the red": lambda process, stop: oj.time_in_red(process, 1.0).mean(),
}


def main(count=240):
    keys = jax.random.split(jax.random.key(0), count)
    panels = [oj.mc.panel(*TRUTH, 1.0, firms=FIRMS, periods=YEARS, key=key) for key in keys]
    results = oj.fit_many(oj.Brownian(0.0, 2.0), oj.Bankruptcy(oj.omega.Constant(1.0), baseline=0.1), panels)
    converged = sum(result.converged for result in results)
    print(f"{count} simulated panels of {FIRMS} firms over {YEARS} years; {converged} fits converged")
    print(f"{'':28}{'curvature':>10}{'robust':>10}")
    for name, truth in (PARAMETERS | {name: float(f(*TRUTH)) for name, f in DERIVED.items()}).items():
        shares = []
        for robust in (False, True):
            low, high = np.transpose(
                [
                    r.interval(DERIVED[name], robust=robust)[2:]
                    if name in DERIVED
                    else r.intervals(robust=robust)[name]
                    for r in results
                ]
            )
            shares.append(np.mean((low <= truth) & (truth <= high)))
        print(f"{name:28}{shares[0]:10.1%}{shares[1]:10.1%}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
