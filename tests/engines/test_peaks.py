"""Drawdowns, Azéma-Yor stops and tax, against section 5 of Cui."""

import itertools

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from oracles import check_gradient, close, collocation, talbot
from scipy import integrate
from scipy.integrate import quad

import omega_jax as oj

SURPLUS = oj.Brownian(0.5, 1.0)


def drawdown_transform(time_argument, maximum_argument=0, drift=0.5, size=1, xp=mp):
    """(63) for Brownian motion with a volatility of 1, from a start of 0."""
    root = xp.sqrt(drift**2 + 2 * time_argument)
    hazard = root / xp.tanh(size * root) - drift
    return root * xp.exp(-drift * size) / xp.sinh(size * root) / (maximum_argument + hazard)


@pytest.mark.parametrize("method", [oj.ClosedForm(), oj.Numerical()], ids=["closed", "solver"])
def test_the_time_of_a_drawdown(method):
    drifts = [0.5, -2.0, 9.0]
    time = oj.time_to(oj.Brownian(drifts, 1), oj.Drawdown(1), 3, method=method)
    truth = [
        [(-1) ** n * mp.diff(lambda s, a=a: drawdown_transform(s, drift=mp.mpf(a)), 0, n) for n in (1, 2, 3)]
        for a in drifts
    ]
    close(time.moments(3), truth, 1e-8)
    assert (oj.probability(oj.Brownian(drifts, 1), oj.Drawdown(1), 3, method=method) == 1).all()


def test_a_drawdown_within_a_horizon():
    truth = [talbot(lambda s: drawdown_transform(s, xp=np) / s, t) for t in (0.3, 4)]
    close(oj.probability(SURPLUS, oj.Drawdown(1), 0, horizon=[0.3, 4]), truth, 1e-8)
    close(oj.probability(SURPLUS, oj.AzemaYor(lambda peak: peak - 1), 0, horizon=4), truth[1], 1e-7)


def test_the_joint_transform_of_the_maximum_and_the_area():
    """Against a direct integration of (66), with each window solved by collocation."""

    def slopes(peak, state):
        coefficients = (lambda x: 0.7 * (1 - x)), 1, (lambda x: 0.4 * x**2), 0, [peak - 1.5, peak]
        at_bottom, unit = (
            collocation(*coefficients, ends, top_slope=True)(peak) for ends in ((1, 0), (0, 1))
        )
        return [-state[0] / unit, state[0] * at_bottom / unit * np.exp(-0.3 * peak)]

    truth = integrate.solve_ivp(slopes, (0.2, 8), [1, 0], "DOP853", rtol=1e-10, atol=1e-14).y[1, -1]
    area = oj.area(oj.OrnsteinUhlenbeck(0.7, 1, 1), jnp.square, 0.2, until=oj.Drawdown(1.5))
    close(area.laplace(0.4, penalty=lambda x: jnp.exp(-0.3 * (x + 1.5))), truth, 1e-8)


def test_a_maximum_that_starts_above_the_start():
    # The logarithm is Brownian motion with a drift of 0.5, and a fall by the factor e is a drawdown of 1.
    starts = np.array([-1.5, -1.0, -0.3, 0.0, 2.0])
    stop = oj.AzemaYor(lambda peak: peak / np.e, maximum=1.0)
    result = oj.discounted_penalty(oj.GeometricBrownian(1, 1), stop, np.exp(starts), discount=0.2)
    fresh = float(drawdown_transform(0.2))
    close(result, collocation(0.5, 1, 0.2, 0, [-1, 0], (1, fresh))(np.clip(starts, -1, 0)), 1e-8)


def test_a_boundary_that_meets_the_maximum():
    # This is the Azéma-Yor embedding of the uniform law on (-1, 1), whose second moment is the mean time.
    stop = oj.AzemaYor(lambda peak: 2 * peak - 1)
    close(oj.time_to(oj.Brownian(0, 1), stop, 0).mean(), 1 / 3, 1e-8)


def test_the_tax_identity_with_brackets():
    def rate(peak):
        return jnp.where(peak < 4, 0.1, 0.6)

    # Survival is exp(-∫ hazard), and the window widens at the rate 1 - tax.
    def untaxed(width):
        return -np.expm1(-width)

    truth = (untaxed(2) / untaxed(3.8)) ** (1 / 0.9) * untaxed(3.8) ** (1 / 0.4)
    close(oj.survival(SURPLUS, oj.TaxedRuin(oj.with_breaks(rate, [4])), 2), truth, 1e-8)
    starts = np.array([-1, 0, 1e-3, 2, 60])
    with np.errstate(divide="ignore"):
        truth = -np.expm1(np.log1p(-np.exp(-np.maximum(starts, 0))) / 0.7)
    close(oj.probability(SURPLUS, oj.TaxedRuin(0.3), starts), truth, 1e-8)


