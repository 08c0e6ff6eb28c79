"""Questions about a reinsured surplus, against lattices and simulations in NumPy."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize

import omega_jax as oj
from omega_jax import sizes

BOOK = oj.CompoundPoisson(1.2, 1.0, sizes.Exponential(1.0))
KEY = jax.random.key(0)


def net(retention, limit=np.inf, loading=0.4):
    return oj.reinsured(BOOK, oj.ExcessOfLoss(retention, limit=limit, loading=loading))


def ruin_ever(start, retention, limit=np.inf, loading=0.4):
    """Pollaczek and Khinchine's sum, with the ladder heights rounded to a lattice of 2 ** 16 steps up to the start."""
    count = 1 << 16
    ceded = np.exp(-retention) - np.exp(-retention - limit)
    ends = start / (count - 0.5) * (np.arange(count) + 0.5)
    limited = -np.expm1(-np.where(ends < retention, ends, ends + limit)) - np.where(
        ends < retention, 0, ceded
    )
    premium = 1.2 - (1 + loading) * ceded
    damping = np.exp(-8 * np.arange(count) / count)
    falls = np.fft.rfft(np.diff(limited, prepend=0.0) / premium * damping, 4 * count)
    return 1 - (1 - (1 - ceded) / premium) * (np.fft.irfft(1 / (1 - falls))[:count] / damping).sum()


def simulated_year_ends(settle, premium, start, years, paths):
    """Whether each path is ruined, and its last surplus. `settle` gives the year's cost so far from its claims."""
    random = np.random.default_rng(1)
    surplus = np.full(paths, start)
    ruined = np.zeros(paths, bool)
    for _ in range(years):
        times = np.cumsum(random.exponential(size=(paths, 12)), axis=1)
        costs = settle(random.exponential(size=times.shape) * (times < 1))
        ruined |= ((surplus[:, None] + premium * times < costs) & (times < 1)).any(axis=1)
        surplus = surplus + premium - costs[:, -1]
    return ruined, surplus


def agree(first, second):
    """Two samples have one mean, to four standard errors."""
    error = np.hypot(*(np.std(x) / np.sqrt(len(x)) for x in (first, second)))
    return abs(np.mean(first) - np.mean(second)) < 4 * error


@pytest.mark.parametrize("case", [(3.0, 2.0, np.inf), (2.0, 2.0, np.inf), (8.0, 1.0, 1.5), (0.5, 4.0, 3.0)])
def test_ruin_ever(case):
    start, *terms = case
    assert oj.probability(net(*terms), oj.Ruin(), start) == pytest.approx(ruin_ever(*case), rel=1e-7)


def test_the_slope_in_a_round_retention():
    slope = jax.grad(lambda retention: oj.probability(net(retention), oj.Ruin(), 8.0))(np.float64(2.0))
    assert slope == pytest.approx((ruin_ever(8.0, 2.001) - ruin_ever(8.0, 1.999)) / 0.002, rel=1e-5)


def test_the_safest_retention_and_its_figure():
    treaty = oj.ExcessOfLoss(1.0, loading=0.4)
    best = optimize.minimize_scalar(lambda x: ruin_ever(10.0, x), bounds=(1, 3), options={"xatol": 1e-7}).x
    assert oj.optimal_retention(BOOK, treaty, oj.Ruin(), 10.0) == pytest.approx(best, rel=1e-4)
    assert ruin_ever(1.0, 30.0) < min(ruin_ever(1.0, x) for x in (0.8, 1.0, 2.0, 5.0))
    assert oj.optimal_retention(BOOK, treaty, oj.Ruin(), 1.0) == np.inf
    axes = oj.plot.retention(BOOK, treaty, oj.Ruin(), 10.0, unit="DKK", axes=Figure().subplots())
    retentions, chances = axes.lines[0].get_data()
    assert retentions[np.argmin(chances)] == pytest.approx(best, rel=1e-4)
    assert axes.get_xlabel() == "retention (DKK)"
    with pytest.raises(ValueError, match="expects no profit"):
        oj.optimal_retention(oj.CompoundPoisson(0.9, 1.0, BOOK.claims), treaty, oj.Ruin(), 10.0)


