import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import check_gradient, close, collocation
from scipy import optimize

import omega_jax as oj
from omega_jax.omega import Constant, Linear

METHODS = pytest.mark.parametrize("method", [oj.ClosedForm(), oj.Numerical()], ids=["closed", "solver"])
SURPLUS, REVERTING = oj.Brownian(1.0, 2.0), oj.OrnsteinUhlenbeck(0.3, 4.0, 1.5)
RISE, FALL = (-1 + np.sqrt(1.4)) / 4, (1 + np.sqrt(1.4)) / 4
BANKRUPTCY = oj.Bankruptcy(Linear(0.5), baseline=0.01)


def killing(x):
    return 0.06 + 0.5 * np.maximum(-x, 0)


def test_running_costs_and_when_they_are_infinite():
    drift, discount = np.array([1, -1, 0, 1]), np.array([0.05, 0, 0, 0])
    result = oj.discounted_cost(oj.Brownian(drift, 2), oj.Ruin(), 3, running=lambda x: 1.0, discount=discount)
    close(result, [-np.expm1(-3 * FALL) / 0.05, 3, np.inf, np.inf], 1e-8)
    growing = oj.GeometricBrownian([0.02, 0.06], 0.2)
    close(
        oj.discounted_cost(growing, oj.Ruin(), 3, running=lambda x: -x, discount=0.05), [-100, -np.inf], 1e-8
    )
    assert oj.discounted_cost(SURPLUS, oj.Ruin(), 3, per_jump=lambda before, after: 1.0) == 0


@METHODS
def test_barrier_dividends(method):
    starts = np.array([-1, 0, 2, 5, 7])
    slope = RISE * np.exp(5 * RISE) + FALL * np.exp(-5 * FALL)
    inside = np.clip(starts, 0, 5)
    truth = (np.exp(RISE * inside) - np.exp(-FALL * inside)) / slope + np.maximum(starts - 5, 0)
    close(oj.dividends(SURPLUS, oj.Ruin(), starts, oj.Barrier(5), discount=0.05, method=method), truth, 1e-8)
    close(
        oj.dividends(SURPLUS, oj.Ruin(), starts, oj.Barrier(0), discount=0.05, method=method),
        np.maximum(starts, 0),
        1e-14,
    )


def under_barrier(level):
    return collocation(
        lambda x: 0.3 * (4 - x), 1.5, killing, 0, [-25, -10, -4, 0, level], (0, 1), top_slope=True
    )


def test_dividends_under_bankruptcy():
    starts = np.array([-2, 1, 3])
    close(
        oj.dividends(REVERTING, BANKRUPTCY, starts, oj.Barrier(3), discount=0.05),
        under_barrier(3)(starts),
        1e-8,
    )
    truth = collocation(
        lambda x: 0.3 * (4 - x) - 0.8 * (x > 2),
        1.5,
        killing,
        lambda x: 0.8 * (x > 2),
        [-25, -10, -4, 0, 2, 8, 16, 30],
        top_slope=True,
    )
    close(
        oj.dividends(REVERTING, BANKRUPTCY, starts, oj.Threshold(2, 0.8), discount=0.05), truth(starts), 1e-8
    )


@METHODS
def test_the_optimal_barrier_for_brownian_motion(method):
    best = oj.optimal_barrier(oj.Brownian([1, -1], 2), oj.Ruin(0.5), discount=0.05, method=method)
    close(best, [0.5 + 2 * np.log(FALL / RISE) / (RISE + FALL), 0.5], 1e-8)


def test_the_optimal_barrier_under_bankruptcy():
    rise = (-1 + np.sqrt(1 + 8 * 0.55)) / 4
    truth = np.log(FALL**2 * (rise - RISE) / (RISE**2 * (rise + FALL))) / (RISE + FALL)
    close(oj.optimal_barrier(SURPLUS, oj.Bankruptcy(Constant(0.5)), discount=0.05), truth, 1e-10)
    search = optimize.minimize_scalar(
        lambda b: -under_barrier(b)(0.0), bounds=(0.01, 6), options={"xatol": 1e-7}
    )
    close(oj.optimal_barrier(REVERTING, BANKRUPTCY, discount=0.05), search.x, 1e-5)


def test_it_never_pays_to_pay_out_what_grows_faster_than_the_discount():
    best = oj.optimal_barrier(oj.GeometricBrownian([0.1, 0.02], 0.2), oj.Ruin(1), discount=0.05)
    # In the second case h is x^p - x^-p.
    power = 2.5**0.5
    close(best, [np.inf, ((power + 1) / (power - 1)) ** (0.5 / power)], 1e-8)


def test_gradients():
    def best(v):
        return oj.optimal_barrier(oj.Brownian(v[0], 2), oj.Bankruptcy(Constant(v[1])), discount=v[2])

    def paid(v):
        return oj.dividends(oj.Brownian(v[0], 2), oj.Ruin(), v[1], oj.Barrier(v[2]), discount=0.05)

    check_gradient(best, [1, 0.5, 0.05])
    for start in (1.0, 6.0):
        check_gradient(paid, [1, start, 4])
    optimum = oj.optimal_barrier(SURPLUS, oj.Ruin(), discount=0.05)
    assert abs(jax.grad(paid)(jnp.array([1, 1, optimum]))[2]) < 1e-12


def test_a_barrier_that_makes_no_difference_is_not_guessed():
    with pytest.raises(oj.AccuracyError, match="hardly depend"):
        oj.optimal_barrier(oj.Brownian(1, 0.05), oj.Ruin(), discount=1e-12)
