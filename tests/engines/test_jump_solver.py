"""The solver for jumps. Equation numbers are those of Cai, Feng and Willmot (2009)."""

import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from oracles import check_gradient, close, mean_of, ruin_with_jumps, within_errors
from scipy import special

import omega_jax as oj
from omega_jax import CompoundPoisson, sizes
from omega_jax.omega import Constant, Linear

RUIN, UNIT, SOLVER = oj.Ruin(), sizes.Exponential(1.0), oj.Numerical()
INSURER, DUAL = CompoundPoisson(1.5, 1, UNIT), CompoundPoisson(-0.75, gain_rate=1, gains=UNIT)
FALL, RISE = np.sort(np.roots([1.5, 0.45, -0.05]))


def test_gamma_claims():
    def ruin(premium, shape, scale, start):
        return oj.probability(CompoundPoisson(premium, 1, sizes.Gamma(shape, scale)), RUIN, start)

    for premium, shape, scale, start in [(1.1, 0.1, 10, 0.01), (2, 7.5, 0.2, 6), (3e9, 2.5, 1e9, 4e9)]:
        truth = ruin_with_jumps(premium / scale, lambda s, shape=shape: (1 + s) ** -shape, start / scale)
        close(ruin(premium, shape, scale, start), truth, 1e-6)
    for start in (0, 3, 600, 1e9):
        erlang = oj.probability(CompoundPoisson(1.5, 1, sizes.Erlang(2, 0.5)), RUIN, start)
        close(ruin(1.5, 2, 0.5, start), erlang, 1e-6)
    assert ruin(1, 2, 0.5, 5) == ruin(0, 2, 0.5, 5) == 1


def test_power_tails():
    def ruin(premium, shape, start):
        return oj.probability(CompoundPoisson(premium, 1, sizes.Lomax(shape, 1)), RUIN, start)

    close(ruin(1.25, 2, 10), 0.3726769677495358, 1e-6)  # Pollaczek-Khinchine, in high precision
    close(ruin(2.5, 1.5, 0), 0.8, 1e-6)
    assert ruin(100, 0.9, 3) == 1


def test_claims_of_one_size():
    def erlang_formula(start):
        terms = (
            math.exp(0.8 * (start - k)) * (0.8 * (k - start)) ** k / math.factorial(k)
            for k in range(int(start) + 1)
        )
        return 1 - 0.2 * sum(terms)

    starts = [0, 1, 2.5]
    value = oj.probability(CompoundPoisson(1.25, 1, sizes.Empirical([1, 1])), RUIN, starts)
    close(value, [erlang_formula(start) for start in starts], 1e-6)


def test_the_solver_agrees_with_the_closed_form_for_two_sided_jumps():
    for premium, volatility, discount in [(1, 0, 0.05), (-0.3, 0, 0.05), (0.9, 0.7, 0)]:
        process = CompoundPoisson(
            premium,
            1.4,
            sizes.Exponential(0.8),
            gain_rate=0.6,
            gains=sizes.Erlang(2, 0.4),
            volatility=[volatility, 0.2],
        )
        question, settings = (
            (process, RUIN, [[-1], [0], [0.01], [8]]),
            {"discount": discount, "penalty": lambda x: 1 - x},
        )
        close(
            oj.discounted_penalty(*question, **settings, method=SOLVER),
            oj.discounted_penalty(*question, **settings),
            1e-8,
        )


def test_interest_and_absolute_ruin():
    def process(interest, borrowing_rate):
        return CompoundPoisson(oj.premiums.WithInterest(1.5, interest, borrowing_rate), 1, UNIT)

    # Segerdahl's formula.
    starts = np.array([0, 60])
    tail = special.gammaincc(20, 30 + starts)
    truth = tail / (tail[0] + 30.0**20 * np.exp(-30) / special.gamma(21))
    close(oj.probability(process(0.05, 0), RUIN, starts), truth, 1e-8)
    assert oj.probability(process(0.05, 0), RUIN, [2000, 1e9]).tolist() == [0, 0]

    def slope(x):
        """Corollary 7.1."""
        return mp.exp(-x) * (1 + x / 15) ** 9 if x < 0 else mp.exp(-x / 3)

    truth = [mp.quad(slope, [x, 0, mp.inf]) / mp.quad(slope, [-15, 0, mp.inf]) for x in (-15, -3)]
    close(oj.probability(process(0, 0.1), oj.Ruin(-15), [-15, -3]), truth, 1e-8)


