"""The quick engines for diffusions, with `Quick()` so that no other can answer in their place."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from oracles import close, collocation, euler_inverse, grid, linear_survival, ruin_by, talbot, within_errors

import omega_jax as oj
from omega_jax.engines.closed_form.first_passage import FirstPassage
from omega_jax.omega import Constant, Linear, Power

QUICK = oj.Quick()
REVERTING, RATE = oj.OrnsteinUhlenbeck(0.3, 1.0, 0.8), oj.Bankruptcy(Linear(0.5))
STARTS, HORIZONS = np.array([-1.0, 0.0, 0.7, 2.5]), np.array([0.3, 2.0, 5.0, 40.0])
SIMULATION = {"key": jax.random.key(0), "paths": 40_000}


def in_time(drift, volatility, killing, source, edges, starts, horizon, ends=(0, 0), **options):
    """By collocation at each node of Talbot's contour."""

    def transform(s):
        return (
            collocation(drift, volatility, lambda x: killing(x) + s, source, edges, ends, **options)(starts)
            / s
        )

    return talbot(transform, horizon)


def bankrupt_by(horizon, starts=STARTS, reversion=0.3, rate=0.5):
    def omega(x):
        return rate * np.maximum(-x, 0)

    edges = np.arange(-10.0, 13)
    return in_time(lambda x: reversion * (1 - x), 0.8, omega, omega, edges, starts, horizon, ends=(1, 0))


def test_one_call_serves_a_table_of_starts_and_horizons():
    table = oj.probability(REVERTING, RATE, STARTS[:, None], horizon=HORIZONS, method=QUICK)
    close(table, np.stack([bankrupt_by(horizon) for horizon in HORIZONS], axis=1), 1e-8, atol=1e-11)
    close(oj.survival(REVERTING, RATE, STARTS[:, None], horizon=HORIZONS, method=QUICK), 1 - table, 1e-8)


def test_far_tails_keep_their_digits():
    # As a function, the drift hides that there is a formula.
    surplus, horizons = oj.Diffusion(lambda x: 0.5 + 0 * x, 1.0), np.array([0.5, 1.0, 2.0, 4.0])
    starts = np.array([1.0, 8.0, 15.0, 24.0])
    truth = [[ruin_by(0.5, 1, start, horizon)[0] for horizon in horizons] for start in starts]
    assert min(map(min, truth)) < 1e-250
    close(oj.probability(surplus, oj.Ruin(), starts[:, None], horizon=horizons, method=QUICK), truth, 1e-7)


def test_a_level_beyond_the_survey_is_not_taken_to_be_out_of_reach():
    surplus = oj.Diffusion(lambda x: -1 + 0 * x, 1e-6)
    with pytest.raises(oj.AccuracyError, match="leave out method"):
        oj.probability(surplus, oj.Ruin(), np.ones((4, 1)), horizon=np.full(4, 2.0), method=QUICK)


def test_derivatives_of_two_orders_under_jit_and_vmap():
    def chance(parameters):
        reversion, rate, horizon = parameters
        surplus = oj.OrnsteinUhlenbeck(reversion, 1.0, 0.8)
        return oj.probability(surplus, oj.Bankruptcy(Linear(rate)), 0.7, horizon=horizon, method=QUICK)

    def truth(parameters):
        return bankrupt_by(parameters[2], 0.7, *parameters[:2])

    point, steps = np.array([0.3, 0.5, 2.0]), 1e-4 * np.eye(3)
    slopes = [(truth(point + step) - truth(point - step)) / 2e-4 for step in steps]
    points = np.concatenate([point[None], point + steps, point - steps, np.tile(point, (12, 1))])
    gradients = jax.jit(jax.vmap(jax.grad(chance)))(points)
    close(gradients[np.array([0, -1])], [slopes] * 2, 1e-6)
    close(jax.hessian(chance)(point), (gradients[1:4] - gradients[4:7]) / 2e-4, 1e-5)


