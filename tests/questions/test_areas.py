"""Times and areas in the red, against Gerber, Shiu and Yang (2012)."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracles
import pytest
from oracles import check_gradient, close, collocation, mean_of, within_errors
from scipy import stats

import omega_jax as oj

METHODS = pytest.mark.parametrize("method", [oj.ClosedForm(), oj.Numerical()], ids=["closed", "solver"])
SURPLUS, STARTS = oj.Brownian(1.0, 2.0), np.array([-1.5, 0.0, 2.0])


def recursion(weight, order, start):
    """Moments for SURPLUS in exact arithmetic. Below 0 each is a polynomial, and 2 M'' + M' = -n weight M(n-1)."""
    moment, result = np.polynomial.Polynomial([mp.mpf(1)]), []
    for n in range(1, order + 1):
        term, slope = -n * weight * moment, 0 * moment
        for _ in range(len(term.coef)):
            slope, term = slope + term, -2 * term.deriv()
        moment = slope.integ() - 2 * slope.coef[0]
        result.append(mp.polyval(list(moment.coef), min(start, 0), asc=True) * mp.exp(-max(start, 0) / 2))
    return result


@METHODS
def test_the_gradient_of_the_transform_at_zero_is_the_mean(method):
    for variable, mean in ((oj.time_in_red, 2), (oj.area_in_red, 4)):
        slopes = jax.jacrev(variable(SURPLUS, [0.0, 3.0], method=method).laplace)(0.0)
        close(slopes, -mean * np.exp([0, -1.5]), 1e-8)


@METHODS
def test_ten_moments(method):
    for variable, weight in ((oj.time_in_red, [1]), (oj.area_in_red, [0, -1])):
        truth = [
            recursion(np.polynomial.Polynomial(list(map(mp.mpf, weight))), 10, start) for start in STARTS
        ]
        close(variable(SURPLUS, STARTS, method=method).moments(10), truth, 1e-8)


def test_twenty_moments_and_a_users_expansion_of_ours():
    area = oj.area_in_red(SURPLUS, -1.5)
    truth = recursion(np.polynomial.Polynomial([mp.mpf(0), mp.mpf(-1)]), 20, -1.5)
    close(area.moments(20), truth, 1e-11)
    close(oj.moments(area.laplace, 4), truth[:4], 1e-12)
    close(area.variance(), truth[1] - truth[0] ** 2, 1e-12)


def test_sensitivities_of_moments():
    gradient = jax.grad(lambda process: oj.area_in_red(process, 0).mean())(SURPLUS)
    close([gradient.drift, gradient.volatility], [-12, 8], 1e-12)


@METHODS
def test_without_a_positive_drift_moments_are_infinite(method):
    time = oj.time_in_red(oj.Brownian([0, -1], 2), 1.0, method=method)
    assert (time.moments(2) == np.inf).all()
    assert (time.variance() == np.inf).all()
    assert (time.laplace(0.3) == 0).all()
    value, slope = jax.jvp(time.laplace, (0.0,), (1.0,))
    close(value, 1, 1e-14)
    assert (slope == -np.inf).all()


def test_negative_and_complex_arguments():
    time = oj.time_in_red(SURPLUS, 0.0)
    close(time.laplace([-0.1, -0.2]), [2 / (1 + 0.2**0.5), np.inf], 1e-13)
    close(time.laplace(3j), 2 / (1 + np.sqrt(1 + 24j)), 1e-13)
    assert oj.area_in_red(SURPLUS, 0.0).laplace(-1e-9) == np.inf


def time_density(t):
    """(34), with b = 1/8."""
    return 2 * mp.sqrt(1 / (8 * mp.pi * t)) * mp.exp(-t / 8) - mp.erfc(mp.sqrt(t / 8)) / 4


