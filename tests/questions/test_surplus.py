"""The surplus at a date, against sums of gamma distributions, Panjer's recursion, formulas and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import close
from scipy import optimize, special, stats

import omega_jax as oj
from omega_jax.sizes import Empirical, Exponential, Gamma, Limited, LogNormal, Lomax, Weibull

KEY = jax.random.key(0)


def claims(count, size, **options):
    return oj.surplus_at(oj.CompoundPoisson(0.0, count, size), 0.0, 1.0, **options)


def counts(mean, dispersion=0.0):
    spread = np.sqrt(mean + dispersion * mean**2)
    numbers = np.arange(max(int(mean - 12 * spread), 0), int(mean + 40 * spread + 50))
    law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean)) if dispersion else stats.poisson(mean)
    return numbers, law.pmf(numbers) / law.pmf(numbers).sum()


def gamma_tail(mean, shape, total, dispersion=0.0):
    numbers, chances = counts(mean, dispersion)
    return chances @ special.gammaincc(numbers * shape, total)


def gamma_quantile(mean, shape, chance, dispersion=0.0):
    def margin(total):
        return gamma_tail(mean, shape, total, dispersion) - chance

    return optimize.brentq(margin, 1e-9, 9 * mean + 50, xtol=1e-13)


@pytest.mark.parametrize("count", [0.1, 1.0, 10.0, 1e3, 1e6])
def test_any_number_of_claims(count):
    """This Weibull size is exponential, and has no formula for its transform."""
    year = claims(count, Weibull(1.0, 1.0))
    numbers, chances = counts(count)
    for chance in (0.05, 0.005, 1e-5):
        total = gamma_quantile(count, 1.0, chance)
        beyond = chances @ (numbers * special.gammaincc(numbers + 1, total)) / chance
        close(year.quantile(chance) + count, count - total, 1e-7)
        close(year.mean_below(chance), -beyond, 1e-6)
        close(year.cdf(-total), chance, 1e-6)


def test_the_year_with_no_claim_is_an_atom():
    year = claims(0.5, Weibull(1.0, 1.0))
    assert year.quantile(0.6) == 0
    assert [year.cdf(x) for x in (0.0, np.inf, -np.inf)] == [1, 1, 0]
    close(1 - year.cdf(-1e-9), np.exp(-0.5), 1e-8)
    close(year.mean_below(0.6), -0.5 / 0.6, 1e-9)


def test_a_tail_with_no_mean_has_a_quantile():
    """Against a lattice that keeps the limited means, with its tail cut off beyond the quantile."""
    year = claims(10.0, Lomax(0.8, 1.0))
    total = -float(year.quantile(0.005))
    size = 2**18
    step = 4 * total / size
    tails = np.diff(5 * (1 + step * np.arange(size + 1)) ** 0.2) / step
    damping = np.exp(-20 * np.arange(size) / size)
    masses = np.fft.irfft(np.exp(10 * (np.fft.rfft(-np.diff(tails, prepend=1) * damping) - 1))) / damping
    close(1 - np.interp(total, step * (np.arange(size) + 0.5), np.cumsum(masses)), 0.005, 1e-7)
    assert year.mean_below(0.005) == -np.inf


def test_a_negative_binomial_count():
    year = claims(50.0, Gamma(0.4, 1.0), dispersion=0.2)
    close(year.quantile(0.005), -gamma_quantile(50.0, 0.4, 0.005, 0.2), 1e-9)
    numbers, chances = counts(50.0, 0.2)
    close(year.moments(3), [(-1) ** k * chances @ special.poch(0.4 * numbers, k) for k in (1, 2, 3)], 1e-10)
    draws = year.sample(KEY, 20_000)
    assert abs(np.mean(draws < -40) - (exact := gamma_tail(50.0, 0.4, 40.0, 0.2))) < 4 * np.sqrt(
        exact / 20_000
    )


@pytest.mark.parametrize("count", [0.5, 10.0])
def test_sizes_on_a_lattice(count):
    steps = np.array([2, 3, 3, 7])
    masses = [np.exp(-count)]
    for total in range(1, 300):
        masses.append(count / total * sum(step * masses[total - step] for step in steps if step <= total) / 4)
    index = np.argmax(np.cumsum(masses) > 0.995)
    year = claims(count, Empirical(0.37 * steps))
    close(year.quantile(0.005), -0.37 * index, 1e-12)
    close(
        year.mean_below(0.005), -0.37 * (index + np.maximum(np.arange(300) - index, 0) @ masses / 0.005), 1e-9
    )


def test_a_point_on_an_atom_that_is_on_no_lattice_is_refused():
    with pytest.raises(oj.AccuracyError, match="on or beside an atom"):
        claims(1.0, Empirical([1.0, 2**0.5, np.pi, np.e])).cdf(-1.0)


def test_sizes_with_a_density_and_an_atom():
    """Below k limits, inclusion and exclusion give the sum of n limited exponentials from gamma distributions."""
    count, limit = 12.0, 1.5

    def below(total, limit):
        chance = 0.0
        for n in range(60):
            for over in range(min(n, int(total / limit)) + 1):
                at_limit = np.arange(over + 1)
                ways = special.comb(n, over) * special.comb(over, at_limit) * (-1.0) ** (over - at_limit)
                rest = np.where(at_limit == n, 1.0, special.gammainc(n - at_limit, total - over * limit))
                chance += stats.poisson.pmf(n, count) * np.exp(-over * limit) * ways @ rest
        return chance

    def quantile(limit):
        return claims(count, Limited(Exponential(1.0), limit)).quantile(0.005)

    value, slope = jax.value_and_grad(quantile)(limit)
    close(1 - below(-float(value), limit), 0.005, 1e-6)
    moved = [below(-float(value + slope * h), limit + h) for h in (-1e-3, 1e-3)]
    assert abs(moved[1] - moved[0]) < 1e-4 * abs(below(-float(value), limit + 1e-3) - 0.995)


def test_claims_gains_and_noise_together():
    process = oj.CompoundPoisson(
        1.0, 3.0, Exponential(1.0), gain_rate=2.0, gains=Exponential(0.5), volatility=0.7
    )
    frequencies = (np.arange(20_000) + 0.5) * 2e-3
    exponent = 3 / (1 + 1j * frequencies) + 2 / (1 - 0.5j * frequencies) - 5 - 0.245 * frequencies**2
    points = np.array([-8.0, 0.0, 3.0])
    waves = np.exp(exponent[None] + 1j * frequencies[None] * (3 - points[:, None]))
    close(oj.surplus_at(process, 2.0, 1.0).pdf(points), waves.real.sum(axis=1) * 2e-3 / np.pi, 1e-7)


def test_lines_are_split_by_eulers_rule():
    """Lines with the same sizes share the claims in proportion to their rates, whatever the total."""
    lines = [
        oj.surplus_at(oj.CompoundPoisson(c, rate, Gamma(0.4, 1.0)), 1.0, 1.0)
        for c, rate in [(9, 20), (15, 30)]
    ]
    total = gamma_quantile(50.0, 0.4, 0.005)
    close(sum(lines).contributions(0.005, measure="quantile"), [10 - 0.4 * total, 16 - 0.6 * total], 1e-8)
    normal = oj.surplus_at(oj.Brownian(1.0, 3.0), 0.0, 1.0) + oj.surplus_at(oj.Brownian(2.0, 4.0), 0.0, 1.0)
    shortfall = stats.norm.pdf(stats.norm.ppf(0.01)) / 0.01
    close(normal.contributions(0.01), [1 - 9 / 5 * shortfall, 2 - 16 / 5 * shortfall], 1e-12)


@pytest.mark.parametrize(
    ("process", "law"),
    [
        (oj.Brownian(1.0, 2.0), stats.norm(3.5, 2 * 0.5**0.5)),
        (oj.OrnsteinUhlenbeck(2.0, 1.0, 2.0), stats.norm(1 + 2 / np.e, (1 - np.exp(-2)) ** 0.5)),
        (oj.GeometricBrownian(0.3, 0.4), stats.lognorm(0.4 * 0.5**0.5, scale=3 * np.exp(0.11))),
    ],
)
def test_formulas(process, law):
    surplus = oj.surplus_at(process, 3.0, 0.5)
    close([surplus.cdf(2.0), surplus.sf(2.0), surplus.pdf(2.0)], [law.cdf(2), law.sf(2), law.pdf(2)], 1e-12)
    close([surplus.quantile(0.01), surplus.variance()], [law.ppf(0.01), law.var()], 1e-12)
    close(surplus.mean_below(0.01), law.expect(ub=law.ppf(0.01)) / 0.01, 1e-7)
    close(surplus.moments(3), [law.moment(k) for k in (1, 2, 3)], 1e-10)


def test_a_diffusion_with_no_formula():
    solved = oj.surplus_at(oj.Diffusion(lambda x: 1 - x, 1.0), 2.0, 0.7)
    law = stats.norm(1 + np.exp(-0.7), ((1 - np.exp(-1.4)) / 2) ** 0.5)
    close(solved.quantile(0.005), law.ppf(0.005), 1e-6)
    assert abs(solved.sample(KEY, 4000).mean() - law.mean()) < 4 * law.std() / 4000**0.5


@pytest.fixture(scope="module")
def years():
    """Simulated: the year of each claim, and its size."""
    generator = np.random.default_rng(0)
    year = np.repeat(np.arange(400_000), generator.poisson(30.0, 400_000))
    return year, generator.exponential(1.0, len(year))


def agrees(surplus, draws):
    for chance in (0.005, 0.3):
        quantile = float(surplus.quantile(chance))
        error = 4 * np.sqrt(chance / len(draws))
        assert np.mean(draws < quantile - 1e-9) - error < chance < np.mean(draws <= quantile + 1e-9) + error
        gaps = np.maximum(quantile - draws, 0) / chance
        assert (
            abs(quantile - gaps.mean() - surplus.mean_below(chance))
            < 4 * gaps.std() / len(draws) ** 0.5 + 1e-7
        )


BOOK = oj.CompoundPoisson(36.0, 30.0, Exponential(1.0))


@pytest.mark.usefixtures("optimised")
def test_a_deductible_and_a_paid_reinstatement(years):
    year, sizes = years
    net = oj.reinsured(
        BOOK, oj.ExcessOfLoss(1.5, limit=2.0, annual_deductible=2.5, reinstatements=2.0, loading=0.2)
    )
    price = float(net.price)
    recovered = np.clip(np.bincount(year, np.clip(sizes - 1.5, 0, 2)) - 2.5, 0, 6)
    result = 36 - np.bincount(year, sizes) + recovered - price * (1 + np.minimum(recovered, 4) / 2)
    agrees(oj.surplus_at(net, 0.0, 1.0), result)
    with pytest.raises(ValueError, match="at most 1 under annual terms"):
        oj.surplus_at(net, 0.0, 2.0)


def test_a_stop_loss(years):
    totals = np.bincount(*years)
    net = oj.reinsured(BOOK, oj.StopLoss(32.0, limit=12.0))
    surplus = oj.surplus_at(net, 0.0, 1.0)
    agrees(surplus, 36 - float(net.price) - totals + np.clip(totals - 32, 0, 12))
    with pytest.raises(NotImplementedError, match="has no stop loss"):
        surplus + surplus


def test_the_deficit_is_exponential_if_the_claims_are():
    deficit = oj.deficit_at_ruin(oj.CompoundPoisson(3.0, 1.0, Exponential(2.0)), 5.0)
    close([deficit.sf(2.0), deficit.cdf(2.0)], [1 / np.e, 1 - 1 / np.e], 1e-7)
    close([deficit.quantile(0.99), deficit.mean_above(0.99)], 2 * np.log(100) + np.array([0, 2]), 1e-7)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: oj.surplus_at(BOOK, 0.0, -1.0), ValueError, "time must be finite and at least 0"),
        (lambda: oj.surplus_at(BOOK, np.nan, 1.0), ValueError, "start must be finite"),
        (lambda: oj.surplus_at(BOOK, 0.0, 1.0, dispersion=-1), ValueError, "dispersion must be"),
        (
            lambda: oj.surplus_at(oj.Brownian(1, 1), 0, 1, dispersion=1),
            NotImplementedError,
            "needs a CompoundPoisson",
        ),
        (lambda: oj.surplus_at(oj.GeometricBrownian(1, 1), 0.0, 1.0), ValueError, "inside the state space"),
        (lambda: oj.surplus_at(LogNormal(0, 1), 0.0, 1.0), TypeError, "must be a process"),
        (lambda: claims(1.0, Weibull(1.0, 1.0)).quantile(99.5), ValueError, "strictly between 0 and 1"),
        (lambda: claims(1.0, Empirical([1.0])).pdf(0.0), NotImplementedError, "no density"),
        (lambda: oj.deficit_at_ruin(BOOK, 1.0, stop=oj.Exit(0, 2)), TypeError, "Ruin or Bankruptcy"),
    ],
)
def test_bad_input_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_bad_input_under_a_trace_gives_nan():
    def quantile(volatility, time):
        return oj.surplus_at(oj.Brownian(1.0, volatility), 0.0, time).quantile(0.1)

    values = jax.jit(jax.vmap(quantile))(jnp.array([1.0, -1.0, 1.0]), jnp.array([1.0, 1.0, -1.0]))
    assert np.isnan(values).tolist() == [False, True, True]
