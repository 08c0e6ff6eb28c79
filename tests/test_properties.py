"""What must hold at any parameters. Each family compiles once, so Hypothesis can try many values."""

import functools

import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from oracles import close, constant_penalty, linear_survival, within_errors

import omega_jax as oj
from omega_jax.omega import Constant, Linear, Piecewise, Power

STARTS = np.array([-6.0, -1.0, -1e-9, 0.0, 1e-9, 0.4, 2.0, 15.0])
HORIZONS = np.array([0.0, 0.3, 1.0, 8.0, 200.0])


def spread(low, high):
    """Positive numbers, with each order of magnitude as likely as another."""
    return st.floats(np.log(low), np.log(high)).map(np.exp)


def number(low, high):
    return st.integers(round(1000 * low), round(1000 * high)).map(lambda thousandths: thousandths / 1000)


drifts, noises, rates = number(-1, 3), spread(0.3, 4), spread(1e-3, 1e2)

# Each takes the units of money and time too. Between them they reach every deterministic engine.
MODELS = {
    "constant": lambda drift, noise, rate, money=1.0, time=1.0: (
        oj.Brownian(drift * money / time, noise * money / time**0.5),
        oj.Bankruptcy(Constant(rate / time)),
    ),
    "linear": lambda drift, noise, rate, money=1.0, time=1.0: (
        oj.Brownian(drift * money / time, noise * money / time**0.5),
        oj.Bankruptcy(Linear(rate / time / money)),
    ),
    "bands": lambda drift, noise, rate, money=1.0, time=1.0: (
        oj.Brownian(drift * money / time, noise * money / time**0.5),
        oj.Bankruptcy(Piecewise([-money], [3 * rate / time, rate / time]), floor=-5 * money),
    ),
    "returns": lambda drift, noise, rate, money=1.0, time=1.0: (
        oj.StochasticReturns(drift * money / time, noise * money / time**0.5, 0.2 / time, 0.3 / time**0.5),
        oj.Bankruptcy(Power(rate / time / money**2, 2)),
    ),
    "jumps": lambda drift, noise, rate, money=1.0, time=1.0: (
        oj.CompoundPoisson(
            (1.1 + drift) * money / time, 1 / time / noise, oj.sizes.Exponential(noise * money)
        ),
        oj.Bankruptcy(Constant(rate / time)),
    ),
}


def for_each_model(*strategies):
    """Try 25 examples of each model, or 3 with jumps, where a solve at extreme parameters takes seconds."""

    def decorate(check):
        @pytest.mark.parametrize("name", MODELS)
        def test(name):
            @settings(max_examples=3 if name == "jumps" else 25)
            @given(st.tuples(*strategies))
            def check_one(parameters):
                check(MODELS[name], *parameters)

            check_one()

        return test

    return decorate


def rises(values, rtol=1e-7, axis=-1):
    values = np.moveaxis(np.asarray(values), axis, 0)
    assert (values[:-1] <= values[1:] * (1 + rtol)).all(), values


@for_each_model(drifts.filter(lambda drift: drift != -0.1), noises, rates)
def test_probabilities_are_ordered(model, drift, noise, rate):
    process, _ = model(drift, noise, rate)
    chance, harsher = (oj.probability(*model(drift, noise, r), STARTS) for r in (rate, 1.5 * rate))
    ruin = oj.probability(process, oj.Ruin(), STARTS)
    assert chance.min() >= 0
    assert max(chance.max(), harsher.max(), ruin.max()) <= 1
    rises(chance[::-1])
    rises([chance, harsher, ruin], axis=0)


@for_each_model(number(0.1, 2), spread(1, 4))
def test_bankruptcy_tends_to_ruin(model, drift, noise):
    ruin = oj.probability(model(drift, noise, 1.0)[0], oj.Ruin(), STARTS)
    chances = np.array([oj.probability(*model(drift, noise, rate), STARTS) for rate in (1e3, 1e5, 1e7)])
    gaps = np.abs(1 - chances / np.asarray(ruin))[:, STARTS >= 0].max(axis=1)
    # The slowest is a quadratic ω, for which the gap falls as the fourth root of the rate.
    assert gaps[2] < gaps[1] / 2 < gaps[0] / 4


@for_each_model(number(0.1, 3), noises, rates, spread(1e-9, 1e9), spread(1e-9, 1e9))
def test_units_do_not_matter(model, drift, noise, rate, money, time):
    close(
        oj.probability(*model(drift, noise, rate, money, time), STARTS * money),
        oj.probability(*model(drift, noise, rate), STARTS),
        3e-8,
    )


@pytest.mark.parametrize("kind", ["diffusion", "claims"])
@given(number(-0.5, 1), spread(1, 4), rates, number(0, 4))
def test_probabilities_rise_with_the_horizon(kind, drift, noise, rate, start):
    process, stop = MODELS["constant" if kind == "diffusion" else "jumps"](drift, noise, rate)
    model = process, stop if kind == "diffusion" else oj.Ruin(), start
    chances = oj.probability(*model, horizon=HORIZONS)
    assert chances[0] == 0
    rises([*chances, oj.probability(*model)], 1e-6)


@given(number(0.05, 3), noises, rates)
def test_a_formula_agrees_with_the_solver(drift, noise, rate):
    process, stop = MODELS["linear"](drift, noise, rate)
    same = oj.Diffusion(drift, noise)
    close(oj.probability(same, stop, STARTS), oj.probability(process, stop, STARTS), 1e-8)


