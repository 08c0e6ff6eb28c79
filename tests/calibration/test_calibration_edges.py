"""Fits at the edge of what the data or the arithmetic can tell."""

import pickle

import jax
import mpmath as mp
import numpy as np
import pytest
from oracles import close, ruin_by
from scipy import optimize, stats

import omega_jax as oj
from omega_jax import CompoundPoisson, sizes
from omega_jax.calibration import search

RUIN = oj.Ruin()


def dated(*days, each=300):
    return np.repeat(np.array(days, "datetime64[D]"), each)


SPANS = {
    "year ends": (dated("2021-12-31", "2022-12-31", "2023-12-31"), 3),
    "first days": (dated("2020-01-01", "2021-01-01"), 2),
    "fiscal years, one loss in each": (dated("2020-03-31", "2021-03-31", "2022-03-31", each=1), 3),
    "quarters": (dated("2021-03-31", "2021-06-30", "2021-09-30", "2021-12-31"), 1),
    "months, with an empty one": (dated("2021-01-31", "2021-02-28", "2021-04-30"), 1 / 3),
    "weeks": (dated("2021-01-03", "2021-01-10", "2021-01-17"), 21 / 365),
    "days": (dated("2021-01-01", "2021-01-02"), 2 / 365),
    "mid-years as numbers": (np.repeat([2020.5, 2021.5], 50), 2),
    "five years at a time": (np.repeat([2010, 2015, 2020], 50), 15),
    "year ends, and one true date": (
        np.append(dated("2021-12-31", "2022-12-31"), dated("2022-12-20", each=1)),
        2,
    ),
    "exact times": (np.array([0.1, 0.3, 0.9]), 1.6),
}


@pytest.mark.parametrize("dating", SPANS)
def test_a_date_may_stand_for_a_period(dating):
    times, span = SPANS[dating]
    close(oj.Claims(times, np.ones(len(times))).span, span, 1e-9)


HORIZONS, FAILURES = [1, 2, 3, 5, 10, 20], [60, 6, 2, 1, 1, 1]
AT_RISK = 10_000 - np.cumsum([0, *FAILURES[:-1]])
TABLE = oj.DefaultRates(["a"] * 6, HORIZONS, failures=FAILURES, at_risk=AT_RISK)


@mp.workdps(120)
def binomial_likelihood(survival):
    left = [1, *map(survival, HORIZONS)]
    return sum(
        mp.log(mp.binomial(int(n), k)) + k * mp.log(1 - after / before) + (n - k) * mp.log(after / before)
        for k, n, before, after in zip(FAILURES, AT_RISK.tolist(), left, left[1:])
    )


@pytest.mark.parametrize("drift", [0.5, 2.5, 4.0, -3.0])
def test_a_life_table_keeps_the_digits_of_a_late_default(drift):
    def truth(drift):
        return binomial_likelihood(lambda t: ruin_by(drift, 1, 1, t)[1])

    value, slope = jax.value_and_grad(
        lambda drift: oj.log_likelihood(oj.Brownian(drift, 1.0), RUIN, TABLE, starts={"a": 1.0})
    )(drift)
    close(value, truth(mp.mpf(drift)), 1e-7)
    close(slope, (truth(mp.mpf(drift) + 1e-12) - truth(mp.mpf(drift))) / 1e-12, 1e-5)


def test_so_it_does_through_the_solver_and_with_a_baseline():
    found = oj.log_likelihood(oj.GeometricBrownian(3.0, 1.0), oj.Ruin(1.0), TABLE, starts={"a": np.e})
    close(found, binomial_likelihood(lambda t: ruin_by(2.5, 1, 1, t)[1]), 1e-7)
    stop = oj.Bankruptcy(oj.omega.Constant(0.0), floor=0.0, baseline=1e-14)
    found = oj.log_likelihood(oj.Brownian(2.5, 1.0), stop, TABLE, starts={"a": 1.0})
    close(found, binomial_likelihood(lambda t: ruin_by(2.5, 1, 1, t)[1] * mp.exp(-mp.mpf(1e-14) * t)), 1e-7)


def quantiles(count):
    return (np.arange(count) + 0.5) / count


def claims_of(losses, **options):
    return oj.Claims(np.linspace(0, 100, len(losses)), losses, span=100.0, **options)


