"""`moments` of a question, through its roots, linear solves and meshes, against Taylor series in mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from oracles import close

import omega_jax as oj
from omega_jax import CompoundPoisson, sizes

RUIN = oj.Ruin()
# The same law, by a formula with one phase, by a matrix, by a transform and by quadrature.
EXPONENTIALS = {
    "Exponential": sizes.Exponential(1.0),
    "PhaseType": sizes.PhaseType([0.5, 0.5], [[-1.0, 0.0], [0.0, -1.0]]),
    "Gamma": sizes.Gamma(1.0, 1.0),
    "Weibull": sizes.Weibull(1.0, 1.0),
}


def insurer(claims="Exponential", premium=1.5):
    return CompoundPoisson(premium, 1.0, EXPONENTIALS[claims] if isinstance(claims, str) else claims)


@mp.workdps(60)
def true_moments(transform, order):
    return [(-1) ** n * mp.factorial(n) * term for n, term in enumerate(mp.taylor(transform, 0, order))][1:]


def roots(s):
    """Of 1.5 θ² + (0.5 - s) θ - s = 0."""
    gap = mp.sqrt((0.5 - s) ** 2 + 6 * s)
    return (s - 0.5 - gap) / 3, (s - 0.5 + gap) / 3


def time_of_ruin(s):
    return (1 + roots(s)[0]) * mp.exp(2 * roots(s)[0])


@pytest.mark.parametrize("claims", EXPONENTIALS)
def test_a_root_of_lundbergs_equation(claims):
    found = oj.moments(lambda s: jnp.exp(-2 * oj.lundberg_roots(insurer(claims), discount=s)[1]), 20)
    close(found, true_moments(lambda s: mp.exp(-2 * roots(s)[1]), 20), 1e-11)


@pytest.mark.parametrize(
    ("claims", "order", "rtol"), [("Exponential", 20, 1e-12), ("PhaseType", 20, 1e-12), ("Gamma", 10, 1e-8)]
)
def test_the_time_of_ruin(claims, order, rtol):
    found = oj.moments(lambda s: oj.discounted_penalty(insurer(claims), RUIN, 2.0, discount=s), order)
    close(found, true_moments(time_of_ruin, order), rtol)


def test_the_deficit_at_ruin():
    found = oj.moments(
        lambda s: oj.discounted_penalty(insurer(), RUIN, 2.0, penalty=lambda x: jnp.exp(s * x)), 20
    )
    close(found, true_moments(lambda s: time_of_ruin(0) / (1 + s), 20), 1e-11)


def test_a_series_in_the_start():
    found = oj.moments(lambda s: oj.probability(insurer(), RUIN, 0.1 + s), 20)
    close(found, true_moments(lambda s: mp.exp(-(0.1 + s) / 3) / 1.5, 20), 1e-9)


def test_a_root_that_is_searched_for():
    found = oj.moments(lambda s: oj.required_capital(oj.Brownian(1 + s, 2.0), RUIN, 0.005), 6)
    close(found, true_moments(lambda s: -2 * mp.log(0.005) / (1 + s), 6), 1e-11)


def test_the_solver_for_diffusions():
    process = oj.GeometricBrownian(1.0, 1.0)
    found = oj.moments(lambda s: oj.discounted_penalty(process, oj.Ruin(1.0), 2.0, discount=s), 10)
    close(found, true_moments(lambda s: 2 ** (-0.5 - mp.sqrt(0.25 + 2 * s)), 10), 1e-9)


def test_an_inversion_gives_the_moments_of_the_arcsine_law():
    def transform(s):
        return oj.survival(oj.Brownian(0.0, 1.0), oj.Bankruptcy(oj.omega.Constant(s)), 0.0, horizon=1.0)

    close(oj.moments(transform, 10), [mp.binomial(2 * n, n) / 4**n for n in range(1, 11)], 1e-9)


def test_the_times_in_bands_with_jumps_beside_one_that_is_infinite():
    def in_the_red(s):
        return 1 - time_of_ruin(0) * roots(s)[1] / (roots(s)[1] + mp.mpf(1) / 3)

    times, truth = oj.band_times(insurer(), [(-np.inf, 0), (0, np.inf)], 2.0), true_moments(in_the_red, 3)
    close(times.mean(), [truth[0], np.inf], 1e-8)
    close(times.moment([3, 0]), truth[2], 1e-7)


def test_a_power_tail_has_only_as_many_moments_as_its_sizes():
    def transform(s):
        return jnp.exp(-oj.lundberg_roots(insurer(sizes.Lomax(3.5, 2.5)), discount=s)[1])

    # The cumulants of the time to climb by 1 are 1 / drift and E[Y²] / drift³.
    close(oj.moments(transform, 2), [2, 4 + 8 * 10 / 3], 1e-10)
    with pytest.raises(ValueError, match="may be infinite"):
        oj.moments(transform, 5)


def test_a_moment_on_which_two_meshes_differ_is_refused():
    # With this tail the deficit has three moments.
    process = insurer(sizes.Lomax(4.9, 3.9))
    with pytest.raises(oj.AccuracyError, match="two meshes"):
        oj.moments(lambda s: oj.discounted_penalty(process, RUIN, 2.0, penalty=lambda x: jnp.exp(s * x)), 4)


@pytest.mark.parametrize("process", [insurer(premium=1.0), oj.Brownian(0.0, 1.0)], ids=["claims", "Brownian"])
def test_with_no_drift_the_slope_in_the_discount_is_infinite(process):
    assert jax.grad(lambda s: oj.discounted_penalty(process, RUIN, 2.0, discount=s))(0.0) == -np.inf
    assert jax.grad(lambda s: oj.lundberg_roots(process, discount=s)[1])(0.0) == np.inf
