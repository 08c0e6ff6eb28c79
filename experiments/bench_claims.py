"""Simulated ruin with claims, against a parallel Numba event loop.

Premium 1.2, one claim of mean 1 in a unit of time, start 5, horizon 100, in float64.
"""

import jax
import numba
import numpy as np
from efficiency import compare, generators
from timing import report_growth

import omega_jax as oj

jax.config.update("jax_enable_x64", True)
PATHS, KEY = 2**21, jax.random.key(0)
CLAIMS = {
    "Exponential": oj.sizes.Exponential(1.0),
    "Lognormal": oj.sizes.LogNormal(-0.5, 1.0),
    "Lomax": oj.sizes.Lomax(3.0, 2.0),
}


@numba.njit(parallel=True, fastmath=True)
def event_loop(generators, paths, family):
    ruined, each = 0, paths // len(generators)
    for thread in numba.prange(len(generators)):
        generator = generators[np.int64(thread)]
        for _ in range(each):
            time = claims = 0.0
            while True:
                time += generator.standard_exponential()
                if time > 100:
                    break
                if family == 0:
                    claims += generator.standard_exponential()
                elif family == 1:
                    claims += np.exp(generator.standard_normal() - 0.5)
                else:
                    claims += 2 * (np.exp(generator.standard_exponential() / 3) - 1)
                if claims > 5 + 1.2 * time:
                    ruined += 1
                    break
    share = ruined / (each * len(generators))
    return share, np.sqrt(share * (1 - share) / (each * len(generators)))


def question(name):
    return oj.CompoundPoisson(1.2, 1.0, CLAIMS[name]), oj.Ruin(), 5.0


def estimate(name, paths):
    return oj.mc.probability(*question(name), horizon=100.0, key=KEY, paths=paths)


def outcomes(name, paths):
    share = oj.mc.outcomes(*question(name), horizon=100.0, key=KEY, paths=paths).stopped.mean()
    return share, (share * (1 - share) / paths) ** 0.5


def main():
    report_growth(lambda paths: estimate("Exponential", paths), PATHS, "paths")
    threads = generators()
    for family, name in enumerate(CLAIMS):
        print(f"{name} claims")
        contenders = {
            "mc.probability": (PATHS, lambda paths, name=name: estimate(name, paths)),
            "mc.outcomes": (PATHS, lambda paths, name=name: outcomes(name, paths)),
            "Numba": (PATHS, lambda paths, family=family: event_loop(threads, paths, family)),
        }
        compare(contenders, oj.probability(*question(name), horizon=100.0))


if __name__ == "__main__":
    main()
