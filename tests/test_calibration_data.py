"""Fits to claims, default rates and observed values, and what is done with a fit."""

import json
from pathlib import Path

import jax
import matplotlib.figure
import numpy as np
import oracles
import pytest
from oracles import close, within_errors
from scipy import stats

import omega_jax as oj
from omega_jax import CompoundPoisson, sizes
from omega_jax.model.description import build, describe

RUIN, SAVED = oj.Ruin(), Path(__file__).parent / "saved" / "fit-1.json"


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


@pytest.mark.slow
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
