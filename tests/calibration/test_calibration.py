import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracles import check_gradient, close, collocation, talbot
from scipy import integrate, stats

import omega_jax as oj
from omega_jax.omega import Constant, Exponential, Linear, Piecewise

SURPLUS = oj.Brownian(0.3, 1.2)
EDGES = [-16, -9, -4, -1, 0, 4, 9, 16]
STOPS = {
    "constant": (oj.Bankruptcy(Constant(0.8), baseline=0.05), lambda x: 0.05 + 0.8 * (x < 0), EDGES),
    "linear": (oj.Bankruptcy(Linear(1.5)), lambda x: 1.5 * np.maximum(-x, 0), EDGES),
    "bands": (
        oj.Bankruptcy(Piecewise([-1], [3, 0.2]), floor=-2),
        lambda x: 0.2 * (x < 0) + 2.8 * (x < -1),
        [-2, *EDGES[3:]],
    ),
    "exponential": (
        oj.Bankruptcy(Exponential(0.3, 1), level=-1),
        lambda x: 0.3 * np.exp(-x - 1) * (x < -1),
        EDGES,
    ),
    "ruin": (oj.Ruin(-2), lambda x: 0 * x, [-2, *EDGES[3:]]),
}


def one_firm(time, surplus, bankrupt, **settings):
    return oj.Panel([0] * len(time), time, surplus, bankrupt, **settings)


@pytest.mark.parametrize("name", STOPS)
def test_each_kind_of_term_against_collocation(name):
    stop, rate, edges = STOPS[name]

    def moved(start, end, gap):
        def green(s):
            return collocation(0.3, 1.2, lambda x: s + rate(x), 0, sorted({*edges, end}), mass=end)(start)

        return np.log(talbot(green, gap))

    def failed(start, time, power=1):
        return talbot(
            lambda s: collocation(0.3, 1.2, lambda x: s + rate(x), rate, edges, (1, 0))(start) / s**power,
            time,
        )

    def ours(*history, **settings):
        return oj.log_likelihood(SURPLUS, stop, one_firm(*history, **settings))

    for start, end, gap in [(0.4, 0.2, 1), (-1.5, 0.7, 0.3), (-0.2, -1.8, 2.7), (2.0, 2.5, 1)]:
        assert abs(ours([0, gap], [start, end], [None, None]) - moved(start, end, gap)) < 1e-5
    for start in (-1.3, 0.9):
        assert abs(ours([0], [start], [0]) - np.log1p(-failed(start, 1))) < 1e-5
        assert abs(ours([0], [start], [1], period=0.5) - np.log(failed(start, 0.5))) < 1e-5
        assert abs(ours([0], [start], [1], failure_time=[0.7]) - np.log(failed(start, 0.7, power=0))) < 1e-5


def test_reports_more_often_than_the_period_narrow_the_time_of_failure():
    stop, history = STOPS["constant"][0], ([0, 0.25, 0.5], [1, 0.3, -0.2])
    moves = oj.log_likelihood(SURPLUS, stop, one_firm(*history, [None] * 3))
    early, late = oj.probability(SURPLUS, stop, -0.2, horizon=[0.5, 0.75])
    close(oj.log_likelihood(SURPLUS, stop, one_firm(*history, [0, 1, 1])) - moves, np.log(late - early), 1e-6)


def test_outliers_keep_their_accuracy():
    process, stop = oj.Brownian(0.0, 1.0), oj.Bankruptcy(Constant(2.0))
    for start, end in [(9.0, -11.0), (-20.0, 3.0), (4.0, -40.0)]:
        # Split the path at its last visit to 0 and use Lévy's uniform law for the bridge before it.
        def passage(x, t):
            return np.log(abs(x)) - 1.5 * np.log(t) + stats.norm.logpdf(x / t**0.5)

        red, black = sorted([start, end])
        free = stats.norm.logpdf(end - start)

        def paths(middle, first, red=red, black=black, free=free):
            span = middle**2 * (1 - first)
            weight = np.exp(passage(red, first) + passage(black, 1 - first - span) - free - 2 * first)
            return weight * -np.expm1(-2 * span) / (2 * span) * 2 * np.sqrt((1 - first) / (2 * np.pi))

        share = red / (red - black)
        bridge = integrate.dblquad(
            paths, max(share - 0.2, 0.01), min(share + 0.2, 0.999), 0, 0.7, epsrel=1e-7
        )[0]
        result = oj.log_likelihood(process, stop, one_firm([0, 1], [start, end], [0, None]))
        assert abs(result - free - np.log(bridge)) < (1e-6 if black - red < 30 else 1e-3)
    tiny = oj.probability(process, stop, 15.0, horizon=1)
    close(oj.log_likelihood(process, stop, one_firm([0], [15.0], [1])), np.log(tiny), 1e-8)


def test_data_that_the_model_rules_out():
    below = one_firm([0, 1], [1, -3], [0, 0])
    assert oj.log_likelihood(SURPLUS, oj.Ruin(-2), below) == -np.inf
    assert oj.log_likelihood(SURPLUS, STOPS["bands"][0], below) == -np.inf
    with pytest.raises(ValueError, match="reports a surplus of -3"):
        oj.fit(SURPLUS, oj.Ruin(-2), below)
    with pytest.raises(oj.AccuracyError, match="all but impossible"):
        oj.log_likelihood(SURPLUS, oj.Bankruptcy(Constant(500.0)), one_firm([0, 1], [-3, -3], [0, None]))
    with pytest.raises(oj.AccuracyError, match="with_breaks"):
        oj.log_likelihood(SURPLUS, oj.Bankruptcy(lambda x: 1.0 * (x**2 > 0.64)), below)