def test_the_number_of_claims_may_be_infinite():
    def count(premium):
        return oj.discounted_cost(
            CompoundPoisson(premium, 1, UNIT), RUIN, 2, per_jump=lambda before, after: 1.0
        )

    close(count(0.8), 15, 1e-8)
    assert count(1.0) == count(1.5) == np.inf


def test_the_claims_up_to_a_certain_ruin():
    # By Wald's identity: the start and the mean deficit, over the share of claims that the premium leaves unpaid.
    process = CompoundPoisson(0.35, 1, sizes.Exponential(0.7))
    close(oj.discounted_cost(process, RUIN, 2.1, per_jump=lambda before, after: before - after), 5.6, 1e-8)


def test_the_surplus_before_and_after_ruin():
    # From 0 their joint density is f(before - after) / premium, so both have the equilibrium distribution.
    process = CompoundPoisson(3, 1, sizes.Gamma(2, 1))
    value = oj.discounted_cost(
        process, RUIN, 0, per_jump=lambda before, after: before * jnp.maximum(-after, 0)
    )
    close(value, 24 / 6 / 3, 1e-6)


def test_accumulated_utility():
    def utility(aversion):
        return oj.discounted_cost(INSURER, RUIN, 2, running=lambda x: jnp.exp(-aversion * x))

    # The 0/0 case of (5.2).
    close(utility(jnp.asarray(1 / 3)), np.exp(-2 / 3) * (1 + 2 / 1.5) / 0.5, 1e-8)
    assert utility(jnp.asarray(-0.1)) == np.inf


def test_dividends_under_a_barrier():
    def shape(x, derivative=0):
        return sum(sign * (1 + r) * r**derivative * np.exp(r * x) for sign, r in ((1, RISE), (-1, FALL)))

    value = oj.dividends(INSURER, RUIN, [-1, 0, 5], oj.Barrier(3), discount=0.05)
    close(value, [0, shape(0) / shape(3, 1), shape(3) / shape(3, 1) + 2], 1e-8)
    close(oj.dividends(INSURER, RUIN, [-1, 0, 5], oj.Barrier(0), discount=0.05)[1], 1.5 / 1.05, 1e-8)


@pytest.mark.usefixtures("optimised")
def test_the_optimal_barrier():
    truth = np.log(FALL**2 * (1 + FALL) / (RISE**2 * (1 + RISE))) / (RISE - FALL)
    close(oj.optimal_barrier(INSURER, RUIN, discount=0.05), truth, 1e-7)
    # Avanzi, Gerber and Shiu (2007): on its best barrier the dual model is worth a perpetuity of its drift.
    best = oj.optimal_barrier(DUAL, RUIN, discount=0.05)
    close(oj.dividends(DUAL, RUIN, best, oj.Barrier(best), discount=0.05), 0.25 / 0.05, 1e-7)


def test_dividends_above_thresholds():
    def value(rates):
        return oj.dividends(INSURER, RUIN, 1, oj.Thresholds([3, 6], rates), discount=0.05)

    # Gerber and Shiu (2006), "On optimal dividend strategies in the compound Poisson model".
    above = min(np.roots([1.2, 0.15, -0.05]))
    numerator = (1 + RISE) * np.exp(RISE) - (1 + FALL) * np.exp(FALL)
    truth = -above * 6 * numerator / ((RISE - above) * np.exp(3 * RISE) - (FALL - above) * np.exp(3 * FALL))
    close(value([0.3, 0.3]), truth, 1e-8)
    with pytest.raises(ValueError, match="no more than the premium"):
        value([0.3, 2])