def test_the_distribution_of_the_time_in_the_red():
    times = np.array([1e-5, 0.3, 5, 60, 900])
    time = oj.time_in_red(SURPLUS, 2.0)
    close(time.pdf(times), [time_density(mp.mpf(t)) / mp.e for t in times], 1e-7)
    tails = [
        ((1 + t / 4) * mp.erfc(mp.sqrt(t / 8)) - mp.sqrt(t / (2 * mp.pi)) * mp.exp(-t / 8)) / mp.e
        for t in map(mp.mpf, times)
    ]
    close(time.sf(times), tails, 1e-7)
    close(time.cdf([-1, 0, 5, np.inf]), [0, 1 - 1 / mp.e, 1 - tails[2], 1], 1e-9)
    close(oj.time_in_red(SURPLUS, STARTS).atom(), [0, 0, 1 - 1 / mp.e], 1e-14)


def test_from_the_red_the_time_is_a_convolution():
    with mp.workdps(15):
        truth = mp.quad(
            lambda t: stats.invgauss.pdf(float(t), 4 / 1.5, scale=2.25 / 4) * time_density(3 - t), [0, 1, 3]
        )
    close(oj.time_in_red(SURPLUS, -1.5).pdf(3), truth, 1e-7)


@METHODS
def test_the_distribution_of_the_area_in_the_red(method):
    with mp.workdps(20):
        truth = [
            [
                mp.invertlaplace(
                    lambda s, x=x: oracles.linear_survival(1, 2, s, x) / s, size, method="dehoog"
                )
                for x in STARTS
            ]
            for size in (0.05, 40)
        ]
    close(oj.area_in_red(SURPLUS, STARTS, method=method).cdf([[0.05], [40]]), truth, 1e-7)


def test_quantiles():
    area, levels = oj.area_in_red(SURPLUS, 2.0), np.array([0.6322, 0.9, 0.99999])
    close(area.sf(area.quantile(levels)), 1 - levels, 1e-7)
    assert area.quantile([0, 0.63, 1]).tolist() == [0, 0, np.inf]
    check_gradient(
        lambda v: oj.time_in_red(oj.Brownian(v[0], 2), v[1]).quantile(v[2]),
        [1, -1, 0.7],
        rtol=1e-5,
        step=1e-3,
    )


def test_the_time_to_ruin_may_be_infinite():
    time = oj.time_to(oj.Brownian([-0.5, 0.5], 1), oj.Ruin(), 2)
    close(time.moments(2), [[4, 32], [np.inf, np.inf]], 1e-12)
    close(time.cdf(3), [oracles.ruin_by(drift, 1, 2, 3)[0] for drift in (-0.5, 0.5)], 1e-8)
    close(time.quantile(0.5), [stats.invgauss.ppf(0.5, 1, scale=4), np.inf], 1e-8)


@pytest.mark.parametrize("variable", [oj.time_in_red, oj.area_in_red])
def test_samples(variable):
    area = variable(SURPLUS, [-1.5, 2.0])
    samples = area.sample(jax.random.key(0), 200_000)
    within_errors(mean_of(samples), area.mean())
    for size in (0.0, 0.5, 8.0):
        within_errors(mean_of(samples <= size), area.cdf(size))


def test_a_table_turns_the_same_uniforms_into_draws_of_very_different_laws():
    # Ordinary, with no mean, nearly a point, and mostly infinite.
    cases = [(-0.5, 2.0), (0.0, 2.0), (-100.0, 100.0), (0.5, 1.0)]
    levels = []
    for drift, start in cases:
        times = np.asarray(
            oj.time_to(oj.Brownian(drift, 1), oj.Ruin(), start).sample(jax.random.key(0), 5000)
        )
        finite = np.where(np.isinf(times), np.nan, times)
        reflected = stats.norm.logcdf((drift * finite - start) / np.sqrt(finite)) - 2 * drift * start
        levels.append(stats.norm.sf((drift * finite + start) / np.sqrt(finite)) + np.exp(reflected))
    assert stats.kstest(levels[0], "uniform").pvalue > 0.01
    close(levels[1:3], [levels[0], levels[0]], 0, atol=1e-5)
    ruined = levels[0] < np.exp(-1)
    assert (np.isnan(levels[3]) == ~ruined).all()
    close(levels[3][ruined], levels[0][ruined], 0, atol=1e-5)


