"""Fits to claims, default rates and observed values, and what is done with a fit."""

import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import optax
import oracles
import pytest
from oracles import close, within_errors
from scipy import stats

import omega_jax as oj
from omega_jax import CompoundPoisson, sizes
from omega_jax.model.description import build, describe

RUIN, SAVED = oj.Ruin(), Path(__file__).parents[1] / "saved" / "fit-1.json"


def losses(threshold=0.0, deductible=0.0):
    random = np.random.default_rng(0)
    paid = random.lognormal(0.5, 1.0, random.poisson(4000))
    seen = paid + deductible >= threshold
    time = random.uniform(0, 10, seen.sum())
    return oj.Claims(time, paid[seen] + deductible, span=10, threshold=threshold, deductible=deductible)


@pytest.fixture(scope="module")
def fitted():
    return oj.fit(CompoundPoisson(1500, 1, sizes.LogNormal(5, 5)), RUIN, losses())


def test_claims_have_their_textbook_estimates(fitted):
    logs = np.log(losses().loss)
    close(list(fitted.estimates.values()), [len(logs) / 10, logs.mean(), logs.std()], 1e-4)
    close(
        list(fitted.stderr.values()),
        [len(logs) / 10, logs.std(), logs.std() / 2**0.5] / np.sqrt(len(logs)),
        1e-3,
    )
    assert fitted.process.premium == 1500


def test_claims_below_a_threshold_are_allowed_for():
    result = oj.fit(CompoundPoisson(1500, 1, sizes.LogNormal(5, 5)), RUIN, losses(threshold=3, deductible=2))
    within_errors((list(result.estimates.values()), list(result.stderr.values())), [400, 0.5, 1])


def test_models_are_ranked_by_aic(fitted):
    gamma = oj.fit(CompoundPoisson(1500, 1, sizes.Gamma(1, 1)), RUIN, losses())
    close(gamma.estimates["claims.shape"], stats.gamma.fit(losses().loss, floc=0)[0], 1e-3)
    table = oj.compare({"gamma": gamma, "lognormal": fitted})
    assert table.behind.to_dict() == {"lognormal": 0, "gamma": gamma.aic - fitted.aic}
    with pytest.raises(ValueError, match="below the minimum of Pareto"):
        oj.fit(CompoundPoisson(1500, 1, sizes.Pareto(2, 1)), RUIN, losses())


def test_only_likelihoods_of_the_same_data_are_compared(fitted, tmp_path):
    claims = losses()
    thousands = oj.fit(fitted.process, RUIN, oj.Claims(claims.time, claims.loss / 1000, span=10))
    times_only = oj.fit(CompoundPoisson(1500, 1, sizes.Empirical([1, 2])), RUIN, claims)
    fitted.save(tmp_path / "fit.json")
    loaded = oj.load_fit(tmp_path / "fit.json")
    assert oj.compare({"loaded": loaded, "fitted": fitted}).behind.tolist() == [0, 0]
    for other in (thousands, times_only):
        with pytest.raises(ValueError, match="same data"):
            oj.compare({"loaded": loaded, "other": other})


@pytest.mark.parametrize(
    ("size", "log_density"),
    [
        (sizes.Exponential(2), stats.expon(scale=2).logpdf),
        (sizes.Erlang(3, 2), stats.gamma(3, scale=2).logpdf),
        (sizes.Weibull(1.5, 2), stats.weibull_min(1.5, scale=2).logpdf),
        (sizes.LogNormal(0, 0.1), stats.lognorm(0.1).logpdf),
        (
            sizes.MixedExponential([3, 1], [1, 2]),
            lambda x: np.logaddexp(np.log(0.75) - x, np.log(1 / 8) - x / 2),
        ),
    ],
)
def test_a_huge_loss_does_not_underflow(size, log_density):
    claims = oj.Claims([0, 1], [1, 1e4], span=2)
    truth = 2 * np.log(3) - 6 + log_density(claims.loss).sum()
    close(oj.log_likelihood(CompoundPoisson(1, 3, size), RUIN, claims), truth, 1e-12)


