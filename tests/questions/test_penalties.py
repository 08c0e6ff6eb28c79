import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracles
import pytest
from oracles import check_gradient, close, collocation

import omega_jax as oj
from omega_jax.omega import Constant, Linear

METHODS = pytest.mark.parametrize("method", [oj.ClosedForm(), oj.Numerical()], ids=["closed", "solver"])
SURPLUS, STOP = oj.Brownian(1.0, 2.0), oj.Bankruptcy(Constant(0.5))


def deficit_density(start, at, discount=0.05):
    """(13) and (14) of Gerber, Shiu and Yang (2012), for SURPLUS and STOP."""
    rho = (1 + mp.sqrt(1 + 8 * discount)) / 4
    alpha, beta = ((-1 + sign * mp.sqrt(1 + 8 * (0.5 + discount))) / 4 for sign in (-1, 1))
    if start >= 0:
        return -(rho + alpha) * mp.exp(-rho * start - alpha * at)
    direct = mp.exp((alpha if at < start else beta) * (start - at))
    return 0.25 / (beta - alpha) * (direct - (rho + alpha) / (rho + beta) * mp.exp(beta * start - alpha * at))


@METHODS
def test_the_transform_of_the_time_of_bankruptcy(method):
    starts, discounts = np.array([-2, 0, 3]), np.array([[0], [1e-9], [0.05], [1e4]])
    truth = [[oracles.constant_penalty(1, 2, 0.5, x, d) for x in starts] for (d,) in discounts]
    close(oj.discounted_penalty(SURPLUS, STOP, starts, discount=discounts, method=method), truth, 1e-8)


@METHODS
def test_the_density_of_the_deficit(method):
    starts, points = np.array([-2, -0.5, 0, 3]), np.array([[-40], [-2], [-0.1]])
    truth = [[deficit_density(x, y) for x in starts] for (y,) in points]
    close(oj.stopped_density(SURPLUS, STOP, starts, points, discount=0.05, method=method), truth, 1e-8)
    assert not oj.stopped_density(SURPLUS, STOP, starts, -points, discount=0.05, method=method).any()


PENALTIES = {
    "deficit": (lambda x: -x, lambda x: -x),
    "undefined above 0": (lambda x: jnp.sqrt(-x), lambda x: mp.sqrt(-x)),
    "indicator": (lambda x: x < -1.3, lambda x: x < -1.3),
    "changes sign": (jnp.cos, mp.cos),
}


@pytest.mark.parametrize(
    ("name", "method"), [*((name, None) for name in PENALTIES), ("indicator", oj.ClosedForm())]
)
def test_any_penalty(name, method):
    penalty, precise = PENALTIES[name]
    with mp.workdps(15):
        truth = [
            mp.quad(lambda y, x=x: precise(y) * deficit_density(x, y), [-80, -40, -20, -10, -2, -1.3, 0])
            for x in (-2, 1)
        ]
    close(
        oj.discounted_penalty(SURPLUS, STOP, [-2, 1], discount=0.05, penalty=penalty, method=method),
        truth,
        1e-8,
    )


def test_a_penalty_with_a_baseline_and_a_floor():
    def rate(x):
        return 0.03 + np.maximum(0.5 - x, 0)

    truth = collocation(
        1,
        2,
        lambda x: rate(x) + 0.1,
        lambda x: rate(x) * np.exp(-x / 3),
        [-2, 0.5, 20, 60],
        (np.exp(2 / 3), 0),
    )
    stop = oj.Bankruptcy(Linear(1), level=0.5, baseline=0.03, floor=-2)
    result = oj.discounted_penalty(
        SURPLUS, stop, [-3, -1, 2], discount=0.1, penalty=lambda x: jnp.exp(-x / 3)
    )
    close(result, [np.e, truth(-1), truth(2)], 1e-8)


def test_at_ruin_the_penalty_is_paid_at_the_level():
    result = oj.discounted_penalty(SURPLUS, oj.Ruin(1), [0, 3], penalty=lambda x: x + 4)
    close(result, [4, 5 * np.exp(-1)], 1e-14)


def test_a_penalty_that_outgrows_the_density_is_infinite():
    def expected(steepness):
        rate = jnp.asarray(steepness)
        return oj.discounted_penalty(SURPLUS, STOP, 0, discount=0.05, penalty=lambda x: jnp.exp(-rate * x))

    decay = (1 + 5.4**0.5) / 4
    close(expected(0.7), deficit_density(0, 0) / (decay - 0.7), 1e-8)
    assert expected(0.9) == np.inf


def test_gradients():
    def value(v):
        stop = oj.Bankruptcy(Linear(v[1]))
        return oj.discounted_penalty(
            oj.Brownian(v[0], 2), stop, 1, discount=v[2], penalty=lambda x: jnp.sqrt(-v[3] * x)
        )

    check_gradient(value, [1, 0.5, 0.05, 2])
    check_gradient(
        lambda v: oj.stopped_density(oj.Brownian(v[0], 2), STOP, v[1], v[2], discount=v[3]),
        [1, -1, -0.4, 0.1],
    )