def test_the_cheapest_quota_share_against_its_formula():
    def cost(kept):
        loading = (0.2 - 0.3 * (1 - kept)) / kept
        capital = -np.log(0.01 * (1 + loading)) * kept * (1 + loading) / loading
        return 0.3 * (1 - kept) + 0.5 * capital

    best = optimize.minimize_scalar(cost, bounds=(0.4, 1), options={"xatol": 1e-10}).x
    treaty = oj.QuotaShare(0.5, loading=0.3)
    axes = oj.plot.cost_of_capital(
        BOOK, treaty, oj.Ruin(), 0.01, cost_of_capital=0.5, axes=Figure().subplots()
    )
    np.testing.assert_allclose(np.ravel(axes.lines[-1].get_data()), [best, cost(best)], rtol=1e-6)
    found = oj.cheapest_retention(BOOK, treaty, oj.Ruin(), 0.01, cost_of_capital=0.5)
    assert found == pytest.approx(best, rel=1e-6)


def test_ruin_within_a_horizon_on_and_off_a_kink():
    """At the time 1 a path with no claim reaches the limit, so the chance has a kink there."""
    process = oj.CompoundPoisson(1.0, 1.0, sizes.Limited(sizes.Exponential(1.0), 2.0))

    def chance(horizon):
        return float(oj.probability(process, oj.Ruin(), 1.0, horizon=horizon, method=oj.Quick()))

    before = 1 - np.linspace(0.1, 0.4, 8)
    extrapolated = np.polynomial.Polynomial.fit(before, [*map(chance, before)], 7)(1.0)
    assert chance(1.0) == pytest.approx(extrapolated, rel=1e-6)
    ruined, _ = simulated_year_ends(lambda claims: np.minimum(claims, 2).cumsum(axis=1), 1.0, 1.0, 1, 200_000)
    assert abs(ruined.mean() - chance(1.0)) < 4 * ruined.std() / np.sqrt(len(ruined))


def test_the_deficit_on_a_mesh():
    """From a start of 0 its density is claim_rate / premium times the tail of a claim, which jumps at an atom."""
    process = net(1.3, 1.0)
    for deficit, claim in (0.4, 0.4), (1.7, 2.7):
        density = oj.stopped_density(process, oj.Ruin(), 0.0, at=-deficit)
        assert density == pytest.approx(np.exp(-claim) / float(process.premium), rel=1e-7)


def test_a_simulation_and_its_slope_in_the_retention():
    def below(retention):
        """The chance of leaving downwards, from the chances of ruin."""
        near, far = (ruin_ever(start, retention, loading=0.0) for start in (0.4, 1.5))
        return (near - far) / (1 - far)

    def value(retention, key):
        process = net(retention, loading=0.0)
        options = {"penalty": lambda x: x < 0.5, "key": key, "paths": 1 << 12}
        return oj.mc.discounted_penalty(process, oj.Exit(0.0, 1.5), 0.4, **options).value

    both = jax.jit(jax.value_and_grad(value))
    values, slopes = np.transpose([both(0.7, key) for key in jax.random.split(KEY, 64)])
    for sample, exact in (values, below(0.7)), (slopes, (below(0.701) - below(0.699)) / 0.002):
        assert abs(sample.mean() - exact) < 4 * sample.std() / np.sqrt(len(sample)) < 0.2 * exact


def test_simulation_follows_annual_terms_from_year_to_year():
    layer = oj.ExcessOfLoss(0.5, limit=1.0, loading=0.3, annual_deductible=0.25, reinstatements=1)
    process = oj.reinsured(BOOK, layer, oj.QuotaShare(0.2))
    price = float(process.prices[0])

    def settle(claims):
        recovered = np.clip(np.clip(claims - 0.5, 0, 1).cumsum(axis=1) - 0.25, 0, 2)
        return 0.8 * (claims.cumsum(axis=1) - recovered) + price * np.minimum(recovered, 1)

    paths = 100_000
    ruined, _ = simulated_year_ends(settle, float(process.premium), 1.0, 3, paths)
    assert agree(oj.mc.outcomes(process, oj.Ruin(), 1.0, horizon=3.0, key=KEY, paths=paths).stopped, ruined)
    _, last = simulated_year_ends(settle, float(process.premium), 99.0, 3, paths)
    ends = oj.mc.outcomes(process, oj.Ruin(), 99.0, horizon=3.0, key=KEY, paths=paths).surplus
    assert agree(ends, last)
    assert agree((ends - 99) ** 2, (last - 99) ** 2)
    with pytest.raises(ValueError, match="annual terms needs a horizon"):
        oj.mc.outcomes(process, oj.Ruin(), 1.0, key=KEY, paths=paths)