def test_priors_all_count_and_keep_their_uncertainty(fitted):
    class Belief:
        def log_density(self, value):
            return -((value - 2) ** 2) / 2e-10

    # Two bound methods are equal without being the same object.
    belief = Belief()
    priors = {"claims.log_mean": belief.log_density, "claims.log_sd": belief.log_density}
    result = oj.fit(fitted.process, RUIN, losses(), priors=priors)
    for name in priors:
        close(
            [result.estimates[name], result.stderr[name], result.robust_stderr[name]], [2, 1e-5, 1e-5], 1e-3
        )


def test_far_bounds_change_nothing(fitted):
    result = oj.fit(fitted.process, RUIN, losses(), bounds={"claims.log_mean": (-1e9, 1e9)})
    assert result.converged
    close(list(result.stderr.values()), list(fitted.stderr.values()), 1e-3)


def test_an_interval_holds_its_value_at_a_turning_point(fitted):
    centre = fitted.estimates["claims.log_mean"] + 1e-3
    value, _, low, high = fitted.interval(lambda process, _: (process.claims.log_mean - centre) ** 2)
    assert low <= value < high


GROUP, HORIZON = np.repeat(["low", "high"], 4), np.tile([1.0, 2, 5, 10], 2)
RATES = np.array(
    [float(oracles.ruin_by(0.2, 1, 1.5 + 1.5 * (g == "high"), t)[0]) for g, t in zip(GROUP, HORIZON)]
)
TRUTH = {"drift": 0.2, "start[low]": 1.5, "start[high]": 3}


def test_cumulative_rates_need_a_scale_and_then_give_the_starts():
    rates = oj.DefaultRates(GROUP, HORIZON, rate=RATES)
    with pytest.raises(ValueError, match=r"do not fix the scale of money.*Fix volatility"):
        oj.fit(oj.Brownian(0.5, 1), RUIN, rates)
    result = oj.fit(oj.Brownian(0.5, 1), RUIN, rates, fixed=["volatility"])
    assert result.converged
    assert result.estimates == pytest.approx(TRUTH, rel=1e-6)


def test_a_prior_on_something_else_does_not_fix_the_scale_but_known_starts_do():
    rates, process = oj.DefaultRates(GROUP, HORIZON, rate=RATES), oj.Brownian(0.5, 3)
    with pytest.raises(ValueError, match="give its value in the starts"):
        oj.fit(process, RUIN, rates, fixed=["start"])
    with pytest.raises(ValueError, match="do not fix the scale of money"):
        oj.fit(process, RUIN, rates, free=["level"], priors={"level": lambda level: -(level**2)})
    result = oj.fit(process, RUIN, rates, fixed=["start"], starts={"low": 3, "high": 6})
    assert result.estimates == pytest.approx({"drift": 0.4, "volatility": 2}, rel=1e-6)


def test_errors_of_cumulative_rates_match_their_scatter_in_any_unit_of_time():
    def fitted_to(rates, days=1):
        data = oj.DefaultRates(GROUP, days * HORIZON, rate=rates)
        return oj.fit(oj.Brownian(0.2 / days, days**-0.5), RUIN, data, fixed=["volatility"])

    shares, random = np.diff(RATES.reshape(2, 4), prepend=0, append=1), np.random.default_rng(0)
    cohorts = random.multinomial(10_000, shares, (60, 2))[..., :-1].cumsum(axis=-1).reshape(60, 8) / 10_000
    results = [fitted_to(rates) for rates in cohorts]
    misses = np.array([list(result.estimates.values()) for result in results]) - list(TRUTH.values())
    for kind in ("stderr", "robust_stderr"):
        errors = np.array([list(getattr(result, kind).values()) for result in results])
        close(np.mean(errors**2, axis=0) ** 0.5, np.mean(misses**2, axis=0) ** 0.5, 0.25)
    close(
        list(fitted_to(cohorts[0], 365).stderr.values()),
        np.array([*results[0].stderr.values()]) / [365, 1, 1],
        1e-3,
    )


