"""Simulation at scale: rare events, a gradient, a portfolio, and a billion paths in float32."""

import jax
import numpy as np
from timing import best_time, peak_memory, report_growth, timed

import omega_jax as oj
from omega_jax import CompoundPoisson, sizes

jax.config.update("jax_enable_x64", True)
KEY, RUIN = jax.random.key(0), oj.Ruin()
SURPLUS, BANKRUPTCY = oj.Brownian(1.0, 2.0), oj.Bankruptcy(oj.omega.Linear(0.5))
RARE = {
    "Brownian bankruptcy": (SURPLUS, BANKRUPTCY, 44, np.inf),
    "the same within 2": (SURPLUS, BANKRUPTCY, 14, 2),
    "Brownian ruin within 2": (SURPLUS, RUIN, 17, 2),
    "Weibull claims, shape 2": (CompoundPoisson(1.5, 1, sizes.Weibull(2, 1)), RUIN, 28, np.inf),
    "gamma claims, bankruptcy": (CompoundPoisson(1.5, 1, sizes.Gamma(2, 0.5)), BANKRUPTCY, 47, np.inf),
    "exponential claims within 5": (CompoundPoisson(1.2, 1, sizes.Exponential(1)), RUIN, 39, 5),
    "Lomax claims": (CompoundPoisson(1.5, 1, sizes.Lomax(3.5, 2.5)), RUIN, 33_000, np.inf),
    "lognormal claims within 10": (CompoundPoisson(1.5, 1, sizes.LogNormal(-0.5, 1)), RUIN, 490, 10),
}


def many_paths():
    with jax.enable_x64(False):
        model = oj.Brownian(1.0, 2.0), oj.Bankruptcy(oj.omega.Linear(0.5))
        for paths in (10**6, 10**9):
            seconds, (value, stderr) = timed(
                lambda paths=paths: oj.mc.probability(*model, 1.0, horizon=10.0, key=KEY, paths=paths)
            )
            print(
                f"{paths:>13,} paths in float32: {value:.7f} ± {stderr:.1e} for 0.1966389, "
                f"{seconds:.0f} s, peak memory {peak_memory()}"
            )


def portfolio(firms):
    drift, volatility, rate, start = (
        np.random.default_rng(0).uniform([0, 1, 0.1, 0], [1, 2, 2, 5], (firms, 4)).T
    )
    model = oj.Brownian(drift, volatility), oj.Bankruptcy(oj.omega.Linear(rate))
    return oj.mc.probability(*model, start, horizon=5.0, key=KEY, paths=1024)


def gradient():
    def estimate(process, stop, start):
        return oj.mc.probability(process, stop, start, horizon=10.0, key=KEY, paths=2**20)

    plain, slopes = jax.jit(estimate), jax.jit(oj.mc.grad(estimate, argnums=(0, 1, 2)))
    first, _ = timed(lambda: slopes(SURPLUS, BANKRUPTCY, 1.0))
    value, slope = (best_time(lambda run=run: run(SURPLUS, BANKRUPTCY, 1.0)) for run in (plain, slopes))
    print(
        f"A gradient in 7 numbers takes {slope / value:.1f} times as long as the value, and {first:.0f} s at first"
    )


def rare_events():
    print(f"{'100,000 paths':30}{'truth':>10}{'error':>9}{'stderr':>9}")
    for name, (*question, horizon) in RARE.items():
        truth = oj.probability(*question, horizon=horizon)
        value, stderr = oj.mc.probability(*question, horizon=horizon, key=KEY, paths=100_000)
        print(f"{name:30}{truth:10.1e}{value / truth - 1:9.2%}{stderr / truth:9.2%}")


if __name__ == "__main__":
    many_paths()
    report_growth(portfolio, 1000, "firms of 1,024 paths")
    gradient()
    rare_events()
