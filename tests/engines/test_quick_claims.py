"""The quick engines for claims, with `Quick()` so that no other can answer in their place."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from oracles import (
    close,
    euler_inverse,
    exponential_ruin_by,
    ruin_with_jumps,
    survival_on_a_lattice,
    within_errors,
)
from scipy import optimize, stats

import omega_jax as oj
from omega_jax import CompoundPoisson, sizes

QUICK, RUIN = oj.Quick(), oj.Ruin()
STARTS = np.array([0.0, 0.3, 2.0, 25.0])
SIMULATION = {"key": jax.random.key(0), "paths": 40_000}
# A Weibull law of shape 1 is exponential, but is integrated as any other would be.
EXPONENTIAL = sizes.Weibull(1.0, 1.0)


def test_ruin_ever_with_a_power_tail():
    def transform(s):
        return 1 - s * 1.5 * mp.exp(1.5 * s) * mp.expint(2.5, 1.5 * s)

    truth = [1 / 1.3] + [ruin_with_jumps(1.3, transform, start) for start in STARTS[1:]]
    close(
        oj.probability(CompoundPoisson(1.3, 1, sizes.Lomax(2.5, 1.5)), RUIN, STARTS, method=QUICK),
        truth,
        1e-8,
    )


def test_ruin_ever_down_to_the_smallest_floats_and_its_slopes():
    def chances(premium, starts):
        return oj.probability(CompoundPoisson(premium, 1, EXPONENTIAL), RUIN, starts, method=QUICK)

    def truth(premium, starts):
        return jnp.exp(-(1 - 1 / premium) * starts) / premium

    point = 2.0, np.array([0.0, 3.0, 100.0, 1200.0, 2000.0])
    close(jax.jvp(chances, point, (1.0, np.ones(5))), jax.jvp(truth, point, (1.0, np.ones(5))), 1e-7)


@pytest.mark.parametrize("premium", [0.8, 1.2, 3.0])
def test_a_table_of_starts_and_horizons(premium):
    starts, horizons = np.append(STARTS, 150.0), np.array([0.2, 5.0, 60.0])
    truth = [[exponential_ruin_by(premium, start, horizon) for horizon in horizons] for start in starts]
    found = oj.probability(
        CompoundPoisson(premium, 1, EXPONENTIAL), RUIN, starts[:, None], horizon=horizons, method=QUICK
    )
    close(found, truth, 1e-7)


@pytest.mark.parametrize("count", [1e2, 1e4, 1e6])
def test_large_books_and_their_capital(count):
    premium = 1 + 2 / count**0.5
    book = CompoundPoisson(premium * count, count, EXPONENTIAL)
    capital, slope = jax.value_and_grad(
        lambda p: oj.required_capital(book, RUIN, p, horizon=1.0, method=QUICK)
    )(0.005)
    below, at, above = (
        exponential_ruin_by(premium, float(capital) * (1 + x), count) for x in (-1e-5, 0, 1e-5)
    )
    close([at, slope], [0.005, 2e-5 * float(capital) / (above - below)], 1e-6)


def test_a_volatility_and_a_discount():
    def transform(discount, start):
        """The two negative roots of Lundberg's equation, with the conditions for creeping and for a jump."""
        cubic = [-discount, 1.2 - 1 - discount, 1.2 + 0.125, 0.125]
        roots = sorted(mp.polyroots(cubic, extraprec=200, asc=True), key=mp.re)[:2]
        amounts = mp.lu_solve(mp.matrix([[1, 1], [1 / (1 + r) for r in roots]]), mp.matrix([1, 1]))
        return sum(a * mp.exp(r * start) for a, r in zip(amounts, roots))

    model = CompoundPoisson(1.2, 1, EXPONENTIAL, volatility=0.5), RUIN, STARTS[:3]
    close(
        oj.discounted_penalty(*model, discount=0.1, method=QUICK),
        [transform(0.1, x) for x in STARTS[:3]],
        1e-8,
    )
    truth = [euler_inverse(lambda s, x=x: transform(0.1 + s, x) / s, 3) for x in STARTS[:3]]
    close(oj.discounted_penalty(*model, discount=0.1, horizon=3.0, method=QUICK), truth, 1e-8)


