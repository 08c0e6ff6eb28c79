"""Measures of forecasts, against scikit-learn and SciPy."""

import numpy as np
import pytest
from oracles import close
from scipy import stats
from sklearn import metrics

import omega_jax as oj

MODEL = oj.Brownian(0.1, 1.0), oj.Ruin()


@pytest.fixture(scope="module")
def firms():
    """One report each, with the year of failure by the model's own chances, and the year of leaving."""
    random = np.random.default_rng(0)
    surplus = random.uniform(0.5, 6.0, 4000).round(1)
    chances = np.asarray(oj.probability(*MODEL, surplus[:, None], horizon=np.array([[1.0, 2.0, 3.0]])))
    return (
        surplus,
        chances,
        1 + (random.random(4000)[:, None] > chances).sum(axis=1),
        random.integers(1, 6, 4000),
    )


def test_with_no_censoring_the_measures_are_those_of_scikit_learn(firms):
    surplus, chances, fails, _ = firms
    failed = fails == 1
    result = oj.validate(MODEL, oj.Panel(range(4000), np.zeros(4000), surplus, failed), grades=[1e-5, 0.1])
    row = result.by_horizon.loc[1.0]
    close(row.auc, metrics.roc_auc_score(failed, chances[:, 0]), 1e-12)
    close(row.accuracy_ratio, stats.somersd(failed, chances[:, 0]).statistic, 1e-10)
    close(row.brier, metrics.brier_score_loss(failed, chances[:, 0]), 1e-9)
    close(row.log_likelihood, -metrics.log_loss(failed, chances[:, 0], normalize=False), 1e-9)

    safe, middle, _ = (grade for _, grade in result.by_grade.iterrows())
    members = (chances[:, 0] > 1e-5) & (chances[:, 0] <= 0.1)
    count, seen, forecast = members.sum(), failed[members].sum(), chances[members, 0].mean()
    close(middle.binomial_p, stats.binomtest(seen, count, forecast, alternative="greater").pvalue, 1e-8)
    close(middle.jeffreys_p, stats.beta(seen + 0.5, count - seen + 0.5).cdf(forecast), 1e-8)
    close(middle.upper_bound, stats.binomtest(seen, count, alternative="less").proportion_ci().high, 1e-8)
    assert safe.failures == 0
    close(safe.upper_bound, 1 - 0.05 ** (1 / safe.reports), 1e-10)


def test_with_censoring_they_are_weighted_as_by_kaplan_and_meier(firms):
    surplus, _, fails, leaves = firms
    leaves = np.minimum(leaves, 3)
    seen = np.minimum(fails, leaves)
    firm = np.repeat(np.arange(4000), seen)
    time = np.concatenate([np.arange(count) for count in seen])
    left = seen[firm] - time
    ends_in_failure = (fails <= leaves)[firm]
    result = oj.validate(
        MODEL, oj.Panel(firm, time, surplus[firm], ends_in_failure & (left == 1)), horizon=[1, 3]
    )

    curve = stats.ecdf(stats.CensoredData.right_censored(left, ~ends_in_failure)).cdf
    close(result.term_structure.kaplan_meier, curve.evaluate([1, 2, 3]), 1e-12)
    assert result.term_structure.at_risk.tolist() == [(left >= year).sum() for year in (1, 2, 3)]
    # Those that fail in a year leave the count before those that are censored at its end.
    staying = stats.ecdf(stats.CensoredData.right_censored(left - 0.1 * ends_in_failure, ends_in_failure)).sf
    weights = (ends_in_failure | (left >= 3)) / staying.evaluate(left - 0.5)
    chances = result.probabilities[:, 1]
    row = result.by_horizon.loc[3.0]
    close(row.auc, metrics.roc_auc_score(ends_in_failure, chances, sample_weight=weights), 1e-12)
    close(row.brier, metrics.brier_score_loss(ends_in_failure, chances, sample_weight=weights), 1e-12)


def test_the_tests_of_grades_keep_their_level_where_windows_overlap():
    """Each firm fails at a steady rate, so the forecasts are right, and each failure follows up to five reports."""
    model = oj.Brownian(0.0, 1.0), oj.Bankruptcy(oj.omega.Constant(0.0), baseline=0.05)
    scores = []
    for seed in range(60):
        fails = np.random.default_rng(seed).geometric(-np.expm1(-0.05), 300)
        seen = np.minimum(fails, 12)
        firm = np.repeat(np.arange(300), seen)
        time = np.concatenate([np.arange(count) for count in seen])
        panel = oj.Panel(firm, time, np.ones(len(firm)), time + 1 == fails[firm])
        scores.append(stats.norm.ppf(oj.validate(model, panel, horizon=5).by_grade.jeffreys_p.item()))
    assert abs(np.std(scores) - 1) < 3 / np.sqrt(2 * 60)
    assert abs(np.mean(scores)) < 3 / np.sqrt(60)


def test_a_horizon_inside_a_period_is_refused(firms):
    surplus, _, fails, _ = firms
    with pytest.raises(ValueError, match=r"does not tell which firms failed within 0\.5"):
        oj.validate(MODEL, oj.Panel(range(4000), np.zeros(4000), surplus, fails == 1), horizon=0.5)


def test_upper_bounds_are_those_of_pluto_and_tasche():
    """Their tables for 100, 400 and 300 obligors, at a confidence of 90%, in per cent."""
    counts = [100, 400, 300]
    close(100 * oj.default_upper_bound(counts, [0, 2, 1], confidence=0.9), [0.83, 0.95, 1.29], 0, 0.006)
    close(
        100 * oj.default_upper_bound(counts, confidence=0.9, correlation=0.12), [0.86, 0.96, 1.89], 0, 0.011
    )
    with pytest.raises(ValueError, match="from 0 to that many defaults"):
        oj.default_upper_bound(3, 4)


def test_a_panel_until_a_time_knows_nothing_later():
    panel = oj.Panel([*"aabb"], [0, 1, 0, 2], np.ones(4), [0, 0, 0, 1], failure_time=[3.5, 3.5, 2.5, 2.5])
    assert (len(panel.until(1)), panel.until(1).bankruptcies, panel.until(2).bankruptcies) == (3, 0, 1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 0}, "horizon must be positive"),
        ({"horizon": 9}, "give a shorter horizon"),
        ({"grades": [0.2, 0.1]}, "grades must be increasing"),
        ({"grades": "rating"}, "categorical covariate"),
        ({"folds": 2}, "need one"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        oj.validate(MODEL, oj.Panel([0, 1], [0, 0], [1.0, 2.0], [1, 0]), **settings)