BANDS = [(-np.inf, -1), (-2, 0.5), (0.5, 3)]


def band_moment(sequence, start):
    """The expected integral over increasing times that fall in the given bands in turn."""
    inner = np.ones_like
    for band in reversed(sequence):
        low, high = BANDS[band]
        edges = [-90, -30, -2, -1, 0.5, 3, 30, 90]
        inner = collocation(1, 2, 0, lambda x, f=inner, a=low, b=high: f(x) * ((a < x) & (x < b)), edges)
    return inner(start)


@METHODS
def test_band_times(method):
    times = oj.band_times(SURPLUS, BANDS, -0.3, method=method)
    means = np.array([band_moment([k], -0.3) for k in range(3)])
    products = np.array([[band_moment([j, k], -0.3) for j in range(3)] for k in range(3)])
    close(times.mean(), means, 1e-8)
    close(times.covariance(), products + products.T - np.outer(means, means), 1e-7)


def test_the_joint_transform_and_mixed_moments():
    times = oj.band_times(SURPLUS, BANDS, -0.3)
    truth = 2 * sum(band_moment(order, -0.3) for order in ([0, 0, 2], [0, 2, 0], [2, 0, 0]))
    close(times.moment([2, 0, 1]), truth, 1e-8)
    stop = oj.Bankruptcy(oj.omega.Piecewise([-5, -4, -2.5], [1, 3, 2, 0.5]), level=3)
    close(times.laplace([1, 2, 0.5]), oj.survival(SURPLUS, stop, -0.3), 1e-12)


def test_a_band_that_is_never_left_has_an_infinite_time():
    times = oj.band_times(SURPLUS, [(-jnp.inf, 0), (0, jnp.inf)], 0)
    close(times.mean(), [2, np.inf], 1e-12)
    close(np.diag(times.covariance()), [12, np.inf], 1e-12)
    assert np.isnan(times.covariance()).tolist() == [[False, True], [True, False]]


def test_a_variance_that_has_cancelled_is_refused():
    times = oj.band_times(oj.Brownian(1, 1e-7), [(-np.inf, -1), (-1, 0)], -2)
    with pytest.raises(oj.AccuracyError, match="too small beside"):
        times.covariance()


def test_tiny_moments_keep_their_digits():
    starts = np.array([50.0, 80.0, 400.0])
    close(oj.area_in_red(SURPLUS, starts).moments(2), np.exp(-starts / 2)[:, None] * [4, 192], 1e-12)
    close(jax.grad(oj.area_in_red(SURPLUS, 80.0).laplace)(0.0), -4 * np.exp(-40), 1e-12)
    near, far = oj.band_times(SURPLUS, [(-np.inf, -1), (-1, 0)], [0.0, 90.0]).moment([1, 1])
    close(far, near * np.exp(-45), 1e-10)


def test_a_transform_that_is_not_smooth_as_written_is_refused():
    close(oj.moments(lambda s: jnp.exp(-s + s**2.0 / 2), 3), [1, 2, 4], 1e-14)
    for transform in (
        lambda s: 1 / (1 + jnp.maximum(s, 0)),
        lambda s: jnp.where(s == 0, 1, -jnp.expm1(-s) / s),
    ):
        with pytest.raises(ValueError, match="not smooth at 0"):
            oj.moments(transform, 2)


def test_a_band_that_ends_on_the_level_has_its_own_slope():
    def mean(edge, level):
        stop = oj.Bankruptcy(oj.omega.Constant(0.7), level=level)
        return oj.band_times(oj.Brownian(1, 2), jnp.array([[-1, edge]]), 1, until=stop).mean()[0]

    slopes = jax.jit(jax.grad(mean, (0, 1)))
    close(slopes(0.0, 0.0), slopes(1e-7, 0.0), 1e-6)