def test_a_life_table():
    survivors = np.round(10_000 * (1 - RATES.reshape(2, 4)))
    at_risk = np.column_stack([[10_000] * 2, survivors[:, :-1]])
    table = oj.DefaultRates(GROUP, HORIZON, at_risk=at_risk.ravel(), failures=(at_risk - survivors).ravel())
    result = oj.fit(oj.Brownian(0.5, 1), RUIN, table, fixed=["volatility"])
    assert result.estimates == pytest.approx(TRUTH, rel=1e-3)
    shares = np.diff(RATES.reshape(2, 4), prepend=0, append=1)
    counts = np.column_stack([at_risk - survivors, survivors[:, -1]])
    truth = sum(stats.multinomial(10_000, p).logpmf(n) for p, n in zip(shares, counts))
    close(oj.log_likelihood(oj.Brownian(0.2, 1), RUIN, table, starts={"low": 1.5, "high": 3}), truth, 1e-6)

    def value(drift):
        return oj.log_likelihood(oj.Brownian(drift, 1), RUIN, table, starts={"low": 1.5, "high": 3})

    oracles.check_gradient(lambda v: value(v[0]), [0.3], rtol=1e-5)
    # The counts scatter less than binomial ones, which must not make the estimates look exact.
    close(list(result.robust_stderr.values()), list(result.stderr.values()), 1e-9)


POINTS = np.arange(1.0, 6.0)


def line(process, _):
    return process.drift + process.volatility * POINTS


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.01)], ids=["default", "adam"])
def test_least_squares_has_the_errors_of_a_regression(optimizer):
    values = np.array([3.2, 4.7, 7.3, 8.6, 11.5])
    result = oj.fit(oj.Brownian(1, 2), RUIN, oj.Observed(line, values), optimizer=optimizer)
    design = np.vander(POINTS, 2, increasing=True) / values[:, None]
    inverse = np.linalg.pinv(design)
    residuals, leverage = design @ inverse.sum(axis=1) - 1, np.diag(design @ inverse)
    stderr = np.linalg.norm(inverse, axis=1) * (residuals @ residuals / 3) ** 0.5
    close(list(result.stderr.values()), stderr, 1e-3)
    close(list(result.robust_stderr.values()), (inverse**2 @ (residuals**2 / (1 - leverage))) ** 0.5, 2e-2)
    close(np.ptp(result.intervals()["drift"]) / 2, stats.t.ppf(0.975, 3) * stderr[0], 1e-3)


def test_least_squares_says_when_its_errors_mean_nothing(tmp_path):
    with pytest.warns(oj.FitWarning, match="no standard errors"):
        result = oj.fit(oj.Brownian(0, 1), RUIN, oj.Observed(lambda *model: line(*model)[:2], [3, 5]))
    result.save(tmp_path / "fit.json")
    assert result.estimates == pytest.approx({"drift": 1, "volatility": 2})
    assert np.isnan(list(oj.load_fit(tmp_path / "fit.json").stderr.values())).all()
    with pytest.warns(oj.FitWarning, match="misses the values by 16.7 standard errors"):
        oj.fit(oj.Brownian(0, 1), RUIN, oj.Observed(line, POINTS**2, 0.1))


def test_an_observed_function_sees_its_variables_as_they_are():
    def scaled(process, _):
        return factor * process.volatility

    for factor in (1, 2):
        result = oj.fit(oj.Brownian(0, 1), RUIN, oj.Observed(scaled, 6, 0.1), fixed="drift")
        close(result.process.volatility, 6 / factor, 1e-4)
    results = oj.fit_many(
        oj.Brownian(0, 1), RUIN, [oj.Observed(scaled, x, 0.1) for x in (2, 4)], fixed="drift"
    )
    close([result.process.volatility for result in results], [1, 2], 1e-4)


def test_an_insurer_in_large_units_has_only_the_parameters_it_was_built_with(tmp_path):
    def flows(process, _):
        return jnp.stack([process.premium, process.claims.mean, process.drift_at(0.0)])

    observed = oj.Observed(flows, [3e9, 1e7, 1e9], stderr=[1e8, 1e5, 1e8])
    result = oj.fit(CompoundPoisson(2e9, 100, sizes.Exponential(2e7)), RUIN, observed)
    result.save(tmp_path / "fit.json")
    truth = {"premium": 3e9, "claim_rate": 200, "claims.mean": 1e7}
    assert oj.load_fit(tmp_path / "fit.json").estimates == pytest.approx(truth, rel=1e-4)
    with pytest.raises(ValueError, match="to fit gain_rate, give CompoundPoisson gains"):
        oj.fit(result.process, RUIN, observed, free="gain_rate")