@pytest.mark.parametrize(
    ("claims", "rate", "premium"),
    [
        ([1, 1, 1, 1], 1, 1.5),
        ([2, 3, 3, 4], 10, 33.0),
        ([0, 0, 1, 7], 4, 9.3),
        ([1, 1, 1, 1], 300, 315.2),
        ([0, 2, 3, 4], 120, 281.7),
    ],
)
def test_whole_claims_by_a_horizon(claims, rate, premium):
    """A smooth inversion is off by about 0.1 / rate, however many claims there are."""
    starts = np.array([0.0, 2.0, 5.37])
    truth = np.array([survival_on_a_lattice(premium, rate, claims, start, 1.0) for start in starts])
    # In cents, the amounts are whole only to within rounding.
    book = CompoundPoisson(0.01 * premium, rate, sizes.Empirical(0.01 * np.array(claims)))
    close(oj.probability(book, RUIN, 0.01 * starts, horizon=1.0, method=QUICK), 1 - truth, 1e-6)


def test_the_adaptive_solver_refuses_the_sawtooth_that_it_cannot_see():
    book = CompoundPoisson(33.0, 10.0, sizes.Empirical([2.0, 3.0, 3.0, 4.0]))
    with pytest.raises(oj.AccuracyError):
        oj.probability(book, RUIN, 5.0, horizon=1.0, method=oj.Numerical(max_steps=192))


def test_a_few_claims_of_sizes_with_no_common_unit():
    """Two of these claims are always fatal, so ruin follows from the first two alone."""
    claims, premium, start, horizon = np.array([2**0.5, 3**0.5, np.e, np.pi]), 1.1, 1.3, 1.2
    arrival = np.clip((claims - start) / premium, 0, horizon)
    survival = np.exp(-horizon) * (1 + np.mean(horizon - arrival))
    book = CompoundPoisson(premium, 1, sizes.Empirical(claims))
    close(oj.survival(book, RUIN, np.full(3, start), horizon=horizon, method=QUICK), survival, 1e-6)


def test_ruin_ever_with_claims_of_one_size_and_of_none():
    load = 1 / mp.mpf(1.5)

    def truth(start):
        """Erlang's formula for the queue M/D/1."""
        terms = (
            (load * (k - start)) ** k / mp.factorial(k) * mp.exp(load * (start - k))
            for k in range(int(start) + 1)
        )
        return 1 - (1 - load) * sum(terms)

    starts = np.array([0.0, 0.5, 1.0, 2.0, 7.3, 40.0])
    book = CompoundPoisson(1.5, 2, sizes.Empirical([0.0, 1.0]))
    close(oj.probability(book, RUIN, starts, method=QUICK), [truth(mp.mpf(x)) for x in starts], 1e-7)
    close(book.claims.sf([-1.0, 0.0, 1.0]), [1, 0.5, 0], 0)
    within_errors(oj.mc.probability(book, RUIN, 2.0, **SIMULATION), float(truth(2)))


def test_a_random_walk_with_steps_of_two_sizes():
    losses, count = [1, 3], 400
    moves = np.eye(count) - 0.75 * np.eye(count, k=1) - sum(0.125 * np.eye(count, k=-loss) for loss in losses)
    truth = np.linalg.solve(moves, sum(0.125 * (np.arange(count) < loss) for loss in losses))
    walk = CompoundPoisson(0, 1, sizes.Empirical([0.5, 1.5]), gain_rate=3, gains=sizes.Empirical([0.5]))
    close(oj.probability(walk, RUIN, [0.0, 0.7, 1.0, 20.2], method=QUICK), truth[[0, 1, 2, 40]], 1e-8)


def test_a_kink_or_a_narrow_peak_in_the_density():
    """Below the least claim every claim is fatal, and the chance of survival is an exponential."""
    starts = np.array([0.0, 0.1, 0.45, 0.6])
    for claims in (sizes.Pareto(2.5, 0.6), sizes.LogNormal(0.0, 0.05)):
        load = float(claims.expected()) / 1.3
        found = oj.survival(CompoundPoisson(1.3, 1, claims), RUIN, starts, method=QUICK)
        close(found, (1 - load) * np.exp(starts / 1.3), 1e-7)


