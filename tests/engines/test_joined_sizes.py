"""Ruin with sizes whose density jumps, against a lattice solution of the renewal equation."""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import omega_jax as oj

PREMIUM, START = 2.0, 5.0
# The density of its tail is infinite at the threshold.
VALUES, SPLICE_OF = ravel_pytree(oj.sizes.Spliced(oj.sizes.Exponential(1), oj.sizes.Weibull(0.7, 1), 2, 0.2))


def on_a_lattice(size, steps=40_960):
    """ψ(u) = (E[(Y - u)+] + ∫ ψ(u - y) P(Y > y) dy) / premium, by the trapezoidal rule and a damped FFT."""
    limited = np.asarray(size.limited_moment(np.arange(steps + 2) * START / steps)) / PREMIUM
    cells = np.diff(limited)
    at_zero = float(size.expected()) / PREMIUM
    kernel = (cells + np.append(0, cells[:-1])) / 2
    source = at_zero - limited[:-1] - at_zero * cells / 2
    damping = np.exp(-3 * np.arange(steps + 1) / steps)
    source, kernel = (np.fft.rfft(x * damping, 8 * steps) for x in (source, kernel))
    return np.fft.irfft(source / (1 - kernel))[steps] / damping[-1]


def slopes_on_a_lattice():
    shifts = 1e-4 * np.eye(len(VALUES))
    return (
        np.array([on_a_lattice(SPLICE_OF(VALUES + h)) - on_a_lattice(SPLICE_OF(VALUES - h)) for h in shifts])
        / 2e-4
    )


def test_the_solver_follows_a_moving_splice():
    def ruin(values):
        # A premium that is a function keeps the quick engines out.
        premium = oj.premiums.WithInterest(PREMIUM, 0.0)
        return oj.probability(oj.CompoundPoisson(premium, 1, SPLICE_OF(values)), oj.Ruin(), START)

    value, slopes = jax.value_and_grad(ruin)(VALUES)
    np.testing.assert_allclose(value, on_a_lattice(SPLICE_OF(VALUES)), rtol=1e-7)
    np.testing.assert_allclose(slopes, slopes_on_a_lattice(), rtol=1e-5)


def test_a_mixture_is_ruined_as_on_the_lattice():
    size = oj.sizes.Mixture([3, 1], [oj.sizes.InverseGaussian(1, 0.3), oj.sizes.GeneralizedPareto(0.3, 1, 1)])
    found = oj.probability(oj.CompoundPoisson(PREMIUM, 1, size), oj.Ruin(), START)
    np.testing.assert_allclose(found, on_a_lattice(size), rtol=1e-7)


def test_a_simulated_slope_counts_the_jump_of_the_density_at_the_threshold():
    body, tail = oj.sizes.Exponential(1), oj.sizes.Exponential(2)

    def process(threshold):
        return oj.CompoundPoisson(
            oj.premiums.WithInterest(PREMIUM, 0.0), 1, oj.sizes.Spliced(body, tail, threshold, 0.3)
        )

    def estimates(threshold):
        def one(key):
            return oj.mc.probability(
                process(threshold), oj.Ruin(), START, horizon=60.0, key=key, paths=1000
            ).value

        return jax.lax.map(one, jax.random.split(jax.random.key(0), 16))

    slopes = np.asarray(jax.jacfwd(estimates)(0.5))
    below, above = (on_a_lattice(process(0.5 + h).claims) for h in (-1e-3, 1e-3))
    stderr = slopes.std(ddof=1) / 4
    assert abs(slopes.mean() - (above - below) / 2e-3) < 4 * stderr < 0.3 * slopes.mean()
