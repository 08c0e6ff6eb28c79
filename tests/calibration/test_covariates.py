"""Panels with covariates, and fits to their forecasts."""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from oracles import close, within_errors
from scipy import stats

import omega_jax as oj
from omega_jax.calibration.follow_up import FollowUp
from omega_jax.effects import Linear, Network, Splines

SURPLUS = oj.OrnsteinUhlenbeck(0.2, 1.0, 0.6)
STOP = oj.Bankruptcy(oj.omega.Linear(1.0), baseline=0.02)
EFFECTS = {"start": Linear("size"), "baseline": Linear("sector")}
FIXED = ["reversion", "mean", "volatility"]
SAVED = Path(__file__).parents[1] / "saved" / "fit-3.json"


def simulated(seed, firms=3000):
    """Firms whose true surplus is 0.4 · size above the reported one. Banks have twice the baseline."""
    random = np.random.default_rng(seed)
    size = random.normal(0, 1, firms)
    sector = random.choice(["bank", "retail"], firms, p=[0.3, 0.7])
    stop = oj.Bankruptcy(oj.omega.Linear(1.0), baseline=0.02 * (1 + (sector == "bank")))
    covariates = {"size": size, "sector": sector}
    true = oj.mc.panel(
        SURPLUS,
        stop,
        random.normal(1, 0.8, firms),
        periods=8,
        key=jax.random.key(seed),
        covariates=covariates,
    )
    reported = true.surplus - 0.4 * true.covariates["size"]
    return oj.Panel(true.firm, true.time, reported, true.bankrupt, covariates=true.covariates)


@pytest.fixture(scope="module")
def panel():
    return simulated(0)


@pytest.fixture(scope="module")
def fitted(panel):
    return oj.fit(SURPLUS, STOP, panel, effects=EFFECTS, forecast=4, fixed=FIXED)


def by_forward_years(panel, chances):
    """The log-likelihood of each report, counted plainly."""
    table = pd.DataFrame({"firm": panel.firm, "time": panel.time, "bankrupt": panel.bankrupt})
    left = (table.groupby("firm").time.transform("max") - table.time).to_numpy()[:, None] + 1
    years = np.arange(1, chances.shape[1] + 1)
    failed = (left == years) & (table.groupby("firm").bankrupt.transform("max").to_numpy()[:, None] == 1)
    spared = (1 - chances) / np.column_stack([np.ones(len(chances)), 1 - chances[:, :-1]])
    return (np.log(np.where(failed, 1 - spared, spared)) * (left >= years)).sum(axis=1)


def test_a_fit_to_forecasts_recovers_the_effects(fitted):
    truth = {"omega.rate": 1.0, "start:size": 0.4, "baseline:sector[bank]": np.log(2)}
    assert fitted.converged
    for name, value in truth.items():
        within_errors((fitted.estimates[name], fitted.stderr[name]), value, 3)
    effect = fitted.effect("start", "size", [0.0, 2.0])
    close(np.diff(effect.value), 2 * fitted.estimates["start:size"], 1e-10)
    assert "baseline: sector retail to bank" in fitted.summary()


def test_the_likelihood_of_forecasts_is_that_of_the_predictions(panel, fitted):
    chances = fitted.predict(panel.surplus, panel.covariates, horizon=[1, 2, 3, 4])
    close(fitted.log_likelihood, by_forward_years(panel, chances).sum(), 1e-5)


