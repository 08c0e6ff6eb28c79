"""The solver on 2,000 parameter sets, with ω a plain function, against diffrax and SciPy on the Riccati equation.

The peers are told where to begin, and are given the loosest tolerance and the shortest interval with which
they still reach a relative error of 1e-8.
"""

import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from timing import race, report_growth, timed

import omega_jax as oj

jax.config.update("jax_enable_x64", True)
SETS, LOOPED, START, TARGET = 2000, 100, 1.0, 1e-8
PARAMETERS = np.random.default_rng(0).uniform([0.3, 1.0, 0.1], [2.0, 2.5, 2.0], (SETS, 3)).T


def omega(rate, x):
    return rate * x**2


def ours(drift, volatility, rate, **settings):
    return oj.probability(
        oj.Brownian(drift, volatility), oj.Bankruptcy(lambda x: omega(rate, x)), START, **settings
    )


def riccati(drift, volatility, rate, folds, xp):
    """The right side for h' / h, a depth beyond which `folds` factors of e hide the first guess, and that guess."""
    pull, scale = 2 * drift / volatility**2, 2 * rate / volatility**2
    depth = xp.minimum(folds / pull, xp.sqrt(folds / xp.sqrt(scale)))
    guess = xp.sqrt(pull**2 / 4 + omega(scale, depth)) - pull / 2
    return (
        (lambda x, r, *_: omega(scale, x) - pull * r - r * r),
        depth,
        guess,
        lambda r: r / (r + pull) * xp.exp(-pull * START),
    )


def with_diffrax(tolerance, folds):
    def one(*parameters):
        slope, depth, guess, finish = riccati(*parameters, folds, jnp)
        controller = diffrax.PIDController(rtol=tolerance, atol=tolerance * 1e-2)
        term = diffrax.ODETerm(slope)
        solution = diffrax.diffeqsolve(
            term,
            diffrax.Dopri8(),
            -depth,
            0.0,
            depth / 12,
            guess,
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        return finish(solution.ys[0])

    return jax.jit(jax.vmap(one))


def with_scipy(tolerance, folds, method="DOP853"):
    def one(*parameters):
        slope, depth, guess, finish = riccati(*parameters, folds, np)
        return finish(
            solve_ivp(slope, (-depth, 0.0), [guess], method=method, rtol=tolerance, atol=tolerance * 1e-2).y[
                0, -1
            ]
        )

    return np.array([one(*row) for row in PARAMETERS.T[:LOOPED]])


def error(values, truth):
    return float(np.abs(np.asarray(values) / truth[: len(values)] - 1).max())


def main():
    arguments = [jnp.asarray(row) for row in PARAMETERS]
    solver = jax.jit(jax.vmap(ours))
    sets = {SETS * copies: [jnp.tile(row, copies) for row in arguments] for copies in (1, 10)}
    report_growth(lambda count: solver(*sets[count]), SETS, "sets")
    peer = jax.jit(lambda tolerance, folds: with_diffrax(tolerance, folds)(*arguments))
    truth = np.asarray(peer(1e-14, 60.0))

    def best(run, choices):
        trials = [(*timed(lambda choice=choice: run(*choice)), choice) for choice in choices]
        passing = [choice for _, values, choice in trials if error(values, truth) <= TARGET]
        return min(passing, key=lambda choice: min(timed(lambda: run(*choice))[0] for _ in range(3)))

    diffrax_choice = best(
        peer, itertools.product([1e-6, 1e-7, 3e-8, 1e-8, 3e-9, 1e-9, 1e-10], [16.0, 20.0, 25.0])
    )
    scipy_choice = best(
        with_scipy, itertools.product([1e-7, 1e-8, 1e-9, 1e-10], [16.0, 20.0], ["DOP853", "LSODA"])
    )
    # A break, declared where nothing happens, turns the quick first try off.
    adaptive = jax.jit(
        jax.vmap(
            lambda d, v, r: oj.probability(
                oj.Brownian(d, v), oj.Bankruptcy(oj.with_breaks(lambda x: omega(r, x), [-1.0])), START
            )
        )
    )
    results = race(
        {
            "omega_jax": lambda: solver(*arguments),
            "omega_jax, adaptive sweeps only": lambda: adaptive(*arguments),
            f"diffrax Dopri8 {diffrax_choice}": lambda: peer(*diffrax_choice),
            f"SciPy {scipy_choice}": lambda: with_scipy(*scipy_choice),
        },
        rounds=15,
    )
    own = results["omega_jax"][1] / SETS
    print(f"{'':40}{'µs for a set':>14}{'worst error':>13}{'time over ours':>16}")
    for name, (_, seconds, values) in results.items():
        each = seconds / len(values)
        print(f"{name:40}{each * 1e6:14.2f}{error(values, truth):13.1e}{each / own:16.1f}")
    rate = oj.Bankruptcy(lambda x: omega(0.5, x))
    alone, _ = timed(lambda: oj.probability(oj.Brownian(*arguments[:2]), rate, START))
    print(f"Outside jit, on concrete arrays, the first call takes {alone:.1f} s")


if __name__ == "__main__":
    main()