@pytest.mark.parametrize(
    ("claims", "losses", "threshold", "name"),
    [
        (sizes.Gamma(1.0, 1.0), quantiles(2000) ** (-1 / 1.5), 1.0, "claims.shape"),
        (sizes.Gamma(1.0, 1.0), quantiles(50_000) ** (-1 / 2.5), 1.0, "claim_rate"),
        (sizes.LogNormal(0.0, 1.0), quantiles(2000) ** (-1 / 1.5), 1.0, "claims.log_sd"),
        (sizes.Weibull(1.0, 1.0), quantiles(2000) ** (-1 / 1.5), 1.0, "claims.shape"),
        (sizes.Lomax(2.0, 1.0), quantiles(2000), 0.0, "claims.shape"),
    ],
    ids=["gamma", "gamma, many", "lognormal", "Weibull", "Lomax"],
)
def test_a_parameter_that_runs_to_a_bound_is_not_given_an_interval(claims, losses, threshold, name):
    with pytest.warns(oj.FitWarning):
        result = oj.fit(CompoundPoisson(1.0, 1.0, claims), RUIN, claims_of(losses, threshold=threshold))
    assert name in result.unidentified
    assert result.stderr[name] == np.inf


def test_a_curvature_that_the_likelihood_does_not_bear_out_is_dropped():
    def ridge(x):
        """Level along a parabola, as x[0] falls."""
        gap = x[1] - 0.05 * x[0] ** 2
        return 500 * gap**2 + 1e-4 * np.exp(x[0]), np.array(
            [1e-4 * np.exp(x[0]) - 100 * gap * x[0], 1000 * gap]
        )

    def bowl(x):
        return x[0] ** 2 / 2 + 500 * x[1] ** 2, np.array([x[0], 1000 * x[1]])

    for objective, flat in ((ridge, True), (bowl, False)):
        hessian = search.confirmed(objective, search.visit(objective, np.zeros(2)), np.diag([1.0, 1000.0]))
        assert (hessian[0, 0] < 1e-9) == flat


def test_a_gamma_tail_keeps_its_digits_at_a_tiny_shape():
    for shape in (1e-4, 1e-12):
        close(
            sizes.Gamma(shape, 1.0).sf([0.01, 1.4]),
            [mp.gammainc(shape, x, regularized=True) for x in (0.01, 1.4)],
            1e-13,
        )


def least_likely(deviance, bracket):
    return optimize.brentq(lambda x: deviance(x) - stats.chi2(1).ppf(0.95), *bracket)


def test_the_interval_of_a_mean_that_may_be_infinite(tmp_path):
    losses = 1 / (1 - quantiles(100)) - 1
    result = oj.fit(CompoundPoisson(5.0, 1.0, sizes.Lomax(2.0, 1.0)), RUIN, claims_of(losses))
    best = (
        stats.lomax(result.estimates["claims.shape"], scale=result.estimates["claims.scale"])
        .logpdf(losses)
        .sum()
    )

    def deviance(mean):
        def at(shape):
            return 2 * (best - stats.lomax(shape, scale=mean * (shape - 1)).logpdf(losses).sum())

        return optimize.minimize_scalar(at, bounds=(1.001, 5), method="bounded").fun

    def mean(process, _):
        return process.claims.expected()

    interval = result.interval(mean)
    close([interval.low, interval.high], [least_likely(deviance, (1.5, 20)), np.inf], 1e-3)
    # Without the data, the likelihood is taken to be quadratic.
    result.save(tmp_path / "fit.json")
    for copy in (oj.load_fit(tmp_path / "fit.json"), pickle.loads(pickle.dumps(result))):
        close(copy.interval(mean)[2:], interval[2:], 0.1)


@pytest.mark.parametrize("premium", [1.02, 0.9], ids=["finite", "infinite"])
def test_the_interval_of_a_capital_that_may_be_infinite(premium):
    losses = -np.log1p(-quantiles(100))
    result = oj.fit(CompoundPoisson(premium, 1.0, sizes.Exponential(1.0)), RUIN, claims_of(losses))

    def capital(rate, mean):
        load = rate * mean / premium
        return mean / (1 - load) * np.log(load / 0.005) if load < 1 else np.inf

    def on_the_edge(angle):
        def ratios(length):
            return np.exp(-length * np.array([np.cos(angle), np.sin(angle)]))

        def deviance(length):
            rate, mean = ratios(length)
            return 200 * (rate - 1 - np.log(rate) + 1 / mean - 1 + np.log(mean))

        return capital(*ratios(least_likely(deviance, (0, 1))) * [1, losses.mean()])

    interval = result.interval(lambda process, stop: oj.required_capital(process, stop, [0.005, 0.005]))
    low = optimize.minimize_scalar(on_the_edge, bounds=(0.3, 1.3), method="bounded").fun
    close([interval.low, interval.high], [[low] * 2, [np.inf] * 2], 1e-3)
    with pytest.raises(ValueError, match=r"(?s)ruin is certain.*had called the function at claim_rate"):
        result.interval(lambda process, _: oj.adjustment_coefficient(process))