def test_standard_errors_allow_for_overlapping_windows(panel, fitted):
    """Against the sandwich by differences of the predictions. The curvature alone would give far less."""
    names = list(fitted.estimates)
    firms = fitted.firms(panel.surplus, panel.covariates)
    is_bank = panel.covariates["sector"] == "bank"
    size = panel.covariates["size"]
    grid = np.linspace(-4, 6, 4096)[:, None]

    def hazards(rate, baseline, slope, step):
        stop = oj.Bankruptcy(oj.omega.Linear(fitted.stop.omega.rate + rate), baseline=0.02)
        table = np.log1p(-oj.probability(SURPLUS, stop, grid, horizon=np.arange(1.0, 5)[None]))
        start = firms.start + slope * (size - size.mean())
        own = (
            firms.stop.baseline
            * (1 + baseline / fitted.stop.baseline)
            * np.exp(step * (is_bank - is_bank.mean()))
        )
        logs = np.transpose([np.interp(start, grid[:, 0], column) for column in table.T])
        return -np.expm1(logs - np.outer(own - 0.02, np.arange(1, 5)))

    steps = 0.2 * np.diag(list(fitted.stderr.values()))
    total = lambda move: np.bincount(panel.firm_index, by_forward_years(panel, hazards(*move)))  # noqa: E731
    scores = np.array([(total(h) - total(-h)) / 2 for h in steps])
    bends = [
        [(total(h + k) - total(h - k) - total(k - h) + total(-h - k)).sum() / 4 for k in steps] for h in steps
    ]
    inverse = np.linalg.inv(bends)
    assert names == ["omega.rate", "baseline", "start:size", "baseline:sector[bank]"]
    close(0.2 * np.sqrt(np.diag(inverse @ scores @ scores.T @ inverse)), 1.0, 0.02)
    assert 0.2 * np.sqrt(-inverse[1, 1]) < 0.7


def test_a_fit_is_still_a_model_of_the_surplus(fitted):
    covariates = pd.DataFrame({"size": [-1.0, 2.0], "sector": ["bank", "retail"]})
    firms = fitted.firms([0.5, 0.1], covariates)
    chances = fitted.predict([0.5, 0.1], covariates, horizon=2.5)
    close(oj.probability(*firms, horizon=2.5), chances, 1e-7)
    band = fitted.interval(lambda *firms: firms[2], surplus=[0.5, 0.1], covariates=covariates)
    close(band.stderr, fitted.effect("start", "size", [-1.0, 2.0]).stderr, 1e-6)


@pytest.mark.parametrize(
    ("process", "stop", "tolerance"),
    [
        (oj.Brownian(0.2, 0.8), oj.Ruin(-3.0), 2e-4),
        (oj.CompoundPoisson(0.4, 0.5, oj.sizes.Exponential(0.6), volatility=0.5), oj.Ruin(-3.0), 2e-3),
    ],
)
def test_forecasts_with_a_bound_and_with_jumps(process, stop, tolerance):
    time = [0, 1, 2, 0, 1, 0]
    small = oj.Panel([*"aaabbc"], time, [-1.0, -2.0, -2.6, 0.5, 1.0, -2.9], [0, 0, 1, 0, 0, 0])
    chances = oj.probability(process, stop, small.surplus[:, None], horizon=np.array([[1.0, 2.0, 3.0]]))
    close(
        oj.log_likelihood(process, stop, small, forecast=3), by_forward_years(small, chances).sum(), tolerance
    )


def test_follow_up_with_gaps_dates_and_unknown_fates():
    nan = np.nan
    columns = [*"aabbc"], [0, 1.5, 0, 1, 0], np.ones(5), [0, 1, 0, nan, 0]
    exposure = FollowUp.of(oj.Panel(*columns, failure_time=[nan] * 4 + [1.25])).by_period(
        np.array([1.0, 2.0])
    )
    assert exposure.survived.tolist() == [[1, 0.5], [0, 0], [1, 0], [0, 0], [1, 0]]
    assert exposure.window.tolist() == [[0, 0.5], [1, 0], [0, 0], [0, 0], [0, 1]]
    assert exposure.failed.tolist() == [0.5, 1, 0, 0, 1]


