"""The probability of bankruptcy for 2,000 parameter sets, with ω a plain function, against diffrax and SciPy.

The peers solve the Riccati equation. They are told where to begin, and are given the loosest tolerance and the
shortest interval with which they still reach a relative error of 1e-8, or 1e-6 for a gradient.
"""

import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from timing import best_time, race, report_growth, timed

import omega_jax as oj

jax.config.update("jax_enable_x64", True)
SETS, LOOPED, START = 2000, 100, 1.0
PARAMETERS = np.random.default_rng(0).uniform([0.3, 1.0, 0.1], [2.0, 2.5, 2.0], (SETS, 3))
TOLERANCES, FOLDS = [1e-5, 1e-6, 1e-7, 3e-8, 1e-8, 3e-9, 1e-9, 1e-10], [16.0, 20.0, 25.0]


def omega(rate, x):
    return rate * x**2


def saturating(drift, x):
    return drift * (1 + 0.5 * x / jnp.sqrt(4 + x**2))


def ours(parameters, is_brownian):
    drift, volatility, rate = parameters
    if is_brownian:
        process = oj.Brownian(drift, volatility)
    else:
        process = oj.Diffusion(lambda x: saturating(drift, x), lambda x: volatility + 0 * x)
    return oj.probability(process, oj.Bankruptcy(lambda x: omega(rate, x)), START)


def riccati(parameters, pull_at, folds, xp):
    """The right side for h' / h, a depth beyond which `folds` factors of e hide the first guess, and that guess."""
    _, volatility, rate = parameters
    scale = 2 * rate / volatility**2
    depth = xp.minimum(folds / pull_at(-folds), xp.sqrt(folds / xp.sqrt(scale)))
    guess = xp.sqrt(pull_at(-depth) ** 2 / 4 + omega(scale, depth)) - pull_at(-depth) / 2
    return (lambda x, r, *_: omega(scale, x) - pull_at(x) * r - r * r), depth, guess


def with_diffrax(parameters, is_brownian, tolerance, folds):
    def pull_at(x):
        return 2 * (parameters[0] if is_brownian else saturating(parameters[0], x)) / parameters[1] ** 2

    def solve(slope, begin, end, first):
        controller = diffrax.PIDController(rtol=tolerance, atol=tolerance * 1e-2)
        options = {"stepsize_controller": controller, "adjoint": diffrax.ForwardMode(), "throw": False}
        steps = begin, end, (end - begin) / 12
        return diffrax.diffeqsolve(diffrax.ODETerm(slope), diffrax.Dopri8(), *steps, first, **options).ys[0]

    slope, depth, guess = riccati(parameters, pull_at, folds, jnp)
    below = solve(slope, -depth, 0.0, guess)
    if is_brownian:
        return below / (below + pull_at(0.0)) * jnp.exp(-pull_at(0.0) * START)

    # The scale function beyond x, over its slope there; and the integral of the pull.
    top = START + folds / pull_at(START)
    beyond = solve(lambda x, y, _: pull_at(x) * y - 1, top, START, 1 / pull_at(top))
    whole, pulled = solve(
        lambda x, y, _: jnp.stack([pull_at(x) * y[0] - 1, -pull_at(x)]), START, 0.0, jnp.stack([beyond, 0.0])
    )
    return below * beyond * jnp.exp(-pulled) / (1 + below * whole)


def with_scipy(tolerance, folds, method):
    def one(parameters):
        pull = 2 * parameters[0] / parameters[1] ** 2
        slope, depth, guess = riccati(parameters, lambda _: pull, folds, np)
        below = solve_ivp(
            slope, (-depth, 0.0), [guess], method=method, rtol=tolerance, atol=tolerance * 1e-2
        ).y[0, -1]
        return below / (below + pull) * np.exp(-pull * START)

    return np.array([one(row) for row in PARAMETERS[:LOOPED]])


def error(values, truth):
    """For a gradient, relative to its largest entry."""
    values, truth = (np.reshape(x[: len(values)], (len(values), -1)) for x in (values, truth))
    return float((np.abs(values - truth).max(axis=1) / np.abs(truth).max(axis=1)).max())


def best_settings(run, choices, truth, target):
    passing = [choice for choice in choices if error(run(*choice), truth) <= target]
    return min(passing, key=lambda choice: best_time(lambda: run(*choice)))


def compare(is_brownian, is_gradient):
    sets, transform = jnp.asarray(PARAMETERS), jax.jacfwd if is_gradient else lambda function: function

    def own(sets):
        return jax.vmap(transform(lambda row: ours(row, is_brownian)))(sets)

    @jax.jit
    def peer(*settings):
        return jax.vmap(transform(lambda row: with_diffrax(row, is_brownian, *settings)))(sets)

    truth, own = np.asarray(peer(1e-14, 60.0)), jax.jit(own)
    choice = best_settings(peer, itertools.product(TOLERANCES, FOLDS), truth, 1e-6 if is_gradient else 1e-8)
    contenders = {"omega_jax": lambda: own(sets), f"diffrax Dopri8 {choice}": lambda: peer(*choice)}
    if is_brownian and not is_gradient:
        choices = itertools.product([1e-7, 1e-8, 1e-9, 1e-10], FOLDS[:2], ["DOP853", "LSODA"])
        settings = best_settings(with_scipy, choices, truth, 1e-8)
        contenders[f"SciPy {settings}"] = lambda: with_scipy(*settings)
    results = race(contenders, rounds=10)
    title = ("Brownian" if is_brownian else "Diffusion") + (", gradient" if is_gradient else "")
    print(f"{title:40}{'µs for a set':>14}{'worst error':>13}{'time over ours':>16}")
    for name, (_, seconds, values) in results.items():
        each = seconds / len(values)
        ratio = each / results["omega_jax"][1] * SETS
        print(f"  {name:38}{each * 1e6:14.2f}{error(values, truth):13.1e}{ratio:16.2f}", flush=True)


def main():
    rate = oj.Bankruptcy(lambda x: omega(0.5, x))

    def plain_call(count):
        drift, volatility, _ = np.resize(PARAMETERS, (count, 3)).T
        return oj.probability(oj.Brownian(drift, volatility), rate, START)

    print(f"Outside jit, the first call takes {timed(lambda: plain_call(SETS))[0]:.1f} s")
    report_growth(plain_call, SETS, "sets")
    for is_brownian, is_gradient in itertools.product([True, False], [False, True]):
        compare(is_brownian, is_gradient)


if __name__ == "__main__":
    main()
