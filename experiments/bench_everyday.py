"""What a user waits for: the first call of each everyday question in a fresh process, and each later call, outside jit.

The first call is set beside that of a small diffrax solve, and later ones beside a NumPy script.
"""

import functools
import itertools
import os
import subprocess
import sys

import everyday_peers as peers
import jax
import jax.numpy as jnp
import numpy as np
from timing import peak_memory, race, timed

import omega_jax as oj

jax.config.update("jax_enable_x64", True)
STARTS, CAPITALS, YEARS = np.linspace(-1, 6, 200), np.linspace(0, 50, 200), np.arange(1.0, 11.0)
ONE, BATCH, DIGITS = np.ones(1), 1000, 1e-5
SIZES = sorted({round(2 ** (k / 4)) for k in range(14, 50)})


def rate():
    return oj.Bankruptcy(oj.omega.Linear(0.5))


def reverting(k):
    return oj.OrnsteinUhlenbeck(0.3 * k, 1.0, 0.8)


def insurer(k, **more):
    return oj.CompoundPoisson(1.2 * k, 1.0, oj.sizes.LogNormal(-0.5, 1.0), **more)


def with_interest(k):
    return oj.CompoundPoisson(oj.premiums.WithInterest(1.2 * k, 0.05), 1.0, oj.sizes.LogNormal(-0.5, 1.0))


def brownian_peer(k, starts, size):
    return peers.bankrupt_by(lambda x: k + 0 * x, 2.0, starts, 10, (-15, 30), size)


def reverting_peer(parameters, starts, size):
    reversion, mean, volatility = parameters
    return peers.bankrupt_by(lambda x: reversion * (mean - x), volatility, starts, 5, (-5, 9), size)[:, -1]


def gradient_peer(k, size):
    point = np.array([0.3 * k, 1.0, 0.8])
    pairs = (
        [reverting_peer(point + sign * step, ONE, size)[0] for sign in (-1, 1)] for step in 1e-4 * np.eye(3)
    )
    return np.array([(high - low) / 2e-4 for low, high in pairs])


JOBS = {
    "one probability": (
        lambda k: oj.probability(oj.Brownian(k, 2.0), rate(), 1.0, horizon=10.0),
        lambda k, size: brownian_peer(k, ONE, size)[0, -1],
    ),
    "term structure": (
        lambda k: oj.probability(oj.Brownian(k, 2.0), rate(), STARTS[:, None], horizon=YEARS),
        lambda k, size: brownian_peer(k, STARTS, size),
    ),
    "mean reversion": (
        lambda k: oj.probability(reverting(k), rate(), STARTS, horizon=5.0),
        lambda k, size: reverting_peer((0.3 * k, 1.0, 0.8), STARTS, size),
    ),
    "its gradient": (
        lambda k: jax.tree.leaves(jax.grad(oj.probability)(reverting(k), rate(), 1.0, horizon=5.0)),
        gradient_peer,
    ),
    "lognormal, ever": (
        lambda k: oj.probability(insurer(k), oj.Ruin(), CAPITALS),
        lambda k, size: peers.ruin_ever(1.2 * k, 1.0, peers.lognormal_excess, CAPITALS, size),
    ),
    "lognormal, ten years": (
        lambda k: oj.probability(insurer(k), oj.Ruin(), CAPITALS, horizon=10.0),
        lambda k, size: peers.ruin_by(1.2 * k, 1.0, peers.lognormal_excess, CAPITALS, 10.0, size),
    ),
    "one-year capital": (
        lambda k: oj.required_capital(
            oj.CompoundPoisson(600 * k, 197.0, oj.sizes.Lomax(1.64, 1.6)), oj.Ruin(), 0.005, horizon=1.0
        ),
        lambda k, size: peers.capital(600 * k, 197.0, peers.lomax_excess, 0.005, 1200.0, size),
    ),
    "best barrier": (lambda k: oj.optimal_barrier(insurer(k), oj.Ruin(), discount=0.01), None),
    "quantile of an area": (lambda k: oj.area_in_red(oj.Brownian(k, 2.0), 0.5).quantile(0.99), None),
    "drawdown": (lambda k: oj.probability(reverting(k), oj.Drawdown(1.5), 1.0, horizon=2.0), None),
    "claims and noise": (
        lambda k: oj.probability(insurer(k, volatility=0.3), oj.Ruin(), 2.0, horizon=10.0),
        None,
    ),
    "claims and interest": (lambda k: oj.probability(with_interest(k), oj.Ruin(), 2.0, horizon=10.0), None),
    "claims and bankruptcy": (lambda k: oj.probability(insurer(k), rate(), 2.0, horizon=10.0), None),
    "simulation": (
        lambda k: (
            oj.mc.probability(
                oj.Brownian(k, 2.0), rate(), 1.0, horizon=10.0, key=jax.random.key(0), paths=10**5
            ).value
        ),
        None,
    ),
}
BATCHED = "one probability", "lognormal, ever", "lognormal, ten years"


def first_call_of_diffrax():
    import diffrax

    term, control = diffrax.ODETerm(lambda x, y, k: k * x - y - y * y), diffrax.PIDController(1e-8, 1e-10)
    solve = functools.partial(
        diffrax.diffeqsolve, term, diffrax.Dopri8(), 0.0, 5.0, None, stepsize_controller=control
    )
    return timed(lambda: solve(jnp.ones(()), jnp.ones(())).ys)[0]


def measure(name, yardstick):
    ours, peer = JOBS[name]
    first, value = timed(lambda: np.asarray(ours(1.0)))
    # New parameters at each call, so that nothing can be remembered.
    values = (1 + count / 1e4 for count in itertools.count())
    contenders = {"ours": lambda: np.asarray(ours(next(values)))}
    if peer is not None:
        size = next(size for size in SIZES if np.abs(peer(1.0, size) / value - 1).max() < DIGITS)
        contenders["NumPy"] = lambda: peer(next(values), size)
    later = {who: seconds for who, (_, seconds, _) in race(contenders, rounds=15).items()}
    line = f"{name:24}{first:7.1f} s{first / yardstick:7.1f}{1e3 * later['ours']:9.1f} ms{peak_memory():>10}"
    if peer is not None:
        line += f"{1e3 * later['NumPy']:9.1f} ms{later['ours'] / later['NumPy']:7.2f}"
    if name in BATCHED:
        each = (
            race({"batch": lambda: jax.vmap(ours)(jnp.linspace(1, 1.3, BATCH))}, rounds=2)["batch"][1] / BATCH
        )
        line += f"{1e3 * each:9.2f} ms{later['NumPy'] / each:7.1f}"
    print(line)


def in_fresh_process(*arguments):
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, __file__, *map(str, arguments)]
    return subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, env=environment
    ).stdout.rstrip()


def main():
    yardstick = min(float(in_fresh_process("diffrax")) for _ in range(3))
    print(f"The first call of diffrax takes {yardstick:.2f} s")
    print(
        f"{'first':>33}{'over':>7}{'later':>12}{'memory':>10}{'NumPy':>12}{'over':>7}{'in a batch':>12}{'gain':>7}"
    )
    for name in JOBS:
        print(in_fresh_process(name, yardstick), flush=True)


if __name__ == "__main__":
    jnp.zeros(1).block_until_ready()
    if len(sys.argv) == 1:
        main()
    elif sys.argv[1] == "diffrax":
        print(first_call_of_diffrax())
    else:
        measure(sys.argv[1], float(sys.argv[2]))