class Ramp(eqx.Module):
    slope: jax.Array | float
    breaks: tuple[float, ...] = (-1.0,)

    def __call__(self, surplus):
        return -self.slope * surplus


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_functions_are_fitted_in_any_unit_of_money(unit):
    def coefficients(process, stop):
        return jnp.stack([*process.drift(unit * POINTS[:2]) / unit, stop.omega(-unit)])

    process = oj.Diffusion(oj.Polynomial([0, 0]), oj.Polynomial([unit]))
    stop, observed = oj.Bankruptcy(Ramp(jnp.asarray(1 / unit))), oj.Observed(coefficients, [3, 5, 4], 0.1)
    result = oj.fit(process, stop, observed, fixed="volatility")
    close(np.array([*result.estimates.values()]) * [1 / unit, 1, unit], [1, 2, 4], 1e-4)
    close(np.array([*result.stderr.values()]) * [1 / unit, 1, unit], 0.1 * np.sqrt([5, 2, 1]), 1e-6)


def test_a_number_that_cannot_be_fitted_is_named():
    model, observed = (oj.Brownian(1, 2), oj.Bankruptcy(Ramp(0.5))), oj.Observed(line, 1 + 2 * POINTS, 0.1)
    with pytest.warns(oj.FitWarning, match="so omega.slope stayed as given"):
        oj.fit(*model, observed)
    assert not oj.fit(*model, observed, fixed="omega").notes


def test_observed_probabilities_through_a_simulator():
    def simulated(process, stop):
        return oj.mc.probability(
            process, stop, [1, 2, 1], horizon=[1, 1, 5], key=jax.random.key(0), paths=4096
        )

    values = [float(oracles.ruin_by(1, 2, start, time)[0]) for start, time in [(1, 1), (2, 1), (1, 5)]]
    result = oj.fit(oj.Brownian(0.3, 1), RUIN, oj.Observed(simulated, values, stderr=1e-3))
    assert result.converged
    within_errors((list(result.estimates.values()), list(result.stderr.values())), [1, 2], 2)
    assert max(result.stderr.values()) < 0.02


def test_a_fit_loads_back_exactly(fitted, tmp_path):
    fitted.save(tmp_path / "fit.json")
    loaded = oj.load_fit(tmp_path / "fit.json")
    assert (loaded.estimates, loaded.robust_stderr, loaded.summary()) == (
        fitted.estimates,
        fitted.robust_stderr,
        fitted.summary(),
    )
    assert (repr(loaded.process), repr(loaded.stop)) == (repr(fitted.process), repr(fitted.stop))
    assert (loaded.covariance == fitted.covariance).all()
    assert "<th>claims.log_sd</th>" in loaded._repr_html_()
    assert [file.name for file in tmp_path.iterdir()] == ["fit.json"]


