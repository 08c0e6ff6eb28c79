"""The 99.9% expected shortfall of 10,000 firms over a year, against parallel Numba loops with the same steps.

One loop draws plain scenarios. The other shifts the factor, with the best of a few shifts. Each side's time to a
standard error of 1% is its time, scaled by the square of its error.
"""

import math

import jax
import numba
import numpy as np
from timing import peak_memory, timed

import omega_jax as oj

jax.config.update("jax_enable_x64", True)
FIRMS, CORRELATION, TAIL, GOAL = 10_000, 0.2, 0.001, 0.01
RANDOM = np.random.default_rng(0)
DRIFTS, VOLATILITIES, STARTS = (RANDOM.uniform(*ends, FIRMS) for ends in ((0, 0.1), (0.2, 0.3), (0.4, 1.0)))
EXPOSURES = RANDOM.lognormal(0, 1, FIRMS)


@numba.njit(parallel=True, fastmath=True)
def numba_losses(heights, drifts, exposures, factors):
    paths, steps = factors.shape
    root = math.sqrt(1 / steps)
    losses = np.zeros(paths)
    for path in numba.prange(paths):
        for firm in range(len(heights)):
            before = heights[firm]
            for step in range(steps):
                noise = (
                    CORRELATION**0.5 * factors[path, step]
                    + (1 - CORRELATION) ** 0.5 * np.random.standard_normal()
                )
                after = before + drifts[firm] / steps + root * noise
                power = 2 * before * after * steps
                if after <= 0 or (power < 20 and np.random.random() < math.exp(-power)):
                    losses[path] += exposures[firm]
                    break
                before = after
    return losses


def by_numba(paths, steps, shift):
    direction = np.linspace(1, 0.3, steps) / np.linalg.norm(np.linspace(1, 0.3, steps))
    factors = RANDOM.standard_normal((paths, steps)) - shift * direction
    weights = np.exp(shift * factors @ direction + shift**2 / 2)
    return numba_losses(STARTS / VOLATILITIES, DRIFTS / VOLATILITIES, EXPOSURES, factors), weights


def shortfall(losses, weights):
    order = np.argsort(-losses)
    quantile = losses[order][np.searchsorted(np.cumsum(weights[order]), TAIL * len(losses))]
    excess = np.maximum(losses - quantile, 0) / TAIL
    mean = (weights * excess).mean()
    # The spread that plain scenarios would have is known far better from these than from a few of their own.
    return quantile + mean, (weights * excess).std(), math.sqrt((weights * excess**2).mean() - mean**2)


def ours(paths, seed):
    loss = oj.mc.portfolio_loss(
        oj.Brownian(DRIFTS, VOLATILITIES), oj.Ruin(), STARTS, exposure=EXPOSURES,
        correlation=CORRELATION, horizon=1.0, key=jax.random.key(seed), paths=paths,
    )  # fmt: skip
    return loss.steps, *loss.mean_above(1 - TAIL)


def main(paths=2048):
    first, _ = timed(lambda: ours(paths, 0))
    runs = [timed(lambda seed=seed: ours(paths, seed)) for seed in (1, 2, 3)]
    seconds = min(run[0] for run in runs)
    steps, values, errors = np.array([run[1] for run in runs]).T
    own = seconds * np.mean((errors / values / GOAL) ** 2)
    print(
        f"omega_jax: {values.mean():.0f} ± {errors.mean() / 3**0.5:.0f}, {steps.max():.0f} steps, {peak_memory()}"
    )
    print(f"  {own:.1f} s to {GOAL:.0%}, and {first - seconds:.1f} s of compilation")

    by_numba(2, int(steps.max()), 0.0)
    trials = [
        timed(lambda shift=shift: by_numba(paths, int(steps.max()), shift)) for shift in (2.8, 3.2, 3.6)
    ]
    each = min(seconds for seconds, _ in trials) / paths
    value, *spreads = min((shortfall(*result) for _, result in trials), key=lambda row: row[1])
    print(f"Numba: {value:.0f} ± {spreads[0] / paths**0.5:.0f}")
    for name, spread in zip(("with a shifted factor", "plain"), spreads):
        theirs = each * (spread / value / GOAL) ** 2
        ratios = theirs / own, theirs / (own + first - seconds)
        print(
            f"  {name}: {theirs:.1f} s, which is {ratios[0]:.3g} times as long, or {ratios[1]:.3g} with our compilation"
        )


if __name__ == "__main__":
    main()