@pytest.mark.usefixtures("optimised")
def test_any_parameter_may_depend_on_covariates_in_a_fit_to_the_moves():
    """With no stop in reach, this is a regression for the mean and the log spread of a normal."""
    random = np.random.default_rng(1)
    size = random.uniform(-1, 1, 900)
    moves = random.normal(0.2 + 0.3 * size, np.exp(-0.4 * size))
    firm = np.repeat(np.arange(900), 2)
    # A covariate may change from report to report, and the earlier one governs the move.
    sizes = np.column_stack([size, random.uniform(-1, 1, 900)]).ravel()
    surplus = np.column_stack([np.zeros(900), moves]).ravel()
    data = oj.Panel(
        firm, np.tile([0, 1], 900), surplus, np.tile([0, np.nan], 900), covariates={"size": sizes}
    )
    effects = dict.fromkeys(["drift", "volatility"], Linear(penalty=0))
    result = oj.fit(oj.Brownian(0, 1), oj.Ruin(-60), data, effects=effects)
    own = result.firms(0.0, {"size": size}).process
    close(result.log_likelihood, stats.norm.logpdf(moves, own.drift, own.volatility).sum(), 1e-5)
    weighted = np.polyfit(size, moves, 1, w=1 / own.volatility, cov="unscaled")
    close(result.estimates["drift:size"], weighted[0][0], 1e-2)
    close(result.stderr["drift:size"], weighted[1][0, 0] ** 0.5, 2e-2)
    within_errors((result.estimates["volatility:size"], result.stderr["volatility:size"]), -0.4, 3)


def test_splines_and_a_network_follow_the_truth_and_are_saved_whole(panel, tmp_path):
    network = eqx.nn.MLP(2, "scalar", 3, 1, jax.nn.tanh, key=jax.random.key(0))
    effects = {"start": Splines("size", knots=4, penalty=0.1), "baseline": Network(network)}
    result = oj.fit(SURPLUS, STOP, panel, effects=effects, forecast=4, fixed=FIXED)
    sizes = np.array([-1.0, 1.0])
    within_errors(
        result.effect("start", "size", sizes)[:2], 0.4 * (sizes - panel.covariates["size"].mean()), 3
    )
    within_errors(result.effect("baseline", "sector", ["bank"])[:2], 0.7 * np.log(2), 3)
    result.save(tmp_path / "fit.json")
    loaded = oj.load_fit(tmp_path / "fit.json")
    assert loaded.summary() == result.summary()
    for again in (loaded, pickle.loads(pickle.dumps(oj.load_fit(SAVED)))):
        assert again.covariates == {"size": None, "sector": ("retail", "bank")}
    firms = [fit.firms(panel.surplus, panel.covariates) for fit in (result, loaded)]
    for ours, theirs in zip(*map(jax.tree.leaves, firms)):
        close(ours, theirs, 1e-14)


def test_the_saved_fit_of_version_3_gives_its_firms():
    fit = oj.load_fit(SAVED)
    firms = fit.firms(0.0, {"size": [0.0, 1.0], "sector": ["retail", "bank"]})
    close(np.diff(firms.start), fit.estimates["start:size"], 1e-12)
    close(np.diff(np.log(firms.stop.baseline)), fit.estimates["baseline:sector[bank]"], 1e-12)
    assert fit.forecast == 4
    assert fit.stderr == fit.robust_stderr


def test_cross_validation_sees_the_worth_of_a_covariate(panel):
    def held_out(penalty):
        effects = EFFECTS | {"start": Linear("size", penalty=penalty)}
        return oj.cross_validate(SURPLUS, STOP, panel, folds=2, effects=effects, forecast=4, fixed=FIXED)

    table = oj.compare({"light": held_out(1.0), "heavy": held_out(1e6)})
    assert table.behind["heavy"] > 4 * table.stderr["heavy"] > 0


def test_a_fit_with_priors_is_not_repeated_without_them(panel):
    process = oj.CompoundPoisson(1.0, 1.0, oj.sizes.Exponential(1.0))
    claims = oj.Claims(None, [1.0, 2.0, 4.0], span=1)
    (result,) = oj.fit_many(process, oj.Ruin(), [claims], priors={"claim_rate": lambda rate: -rate})
    with pytest.raises(ValueError, match="does not keep its priors"):
        oj.validate(result, panel, folds=2)


