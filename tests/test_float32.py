"""In float32 each function is accurate, or quotes the line that enables float64."""

import grid
import jax
import numpy as np
import pytest
from hypothesis import given
from oracles import close, within_errors
from test_properties import noises, number, rates, spread

import omega_jax as oj
from omega_jax.omega import Constant, Linear, Piecewise

ENABLE = r'jax\.config\.update\("jax_enable_x64", True\)'
STARTS = [-2.0, 0.0, 0.5, 3.0]
FORMULAS = {
    "constant": lambda surplus, rate: oj.probability(surplus, oj.Bankruptcy(Constant(rate)), STARTS),
    "linear": lambda surplus, rate: oj.probability(surplus, oj.Bankruptcy(Linear(rate)), STARTS),
    "survival": lambda surplus, rate: oj.survival(surplus, oj.Bankruptcy(Linear(rate)), STARTS),
    "bands": lambda surplus, rate: oj.probability(
        surplus, oj.Bankruptcy(Piecewise([-1], [rate, 0.1])), STARTS
    ),
    "moments": lambda surplus, rate: oj.area_in_red(surplus, STARTS).moments(4),
    "variance": lambda surplus, rate: oj.time_in_red(surplus, STARTS).variance(),
    "time": lambda surplus, rate: oj.time_to(surplus, oj.Exit(-3, 4 + rate), STARTS).variance(),
    "capital": lambda surplus, rate: np.hypot(
        oj.required_capital(surplus, oj.Bankruptcy(Linear(rate)), 0.005), surplus.volatility
    ),
    "penalty": lambda surplus, rate: oj.discounted_penalty(surplus, oj.Exit(-3, 4), STARTS, discount=rate),
    "density": lambda surplus, rate: oj.stopped_density(surplus, oj.Bankruptcy(Constant(rate)), STARTS, -1),
    "dividends": lambda surplus, rate: oj.dividends(
        surplus, oj.Ruin(-3), STARTS, oj.Barrier(2), discount=rate
    ),
    "drawdown": lambda surplus, rate: oj.time_to(surplus, oj.Drawdown(1), 0).laplace(rate),
    "covariance": lambda surplus, rate: np.diag(oj.band_times(surplus, [(-9, -1), (-1, 0)], -1).covariance()),
    "put": lambda surplus, rate: oj.perpetual_put(surplus, 1, 1, discount=rate),
    "roots": lambda surplus, rate: oj.lundberg_roots(surplus, discount=rate),
    "roots with claims": lambda surplus, rate: oj.lundberg_roots(
        oj.CompoundPoisson(1 + surplus.drift, 1, oj.sizes.Weibull(1 + surplus.volatility, 1)), discount=rate
    ),
    "sizes": lambda surplus, rate: [
        method([0.01, 0.3, 1, 5, 30])
        for size in (oj.sizes.Gamma, oj.sizes.LogNormal, oj.sizes.Lomax)
        for method in (
            size(surplus.drift, surplus.volatility).sf,
            size(surplus.drift, surplus.volatility).pdf,
        )
    ],
}
QUICK = ("constant", "linear", "bands", "moments")


@pytest.mark.parametrize("name", FORMULAS)
@given(number(0.05, 3), noises, rates | spread(1e-7, 1e-3))
def test_a_formula_keeps_four_digits(name, drift, noise, rate):
    precise = np.asarray(FORMULAS[name](oj.Brownian(drift, noise), rate))
    with jax.enable_x64(False):
        try:
            rough = np.asarray(FORMULAS[name](oj.Brownian(drift, noise), rate))
        except (RuntimeError, oj.AccuracyError) as error:
            assert name not in QUICK or ("flushed to 0" in str(error) and np.abs(precise).min() < 1e-30)  # noqa: PT017
            assert "jax_enable_x64" in str(error)  # noqa: PT017
            return
    assert rough.dtype == np.float32
    close(rough, precise, 1e-4, atol=1e-30)


def test_a_variance_that_has_cancelled_is_refused():
    def variance():
        return oj.time_to(oj.Brownian(-1, 1e-3), oj.Ruin(), 1).variance()

    close(variance(), 1e-6, 1e-8)
    with jax.enable_x64(False), pytest.raises(oj.AccuracyError, match=f"too small beside.*{ENABLE}"):
        variance()


def test_simulation_is_accurate():
    with jax.enable_x64(False):
        model = oj.Brownian(1, 2), oj.Bankruptcy(Linear(0.5)), 1
        within_errors(oj.mc.probability(*model, horizon=10, key=jax.random.key(0), paths=10**5), 0.19663893)


@pytest.mark.parametrize(
    "call",
    [
        lambda surplus: oj.probability(surplus, oj.Ruin(), 1, horizon=1),
        lambda surplus: oj.probability(surplus, oj.Bankruptcy(oj.omega.Power(1, 2)), 1),
        lambda surplus: oj.time_in_red(surplus, 0).cdf(1),
        lambda surplus: oj.time_in_red(surplus, 0).moments(5),
        lambda surplus: oj.optimal_barrier(surplus, oj.Ruin(), discount=0.1),
        lambda surplus: oj.log_likelihood(surplus, oj.Ruin(), oj.Panel([0], [0], [1], [0])),
        lambda surplus: oj.probability(grid.PROCESSES["CompoundPoisson"](), oj.Ruin(), 1),
    ],
)
def test_the_rest_refuses(call):
    with jax.enable_x64(False), pytest.raises(RuntimeError, match=ENABLE):
        call(oj.Brownian(1, 2))
