"""Fits of any diffusion and any omega, and their settings."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracles import check_gradient, close, mean_of, within_errors
from scipy import integrate, stats

import omega_jax as oj
from omega_jax.calibration.likelihood import likelihood_of, summary_of
from omega_jax.calibration.likelihoods.base import Model
from omega_jax.omega import Constant, Linear, Spline

KEY, RUIN, SURPLUS = jax.random.key(6), oj.Ruin(), oj.Brownian(0.3, 1.0)
REVERTING, BANKRUPTCY = oj.OrnsteinUhlenbeck(0.4, 0.8, 1.0), oj.Bankruptcy(Constant(0.6), baseline=0.02)


def recovers(result, truth):
    assert result.converged
    within_errors(
        ([result.estimates[name] for name in truth], [result.stderr[name] for name in truth]),
        [*truth.values()],
    )


def thinned(panel):
    """With uneven gaps."""
    return panel[panel.is_last | (np.random.default_rng(0).random(len(panel)) < 0.7)]


@pytest.mark.parametrize(
    ("stop", "exact"),
    [(BANKRUPTCY, False), (oj.Ruin(-1), True), (oj.Bankruptcy(Linear(0.5), floor=-1.5, baseline=0.02), True)],
    ids=["yearly", "ruin at exact times", "floor at exact times"],
)
def test_the_grid_agrees_with_the_formula_for_brownian_motion(stop, exact):
    panel = oj.mc.panel(SURPLUS, stop, 0.5, firms=500, periods=4, key=KEY, exact_times=exact)
    panel = thinned(panel) if exact else panel
    same = oj.Diffusion(oj.Polynomial([0.3]), oj.Polynomial([1.0]))
    assert abs(oj.log_likelihood(same, stop, panel) - oj.log_likelihood(SURPLUS, stop, panel)) < 3e-4 * len(
        panel
    )


def test_densities_with_no_bankruptcy_outliers_included():
    before, after, unknown = np.array([1.0, 2.0, 0.5]), np.array([1.2, 0.4, 9.0]), np.full(6, np.nan)
    panel = oj.Panel([0, 1, 2] * 2, [0] * 3 + [1] * 3, [*before, *after], unknown)
    truth = stats.lognorm.logpdf(after, 0.2, scale=before * np.exp(0.05 - 0.02)).sum()
    close(oj.log_likelihood(oj.GeometricBrownian(0.05, 0.2), RUIN, panel), truth, 1e-7)
    # With no fate known, only the gaps tell the unit of time.
    brief = oj.Panel(panel.firm, 1e-9 * panel.time, panel.surplus, panel.bankrupt, period=1e-9)
    close(oj.log_likelihood(oj.GeometricBrownian(0.05e9, 0.2 * 1e9**0.5), RUIN, brief), truth, 1e-7)


@pytest.fixture(scope="module")
def reverting():
    return oj.mc.panel(REVERTING, BANKRUPTCY, 0.5, firms=2000, periods=5, key=KEY)


def test_a_reverting_surplus_is_recovered_and_preferred(reverting):
    result = oj.fit(oj.OrnsteinUhlenbeck(3, -2, 0.2), oj.Bankruptcy(Constant(5), baseline=0.3), reverting)
    recovers(result, {"reversion": 0.4, "mean": 0.8, "volatility": 1, "omega.rate": 0.6, "baseline": 0.02})
    close(list(result.robust_stderr.values()), list(result.stderr.values()), 0.15)


def test_held_out_firms_prefer_the_true_model(reverting):
    results = {
        name: oj.cross_validate(process, BANKRUPTCY, reverting, folds=2)
        for name, process in (("Brownian", SURPLUS), ("reverting", REVERTING))
    }
    table = oj.compare(results)
    assert list(table.index) == ["reverting", "Brownian"]
    assert table.behind["Brownian"] > 5 * table.stderr["Brownian"] > 0
    scored, firms = results["Brownian"], np.flatnonzero(results["Brownian"].fold == 0)
    left_out = reverting[np.isin(reverting.firm, firms)]
    close(
        scored.by_firm[firms].sum(),
        oj.log_likelihood(scored.fits[0].process, scored.fits[0].stop, left_out),
        1e-6,
    )


def test_gradients_with_a_volatility_that_varies(reverting):
    def value(v):
        return oj.log_likelihood(
            oj.StochasticReturns(*v[:4]), oj.Bankruptcy(Linear(v[4]), level=v[5], baseline=0.02), few
        )

    few = reverting[reverting.firm < 100]
    check_gradient(value, [0.3, 0.9, -0.3, 0.2, 0.7, 0.1], rtol=1e-4)


def test_one_long_series_of_a_diffusion_of_your_own():
    path = oj.mc.panel(REVERTING, oj.Ruin(-50), 0.8, firms=1, periods=4000, period=0.1, key=KEY)
    process = oj.Diffusion(
        jax.tree_util.Partial(lambda pull, x: pull * (0.8 - x), jnp.asarray(1.0)), oj.Polynomial([2.0])
    )
    result = oj.fit(process, oj.Ruin(-50), path)
    recovers(result, dict(zip(result.estimates, [0.4, 1.0], strict=True)))
    close(list(result.robust_stderr.values()), list(result.stderr.values()), 0.2)


def test_a_spline_is_the_integral_of_its_slopes():
    knots, slopes, points = [-3, -1.5, -0.5], [2, 0, 1], np.array([-4, -2, -1, -0.2])
    truth = [0.1 + integrate.quad(np.interp, x, 0, (knots, slopes), points=knots)[0] for x in points]
    close(Spline(knots, slopes, 0.1)(points), truth, 1e-10)


@pytest.mark.usefixtures("optimised")
@pytest.mark.filterwarnings("ignore:The data does not identify")
def test_a_spline_finds_the_true_omega():
    stop, points = oj.Bankruptcy(Linear(1.0)), np.array([-1.2, -0.6])
    panel = oj.mc.panel(SURPLUS, stop, 0.0, firms=4000, periods=4, key=KEY)
    result = oj.fit(SURPLUS, oj.Bankruptcy(Spline([-2, -1, 0], [1, 1, 1], 0.1)), panel)
    assert result.converged
    band = result.interval(lambda _, stop: stop.rate(points))
    within_errors(band[:2], -points)
    assert (band.stderr < 0.2).all()


@pytest.fixture(scope="module")
def ruined():
    return oj.mc.panel(SURPLUS, RUIN, 1.5, firms=2000, periods=5, key=KEY)


def test_bounds_and_priors(ruined):
    plain = oj.fit(SURPLUS, RUIN, ruined, fixed=["volatility"])
    inside = oj.fit(SURPLUS, RUIN, ruined, fixed=["volatility"], bounds={"drift": (0.1, 2)})
    close(
        [inside.estimates["drift"], inside.stderr["drift"]],
        [plain.estimates["drift"], plain.stderr["drift"]],
        2e-3,
    )
    with pytest.warns(oj.FitWarning, match="best on a bound"):
        held = oj.fit(SURPLUS, RUIN, ruined, fixed=["volatility"], bounds={"drift": (-np.inf, 0.1)})
    close(held.estimates["drift"], 0.1, 1e-4)

    # A prior as sharp as the data, and two standard errors away, meets it halfway.
    best, error = plain.estimates["drift"], plain.stderr["drift"]
    priors = {"drift": lambda drift: jax.scipy.stats.norm.logpdf(drift, best + 2 * error, error)}
    both = oj.fit(SURPLUS, RUIN, ruined, fixed=["volatility"], priors=priors)
    close([(both.estimates["drift"] - best) / error, both.stderr["drift"] / error], [1, 0.5**0.5], 0.02)
    close(both.log_likelihood, plain.log_likelihood - 0.5, 1e-5)
    with pytest.raises(ValueError, match="no free parameter 'level'"):
        oj.fit(SURPLUS, RUIN, ruined, bounds={"level": (0, 1)})


def test_minibatches_reach_the_same_maximum(ruined):
    whole = oj.fit(SURPLUS, RUIN, ruined)
    result = oj.fit(SURPLUS, RUIN, ruined, optimizer=optax.adam(0.01), batch_size=256)
    assert result.converged
    within_errors(
        (list(result.estimates.values()), list(result.stderr.values())), list(whole.estimates.values()), 0.1
    )


def test_many_fits_are_each_as_if_alone(ruined):
    parts = [ruined[ruined.firm < count] for count in (100, 400, 2000)]
    results = oj.fit_many(SURPLUS, RUIN, parts)
    assert all(result.converged for result in results)
    for index in (0, 2):
        close(
            list(results[index].estimates.values()),
            list(oj.fit(SURPLUS, RUIN, parts[index]).estimates.values()),
            1e-8,
        )


def test_a_period_that_does_not_fit_the_reports_is_pointed_out(ruined):
    def with_gap(gap):
        return oj.Panel(ruined.firm, gap * ruined.time, ruined.surplus, ruined.bankrupt)

    def notes(panel):
        return " ".join(summary_of(SURPLUS, RUIN, panel).notes)

    assert not notes(ruined)
    assert "live on for 0.75 after their last report" in notes(with_gap(0.25))
    with pytest.warns(oj.FitWarning, match="cannot have been recorded.*set the period option to 12"):
        oj.fit(SURPLUS, RUIN, with_gap(12))


def test_firms_that_tell_nothing_do_not_hide_the_others():
    firm, time = np.append(np.arange(6000), 5999), np.append(np.zeros(6000), 1)
    likelihood = likelihood_of(SURPLUS, RUIN, oj.Panel(firm, time, 50 + time, np.full(6001, np.nan)))
    close(eqx.filter_jit(likelihood.terms)(Model(SURPLUS, RUIN))[5999], stats.norm.logpdf(1, 0.3), 1e-12)


def test_robust_errors_allow_for_firms_that_differ():
    # Far from ruin the estimate of the drift is the mean of each firm's mean move.
    random = np.random.default_rng(0)
    moves = random.normal(size=(400, 1)) + random.normal(size=(400, 9))
    surplus = 100 + np.pad(moves.cumsum(axis=1), ((0, 0), (1, 0)))
    result = oj.fit(
        SURPLUS, RUIN, oj.Panel(*np.indices(surplus.shape).reshape(2, -1), surplus.ravel(), np.zeros(4000))
    )
    close(result.robust_stderr["drift"], mean_of(moves.mean(axis=1))[1], 1e-3)
    close(result.stderr["drift"], mean_of(moves.ravel())[1], 1e-3)


def test_the_interval_of_a_derived_quantity(ruined):
    result = oj.fit(SURPLUS, RUIN, ruined)
    drift, volatility = result.estimates.values()
    chance = result.interval(lambda process, stop: oj.probability(process, stop, [1, 20]))
    exponent = 2 * drift / volatility**2
    slopes = exponent * np.array([1 / drift, -2 / volatility])
    error = (slopes @ result.covariance @ slopes) ** 0.5
    close(chance.stderr[0], np.exp(-exponent) * error, 1e-3)
    close(
        np.log([chance.low, chance.high]),
        -np.outer(exponent + 1.96 * error * np.array([1, -1]), [1, 20]),
        2e-3,
    )
    close(result.interval(lambda process, _: process.volatility)[2:], result.intervals()["volatility"], 1e-9)