def test_covariates_are_read_as_numbers_or_categories():
    table = pd.DataFrame(
        {
            "firm": ["b", "a"],
            "year": 2001,
            "surplus": 1.0,
            "bankrupt": 0,
            "Return on assets": ["5%", "(2%)"],
            "region": ["NA", "EU"],
            "code": [10, 20],
        }
    )
    read = oj.read_panel(table, covariates=["return_on_assets", "region"], categorical=["code"]).covariates
    assert {name: values.tolist() for name, values in read.items()} == {
        "return_on_assets": [-0.02, 0.05],
        "region": ["EU", "NA"],
        "code": ["20", "10"],
    }
    wide = pd.DataFrame({"firm": ["a"], "surplus 2001": 1, "surplus 2002": 2, "size 2001": 3, "size 2002": 4})
    read = oj.read_panel(wide.assign(bankrupt=0, sector="bank"), covariates=["size", "sector"]).covariates
    assert (read["size"].tolist(), read["sector"].tolist()) == ([3, 4], ["bank", "bank"])
    with pytest.raises(ValueError, match="no column for the covariate 'size'"):
        oj.read_panel(table, covariates=["size"])
    with pytest.raises(ValueError, match="row 1: the covariate code is missing"):
        oj.read_panel(table.assign(code=[1.0, np.nan]), covariates=["code"])


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"size": 1.0}, "the covariate 'sector' is missing"),
        (
            {"size": 1.0, "sector": ["bank", "mining"]},
            "row 1: sector is 'mining', but the fit saw only bank, retail",
        ),
        ({"size": [1.0, np.nan], "sector": "bank"}, "row 1: the covariate size is missing"),
        ({"size": "large", "sector": "bank"}, "size must be numbers"),
        ({"size": [1, 2, 3], "sector": "bank"}, "one entry for each firm"),
    ],
)
def test_bad_covariates_are_named(covariates, message):
    with pytest.raises(ValueError, match=message):
        oj.load_fit(SAVED).predict([0.5, 1.0], covariates)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"effects": {"drift": Linear()}}, "no parameter 'drift'"),
        ({"effects": {"start": Linear("age")}}, "the covariate 'age' is missing"),
        ({"effects": {"floor": Linear()}}, "start it at a finite value"),
        ({"effects": {"start": [Linear(), Linear("size")]}}, "start:size twice"),
        ({"effects": {"start": Network(eqx.nn.Linear(5, 1, key=jax.random.key(0)))}}, "must take 2 inputs"),
        ({"forecast": 0}, "forecast must be a whole number"),
    ],
)
def test_bad_effects_are_named(panel, settings, message):
    with pytest.raises(ValueError, match=message):
        oj.fit(SURPLUS, STOP, panel, **settings)


@pytest.mark.usefixtures("optimised")
def test_the_moves_of_a_panel_may_have_jumps():
    """Far from the red, against the inverse of the characteristic function; near it, against `probability`."""
    process = oj.CompoundPoisson(
        0.1, 0.6, oj.sizes.Exponential(0.5), gain_rate=0.3, gains=oj.sizes.Exponential(0.3), volatility=0.3
    )
    moves = np.array([-2.0, -0.7, 0.0, 0.3, 1.2])
    frequencies = 1j * np.linspace(-40, 40, 8001)
    exponent = frequencies * (
        0.1 + 0.045 * frequencies - 0.3 / (1 + 0.5 * frequencies) + 0.09 / (1 - 0.3 * frequencies)
    )
    densities = np.exp(exponent[None] - np.outer(moves, frequencies)).sum(axis=1).real * 0.01 / (2 * np.pi)
    surplus = np.append(np.column_stack([np.full(5, 7.0), 7 + moves]), [0.4, 1.5])
    data = oj.Panel([*np.repeat(range(5), 2), 5, 6], [0, 1] * 5 + [0, 0], surplus, [0, np.nan] * 5 + [1, 0])
    chances = oj.probability(process, oj.Ruin(), [0.4, 1.5], horizon=1.0)
    expected = np.log([*densities, chances[0], 1 - chances[1]]).sum()
    close(oj.log_likelihood(process, oj.Ruin(), data), expected, 0, 5e-3)
    for atoms in (oj.sizes.Empirical([1.0]), oj.sizes.Limited(process.claims, 1.0)):
        with pytest.raises(NotImplementedError, match="It has one for sizes with a density"):
            oj.log_likelihood(oj.CompoundPoisson(0.1, 0.6, atoms, volatility=0.3), oj.Ruin(), data)