def test_the_omega_model():
    # Albrecher and Lautscham (2013): the solution is one exponential on each side of 0.
    climb = max(np.roots([1.5, 0, -0.5]))
    truth = np.exp(-2 / 3) * (2 / 3) * climb / (climb + 1 / 3)
    stop = oj.Bankruptcy(Constant(0.5))
    close(oj.probability(INSURER, stop, 2), truth, 1e-8)


def test_the_density_of_the_deficit():
    close(oj.stopped_density(INSURER, RUIN, 2, [-1, 0.5]), [np.exp(-2 / 3 - 1) / 1.5, 0], 1e-8)
    stop, decay = oj.Bankruptcy(Constant(0.5)), -min(np.roots([1.5, 0, -0.5]))
    truth = oj.probability(INSURER, stop, 2) * decay * np.exp(-decay * np.array([1, 2]))
    close(oj.stopped_density(INSURER, stop, 2, [-1, -2]), truth, 1e-8)


def test_the_area_in_the_red_and_its_brownian_limit():
    def mean(premium, rate, size):
        return oj.area_in_red(CompoundPoisson(premium, rate, sizes.Exponential(size)), 1).mean()

    # (62) of Gerber, Shiu and Yang (2012), which tends to (59) with an error of the order of the claims.
    close(mean(1.5, 1, 1), (2 / 3) * np.exp(-1 / 3) / (1.5 / 27), 1e-8)
    limit = oj.area_in_red(oj.Brownian(1, 2), 1).mean()
    coarse, fine = (mean(1 + 2 / size, 2 / size**2, size) / limit - 1 for size in (0.1, 0.01))
    assert 0 < 9 * fine < coarse < 0.1
    assert mean(1, 1, 1) == np.inf


def test_the_mean_time_in_the_red_by_differentiating_at_zero():
    close(jax.grad(oj.time_in_red(INSURER, 1).laplace)(0.0), -(2 / 3) * np.exp(-1 / 3) / (1.5 / 9), 1e-8)


def test_heavy_claims_leave_only_some_moments():
    first, second, third = oj.time_in_red(CompoundPoisson(1, 1, sizes.Lomax(3.5, 1)), 0).moments(3)
    # Its transform is drift · Φ(s) / s, where Φ inverts 0.6 θ + a θ² - b θ³.
    a, b = 2 / (2.5 * 1.5) / 2, 6 / (2.5 * 1.5 * 0.5) / 6
    close([first, second], [a / 0.6**2, 2 * (2 * a**2 + 0.6 * b) / 0.6**4], 1e-6)
    assert third == np.inf


def test_a_finite_horizon():
    question = INSURER, RUIN, [0, 5]
    close(oj.probability(*question, horizon=10, method=SOLVER), oj.probability(*question, horizon=10), 1e-8)


def test_gradients_in_sizes_levels_and_breaks():
    def value(v):
        process = CompoundPoisson(oj.premiums.Layered([v[0]], [v[1], 1.6]), 1, sizes.Gamma(v[2], v[3]))
        return oj.probability(process, oj.Bankruptcy(Linear(v[4]), level=v[5]), 1)

    check_gradient(value, [2, 1.3, 1.7, 0.6, 0.5, 0.2], rtol=1e-5, step=3e-3)


@pytest.mark.parametrize("method", [oj.ClosedForm(), SOLVER], ids=["closed", "solver"])
def test_values_and_gradients_lower_for_a_gpu(method):
    def value(scale):
        return oj.discounted_penalty(CompoundPoisson(2, 1, sizes.Erlang(2, scale)), RUIN, 1, method=method)

    exported = jax.export.export(jax.jit(jax.value_and_grad(value)), platforms=["cuda"])(0.5)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


def test_a_penalty_that_begins_far_out():
    # From 0 the deficit has the equilibrium distribution of the claims.
    process = CompoundPoisson(1, 1, sizes.Lomax(3, 1))
    close(oj.discounted_penalty(process, RUIN, 0, penalty=lambda x: x < -999), 0.5e-6, 1e-6)


def test_a_cost_that_only_the_fatal_claim_pays():
    value = oj.discounted_cost(INSURER, RUIN, 2, per_jump=lambda before, after: after < 0)
    close(value, np.exp(-2 / 3) / 1.5, 1e-8)