def euler_panel(rate, firms, seed, drift=0.3, volatility=1.0, years=8, steps=500):
    """Yearly reports from a fine Euler scheme, with a tenth of them missing and some firms leaving early."""
    random = np.random.default_rng(seed)
    surplus, budget, rows = random.uniform(-0.5, 2, firms), random.exponential(size=firms), []
    leaves = random.integers(3, years + 4, firms)
    for year in range(years):
        present, reported = (budget > 0) & (year < leaves), surplus.copy()
        for _ in range(steps):
            surplus += drift / steps + volatility / steps**0.5 * random.normal(size=firms)
            budget -= rate(surplus) / steps
        rows.append(
            [
                x[present]
                for x in (np.arange(firms), np.full(firms, year), reported, budget <= 0, random.random(firms))
            ]
        )
    firm, time, surplus, bankrupt, luck = map(np.concatenate, zip(*rows))
    panel = oj.Panel(firm, time, surplus, bankrupt)
    return panel[panel.is_last | (panel.time == 0) | (luck > 0.1)]


@pytest.fixture(scope="module")
def panel():
    return euler_panel(lambda x: 0.02 + 0.6 * (x < 0), firms=4000, seed=0)


def recovers(result, truth):
    assert result.converged
    assert result.estimates.keys() == truth.keys()
    for name, value in truth.items():
        assert abs(result.estimates[name] - value) < 3.5 * result.stderr[name] < 0.5 * abs(value)


TRUTH = {"drift": 0.3, "volatility": 1.0, "omega.rate": 0.6, "baseline": 0.02}


@pytest.mark.parametrize("start", [(-5, 20, 1e-9, 3), (4, 0.01, 1e5, 1e-12), (0.3, 1, 0.6, 1e-12)])
def test_parameters_are_recovered_from_poor_starts(panel, start):
    result = oj.fit(oj.Brownian(*start[:2]), oj.Bankruptcy(Constant(start[2]), baseline=start[3]), panel)
    recovers(result, TRUTH)
    assert result.aic == 8 - 2 * result.log_likelihood
    assert all(low < result.estimates[name] < high for name, (low, high) in result.intervals().items())
    assert "omega.rate" in result.summary()


def test_standard_errors_match_the_exact_hessian(panel):
    result = oj.fit(SURPLUS, oj.Bankruptcy(Constant(1)), panel, free=["baseline"])

    def value(v):
        return oj.log_likelihood(oj.Brownian(v[0], v[1]), oj.Bankruptcy(Constant(v[2]), baseline=v[3]), panel)

    best = jnp.array(list(result.estimates.values()))
    close(value(best), result.log_likelihood, 1e-12)
    close(
        list(result.stderr.values()),
        np.sqrt(np.diag(np.linalg.inv(-jax.jit(jax.hessian(value))(best)))),
        2e-3,
    )


def test_a_linear_rate_and_its_level_are_recovered():
    panel = euler_panel(lambda x: np.maximum(0.7 - x, 0), firms=4000, seed=1)
    result = oj.fit(oj.Brownian(0.3, 3), oj.Bankruptcy(Linear(5)), panel, fixed=["drift"], free=["level"])
    recovers(result, {"volatility": 1.0, "omega.rate": 1.0, "level": 0.7})
    assert result.process.drift == 0.3


@pytest.mark.parametrize("optimizer", [optax.adam(0.03), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimizer(optimizer):
    panel = oj.mc.panel(oj.Brownian(0.3, 1), oj.Ruin(), 1.5, firms=2000, periods=5, key=jax.random.key(0))
    recovers(oj.fit(SURPLUS, oj.Ruin(), panel, optimizer=optimizer), {"drift": 0.3, "volatility": 1.0})


def test_a_fit_says_when_it_has_not_converged(panel):
    with pytest.warns(oj.FitWarning, match="not converged"):
        result = oj.fit(SURPLUS, oj.Bankruptcy(Constant(1), baseline=0.1), panel, max_steps=1)
    assert not result.converged
    assert "NOT CONVERGED" in result.summary()


def test_a_rate_is_not_identified_by_firms_far_from_the_red(panel):
    with pytest.warns(oj.FitWarning, match="does not identify omega.rate"):
        result = oj.fit(SURPLUS, oj.Bankruptcy(Constant(1), baseline=0.1, level=-40), panel)
    assert result.unidentified == ("omega.rate",)
    assert result.stderr["omega.rate"] == np.inf
    assert result.stderr["baseline"] < 0.01


def test_gradients(panel):
    def value(v):
        stop = oj.Bankruptcy(Piecewise([v[2]], [v[3], 0.5]), level=v[4], floor=v[5], baseline=0.02)
        return oj.log_likelihood(oj.Brownian(v[0], v[1]), stop, few)

    few = panel[panel.firm < 100]
    check_gradient(value, [0.2, 1.1, -0.83, 0.9, 0.11, few.surplus.min() - 0.5], rtol=1e-4)


def test_mistaken_parameter_names(panel):
    with pytest.raises(ValueError, match=r"no parameter 'rate'\. It has drift, volatility, omega\.rate"):
        oj.fit(SURPLUS, oj.Bankruptcy(Constant(1)), panel, fixed=["rate"])
    with pytest.raises(ValueError, match="start it at a finite value"):
        oj.fit(SURPLUS, oj.Bankruptcy(Constant(1)), panel, free="floor")