@given(number(0.05, 3), noises, rates, number(-2, 4), st.integers(0, 1000))
def test_a_formula_agrees_with_simulation(drift, noise, rate, start, seed):
    model = *MODELS["linear"](drift, noise, rate), start
    estimate = oj.mc.probability(*model, key=jax.random.key(seed), paths=4096)
    within_errors(estimate, oj.probability(*model), errors=5)


def bands_penalty(drift, volatility, rate, start, discount, edge):
    """One rate in the red, written as two bands, so the `edge` between them must have no slope."""
    stop = oj.Bankruptcy(Piecewise([edge], [rate, rate]))
    return oj.discounted_penalty(oj.Brownian(drift, volatility), stop, start, discount=discount)


@functools.cache
def gradient_of(function):
    return jax.jit(jax.grad(lambda point: function(*point)))


@mp.workdps(140)
def check_slopes(function, truth, point, rtol):
    """Against differences to the right, since a rate of 0 has no left. A truth may be 1 less nearly 1."""
    step, exact = mp.mpf("1e-25"), [mp.mpf(float(x)) for x in point]
    slopes = [
        float((truth(*(x + step * (j == k) for j, x in enumerate(exact))) - truth(*exact)) / step)
        for k in range(len(point))
    ]
    found = gradient_of(function)(np.array(point, float))
    close(found, slopes, rtol, atol=rtol * 1e-3 * np.abs(slopes).max() + 1e-300)


nudges = st.sampled_from([-1e-7, -1e-15, 0.0, 1e-15, 1e-7])
starts = st.just(0.0) | number(-3, 3)


def linear_probability(drift, volatility, rate, start):
    return oj.probability(oj.Brownian(drift, volatility), oj.Bankruptcy(Linear(rate)), start)


@given(number(0.1, 3), noises, starts, nudges, st.booleans())
def test_gradients_where_the_airy_function_changes_to_its_series(drift, noise, start, nudge, at_the_level):
    pull = 2 * drift / noise**2
    # The function is taken at t on the level, and at t / (1 + t · depth) ** 1.5 in the red.
    t = (1 + nudge) / 30 if at_the_level else 1.0
    start = start if at_the_level else -2 * (30 ** (2 / 3) - 1) * (1 + nudge) / pull
    rate = t * pull**3 * noise**2 / 16
    check_slopes(linear_probability, lambda *x: 1 - linear_survival(*x), (drift, noise, rate, start), 1e-8)


@given(number(0.1, 3), noises, rates, nudges)
def test_gradients_where_a_probability_changes_to_its_complement(drift, noise, rate, nudge):
    start = oj.required_capital(*MODELS["linear"](drift, noise, rate), 1 - 1e-3 * (1 + nudge))
    check_slopes(linear_probability, lambda *x: 1 - linear_survival(*x), (drift, noise, rate, start), 1e-8)


def junction_penalty(drift, volatility, rate, start, discount):
    stop = oj.Bankruptcy(Constant(rate))
    return oj.discounted_penalty(oj.Brownian(drift, volatility), stop, start, discount=discount)


def solved_penalty(drift, volatility, rate, start, discount):
    stop = oj.Bankruptcy(Constant(rate))
    return oj.discounted_penalty(oj.Diffusion(drift, volatility), stop, start, discount=discount)


@pytest.mark.parametrize(("penalty", "rtol"), [(junction_penalty, 1e-9), (solved_penalty, 1e-6)])
@given(st.just(0.0) | drifts, noises, st.just(0.0) | rates, starts, spread(1e-3, 1))
@example(0.0, 1.0, 0.0, 0.0, 0.1)
def test_gradients_at_a_drift_a_rate_or_a_start_of_zero(penalty, rtol, drift, noise, rate, start, discount):
    check_slopes(penalty, constant_penalty, (drift, noise, rate, start, discount), rtol)


@given(drifts, noises, rates, starts, spread(1e-3, 1), nudges, st.booleans())
def test_gradients_where_a_band_turns_wide_or_meets_the_start(
    drift, noise, rate, start, discount, nudge, meets
):
    widest = 32 / (2 * abs(drift) / noise**2 + 2 * np.sqrt(2 * (rate + discount)) / noise)
    edge = -(1.0 if meets else widest) * (1 + nudge)
    point = drift, noise, rate, -1.0 if meets else start, discount, edge
    check_slopes(bands_penalty, lambda *x: constant_penalty(*x[:-1]), point, 1e-7)


def claims_penalty(premium, claim_rate, mean, start, discount):
    insurer = oj.CompoundPoisson(premium, claim_rate, oj.sizes.Exponential(mean))
    return oj.discounted_penalty(insurer, oj.Ruin(), start, discount=discount)


@given(number(0.5, 2), st.sampled_from([0.0, 1.0]) | number(0.1, 2), noises, st.just(0.0) | number(0, 5))
def test_gradients_with_no_claims_no_loading_or_no_capital(premium, load, mean, start):
    def truth(premium, claim_rate, mean, start, discount):
        middle = (premium / mean - claim_rate - discount) / (2 * premium)
        root = middle + mp.sqrt(middle**2 + discount / (premium * mean))
        return (1 - root * mean) * mp.exp(-root * start) if claim_rate else mp.mpf(0)

    check_slopes(claims_penalty, truth, (premium, load * premium / mean, mean, start, 0.05), 1e-8)
