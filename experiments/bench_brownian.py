"""Simulated bankruptcy of Brownian motion, against Euler's scheme in a parallel Numba loop and in diffrax.

Drift 1, volatility 2, ω = 0.5 |x|, start 1, horizon 10, in float64. The peers take 100 steps and average
1 - exp(-exposure). Their bias is not counted against them.
"""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from efficiency import compare, generators
from timing import report_growth

import omega_jax as oj

jax.config.update("jax_enable_x64", True)
PATHS, KEY, TRUTH = 2**22, jax.random.key(0), 0.19663893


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


@functools.partial(jax.jit, static_argnums=1)
def with_diffrax(key, paths):
    """All paths as one system, with the cheapest Brownian motion, which is faster than a `vmap` of single ones."""

    def block(key):
        noise = diffrax.UnsafeBrownianPath((4096,), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: (jnp.ones(4096), 0.5 * jnp.maximum(-y[0], 0))),
            Shocks(lambda t, y, _: None, noise),
        )
        first = jnp.ones(4096), jnp.zeros(4096)
        solution = diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0.0, 10.0, 0.1, first, adjoint=diffrax.ForwardMode(), throw=False
        )
        return -jnp.expm1(-solution.ys[1][0])

    values = jax.lax.map(block, jax.random.split(key, paths // 4096))
    return values.mean(), values.std() / values.size**0.5


class Shocks(diffrax.ControlTerm):
    """A volatility of 2 for the surplus of each path, and none for its exposure, with no matrix product."""

    def prod(self, vf, control):
        return 2 * control, jnp.zeros_like(control)


def ours(paths):
    model = oj.Brownian(1.0, 2.0), oj.Bankruptcy(lambda x: -0.5 * x)
    return oj.mc.probability(*model, 1.0, horizon=10.0, key=KEY, paths=paths)


def main():
    report_growth(ours, PATHS, "paths")
    threads = generators()
    contenders = {
        "mc.probability": (PATHS, ours),
        "Numba Euler": (PATHS, lambda paths: euler(threads, paths)),
        "diffrax Euler": (PATHS // 16, lambda paths: with_diffrax(KEY, paths)),
    }
    compare(contenders, TRUTH)


if __name__ == "__main__":
    main()