def test_without_a_drift_only_a_heavy_tax_gives_a_finite_mean_time():
    time = oj.time_to(oj.Brownian([0, 0, 0, 0.5], 1), oj.TaxedRuin([0.8, 0.5, 0.2, 0.8]), 2)
    close(time.mean(), [4 / 0.6, np.inf, np.inf, np.inf], 1e-8)


def test_the_area_after_tax():
    """(77) with the weight moved as the errata say, for a drift of -1/2."""

    def slopes(peak, state):
        width = 2 + 0.7 * (peak - 2)
        inner = integrate.quad(lambda y: 2 * y * np.expm1(y) * np.exp(-y), 0, width, epsrel=1e-13)[0]
        hazard = -1 / np.expm1(-width)
        return [-hazard * state[0], state[0] * hazard * inner]

    truth = integrate.solve_ivp(slopes, (2, 40), [1, 0], "DOP853", rtol=1e-11, atol=1e-15).y[1, -1]
    area = oj.area(oj.Brownian(-0.5, 1), lambda x: x, 2, until=oj.TaxedRuin(0.3, after_tax=True))
    close(area.mean(), truth, 1e-8)


def test_gradients_follow_a_jump_in_the_penalty():
    def value(v):
        high = oj.with_breaks(lambda x: x > v[3], [v[3]])
        return oj.discounted_penalty(
            oj.Brownian(v[0], 1), oj.Drawdown(v[1]), v[2], discount=0.2, penalty=high
        )

    check_gradient(value, [0.5, 1.0, 0.1, 0.4])


def test_unsupported_combinations_name_what_works():
    with pytest.raises(NotImplementedError, match="Ruin, Bankruptcy and TaxedRuin"):
        oj.required_capital(SURPLUS, oj.Drawdown(1), 0.1)
    with pytest.raises(NotImplementedError, match="A Threshold works with every stop"):
        oj.dividends(SURPLUS, oj.TaxedRuin(0.1), 1, oj.Barrier(2), discount=0.1)
    with pytest.raises(NotImplementedError, match="no upper end"):
        oj.probability(oj.Diffusion(jnp.zeros_like, jnp.ones_like, upper=3), oj.Drawdown(1), 0)


def test_a_mean_time_that_is_vast_is_told_from_one_that_is_infinite():
    pull, size = 2 * 0.155 / 0.01, np.log(2)
    time = oj.time_to(oj.GeometricBrownian(0.16, 0.1), oj.AzemaYor(lambda peak: peak / 2), 100)
    close(time.mean(), (np.expm1(pull * size) / pull - size) / 0.155, 1e-8)
    # Only one path in 1e27 is never ruined.
    assert oj.time_to(oj.Brownian(0.01, 1), oj.TaxedRuin(0.9), 0.1).mean() == np.inf


def test_a_drawdown_that_comes_very_late():
    value = oj.discounted_penalty(oj.Brownian(3, 1), oj.Drawdown([2, 5]), 0, penalty=lambda x: 1 + 0 * x)
    close(value, 1, 1e-8)


def test_the_times_in_bands_up_to_a_drawdown():
    drift, start, bands = 0.4, 2.0, [(-np.inf, 1.75), (14.3, 14.4)]
    hazard = 2 * drift / np.expm1(2 * drift)

    def mean(low, high):
        """Green's function of each window below a peak, weighed by the chance of reaching that peak."""

        def at_peak(peak):
            bottom, top = np.clip([low - peak + 1, high - peak + 1], 0, 1)
            gathered = (np.exp(2 * drift * top) - np.exp(2 * drift * bottom)) / (2 * drift) - (top - bottom)
            return np.exp(-hazard * (peak - start)) * hazard * gathered / drift

        kinks = np.unique(np.maximum([low, high, low + 1, high + 1], start))
        return sum(quad(at_peak, *ends, epsabs=0, epsrel=1e-12)[0] for ends in itertools.pairwise(kinks))

    times = oj.band_times(oj.Brownian(drift, 1.0), bands, start, until=oj.Drawdown(1.0))
    close(times.mean(), [mean(*band) for band in bands], 1e-8)


def test_a_boundary_that_jumps_over_a_break_keeps_its_own_derivative():
    def value(v):
        stop = oj.AzemaYor(lambda peak: jnp.where(peak < v[0], -1.0, 0.5))
        return oj.discounted_cost(SURPLUS, stop, 0.0, discount=0.3, running=lambda x: 1.0 + (x < v[1]))

    check_gradient(value, [1.2, -0.4])


@pytest.mark.usefixtures("optimised")
def test_no_capital_is_enough_where_tax_makes_ruin_certain():
    # The search goes out to starts at which the noise is 1e70 times that at the level.
    process, stop = oj.StochasticReturns(0.1, 0.8, 0.2, 0.3), oj.TaxedRuin(0.4, level=1.0)
    assert oj.required_capital(process, stop, 0.3) == np.inf
