"""The closed forms for jumps. Equation numbers are those of Cai, Feng and Willmot (2009)."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from oracles import check_gradient, close, ruin_with_jumps
from scipy import integrate, optimize, special

import omega_jax as oj
from omega_jax import CompoundPoisson, sizes

RUIN, UNIT = oj.Ruin(), sizes.Exponential(1.0)


def test_exponential_claims_from_a_start_of_zero_to_a_vast_one():
    premium, start = np.array([[1.0001], [1.5], [50]]), np.array([0, 1e-9, 3, 600, 1e12])
    process, truth = CompoundPoisson(premium, 1, UNIT), np.exp(-(premium - 1) / premium * start) / premium
    close(oj.probability(process, RUIN, start), truth, 1e-11)
    close(oj.survival(process, RUIN, start), 1 - truth, 1e-8)
    assert (oj.probability(process, RUIN, -1e-9 + 0 * start) == 1).all()


def test_ruin_is_certain_without_a_loading():
    process = CompoundPoisson(np.array([[0.3], [0.2], [0], [-1]]), 3, sizes.Erlang(2, 0.05))
    assert (oj.probability(process, RUIN, [0, 1e6]) == 1).all()
    assert (oj.survival(process, RUIN, [0, 1e6]) == 0).all()


def test_stiff_phases_and_other_units():
    starts, means = np.array([0, 1e-7, 30]), np.array([1e-8, 1, 4])

    def transform(s):
        return sum(weight / (1 + s * mean) for weight, mean in zip(map(mp.mpf, (0.5, 0.25, 0.25)), means))

    truth = [(1.25 + 5e-9) / 2, *(ruin_with_jumps(2, transform, x) for x in starts[1:])]
    for money, time in ((1, 1), (1e9, 1), (1, 1e-9)):
        claims = sizes.PhaseType([0.5, 0.25, 0.25], np.diag(-1 / means / money))
        close(
            oj.probability(CompoundPoisson(2 * money / time, 1 / time, claims), RUIN, starts * money),
            truth,
            1e-10,
        )


def test_finite_horizons():
    def by(premium, start, horizon):
        """Proposition V.1.3 of Asmussen and Albrecher, Ruin Probabilities (2010)."""
        rate, time, root = 1 / premium, horizon * premium, premium**-0.5

        def integrand(angle):
            size = rate * np.exp(
                2 * root * time * np.cos(angle) - (1 + rate) * time + start * (root * np.cos(angle) - 1)
            )
            turn = start * root * np.sin(angle)
            return size * (np.cos(turn) - np.cos(turn + 2 * angle)) / (1 + rate - 2 * root * np.cos(angle))

        return (
            min(rate * np.exp((rate - 1) * start), 1)
            - integrate.quad(integrand, 0, np.pi, epsabs=1e-13)[0] / np.pi
        )

    premium, start, horizon = np.array([(1.2, 5, 100), (1.2, 0, 1), (0.9, 0, 100), (2, 3, 0.5)]).T
    truth = [by(*case) for case in zip(premium, start, horizon)]
    process = CompoundPoisson(premium, 1, UNIT)
    close(oj.probability(process, RUIN, start, horizon=horizon), truth, 1e-8)
    assert (oj.probability(process, RUIN, start, horizon=0 * horizon) == 0).all()
    close(oj.time_to(process, RUIN, start).cdf(horizon), truth, 1e-8)


def test_the_dual_model_has_an_atom_at_the_earliest_ruin():
    def density(time):
        """By Kendall's identity, with a gain of 0.75 time - 2 in all."""
        gain = 0.75 * time - 2
        return 2 * np.exp(-time - gain) * special.iv(1, 2 * np.sqrt(time * gain)) / np.sqrt(time * gain)

    horizons, first = np.array([2.6, 2.7, 10]), 2 / 0.75
    truth = [0, *(np.exp(-first) + integrate.quad(density, first, time)[0] for time in horizons[1:])]
    dual = CompoundPoisson(-0.75, gain_rate=1, gains=UNIT)
    close(oj.probability(dual, RUIN, 2, horizon=horizons), truth, 1e-8)


def test_penalties_that_are_finite_and_infinite():
    def value(power):
        return oj.discounted_penalty(
            CompoundPoisson(1.5, 1, UNIT), RUIN, 2, penalty=lambda x: jnp.exp(-power * x)
        )

    close(value(jnp.asarray(0.9)), 10 * np.exp(-2 / 3) / 1.5, 1e-9)
    assert value(jnp.asarray(1.1)) == np.inf


def test_the_perpetual_put_of_corollary_8_3():
    process = CompoundPoisson(0.1, 0.6, sizes.Exponential(0.2), gain_rate=0.4, gains=sizes.Exponential(0.1))
    root = optimize.brentq(lambda s: 0.1 * s + 3 / (5 + s) + 4 / (10 - s) - 1.05, -4.99, 0, xtol=1e-15)
    boundary, spots = 100 * root * 6 / (5 * (root - 1)), np.array([20, 100, 300])
    put = oj.perpetual_put(process, spots, 100, discount=0.05)
    close(put.boundary, [boundary] * 3, 1e-9)
    close(put.price, [80, *((5 + root) * 20 / (1 - root) * (spots[1:] / boundary) ** root)], 1e-9)
    close(oj.lundberg_roots(process, discount=0.05)[0], root, 1e-12)


