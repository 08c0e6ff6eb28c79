"""How often value ± 1.96 stderr covers the truth, for each estimator of the simulation.

Usage: python experiments/simulation_coverage.py [RUNS [WORD ...]], where the words choose cases by name.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import omega_jax as oj
from omega_jax import Bankruptcy, Brownian, CompoundPoisson, Ruin, sizes

jax.config.update("jax_enable_x64", True)
PATHS = 4, 30, 300, 4000
# Less than this, in 1,000 runs, is more than four standard errors below 94%.
LEAST_COVERAGE = 0.90

RISING, FALLING, REVERTING = Brownian(1.0, 1.0), Brownian(-1.0, 1.0), oj.OrnsteinUhlenbeck(0.5, 2.0, 1.0)
OMEGA = Bankruptcy(oj.omega.Linear(0.5))
LIGHT = CompoundPoisson(1.5, 1.0, sizes.Exponential(1.0))
LOGNORMAL = CompoundPoisson(1.5, 1.0, sizes.LogNormal(-0.5, 1.0))
POWER = CompoundPoisson(1.5, 1.0, sizes.Lomax(2.5, 1.5))
LOSING = CompoundPoisson(0.5, 1.0, sizes.Exponential(1.0))


def case(question, process, stop, start, *more, **options):
    return question, process, stop, start, more, options


VALUES = {
    "Brownian ruin, long horizon": case("probability", RISING, Ruin(), 2.0, horizon=20.0),
    "Brownian ruin, short horizon": case("probability", RISING, Ruin(), 2.0, horizon=0.1),
    "Brownian ruin, all but certain": case("probability", FALLING, Ruin(), 2.0, horizon=20.0),
    "Brownian bankruptcy, ever": case("probability", RISING, OMEGA, 2.0),
    "Brownian bankruptcy, long horizon": case("probability", RISING, OMEGA, 2.0, horizon=20.0),
    "Brownian bankruptcy, short horizon": case("probability", RISING, OMEGA, 2.0, horizon=0.1),
    "Brownian bankruptcy, all but certain": case("probability", FALLING, OMEGA, 2.0, horizon=20.0),
    "Drawdown, short horizon": case("probability", RISING, oj.Drawdown(1.0), 0.0, horizon=0.1),
    "Reverting ruin, rare": case("probability", REVERTING, Ruin(), 3.0, horizon=1.0),
    "Light claims, ever": case("probability", LIGHT, Ruin(), 10.0),
    "Light claims, long horizon": case("probability", LIGHT, Ruin(), 10.0, horizon=100.0),
    "Light claims, short horizon": case("probability", LIGHT, Ruin(), 10.0, horizon=0.1),
    "Light claims, all but certain": case("probability", LOSING, Ruin(), 2.0, horizon=60.0),
    "Light claims, bankruptcy": case("probability", LIGHT, OMEGA, 5.0, horizon=5.0),
    "Lognormal claims, ever": case("probability", LOGNORMAL, Ruin(), 30.0),
    "Lognormal claims, long horizon": case("probability", LOGNORMAL, Ruin(), 30.0, horizon=50.0),
    "Lognormal claims, short horizon": case("probability", LOGNORMAL, Ruin(), 30.0, horizon=0.1),
    "Power tail, ever": case("probability", POWER, Ruin(), 100.0),
    "Power tail, long horizon": case("probability", POWER, Ruin(), 100.0, horizon=50.0),
    "Deficit, rare": case("discounted_penalty", LIGHT, Ruin(), 15.0, penalty=jnp.abs, discount=0.05),
    "Deficit, power tail": case("discounted_penalty", POWER, Ruin(), 2.0, penalty=jnp.abs, discount=0.05),
    "Cost of a fall": case("discounted_cost", FALLING, Ruin(), 2.0, running=jnp.square, discount=0.05),
    "Cost that grows": case(
        "discounted_cost", oj.GeometricBrownian(0.01, 0.2), Ruin(0.5), 1.0, running=jnp.abs, discount=0.06
    ),
    "Dividends": case("dividends", RISING, Ruin(), 1.0, oj.Barrier(3.0), discount=0.5),
}
SLOPES = [
    "Brownian ruin, long horizon",
    "Brownian ruin, all but certain",
    "Brownian bankruptcy, ever",
    "Light claims, ever",
]


def intervals(name, runs, paths, *, slope):
    question, process, stop, start, more, options = VALUES[name]

    def estimate(start, key):
        return getattr(oj.mc, question)(process, stop, start, *more, **options, key=key, paths=paths)

    key = jax.random.key(paths)
    if not slope:
        return estimate(np.full(runs, start), key)
    return jax.lax.map(
        lambda key: oj.mc.grad(estimate)(start, key), jax.random.split(key, runs), batch_size=50
    )


def truth_of(name, *, slope):
    question, process, stop, start, more, options = VALUES[name]

    def value(start):
        return getattr(oj, question)(process, stop, start, *more, **options)

    if slope and "certain" in name:
        return -jax.grad(lambda start: oj.survival(process, stop, start, **options))(start)
    return (jax.grad(value) if slope else value)(start)


def main(runs="1000", *words):
    print(
        f"Of {runs} runs: the share that cover the truth, and the median stderr over the true spread of the values"
    )
    print(f"{'paths':48}" + "".join(f"{paths:>16,}" for paths in PATHS))
    worst = 1.0
    for name, slope in [*((name, False) for name in VALUES), *((name, True) for name in SLOPES)]:
        title = f"Slope of {name}" if slope else name
        if words and not any(word in title for word in words):
            continue
        truth, cells = truth_of(name, slope=slope), []
        for paths in PATHS:
            value, stderr = map(np.asarray, intervals(name, int(runs), paths, slope=slope))
            covered = np.mean(np.abs(value - truth) <= 1.96 * stderr + 1e-8 * abs(truth))
            cells.append(f"{covered:9.1%}{np.median(stderr) / np.sqrt(np.mean((value - truth) ** 2)):7.2g}")
            worst = min(worst, covered)
        print(f"{title:48}" + "".join(cells), flush=True)
        jax.clear_caches()
    print(f"The lowest coverage is {worst:.1%}")
    sys.exit(bool(worst < LEAST_COVERAGE))


if __name__ == "__main__":
    main(*sys.argv[1:])