def test_a_large_batch_under_vmap_is_the_same_in_chunks():
    def chance(drift):
        return oj.probability(oj.Brownian(drift, 1.0), oj.Ruin(), 1.0, horizon=2.0, method=QUICK)

    drifts = np.linspace(-1, 1, 4 * FirstPassage.models_at_once + 3)
    picks = np.array([0, len(drifts) // 2, -1])
    close(jax.vmap(chance)(drifts)[picks], [ruin_by(drift, 1, 1, 2)[0] for drift in drifts[picks]], 1e-11)


def test_a_point_that_is_missed_goes_to_the_next_engine_and_leaves_the_others_alone():
    def chances(drift, method=None):
        return oj.survival(
            oj.Brownian(drift, 1.0), oj.Ruin(), np.array([1.0, 1e-11]), horizon=2.0, method=method
        )

    truth = [ruin_by(0.5, 1, mp.mpf(start), 2)[1] for start in (1.0, 1e-11)]
    close(chances(0.5), truth, 1e-7)
    close(jax.jit(chances)(0.5), truth, 1e-7)
    alone = jax.jit(lambda drift: chances(drift, QUICK))(0.5)
    close(alone[0], truth[0], 1e-12)
    assert np.isnan(alone[1])


def test_the_reflection_principle():
    drift, volatility, start, horizon = grid([-3, 0, 0.4], [0.1, 2], [0.01, 1, 3], [0.7, 90])
    truth = np.array([ruin_by(*row)[0] for row in zip(drift, volatility, start, horizon)], float)
    found = oj.probability(oj.Brownian(drift, volatility), oj.Ruin(), start, horizon=horizon, method=QUICK)
    close(found, truth, 1e-11, atol=1e-300)
    stock = oj.GeometricBrownian(-0.05, 1.5e-7)
    close(oj.probability(stock, oj.Ruin([95.0, 90.0, 0.0]), 100.0, horizon=2.0, method=QUICK), [1, 0, 0], 0)


def test_capital_with_a_horizon_meets_its_target_and_has_the_implicit_slope():
    def capital(target):
        return oj.required_capital(REVERTING, RATE, target, horizon=5.0, method=QUICK)

    value, slope = jax.value_and_grad(capital)(0.005)
    below, at, above = bankrupt_by(5.0, value + np.array([-1e-4, 0, 1e-4]))
    close([at, slope], [0.005, 2e-4 / (above - below)], 1e-6)


def test_ever_by_extrapolation():
    drift, volatility, rate, start = grid([0.3, 2], [1, 2.5], [0.1, 2], [-2, 0, 4])
    truth = [linear_survival(*row) for row in zip(drift, volatility, rate, start)]
    model = oj.Brownian(drift, volatility), oj.Bankruptcy(Power(rate, 1.0))
    close(oj.survival(*model, start, method=QUICK), truth, 1e-9)


def test_ever_by_extrapolation_with_any_coefficients_and_its_gradient():
    def chance(interest):
        surplus = oj.StochasticReturns(0.5, 1.0, interest, 0.05)
        return oj.probability(surplus, RATE, STARTS, method=QUICK)

    def truth(interest):
        def omega(x):
            return 0.5 * np.maximum(-x, 0)

        coefficients = lambda x: 0.5 + interest * x, lambda x: np.hypot(1, 0.05 * x)
        return collocation(*coefficients, omega, omega, np.arange(-14.0, 41, 2), (1, 0))(STARTS)

    value, slope = jax.jvp(chance, (0.05,), (1.0,))
    close(value, truth(0.05), 1e-8)
    close(slope, (truth(0.05 + 1e-5) - truth(0.05 - 1e-5)) / 2e-5, 1e-6)


def test_a_drift_that_turns_back_far_away_is_not_taken_for_an_escape():
    surplus = oj.Diffusion(lambda x: 1 - x / 500, 1.0)
    with pytest.raises(oj.AccuracyError):
        oj.probability(surplus, oj.Ruin(), 1.0, method=QUICK)


def test_payments_up_to_a_horizon():
    surplus, starts, edges = oj.Brownian(0.3, 1.0), np.array([0.0, 0.5, 1.9]), [0, 1, 2]
    options = {"discount": 0.1, "horizon": 1.5}

    def truth(source, ends, **more):
        return in_time(0.3, 1.0, lambda x: 0.1 + 0 * x, source, edges, starts, 1.5, ends, **more)

    exits = surplus, oj.Exit(0, 2), starts
    questions = {
        "discounted_penalty": (exits, {"penalty": lambda x: x < 1}, truth(0, (1, 0))),
        "discounted_cost": (exits, {"running": jnp.square}, truth(np.square, (0, 0))),
        "dividends": ((surplus, oj.Ruin(), starts, oj.Barrier(2)), {}, truth(0, (0, 1), top_slope=True)),
    }
    for name, (arguments, own, expected) in questions.items():
        close(getattr(oj, name)(*arguments, **own, **options, method=QUICK), expected, 1e-8, atol=1e-11)
        within_errors(getattr(oj.mc, name)(*arguments, **own, **options, **SIMULATION), expected.round(11))


def test_payments_up_to_a_horizon_by_inverting_a_formula():
    model, options = (
        (oj.Brownian(0.3, 1.0), oj.Ruin(), np.array([0.0, 0.5, 2.5])),
        {"discount": 0.1, "horizon": 1.5},
    )
    truth = in_time(0.3, 1.0, lambda x: 0.1 + 0 * x, 0, [0, 1, 2], [0.5, 2], 1.5, (0, 1), top_slope=True)
    paid = oj.dividends(*model, oj.Barrier(2), **options, method=oj.ClosedForm())
    close(paid, [0, truth[0], truth[1] + 0.5], 1e-7)


def test_dividends_at_the_edges_of_the_horizon():
    model = oj.Brownian(0.3, 1.0), oj.Ruin(), np.array([[1.0], [3.5]]), oj.Barrier(2)
    paid = oj.dividends(*model, discount=0.1, horizon=[0.0, 400.0, np.inf])
    close(paid[:, 0], [0, 1.5], 0)
    close(paid[:, 1], paid[:, 2], 1e-8)
    with pytest.raises(ValueError, match="horizon must be at least 0"):
        oj.dividends(*model, discount=0.1, horizon=[1.0, -1.0, np.inf])


def drawdown_by(drift, size, horizon, below=0.0):
    """Taylor's transform (1975) for a volatility of 1, from a start that is `below` the maximum."""

    def transform(s):
        root = mp.sqrt(drift**2 + 2 * s)
        at_peak = root * mp.exp(-drift * size) / (root * mp.cosh(root * size) - drift * mp.sinh(root * size))
        rises = mp.exp(drift * below) * mp.sinh(root * (size - below))
        falls = mp.exp(-drift * (size - below)) * mp.sinh(root * below)
        return (rises * at_peak + falls) / mp.sinh(root * size) / s

    return euler_inverse(transform, horizon, terms=40)


def test_a_drawdown_by_a_horizon_from_below_the_maximum():
    starts, horizons = np.array([1.0, 1.4, 0.2]), np.array([0.05, 2.0, 30.0])
    found = oj.probability(
        oj.Brownian(0.3, 1), oj.Drawdown(1.5, maximum=1.4), starts, horizon=horizons, method=QUICK
    )
    close(found, [drawdown_by(0.3, 1.5, t, 1.4 - x) for x, t in zip(starts, horizons)], 1e-8)


def test_a_fall_by_a_share_is_a_drawdown_of_the_logarithm():
    def chance(share):
        stop = oj.AzemaYor(lambda peak: (1 - share) * peak)
        return oj.probability(oj.GeometricBrownian(0.8, 1.0), stop, 100.0, horizon=2.0, method=QUICK)

    def truth(share):
        return drawdown_by(0.3, -mp.log(1 - share), 2)

    close(jax.value_and_grad(chance)(0.7), [truth(0.7), mp.diff(truth, 0.7, h=1e-7)], 1e-7)


def test_tax_by_a_horizon():
    horizons = np.array([0.5, 3.0])
    untaxed = oj.probability(REVERTING, oj.TaxedRuin([[0.0], [0.4]]), 1.0, horizon=horizons, method=QUICK)
    edges = np.arange(0.0, 13)
    close(
        untaxed[0],
        [in_time(lambda x: 0.3 * (1 - x), 0.8, np.zeros_like, 0, edges, 1.0, t, (1, 0)) for t in horizons],
        1e-8,
    )
    within_errors(
        oj.mc.probability(REVERTING, oj.TaxedRuin(0.4), 1.0, horizon=3.0, **SIMULATION), untaxed[1, 1]
    )


def test_the_distribution_of_an_area_until_a_drawdown():
    """On the clock of its weight an area is a time, and the surplus is `TimeChanged`."""

    def weight(x):
        return 1 + jnp.tanh(x) / 2

    stop, sizes = oj.Drawdown(1.5), np.array([0.3, 2.0])
    found = oj.area(REVERTING, weight, 0.5, until=stop, method=QUICK).cdf(sizes)
    within_errors(
        oj.mc.probability(oj.TimeChanged(REVERTING, weight), stop, 0.5, horizon=sizes, **SIMULATION), found
    )


def test_the_time_in_the_red_until_a_drawdown_that_is_always_in_the_red():
    time = oj.time_in_red(oj.Brownian(0.3, 1), -60.0, until=oj.Drawdown(1.5), method=QUICK)
    close(time.sf(2.0), 1 - drawdown_by(0.3, 1.5, 2.0), 1e-8)


def test_quantiles_and_densities_of_a_time():
    time, levels = oj.time_to(oj.Brownian(0.3, 1.0), oj.Ruin(), 0.5, method=QUICK), np.array([0.01, 0.6, 0.9])
    *finite, beyond = time.quantile(levels)
    close([ruin_by(0.3, 1, 0.5, float(size))[0] for size in finite], levels[:2], 1e-9)
    assert beyond == np.inf
    sizes = np.array([0.1, 2.0])
    density = 0.5 / np.sqrt(2 * np.pi * sizes**3) * np.exp(-((0.5 + 0.3 * sizes) ** 2) / (2 * sizes))
    close(time.pdf(np.append(sizes, -1)), np.append(density, 0), 1e-9)


def test_quantiles_of_the_area_in_the_red():
    levels = np.array([0.1, 0.4, 0.99])
    within_the_atom, *sizes = oj.area_in_red(oj.Brownian(1, 2), 0.5, method=QUICK).quantile(levels)
    assert within_the_atom == 0
    close(
        [euler_inverse(lambda s: linear_survival(1, 2, s, 0.5) / s, float(x)) for x in sizes],
        levels[1:],
        1e-8,
    )


def test_moments_up_to_a_horizon_follow_the_arcsine_law():
    time = oj.time_in_red(oj.Brownian(0.0, 1.0), 0.0, horizon=3.0)
    close(time.moments(2), [3 / 2, 9 * 3 / 8], 1e-8)
    close(time.laplace(0.7), mp.exp(-1.05) * mp.besseli(0, 1.05), 1e-8)


def test_quick_says_why_it_cannot_answer():
    with pytest.raises(NotImplementedError, match=r"leave out method.*Spectral needs a horizon"):
        oj.discounted_cost(REVERTING, oj.Bankruptcy(Constant(1)), 0, running=jnp.square, method=QUICK)
    with pytest.raises(NotImplementedError, match="leave out method"):
        oj.stopped_density(REVERTING, RATE, 0, -1, method=QUICK)


def test_a_point_that_the_quick_engines_miss_has_no_derivative():
    def chance(drift):
        return oj.probability(oj.Brownian(drift, 2.0), oj.Bankruptcy(Power(0.5, 0.5)), 1.0, method=QUICK)

    assert np.isnan(jax.jit(jax.value_and_grad(chance))(-1.0)).all()


def test_extrapolation_answers_a_whole_batch_of_ordinary_models():
    def chance(drift, volatility, rate):
        surplus = oj.Diffusion(lambda x: drift * (1 + x / jnp.sqrt(16 + 4 * x**2)), volatility)
        return oj.probability(surplus, oj.Bankruptcy(lambda x: rate * x**2), 1.0, method=QUICK)

    found = jax.vmap(chance)(*grid([0.3, 2.0], [1.0, 2.5], [0.1, 2.0]))
    coefficients = lambda x: 0.3 * (1 + x / np.sqrt(16 + 4 * x**2)), lambda x: 1.0 + 0 * x
    omega = lambda x: 0.1 * np.minimum(x, 0) ** 2  # noqa: E731
    assert np.isfinite(found).all()
    close(found[0], collocation(*coefficients, omega, omega, np.arange(-14.0, 41, 2), (1, 0))(1.0), 1e-8)
