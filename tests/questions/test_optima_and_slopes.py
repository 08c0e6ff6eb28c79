"""The best of several barriers, and slopes where the solution is not smooth."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from oracles import close
from scipy import integrate, optimize

import omega_jax as oj
from omega_jax import CompoundPoisson, sizes

RUIN, INSURER = oj.Ruin(), CompoundPoisson(1.5, 1.0, sizes.Exponential(1.0))


def best_for_erlang(premium, rate=10.0, discount=0.1):
    """Where the slope of the scale function, a sum of three exponentials, is least."""
    square = np.polynomial.Polynomial([1, 1]) ** 2
    cubic = np.polynomial.Polynomial([-rate - discount, premium]) * square + rate
    roots = cubic.roots()
    weights = square(roots) / cubic.deriv()(roots)

    def derivative(order, x):
        return (weights * roots**order * np.exp(roots * x)).sum().real

    inner = optimize.brentq(lambda x: derivative(2, x), 5, 40, xtol=1e-13)
    return min(0.0, inner, key=lambda x: derivative(1, x))


@pytest.mark.parametrize("premium", [21.75, 21.8])
def test_the_best_of_two_barriers_with_erlang_claims(premium):
    found = oj.optimal_barrier(CompoundPoisson(premium, 10.0, sizes.Erlang(2, 1.0)), RUIN, discount=0.1)
    close(found, best_for_erlang(premium), 1e-7)


def test_the_best_of_many_barriers_for_a_diffusion():
    def solved(drift):
        def slopes(x, state):
            return [state[1], 2 * (0.05 * state[0] - drift(x, np) * state[1])]

        h = integrate.solve_ivp(
            slopes, (0, 12), [0, 1], rtol=1e-11, atol=1e-13, dense_output=True, max_step=0.02
        ).sol
        grid = np.linspace(0, 12, 12001)
        near = grid[h(grid)[1].argmin()]
        return optimize.brentq(lambda x: slopes(x, h(x))[1], near - 0.002, near + 0.002)

    def drift(wave):
        return lambda x, xp=jnp: 1 + 1.5 * xp.cos(wave * x) * xp.exp(-((x / 8) ** 2))

    for wave in (8.0, 9.0, 10.0, 11.0):
        found = oj.optimal_barrier(oj.Diffusion(drift(jnp.array(wave)), 1.0), RUIN, discount=0.05)
        close(found, solved(drift(wave)), 1e-6)


@pytest.mark.parametrize("volatility", [0.0, 1.0])
@pytest.mark.usefixtures("optimised")
def test_the_slope_at_and_near_zero_capital_with_an_unbounded_density(volatility):
    at_zero = -1 / volatility**2 if volatility else -2 / 9

    def transform(s):
        exponent = 1.5 * s + (volatility * s) ** 2 / 2 - 1 + (1 + 10 * s) ** -0.1
        return (0 if volatility else 1 / 3) - 0.5 * s / exponent

    process = CompoundPoisson(1.5, 1.0, sizes.Gamma(0.1, 10.0), volatility=volatility)
    starts = np.array([0.0, 1e-9, 1e-3, 1.0])
    found = jax.vmap(jax.grad(oj.probability, 2), (None, None, 0))(process, RUIN, starts)
    close(found, [at_zero, *(mp.invertlaplace(transform, x) for x in starts[1:])], 1e-6)


def test_there_the_slope_in_the_level_is_right_and_the_curvature_is_refused():
    process = CompoundPoisson(1.5, 1.0, sizes.Weibull(0.5, 0.5))

    def slope(level):
        return jax.jvp(lambda x: oj.probability(process, oj.Ruin(x), 0.0), (level,), (1.0,))[1]

    first, second = jax.jvp(slope, (0.0,), (1.0,))
    close(first, 2 / 9, 1e-7)
    assert np.isnan(second)


def slope_in_edge(penalty):
    return jax.grad(lambda y: oj.discounted_penalty(INSURER, RUIN, 2.0, penalty=penalty(y)))(1.0)


READABLE = {
    "abs": lambda y: lambda x: 1.0 * (jnp.abs(x) <= y),
    "abs of a shift": lambda y: lambda x: 1.0 * (jnp.abs(x + y / 2) < y / 2 + 0 * x),
    "maximum": lambda y: lambda x: 1.0 * (jnp.maximum(-x, 0) <= y),
    "sign": lambda y: lambda x: (1 + jnp.sign(x + y)) / 2,
    "declared": lambda y: oj.with_breaks(lambda x: 1.0 * (x**2 < y**2), [-y]),
    "rounding and no jump": lambda y: lambda x: jnp.where(x**2 > y**2, y + x, 0.0) + (1 - jnp.exp(x)),
    "a kink and no jump": lambda y: lambda x: jnp.where(x**2 > y**2, y - jnp.abs(x), 0.0),
}
UNREADABLE = {
    "square": lambda y: lambda x: 1.0 * (x**2 < y),
    "floor": lambda y: lambda x: jnp.floor(-x / y),
    "jitted": lambda y: jax.jit(lambda x: 1.0 * (x > -y)),
    "a small jump on a slope": lambda y: lambda x: x - 1e-4 * (jnp.exp(-x) > 2 * y),
    "under steep growth": lambda y: lambda x: jnp.exp(-0.9 * x) * (x**2 > 100 * y),
    "declared, but not moving": lambda y: oj.with_breaks(lambda x: 1.0 * (x**2 < y**2), [-1.0]),
}


@pytest.mark.parametrize("spelling", READABLE)
def test_the_slope_in_the_position_of_a_jump(spelling):
    # The deficit is a standard exponential, whatever the start.
    close(slope_in_edge(READABLE[spelling]), np.exp(-2 / 3) / 1.5 * np.exp(-1), 1e-9)


@pytest.mark.parametrize("spelling", UNREADABLE)
def test_a_jump_that_cannot_be_read_has_no_slope(spelling):
    with pytest.raises(NotImplementedError, match="with_breaks"):
        slope_in_edge(UNREADABLE[spelling])


@pytest.mark.parametrize("method", [None, oj.Numerical()], ids=["formula", "solver"])
def test_a_stop_loss_penalty_has_a_curvature_in_its_retention(method):
    def premium(retention):
        return oj.discounted_penalty(
            INSURER, RUIN, 2.0, penalty=lambda x: jnp.maximum(-x - retention, 0), method=method
        )

    first, second = jax.jvp(jax.jacfwd(premium), (1.0,), (1.0,))
    close([first, second], np.exp(-2 / 3) / 1.5 * np.exp(-1) * np.array([-1, 1]), 1e-7)


def test_only_the_derivatives_that_would_miss_such_a_jump_are_nan():
    surplus, height = oj.Brownian(1.0, 2.0), jnp.array(5.0)
    slopes = jax.grad(oj.probability, 1)(surplus, oj.Bankruptcy(lambda x: height * (x**2 > 1)), 1.0)
    truth = jax.grad(oj.probability, 1)(surplus, oj.Bankruptcy(oj.omega.Piecewise([-1.0], [5.0, 0.0])), 1.0)
    assert np.isnan(slopes.level)
    # Its other jump is in the black, where ω does not count.
    declared = oj.Bankruptcy(oj.with_breaks(lambda x: height * (x**2 > 1), [-1.0]))
    close(jax.grad(oj.probability, 1)(surplus, declared, 1.0).level, truth.level, 1e-6)
    close(jax.tree.leaves(slopes.omega)[0], truth.omega.rates[0], 1e-6)
    assert np.isnan(jax.jit(lambda: slope_in_edge(UNREADABLE["square"]))())


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_functions_that_differ_only_in_a_custom_rule_do_not_share_code(kind):
    def slope(factor):
        same = kind(lambda c: c)
        if kind is jax.custom_jvp:
            same.defjvp(lambda primals, tangents: (same(*primals), factor * tangents[0]))
        else:
            same.defvjp(lambda c: (c, None), lambda _, cotangent: (factor * cotangent,))
        return jax.grad(
            lambda c: oj.discounted_penalty(oj.Brownian(1, 2), RUIN, 2, penalty=lambda x: same(c))
        )(1.0)

    close([slope(1.0), slope(2.0)], np.exp(-1) * np.array([1, 2]), 1e-12)