def test_barrier_dividends_and_the_best_barrier():
    """For exponential claims W is a sum of two exponentials."""
    roots = np.roots([1.5, 1.5 - 1 - 0.05, -0.05])

    def scale(x, order=0):
        return sum(sign * (1 + r) * r**order * np.exp(r * x) for sign, r in zip((1, -1), roots))

    book, starts = CompoundPoisson(1.5, 1, EXPONENTIAL), np.array([0.0, 1.0, 4.0])
    paid = oj.dividends(book, RUIN, np.append(starts, 6.0), oj.Barrier(4.0), discount=0.05, method=QUICK)
    close(paid, np.append(scale(starts), scale(4.0) + 2 * scale(4.0, 1)) / scale(4.0, 1), 1e-8)
    best = oj.optimal_barrier(book, RUIN, discount=[0.05, 0.6], method=QUICK)
    close(best, [optimize.brentq(scale, 0, 30, args=(2,), xtol=1e-13), 0], 1e-8)


def test_interest_by_the_formula_of_segerdahl():
    def tail(x):
        return stats.gamma.sf((1.2 + 0.05 * x) / 0.05, 20)

    truth = tail(STARTS[:3]) / stats.gamma.sf(1.2 / 0.05, 21)
    book = CompoundPoisson(oj.premiums.WithInterest(1.2, 0.05), 1, sizes.Exponential(1.0))
    close(oj.probability(book, RUIN, STARTS[:3], method=QUICK), truth, 1e-8)
    close(oj.probability(book, RUIN, STARTS[:3], horizon=600.0, method=QUICK), truth, 1e-7)


def test_bankruptcy_by_claims_within_a_horizon():
    def transform(s, start):
        """The rate is constant, so each side of the level is one exponential."""
        falling = min(mp.polyroots([-s, 0.2 - s, 1.2], extraprec=200, asc=True), key=mp.re)
        rising = max(mp.polyroots([-s - 0.5, 0.2 - s - 0.5, 1.2], extraprec=200, asc=True), key=mp.re)
        settled = 0.5 / (0.5 + s)
        above, _ = mp.lu_solve(
            mp.matrix([[1, -1], [1 / (1 + falling), -1 / (1 + rising)]]), mp.matrix([settled] * 2)
        )
        return above * mp.exp(falling * start) / s

    horizons, book = np.array([1.0, 8.0]), CompoundPoisson(1.2, 1, sizes.Exponential(1.0))
    found = oj.probability(
        book, oj.Bankruptcy(oj.omega.Constant(0.5)), STARTS[:3, None], horizon=horizons, method=QUICK
    )
    close(
        found,
        [[euler_inverse(lambda s, x=x: transform(s, x), t) for t in horizons] for x in STARTS[:3]],
        1e-7,
    )


def test_the_deficit_within_a_horizon_is_memoryless():
    book = CompoundPoisson(1.2, 1, sizes.Exponential(1.0))
    options = {"penalty": jnp.square, "horizon": 4.0}
    truth = 2 * float(exponential_ruin_by(1.2, 2, 4))
    close(oj.discounted_penalty(book, RUIN, 2.0, **options, method=QUICK), truth, 1e-7)
    within_errors(oj.mc.discounted_penalty(book, RUIN, 2.0, **options, **SIMULATION), truth)


@pytest.mark.parametrize("claims", [sizes.LogNormal(-0.5, 1.0), sizes.Pareto(0.9, 0.2)], ids=repr)
def test_simulation_by_time_reversal(claims):
    book = CompoundPoisson(np.array([1.2, 1.2, 0.8, 1.5]), 1, claims)
    starts, horizons = np.array([5.0, 0.0, 5.0, 60.0]), np.array([40.0, 3.0, 10.0, 10.0])
    estimate = oj.mc.probability(book, RUIN, starts, horizon=horizons, key=jax.random.key(0), paths=2**14)
    truth = oj.probability(book, RUIN, starts, horizon=horizons, method=QUICK)
    within_errors(estimate, truth)
    if claims.expected() < np.inf:
        assert estimate.stderr[0] ** 2 < truth[0] * (1 - truth[0]) / 2**14 / 2