def test_a_fit_saved_in_the_first_format_still_opens():
    result, saved = oj.load_fit(SAVED), json.loads(SAVED.read_text(encoding="utf-8"))
    assert result.estimates["drift"] == saved["process"]["drift"]
    assert result.stop.floor == -np.inf
    close(
        result.stderr["drift"],
        np.linalg.inv(saved["free"]["hessian"])[0, 0] ** 0.5 * saved["free"]["units"][0],
        1e-8,
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-40], "cut short"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "needs a later omega_jax"),
        (lambda text: text.replace('"Brownian"', '"system"'), "needs a type, one of Brownian"),
        (lambda text: text.replace('"hessian"', '"other"'), "has no 'hessian'"),
    ],
)
def test_a_damaged_file_says_what_is_wrong(tmp_path, change, message):
    (tmp_path / "fit.json").write_text(change(SAVED.read_text(encoding="utf-8")), encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        oj.load_fit(tmp_path / "fit.json")


def test_every_built_in_part_can_be_described():
    line = oj.Polynomial([0.1, 1 / 3])
    processes = [
        oj.TimeChanged(oj.Diffusion(line, line, lower=0), line),
        oj.StochasticReturns(1, 2, 3, 4),
        CompoundPoisson(
            oj.premiums.WithInterest(oj.premiums.Layered([1], [2, 3]), 0.1, line), 1, sizes.Erlang(2, 1)
        ),
        CompoundPoisson(
            1, 1, sizes.PhaseType([1], [[-2]]), gain_rate=1, gains=sizes.Exponential(2), volatility=1
        ),
    ]
    stops = [
        oj.Bankruptcy(oj.omega.Exponential(1, 2), floor=-1),
        oj.Drawdown(1),
        oj.AzemaYor(line),
        oj.TaxedRuin(0.1, after_tax=True),
    ]
    for role, parts in (("process", processes), ("stop", stops)):
        for part in parts:
            assert repr(build(json.loads(json.dumps(describe(part))), role)) == repr(part)
    with pytest.raises(ValueError, match="not built in"):
        describe(oj.Bankruptcy(lambda x: -x))


def test_failures_are_drawn_in_bins_of_some_size(monkeypatch):
    monkeypatch.setattr(oj.plot.fits, "probability", lambda process, stop, start, horizon: 0 * start + 0.1)
    # The quantiles of the failures all but coincide with those of the reports.
    panel = oj.Panel(np.arange(1200), np.zeros(1200), np.arange(1200), np.arange(1200) % 10 == 5)
    axes = oj.plot.failures(oj.load_fit(SAVED), panel, axes=matplotlib.figure.Figure().subplots())
    close(axes.lines[1].get_ydata(), np.full(12, 0.1), 0.02)


def test_figures_draw_the_numbers(fitted):
    def axes():
        return matplotlib.figure.Figure().subplots()

    x, y = oj.plot.probability(oj.Brownian(1, 2), RUIN, [2, 1], axes=axes()).lines[0].get_data()
    close([x, y], [[1, 2], np.exp([-0.5, -1])], 1e-12)
    x, y = oj.plot.losses(fitted, losses(), axes=axes()).lines[1].get_data()
    close(y, fitted.process.claims.sf(x), 1e-12)
    saved = oj.load_fit(SAVED)
    close(
        oj.plot.omega(saved, [1, -1], axes=axes()).lines[0].get_ydata(),
        saved.stop.rate(np.array([-1.0, 1.0])),
        1e-12,
    )


def test_each_version_of_a_saved_fit_tells_what_it_knows_of_the_surplus(tmp_path):
    old, new = oj.load_fit(SAVED), oj.load_fit(SAVED.with_name("fit-2.json"))
    assert (old.headings, old.unit, old.surplus_range) == ({}, "", None)
    assert new.headings["assets"] == "Total assets"
    assert "The surplus is log(assets / liabilities)." in new.summary()
    for fit in old, new:
        fit.save(tmp_path / "again.json")
        again = oj.load_fit(tmp_path / "again.json")
        assert (again.summary(), again.surplus_range) == (fit.summary(), fit.surplus_range)


def test_the_failures_of_firms_that_report_once_can_be_fitted():
    process, stop, random = (
        oj.Brownian(0.2, 1.0),
        oj.Bankruptcy(oj.omega.Constant(0.8)),
        np.random.default_rng(0),
    )
    surplus = random.normal(0.5, 1.3, 3000)
    failed = random.random(3000) < np.asarray(oj.probability(process, stop, surplus, horizon=1.0))
    panel = oj.Panel(range(3000), np.zeros(3000), surplus, failed, unit="EUR m")
    with pytest.warns(oj.FitWarning, match="no move is seen"):
        result = oj.fit(process, oj.Bankruptcy(oj.omega.Constant(0.1)), panel, fixed=["drift", "volatility"])
    assert abs(result.estimates["omega.rate"] - 0.8) < 3 * result.stderr["omega.rate"]
    assert result.surplus_range == (surplus.min(), surplus.max())
    axes = oj.plot.failures(result, panel, axes=matplotlib.figure.Figure().subplots())
    assert axes.get_xlabel() == "surplus (EUR m)"
