"""Fitting and ranking sizes, on simulated losses that are truncated and censored."""

import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import omega_jax as oj
from omega_jax import plot, sizes
from omega_jax.cli import main
from omega_jax.model.processes.reinsured import reinsured
from omega_jax.model.treaties import QuotaShare

TRUTH = stats.lognorm(1.2, scale=np.exp(1.0))


def book(count, seed=0, law=TRUTH):
    """Policies with three thresholds and three limits, for ten years."""
    random = np.random.default_rng(seed)
    loss = law.rvs(count, random_state=random)
    threshold, limit = random.choice([0.5, 2, 6], count), random.choice([10, 30, np.inf], count)
    seen = loss > threshold
    return oj.Claims(
        None, np.minimum(loss, limit)[seen], span=10, threshold=threshold[seen], limit=limit[seen]
    )


def fit(size, claims, **options):
    return oj.fit(oj.CompoundPoisson(1.0, 1.0, size), oj.Ruin(), claims, **options)


def is_near(result, truth):
    """Within four standard errors, which must be finite."""
    assert result.converged
    assert result.estimates.keys() == {"claim_rate", *(f"claims.{name}" for name in truth)}
    for name, value in truth.items():
        assert (
            abs(result.estimates[f"claims.{name}"] - value) < 4 * result.stderr[f"claims.{name}"] < np.inf
        ), name


def reopens(result, folder):
    result.save(folder / "fit.json")
    loaded = oj.load_fit(folder / "fit.json")
    assert (repr(loaded.process), loaded.estimates) == (repr(result.process), result.estimates)