def test_the_number_of_claims_in_a_narrow_band_and_its_slope():
    def count(size):
        def is_in_band(before, after):
            return (before - after > size) & (before - after < size + 0.05)

        return oj.discounted_cost(INSURER, oj.Ruin(-200), 2, per_jump=is_in_band, discount=0.1)

    close(jax.value_and_grad(count)(2.0), 10 * (np.exp(-2) - np.exp(-2.05)) * np.array([1, -1]), 1e-8)


def test_interest_outruns_claims_with_no_mean():
    process = CompoundPoisson(oj.premiums.WithInterest(2, 0.1), 1, sizes.Lomax(0.8, 1))
    estimate = oj.mc.probability(process, RUIN, 1000, horizon=300, key=jax.random.key(0), paths=20_000)
    within_errors(estimate, oj.probability(process, RUIN, 1000))


def test_a_cost_may_be_infinite_from_some_starts_only():
    process = CompoundPoisson(oj.premiums.Layered([5], [-1, 2]), 1, UNIT)
    trapped, free = oj.discounted_cost(process, RUIN, [1, 10], running=lambda x: 1.0)
    close(trapped, 0.5 + (1 - np.exp(-2)) / 4, 1e-8)
    assert free == np.inf


def test_the_boundary_of_a_put_with_claims_of_one_size():
    def exponent(theta):
        return 0.2 * theta + 0.5 * (mp.exp(-0.3 * theta) - 1)

    root = mp.findroot(lambda theta: exponent(theta) - 0.05, 1)
    put = oj.perpetual_put(CompoundPoisson(0.2, 0.5, sizes.Empirical([0.3])), 100, 100, discount=0.05)
    close(put.boundary, float(5 / root * (root - 1) / (0.05 - exponent(1))), 1e-9)


def test_breaks_that_coincide_each_have_their_own_slope():
    def value(edge, level):
        process = CompoundPoisson(oj.premiums.Layered(edge[None], [1.8, 1.3]), 1, UNIT)
        return oj.probability(process, oj.Bankruptcy(Constant(0.7), level=level), 1)

    slopes = jax.jit(jax.grad(value, (0, 1)))
    close(slopes(0.0, 0.0), slopes(1e-6, 0.0), 1e-5)


@pytest.mark.usefixtures("optimised")
def test_a_loose_tolerance_gives_a_distribution_with_kinks():
    premium, floor, paths = 1.4, -1.25, 2_000_000
    random, surplus, red = np.random.default_rng(0), np.full(paths, 0.25), np.zeros(paths)
    alive = np.arange(paths)
    while len(alive):
        wait = random.exponential(1.0, len(alive))
        red[alive] += np.clip(-surplus[alive] / premium, 0, wait)
        surplus[alive] += premium * wait - random.exponential(0.8, len(alive))
        alive = alive[(surplus[alive] >= floor) & (surplus[alive] < 25)]
    insurer, sizes = oj.CompoundPoisson(premium, 1.0, oj.sizes.Exponential(0.8)), np.array([0.7, 1.1])
    time = oj.time_in_red(insurer, 0.25, until=oj.Ruin(floor), method=oj.Numerical(tolerance=1e-3))
    within_errors(mean_of(red[None] <= sizes[:, None]), time.cdf(sizes))


@pytest.mark.parametrize("stop", [oj.Ruin(), oj.Bankruptcy(oj.omega.Constant(1))], ids=["ruin", "bankruptcy"])
def test_an_exponential_penalty_with_a_heavy_tail_is_never_finite(stop):
    def value(log_sd, cap):
        process = oj.CompoundPoisson(2, 1, oj.sizes.LogNormal(0, log_sd))
        cap = jnp.asarray(cap)
        return oj.discounted_penalty(process, stop, 1, penalty=lambda x: jnp.minimum(jnp.exp(-0.01 * x), cap))

    assert value(0.3, np.inf) == np.inf
    close(
        value(0.3, 1.0), oj.probability(oj.CompoundPoisson(2, 1, oj.sizes.LogNormal(0, 0.3)), stop, 1), 1e-6
    )
