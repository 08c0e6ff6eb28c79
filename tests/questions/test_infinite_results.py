"""Transforms on both sides of their poles, and means that are infinite for a reason far away."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import close, within_errors

import omega_jax as oj
from omega_jax import CompoundPoisson, sizes

KEY, RUIN, INF = jax.random.key(0), oj.Ruin(), np.inf
INSURER, SURPLUS = CompoundPoisson(1.5, 1.0, sizes.Exponential(1.0)), oj.Brownian(1.0, 2.0)
# Below minus this discount, Lundberg's equation for INSURER has no real root.
BRANCH = (1.5**0.5 - 1) ** 2


def roots(s):
    return np.sort_complex(np.roots([1.5, 0.5 - s, -s]))


def exit_transform(s, start=4.0, top=5.0):
    """A sum of two exponentials, which is 1 at the top and has no term in exp(-x) from the claims."""
    rates = roots(s)
    weights = np.linalg.solve([np.exp(rates * top), 1 / (1 + rates)], [1, 1])
    return (weights @ np.exp(rates * start)).real


def test_the_time_of_an_exit_has_a_pole():
    found = oj.time_to(INSURER, oj.Exit(0.0, 5.0), 4.0).laplace([-0.1, -0.5, -0.6, -1.5, -100.0])
    assert exit_transform(-0.6) < 0
    close(found, [exit_transform(-0.1), exit_transform(-0.5), INF, INF, INF], 1e-8)


def test_the_time_in_the_red_is_infinite_beyond_its_branch_point_even_from_far_above():
    def truth(s, start):
        rise = roots(s)[1].real
        return 1 - np.exp(-start / 3) / 1.5 * rise / (rise + 1 / 3)

    arguments, starts = BRANCH * np.array([[-0.9], [-1.1], [-20.0]]), np.array([2.0, 100.0])
    close(
        oj.time_in_red(INSURER, starts).laplace(arguments),
        [truth(-0.9 * BRANCH, starts), [INF] * 2, [INF] * 2],
        1e-8,
    )


def test_no_exponential_moment_exists_with_an_area_a_heavy_tail_or_an_escape():
    heavy = CompoundPoisson(1.5, 1.0, sizes.LogNormal(-0.5, 1.0))
    areas = oj.area_in_red(INSURER, 2.0), oj.time_in_red(heavy, 2.0), oj.time_to(INSURER, RUIN, 2.0)
    assert [area.laplace(-1e-3) for area in areas] == [INF] * 3


@pytest.mark.parametrize("method", [None, oj.Numerical()], ids=["formula", "solver"])
def test_paths_that_escape_unpaid_leave_a_transform_finite(method):
    found = oj.time_to(SURPLUS, RUIN, 1.0, method=method).laplace([-0.05, -0.2], penalty=lambda x: 1.0)
    close(found, [np.exp(-(1 + 0.6**0.5) / 4), INF], 1e-9)


def test_a_wide_exit_is_followed_up_to_its_pole():
    wave = np.sqrt(0.126 / 2 - 1 / 16)
    truth = (np.exp(-1 / 4) * np.sin(99 * wave) + np.exp(99 / 4) * np.sin(wave)) / np.sin(100 * wave)
    close(oj.time_to(SURPLUS, oj.Exit(0.0, 100.0), 1.0).laplace([-0.126, -0.13]), [truth, INF], 1e-7)


def test_far_beyond_its_pole_a_drawdown_is_not_minus_infinity():
    time = oj.time_to(oj.Brownian(0.5, 1.0), oj.Drawdown(1.0), 0.0, method=oj.Numerical())
    assert time.laplace(-100.0) == INF


def test_an_exponential_penalty_or_cost_has_a_pole_too():
    def penalty(claims, rate):
        process = CompoundPoisson(1.5, 1.0, claims)
        return oj.discounted_penalty(process, RUIN, 2.0, penalty=lambda x: jnp.exp(-rate * x))

    def cost(rate):
        return oj.discounted_cost(INSURER, RUIN, 2.0, running=lambda x: jnp.exp(rate * x), discount=0.05)

    found = [penalty(sizes.Gamma(1.0, 1.0), jnp.array(rate)) for rate in (0.5, 1.0, 2.0)]
    close(found, [2 * np.exp(-2 / 3) / 1.5, INF, INF], 1e-7)
    assert penalty(sizes.LogNormal(-0.5, 1.0), jnp.array(0.01)) == INF
    heavy = CompoundPoisson(1.5, 1.0, sizes.LogNormal(-0.5, 1.0))
    assert oj.discounted_penalty(heavy, RUIN, 2.0, penalty=lambda x: jnp.exp(jnp.abs(x) ** 0.5)) == INF
    # By Dynkin's formula: exp(rate · x) has the generator κ(rate), less what is left at ruin.
    fall, rate = roots(0.05)[0].real, 0.05
    truth = (np.exp(2 * rate) - (1 + fall) * np.exp(2 * fall) / (1 + rate)) / (
        0.05 - 1.5 * rate + rate / (1 + rate)
    )
    close([cost(jnp.array(x)) for x in (rate, 0.09, 1.0)], [truth, INF, INF], 1e-7)


def test_the_least_chance_of_survival_makes_the_mean_time_infinite():
    taxed = oj.time_to(oj.Brownian([1.0, 1.0, -1.0], 1.0), oj.TaxedRuin([0.999, 0.999999, 0.0]), 0.1)
    close(taxed.mean(), [INF, INF, 0.1], 1e-8)
    layered = CompoundPoisson(oj.premiums.Layered([3000.0], [0.5, 2.0]), 1.0, sizes.Exponential(1.0))
    assert oj.time_to(layered, RUIN, 1.0).mean() == INF


def with_tail(shape):
    return CompoundPoisson(1.5, 1.0, sizes.Lomax(shape, 1.0))


NO_MEAN = {
    "large claims for ever": ("cost", INSURER, RUIN, {"per_jump": lambda x, y: jnp.maximum(x - y - 3, 0)}),
    "claims with no mean": ("cost", with_tail(0.9), RUIN, {"per_jump": jnp.subtract, "discount": 0.1}),
    "a deficit with no mean": ("penalty", with_tail(1.0), RUIN, {"penalty": jnp.abs, "discount": 0.1}),
    "an exponential penalty": ("penalty", INSURER, RUIN, {"penalty": lambda x: jnp.exp(-x), "discount": 0.1}),
    "an exponential cost": ("cost", INSURER, RUIN, {"running": lambda x: jnp.exp(x / 10), "discount": 0.05}),
    "growth above the discount": (
        "cost",
        oj.GeometricBrownian(0.06, 0.2),
        RUIN,
        {"running": jnp.abs, "discount": 0.05},
    ),
    "no drift": ("cost", oj.Brownian(0.0, 1.0), RUIN, {"running": lambda x: 1.0}),
    "the peak at a drawdown": ("penalty", oj.Brownian(0.5, 1.0), oj.Drawdown(1.0), {"penalty": jnp.exp}),
}


@pytest.mark.parametrize("case", NO_MEAN)
def test_a_simulation_refuses_an_infinite_mean(case):
    question, process, stop, options = NO_MEAN[case]
    with pytest.raises(ValueError, match=r"the mean (is|may be) infinite"):
        getattr(oj.mc, f"discounted_{question}")(process, stop, 2.0, **options, key=KEY, paths=500)


def test_a_simulation_with_no_variance_has_an_infinite_standard_error():
    def deficit(engine, shape, **settings):
        return engine.discounted_penalty(
            with_tail(shape), RUIN, 2.0, penalty=jnp.abs, discount=0.1, **settings
        )

    assert deficit(oj.mc, 1.3, key=KEY, paths=20_000).stderr == INF
    within_errors(deficit(oj.mc, 3.0, key=KEY, paths=20_000), deficit(oj, 3.0))