def test_each_loss_has_its_own_terms():
    claims = book(3000)

    def loss(values):
        law = stats.lognorm(values[1], scale=np.exp(values[0]))
        own = np.where(claims.loss == claims.limit, law.logsf(claims.loss), law.logpdf(claims.loss))
        return (law.logsf(claims.threshold) - own).sum()

    best = optimize.minimize(loss, [1, 1], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    weights = 1 / stats.lognorm(best.x[1], scale=np.exp(best.x[0])).sf(claims.threshold)
    expected = [weights.sum() / 10, *best.x]
    result = fit(sizes.LogNormal(0, 1), claims)
    ranked = oj.rank_sizes(claims, ["lognormal"]).best
    np.testing.assert_allclose(list(result.estimates.values()), expected, rtol=3e-4)
    np.testing.assert_allclose([ranked.claim_rate, *ranked.estimates.values()], expected, rtol=1e-5)
    np.testing.assert_allclose(ranked.log_likelihood, -best.fun, rtol=1e-10)
    np.testing.assert_allclose(list(ranked.stderr.values()), list(result.stderr.values())[1:], rtol=1e-2)
    # With the sizes known, the rate has the variance of Horvitz and Thompson's sum.
    rate = oj.fit(result.process, oj.Ruin(), claims, fixed=["claims"])
    np.testing.assert_allclose(rate.stderr["claim_rate"], np.linalg.norm(weights) / 10, rtol=2e-3)


def test_a_trend_and_a_growing_book_are_brought_to_today():
    random = np.random.default_rng(1)
    exposure = {2010 + year: 100 * 1.2**year for year in range(10)}
    years = np.repeat(list(exposure), random.poisson(list(exposure.values())))
    loss = TRUTH.rvs(len(years), random_state=random) * 1.1 ** (years - 2019.0)
    claims = oj.Claims(years[loss > 1], loss[loss > 1], threshold=1, exposure=exposure, trend=0.1)
    result = fit(sizes.LogNormal(0, 1), claims)
    is_near(result, {"log_mean": 1.0, "log_sd": 1.2})
    assert abs(result.estimates["claim_rate"] - exposure[2019]) < 4 * result.stderr["claim_rate"] < 120


def test_the_tail_above_a_level_is_fitted_as_by_scipy():
    loss = stats.genpareto(0.5, 0, 2).rvs(2000, random_state=2)
    shape, _, scale = stats.genpareto.fit(loss[loss > 10], floc=10)
    result = oj.rank_sizes(oj.Claims(None, loss, span=4).above(10), ["generalized-pareto"]).fit(premium=1.0)
    np.testing.assert_allclose(
        list(result.estimates.values()), [(loss > 10).sum() / 4, shape, scale], rtol=1e-3
    )


def test_a_splice_is_fitted_and_saved(tmp_path):
    random = np.random.default_rng(3)
    body = TRUTH.ppf(random.uniform(0, TRUTH.cdf(8), 2700))
    loss = np.append(body, stats.genpareto(0.4, 8, 5).rvs(300, random_state=random))
    size = sizes.Spliced(sizes.LogNormal(0, 1), sizes.GeneralizedPareto(0, 1), 8, 0.5)
    result = fit(size, oj.Claims(None, loss[loss > 0.5], span=1, threshold=0.5, limit=60))
    is_near(
        result, {"body.log_mean": 1, "body.log_sd": 1.2, "tail.shape": 0.4, "tail.scale": 5, "weight": 0.1}
    )
    reopens(result, tmp_path)


def test_a_mixture_with_a_shifted_part_is_fitted_and_saved(tmp_path):
    random = np.random.default_rng(4)
    loss = np.append(random.exponential(1e6, 2000), 2e6 + random.exponential(9e6, 500))
    size = sizes.Mixture([1, 1], [sizes.Exponential(1), sizes.Shifted(sizes.Exponential(1), 2e6)])
    result = fit(size, oj.Claims(None, loss, span=1))
    is_near(result, {"weights[1]": 0.25, "components[0].mean": 1e6, "components[1].size.mean": 9e6})
    reopens(result, tmp_path)


def test_a_limited_size_has_the_likelihood_of_censored_losses(tmp_path):
    loss = np.minimum(np.random.default_rng(5).exponential(6, 500), 8)
    size = sizes.Limited(sizes.Scaled(sizes.Exponential(1), 2), 8)
    result = fit(size, oj.Claims(None, loss, span=1))
    np.testing.assert_allclose(
        result.estimates["claims.size.size.mean"], loss.sum() / (loss < 8).sum() / 2, rtol=1e-4
    )
    declared = oj.log_likelihood(result.process, oj.Ruin(), oj.Claims(None, loss, span=1, limit=8))
    np.testing.assert_allclose(declared, result.log_likelihood, rtol=1e-12)
    reopens(result, tmp_path)
    with pytest.raises(ValueError, match="above the greatest size"):
        fit(size, oj.Claims(None, loss + 1, span=1))


def test_a_phase_type_keeps_its_zeros(tmp_path):
    random = np.random.default_rng(6)
    loss = (random.random(4000) < 0.3) * random.exponential(1000, 4000) + random.exponential(100, 4000)
    result = fit(sizes.PhaseType([0.5, 0.5], [[-1, 1], [0, -4]]), oj.Claims(None, loss, span=1, limit=3000))
    is_near(result, {"initial.odds[1]": 0.7 / 0.3, "generator[0,1]": 1e-3, "generator.exit[1]": 1e-2})
    generator = result.process.claims.generator
    assert generator[1, 0] == generator[0].sum() == 0
    reopens(result, tmp_path)


def test_a_net_process_is_not_fitted_to_gross_losses():
    net = reinsured(oj.CompoundPoisson(9, 1, sizes.Exponential(1)), QuotaShare(0.5))
    with pytest.raises(NotImplementedError, match="fit the gross process"):
        oj.fit(net, oj.Ruin(), book(50))


def test_the_true_family_wins_in_any_unit():
    claims = book(6000)
    ranking = oj.rank_sizes(claims)
    assert (len(ranking), ranking.best.name) == (10, "lognormal")
    assert (
        ranking.best.anderson_darling_p
        > 0.01
        > max(ranking["gamma"].anderson_darling_p, ranking["pareto"].kolmogorov_smirnov_p)
    )
    terms = {"threshold": 1e9 * claims.threshold, "limit": 1e9 * claims.limit}
    rescaled = oj.rank_sizes(oj.Claims(None, 1e9 * claims.loss, span=10, **terms))
    for each in ranking:
        gap = rescaled[each.name].aic - rescaled[0].aic
        np.testing.assert_allclose(gap, each.aic - ranking[0].aic, atol=1e-3, err_msg=each.name)


def test_p_values_are_uniform_under_truncation_censoring_and_estimation():
    fits = [oj.rank_sizes(book(120, seed), ["lognormal"]).best for seed in range(100)]
    for chances in np.array([(each.anderson_darling_p, each.kolmogorov_smirnov_p) for each in fits]).T:
        # Four standard errors. Ignoring the estimation gives a mean of about 0.8.
        assert abs(chances.mean() - 0.5) < 4 * (1 / 12 / 100) ** 0.5


def test_terms_that_were_not_declared_are_noticed():
    loss = np.minimum(stats.pareto(1.5).rvs(500, random_state=7), 10)
    notes = " ".join(oj.rank_sizes(oj.Claims(None, loss, span=1), ["lognormal"]).notes)
    for sign in ("give the limit option", "give the threshold option", "does not fit"):
        assert sign in notes


def test_the_figures_have_units_and_the_right_points():
    loss = np.sort(np.random.default_rng(8).exponential(2.0, 200))
    ranking = oj.rank_sizes(oj.Claims(None, loss, span=1, unit="EUR m"), ["exponential"])
    left, right = Figure().subplots(1, 2)
    fitted, observed = plot.quantiles(ranking, axes=left).lines[1].get_data()
    np.testing.assert_allclose(fitted, -loss.mean() * np.log(1 - np.arange(1, 201) / 200.5), rtol=1e-4)
    np.testing.assert_array_equal(observed, loss)
    points, line = plot.mean_excess(ranking, axes=right).lines
    np.testing.assert_allclose(points.get_ydata(), [(loss[loss > x] - x).mean() for x in points.get_xdata()])
    np.testing.assert_allclose(line.get_ydata(), loss.mean(), rtol=1e-4)
    assert (left.get_ylabel(), right.get_ylabel()) == ("loss (EUR m)", "mean excess (EUR m)")


def test_the_command_ranks_draws_and_saves(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("omega_jax.cli.cache._private_folder", lambda: None)
    monkeypatch.chdir(tmp_path)
    claims = book(3000)
    rows = (
        f"{x},{low},{high}".removesuffix("inf")
        for x, low, high in zip(claims.loss, claims.threshold, claims.limit)
    )
    (tmp_path / "book.csv").write_text("\n".join(["loss,least,cap", *rows]))
    command = ["losses", "book.csv", "--exposure", "2020=9,2021=1", "--threshold", "least", "--limit", "cap"]
    outputs = ["--json", "--plot", "tail.png", "--save", "fit.json", "--premium", "9"]
    assert main([*command, "--sizes", "exponential", "lognormal", *outputs]) == 0
    report = json.loads(capsys.readouterr().out)
    expected = oj.rank_sizes(claims, ["lognormal"]).best
    assert report["best"] == "lognormal"
    assert report["candidates"][0]["estimates"] == pytest.approx(expected.estimates)
    assert oj.load_fit("fit.json").process.claim_rate == pytest.approx(expected.claim_rate, rel=1e-4)
    assert (tmp_path / "tail.png").stat().st_size > 10_000
    assert main([*command, "--deductible", "20"]) == 1
    assert "but must be above the deductible" in capsys.readouterr().err
