"""The prices of treaties, and the terms that are refused."""

import jax
import numpy as np
import pytest
from scipy import stats

import omega_jax as oj
from omega_jax import sizes

BOOK = oj.CompoundPoisson(3.0, 2.0, sizes.Exponential(1.0))


def by_panjer(rate, tail, step, count):
    """The law of the year's total on a lattice, with each size rounded to its nearest point."""
    masses = -np.diff(tail(step * (np.arange(count) + 0.5)), prepend=1.0)
    law = np.zeros(count)
    law[0] = np.exp(-rate * (1 - masses[0]))
    for k in range(1, count):
        law[k] = rate / k * (np.arange(1, k + 1) * masses[1 : k + 1]) @ law[k - 1 :: -1]
    return law


def limited_total(rate, tail, limit):
    fine, coarse = (
        step * (1 - np.cumsum(by_panjer(rate, tail, step, round(limit / step)))).sum()
        for step in (0.005, 0.01)
    )
    return (4 * fine - coarse) / 3


def test_treaties_act_in_their_order():
    share = oj.QuotaShare(0.5, loading=0.1)
    layer = oj.ExcessOfLoss(1.0, limit=2.0, loading=0.3)
    first = oj.reinsured(BOOK, share, layer)
    np.testing.assert_allclose(first.prices, [1.1, 1.3 * (np.exp(-2) - np.exp(-6))], rtol=1e-13)
    ceded = np.exp(-1) - np.exp(-3)
    second = oj.reinsured(oj.reinsured(BOOK, layer), share)
    np.testing.assert_allclose(second.prices, [2.6 * ceded, 1.1 * (1 - ceded)], rtol=1e-13)
    assert second.gross is BOOK
    assert second.net.premium + second.ceded.premium == pytest.approx(3.0)


def test_reinstatements_and_an_annual_deductible_against_panjer():
    def tail(size):
        return np.where(size < 1.5, np.exp(-0.5 - size), 0.0)

    for deductible, count, rate in (0.7, 1, 1.0), (1.5, 2, 0.5), (0.2, 0, 1.0):
        terms = {"annual_deductible": deductible, "reinstatements": count, "reinstatement_rate": rate}
        price = oj.reinsured(BOOK, oj.ExcessOfLoss(0.5, limit=1.5, loading=0.2, **terms)).price
        below, charged, whole = (
            limited_total(2.0, tail, deductible + 1.5 * k) for k in (0, count, count + 1)
        )
        assert price == pytest.approx(1.2 * (whole - below) / (1 + rate * (charged - below) / 1.5), rel=1e-8)


def test_a_stop_loss_against_the_series_of_gamma_tails():
    for rate, retention in (2.0, 3.0), (2.0, 12.0), (1000.0, 1080.0):
        counts = np.arange(1, 2000)
        excess = counts * stats.gamma.sf(retention, counts + 1) - retention * stats.gamma.sf(
            retention, counts
        )
        book = oj.CompoundPoisson(3.0, rate, sizes.Exponential(1.0))
        price = oj.reinsured(book, oj.StopLoss(retention)).price
        assert price == pytest.approx(stats.poisson.pmf(counts, rate) @ excess, rel=1e-6)


def test_an_infinite_mean_has_a_price_and_a_gradient_only_under_a_limit():
    def price(shape, limit):
        book = oj.CompoundPoisson(9.0, 1.0, sizes.Lomax(shape, 1.0))
        return oj.reinsured(book, oj.ExcessOfLoss(3.0, limit=limit)).price

    def exact(shape):
        return (9 ** (1 - shape) - 4 ** (1 - shape)) / (1 - shape)

    with pytest.raises(ValueError, match="infinite mean"):
        price(0.5, np.inf)
    value, (in_shape, in_limit) = jax.jit(jax.value_and_grad(price, (0, 1)))(0.5, 5.0)
    np.testing.assert_allclose([value, in_shape, in_limit], [2.0, exact(0.5 + 1e-20j).imag * 1e20, 1 / 3])


def test_annual_terms_are_refused_by_name():
    net = oj.reinsured(BOOK, oj.StopLoss(3.0))
    for process in net, net.net, net.ceded:
        with pytest.raises(NotImplementedError, match="a treaty with a stop loss"):
            oj.probability(process, oj.Ruin(), 1.0, horizon=1.0)
    with pytest.raises(NotImplementedError, match="a treaty with a stop loss"):
        oj.adjustment_coefficient(net)
    with pytest.raises(NotImplementedError, match="Only a QuotaShare may follow"):
        oj.reinsured(net, oj.ExcessOfLoss(1.0))
    with pytest.raises(NotImplementedError, match="a treaty with a stop loss"):
        oj.optimal_retention(net, oj.QuotaShare(0.5), oj.Ruin(), 1.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: oj.ExcessOfLoss(-1.0), "retention of ExcessOfLoss"),
        (lambda: oj.ExcessOfLoss(1.0, limit=0.0), "width of the layer"),
        (lambda: oj.ExcessOfLoss(1.0, loading=-2.0), "loading of ExcessOfLoss"),
        (lambda: oj.ExcessOfLoss(1.0, reinstatements=1), "finite limit"),
        (lambda: oj.ExcessOfLoss(1.0, limit=1.0, reinstatements=1, annual_limit=2.0), "either"),
        (lambda: oj.ExcessOfLoss(1.0, reinstatement_rate=1.0), "reinstatements must be too"),
        (lambda: oj.QuotaShare(30.0), "ceded of QuotaShare"),
        (lambda: oj.Tower(oj.ExcessOfLoss(4.0), oj.ExcessOfLoss(2.0, limit=3.0)), "overlap"),
        (lambda: oj.Tower(oj.QuotaShare(0.5)), "Tower takes"),
        (lambda: oj.reinsured(BOOK, [oj.ExcessOfLoss(1.0)]), "go in a Tower"),
        (lambda: oj.reinsured(oj.Brownian(1.0, 1.0), oj.QuotaShare(0.5)), "needs a CompoundPoisson"),
    ],
)
def test_bad_terms_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