def test_claims_that_never_come():
    process = CompoundPoisson(-1, 0, UNIT, gain_rate=[0, 0.5, 2], gains=UNIT)
    close(oj.probability(process, RUIN, 2), [1, 1, np.exp(-2)], 1e-12)


def test_required_capital_may_be_none():
    capital = oj.required_capital(CompoundPoisson([1.2, 1.2, 1], 1, UNIT), RUIN, [0.9, 1e-9, 0.5])
    close(capital, [0, 6 * np.log(1e9 / 1.2), np.inf], 1e-10)


@pytest.mark.parametrize(
    ("claims", "moment"),
    [
        (sizes.Gamma(0.5, 2), lambda r: (1 - 2 * r) ** -0.5),
        (sizes.PhaseType([1, 0], [[-3, 1], [2, -3]]), lambda r: (7 - 2 * r) / ((3 - r) ** 2 - 2)),
        (sizes.Weibull(2, 1), lambda r: 1 + r * np.sqrt(np.pi) / 2 * special.erfcx(-r / 2)),
        (sizes.Empirical([0.5, 1.5]), lambda r: (np.exp(r / 2) + np.exp(1.5 * r)) / 2),
    ],
    ids=["Gamma", "PhaseType", "Weibull", "Empirical"],
)
def test_the_adjustment_coefficient(claims, moment):
    root = oj.adjustment_coefficient(CompoundPoisson(1.3, 1, claims))
    assert root > 0.1
    close(moment(root) - 1, 1.3 * root, 1e-12)


@pytest.mark.parametrize(
    ("claims", "message"),
    [(sizes.LogNormal(-1, 1), "heavy tail"), (sizes.Pareto(3, 0.5), "heavy tail"), (UNIT, "ruin is certain")],
)
def test_there_may_be_no_adjustment_coefficient(claims, message):
    with pytest.raises(ValueError, match=message):
        oj.adjustment_coefficient(CompoundPoisson(1, 1, claims))


def test_gradients():
    def one_sided(v):
        process = CompoundPoisson(v[0], v[1], sizes.Erlang(2, v[2]), volatility=v[3])
        return oj.discounted_penalty(process, oj.Ruin(v[4]), 3, discount=v[5])

    def two_sided(v):
        process = CompoundPoisson(
            -v[0], v[1], sizes.Exponential(v[2]), gain_rate=v[3], gains=sizes.Exponential(5)
        )
        return oj.discounted_penalty(process, oj.Ruin(v[4]), 3, discount=v[5])

    for function in (one_sided, two_sided):
        check_gradient(function, [1.3, 1, 0.5, 0.4, 0.1, 0.05])
    slopes = jax.grad(oj.adjustment_coefficient)(CompoundPoisson(1.25, 1, UNIT))
    close([slopes.premium, slopes.claim_rate, slopes.claims.mean], [0.64, -0.8, -1], 1e-12)


def test_what_is_not_supported_names_what_is():
    with pytest.raises(NotImplementedError, match="Ruin, Bankruptcy and Exit"):
        oj.probability(CompoundPoisson(1, 1, UNIT), oj.Drawdown(1), 0)
    with pytest.raises(NotImplementedError, match="a number for its premium"):
        oj.adjustment_coefficient(CompoundPoisson(oj.premiums.WithInterest(2, 0.1), 1, UNIT))
    with pytest.raises(NotImplementedError, match="no density"):
        oj.stopped_density(CompoundPoisson(2, 1, sizes.Empirical([1])), RUIN, 1, -1)


def test_a_penalty_on_a_narrow_band_and_its_slopes():
    def value(level, edge):
        insurer = CompoundPoisson(1.5, 1, sizes.MixedExponential([1, 0], [1, 5]))
        return oj.discounted_penalty(insurer, oj.Ruin(level), 2, penalty=lambda x: (x < edge) & (x > -5.1))

    ruin = np.exp(-2 / 3) / 1.5
    band, slopes = jax.value_and_grad(value, (0, 1))(0.0, -5.0)
    close(
        [band, *slopes],
        ruin * np.append((np.exp(-5) - np.exp(-5.1)) * np.array([1, -2 / 3]), np.exp(-5)),
        1e-9,
    )


def test_a_phase_that_is_never_entered_cannot_make_a_penalty_infinite():
    insurer = CompoundPoisson(1.5, 1, sizes.MixedExponential([1, 0], [1, 5]))
    close(
        oj.discounted_penalty(insurer, RUIN, 2, penalty=lambda x: jnp.exp(-x / 2)),
        np.exp(-2 / 3) / 0.75,
        1e-9,
    )


def test_roots_where_a_quadrature_would_lose_the_tail():
    close(oj.adjustment_coefficient(CompoundPoisson(200, 1, sizes.Weibull(1, 1))), 0.995, 1e-10)
    assert oj.lundberg_roots(CompoundPoisson(90, 1, sizes.Lomax(1.01, 1)))[0] == 0
