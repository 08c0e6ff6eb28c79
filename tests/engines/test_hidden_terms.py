"""Derivatives in a term that is 0, and so leaves no trace in the value to which a mesh is fitted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import close
from scipy.integrate import quad

import omega_jax as oj

SURPLUS = oj.Brownian(0.4, 1.0)
CLAIMS = oj.CompoundPoisson(1.4, 1.0, oj.sizes.Exponential(0.8))


def bump(x, xp=jnp):
    return xp.exp(-(((x + 2) / 0.1) ** 2))


def slope_at_zero(function):
    return jax.jacfwd(function)(0.0)


def test_a_narrow_change_in_omega():
    """To first order it is the time spent in the bump, weighed by the chance of surviving from there."""
    start, rate, pull = 1.0, 0.5, 0.8
    rise = np.sqrt(0.4**2 + 2 * rate) - 0.4
    at_level = pull / (pull + rise)

    def integrand(x):
        time = np.exp(-pull * start) * 2 * np.exp((rise + pull) * x) / (pull + rise)
        return time * bump(x, np) * at_level * np.exp(rise * x)

    def probability(height):
        return oj.probability(SURPLUS, oj.Bankruptcy(lambda x: rate + height * bump(x)), start)

    close(slope_at_zero(probability), quad(integrand, -3, -1, epsabs=0, epsrel=1e-12)[0], 1e-8)


def test_a_narrow_change_in_omega_with_jumps():
    def probability(height):
        return oj.probability(CLAIMS, oj.Bankruptcy(lambda x: 0.5 + height * bump(x)), 1.0)

    step = 0.02
    near, far = (probability(jnp.asarray(k * step)) - probability(jnp.asarray(-k * step)) for k in (1, 2))
    close(slope_at_zero(probability), (8 * near - far) / (12 * step), 1e-6)


@pytest.mark.parametrize(
    ("process", "stop"),
    [(SURPLUS, oj.Ruin(-9)), (SURPLUS, oj.Drawdown(1.5)), (CLAIMS, oj.Ruin(-9))],
    ids=["ruin", "drawdown", "jumps"],
)
def test_a_cost_or_a_weight_of_zero(process, stop):
    def cost(height):
        return oj.discounted_cost(process, stop, -1.0, discount=0.1, running=lambda x: height * bump(x))

    def transform(height):
        return oj.area(process, lambda x: height * bump(x), -1.0, until=stop, horizon_rate=0.1).laplace(1.0)

    close([slope_at_zero(cost), -slope_at_zero(transform)], cost(1.0), 1e-7)


def test_a_term_of_zero_with_an_infinite_derivative_leaves_the_others_alone():
    rates = jnp.array([1.0, 0.0])

    def cost(drift):
        def running(x):
            return jnp.where(x < 0, rates[0], rates[1])

        process = oj.Brownian(drift, 1)
        return oj.discounted_cost(
            process, oj.Ruin(-80), 0.0, discount=0, running=running, method=oj.Numerical()
        )

    close(jax.jacfwd(cost)(0.5), -1 / 0.5**3, 1e-8)
    nothing = oj.area(oj.OrnsteinUhlenbeck(1, 0, 1), oj.omega.Constant(0), 0.0)
    assert nothing.moments(2).tolist() == [0, 0]
