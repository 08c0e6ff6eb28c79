"""Simulation against a parallel Numba Euler loop, as the time to reach a given standard error.

Drift 1, volatility 2, ω = 0.5 |x|, start 1, horizon 10, in float64. The loop takes 100 steps and averages
1 - exp(-exposure). It has a generator for each thread, which is four times as fast as Numba's global one.
"""

import jax
import numba
import numpy as np
from timing import machine, race

import omega_jax as oj

jax.config.update("jax_enable_x64", True)
PATHS, TRUTH = 4_000_000, 0.19663893


@numba.njit(parallel=True, fastmath=True)
def euler(generators, paths):
    total = squares = 0.0
    each = paths // len(generators)
    for thread in numba.prange(len(generators)):
        generator = generators[np.int64(thread)]
        for _ in range(each):
            surplus, exposure = 1.0, 0.0
            for _ in range(100):
                surplus += 0.1 + 2 * np.sqrt(0.1) * generator.standard_normal()
                exposure += 0.05 * max(-surplus, 0.0)
            value = 1 - np.exp(-exposure)
            total += value
            squares += value * value
    count = each * len(generators)
    return total / count, np.sqrt((squares / count - (total / count) ** 2) / count)


def main():
    print(machine())
    model = oj.Brownian(1.0, 2.0), oj.Bankruptcy(oj.omega.Linear(0.5))
    seeds = range(numba.get_num_threads())
    generators = numba.typed.List([np.random.Generator(np.random.SFC64(seed)) for seed in seeds])
    results = race(
        {
            "omega_jax": lambda: oj.mc.probability(
                *model, 1.0, horizon=10.0, key=jax.random.key(0), paths=PATHS
            ),
            "Numba Euler": lambda: euler(generators, PATHS),
        }
    )
    costs = {name: seconds * float(stderr) ** 2 for name, (_, seconds, (_, stderr)) in results.items()}
    print(
        f"{'':14}{'estimate':>10}{'stderr':>10}{'errors off':>12}{'first call':>12}"
        f"{'seconds':>9}{'time × variance':>17}"
    )
    for name, (first, seconds, (value, stderr)) in results.items():
        print(
            f"{name:14}{value:10.5f}{stderr:10.1e}{(value - TRUTH) / stderr:12.1f}"
            f"{first:12.1f}{seconds:9.2f}{costs[name]:17.2e}"
        )
    print(
        f"omega_jax reaches a given standard error {costs['Numba Euler'] / costs['omega_jax']:.1f} times sooner"
    )


if __name__ == "__main__":
    main()
