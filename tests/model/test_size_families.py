"""Each family of sizes against SciPy's distributions and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from omega_jax import sizes
from omega_jax.model.description import build, describe

POINTS = np.array([1e-4, 0.3, 1.0, 2.0, 4.0, 30.0])
CHANCES = np.array([0.999, 0.6, 0.1, 1e-3, 1e-9])


class Blend:
    """A survival function and a density, as weighted sums of those of SciPy's distributions."""

    def __init__(self, *terms):
        self.sf = lambda y: sum(weight * law.sf(y) for weight, law in terms)
        self.pdf = lambda y: sum(weight * law.pdf(y) for weight, law in terms)


class CutOff:
    def __init__(self, law, top):
        self.sf = lambda y: np.maximum(law.sf(y) - law.sf(top), 0) / law.cdf(top)
        self.pdf = lambda y: law.pdf(y) * (y <= top) / law.cdf(top)


NEW = {
    "pareto tail": (sizes.GeneralizedPareto(0.3, 2, 0.5), stats.genpareto(0.3, 0.5, 2)),
    "no variance": (sizes.GeneralizedPareto(0.7, 2), stats.genpareto(0.7, 0, 2)),
    "no mean": (sizes.GeneralizedPareto(1.0, 2), stats.genpareto(1.0, 0, 2)),
    "exponential tail": (sizes.GeneralizedPareto(0, 2), stats.expon(0, 2)),
    "bounded": (sizes.GeneralizedPareto(-0.4, 2), stats.genpareto(-0.4, 0, 2)),
    "burr": (sizes.Burr(2, 1.5, 3), stats.burr12(1.5, 2, 0, 3)),
    "sharp burr": (sizes.Burr(0.2, 14, 1.1), stats.burr12(14, 0.2, 0, 1.1)),
    "burr with no mean": (sizes.Burr(1.5, 0.5, 3), stats.burr12(0.5, 1.5, 0, 3)),
    "loglogistic": (sizes.LogLogistic(3, 2), stats.burr12(3, 1, 0, 2)),
    "inverse gaussian": (sizes.InverseGaussian(2, 3), stats.invgauss(2 / 3, 0, 3)),
    "skew inverse gaussian": (sizes.InverseGaussian(2, 0.05), stats.invgauss(40, 0, 0.05)),
    "mixture": (
        sizes.Mixture([3, 1], [sizes.Exponential(1), sizes.Pareto(3, 1)]),
        Blend((0.75, stats.expon()), (0.25, stats.pareto(3))),
    ),
    "spliced": (
        sizes.Spliced(sizes.LogNormal(0, 1), sizes.GeneralizedPareto(0.3, 2), 3, 0.2),
        Blend((0.8, CutOff(stats.lognorm(1), 3)), (0.2, stats.genpareto(0.3, 3, 2))),
    ),
    "spliced where the tail begins": (
        sizes.Spliced(sizes.LogNormal(0, 1), sizes.GeneralizedPareto(0.7, 2, 3), 3, 0.2),
        Blend((0.8, CutOff(stats.lognorm(1), 3)), (0.2, stats.genpareto(0.7, 3, 2))),
    ),
}
OLD = {
    "gamma": (sizes.Gamma(0.4, 2), stats.gamma(0.4, 0, 2)),
    "weibull": (sizes.Weibull(0.6, 2), stats.weibull_min(0.6, 0, 2)),
    "lognormal": (sizes.LogNormal(0, 1.2), stats.lognorm(1.2)),
    "lomax": (sizes.Lomax(1.5, 2), stats.lomax(1.5, 0, 2)),
    "pareto": (sizes.Pareto(2.5, 1), stats.pareto(2.5)),
    "mixed exponential": (
        sizes.MixedExponential([1, 1], [1, 5]),
        Blend((0.5, stats.expon()), (0.5, stats.expon(0, 5))),
    ),
    "phase type": (sizes.PhaseType([1, 0], [[-1, 1], [0, -1]]), stats.gamma(2)),
}
EVERY = NEW | OLD


def tail_integral(law, low, high, order=1):
    """∫ P(Y > y) d(y ** order), in log y, on panels that meet at every edge of the cases."""
    ends = np.log(
        np.unique(np.clip([low, 1e-6, 0.01, 0.5, 1, 3, 5, 30, 1e3, 1e9, high], max(low, 1e-30), high))
    )
    ends = np.unique(np.linspace(ends[:-1], ends[1:], 12))
    # The substitution flattens the integrand at the ends of each panel, where it may have a singular slope.
    nodes, weights = np.polynomial.legendre.leggauss(60)
    half_widths = np.diff(ends)[:, None] / 2
    points = np.exp(ends[:-1, None] + half_widths * (1 + np.sin(np.pi / 2 * nodes)))
    with np.errstate(all="ignore"):
        heights = np.nan_to_num(order * points**order * law.sf(points))
    return (heights * half_widths * weights * np.pi / 2 * np.cos(np.pi / 2 * nodes)).sum()


@pytest.mark.parametrize("name", EVERY)
def test_limited_moments(name):
    size, law = EVERY[name]
    for order in (1, 2):
        whole = tail_integral(law, 0, 1e60, order) if size.tail_index() > order else np.inf
        expected = [0, *(tail_integral(law, 0, limit, order) for limit in POINTS), whole]
        np.testing.assert_allclose(size.limited_moment([0, *POINTS, np.inf], order), expected, rtol=1e-10)


@jax.jit
def everything(size):
    points = jnp.asarray(POINTS)
    nodes, weights = size.rule()
    return {
        "sf": size.sf(points),
        "pdf": size.pdf(points),
        "log sf": jnp.exp(size.log_survival(points)),
        "log pdf": jnp.exp(size.log_density(points)),
        "layer": size.layer(points, jnp.full_like(points, 2.5)),
        "stop loss": size.stop_loss(points),
        "quantiles": size.inverse_survival(jnp.asarray(CHANCES)),
        "transform": size.tail_transform(jnp.asarray(0.7)),
        "rule": weights @ -jnp.expm1(-0.7 * nodes) / 0.7,
        "draws": size.sample(jax.random.key(0), 20_000),
    }


@pytest.mark.parametrize("name", NEW)
def test_a_new_family_agrees_with_scipy(name):
    size, law = NEW[name]
    found = jax.tree.map(np.asarray, everything(size))
    discounted = Blend()
    discounted.sf = lambda y: np.exp(-0.7 * y) * law.sf(y)
    expected = {
        "sf": law.sf(POINTS),
        "pdf": law.pdf(POINTS),
        "log sf": law.sf(POINTS),
        "log pdf": law.pdf(POINTS),
        "layer": [tail_integral(law, low, low + 2.5) for low in POINTS],
        "stop loss": [tail_integral(law, low, 1e60) if size.tail_index() > 1 else np.inf for low in POINTS],
        "transform": tail_integral(discounted, 0, 1e3),
        "rule": tail_integral(discounted, 0, 1e3),
    }
    for quantity, value in expected.items():
        np.testing.assert_allclose(found[quantity], value, rtol=1e-9, err_msg=quantity)
    np.testing.assert_allclose(law.sf(found["quantiles"]), CHANCES, rtol=1e-9)
    assert stats.kstest(found["draws"], lambda y: 1 - law.sf(y)).pvalue > 1e-3
    assert repr(build(describe(size), "claims")) == repr(size)


@pytest.mark.parametrize(
    "name", ["exponential tail", "bounded", "burr", "inverse gaussian", "spliced", "gamma"]
)
def test_slopes_of_limited_moments(name):
    size, _ = EVERY[name]
    leaves, structure = jax.tree.flatten(size)
    limits = [0.3, 4.0, 30.0, np.inf]

    def moments(values):
        return structure.unflatten(list(values)).limited_moment(limits, 2)

    values = jnp.stack(leaves)
    differences = [(moments(values + h) - moments(values - h)) / 2e-6 for h in 1e-6 * np.eye(len(leaves))]
    # A minimum of 0 has no other side.
    kept = [k for k in range(len(leaves)) if values[k] != 0 or k == 0]
    slopes = np.asarray(jax.jacrev(moments)(values)).T
    assert np.isfinite(slopes).all()
    np.testing.assert_allclose(slopes[kept], np.array(differences)[kept], rtol=1e-6, atol=1e-7)


def test_a_gamma_tail_has_a_logarithm_where_it_underflows():
    points = np.array([3.0, 300.0, 400.0, 5e4])
    expected = np.log(2) + special.log_ndtr(-np.sqrt(2 * points))
    np.testing.assert_allclose(
        jax.jit(sizes.Gamma.log_survival)(sizes.Gamma(0.5, 1), points), expected, rtol=1e-12
    )


def test_limited_moments_broadcast_and_count_atoms():
    np.testing.assert_allclose(
        sizes.Exponential([1, 2]).limited_moment([[2], [np.inf]]), [[1 - np.exp(-2), 2 - 2 / np.e], [1, 2]]
    )
    values = np.array([0, 1, 2, 2, 7])
    limits = np.array([0, 1.5, 2, 9, np.inf])
    expected = (np.minimum(values[None], limits[:, None]) ** 3).mean(axis=1)
    np.testing.assert_allclose(sizes.Empirical(values).limited_moment(limits, 3), expected)


def test_a_component_with_no_weight_counts_for_nothing():
    size = sizes.Mixture([1, 0], [sizes.Exponential(2), sizes.Pareto(0.5, 1)])
    assert (size.expected(), size.decay(), size.tail_index()) == (2, 0.5, np.inf)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: sizes.GeneralizedPareto(-0.6, 1), ValueError, "at least -0.5"),
        (lambda: sizes.Mixture([1], [sizes.Exponential(1)] * 2), ValueError, "equally long"),
        (lambda: sizes.Mixture([0], [sizes.Exponential(1)]), ValueError, "not all be 0"),
        (lambda: sizes.Mixture([1], [sizes.Empirical([1, 2])]), TypeError, "no atom"),
        (lambda: sizes.Mixture([1, 1], [1, 2]), TypeError, "must be a size"),
        (
            lambda: sizes.Spliced(sizes.Pareto(2, 5), sizes.Lomax(2, 1), 3, 0.1),
            ValueError,
            "below the threshold",
        ),
        (
            lambda: sizes.Spliced(sizes.Exponential(1), sizes.Lomax(2, 1), 3, 1.0),
            ValueError,
            "weight of Spliced",
        ),
        (lambda: sizes.Exponential(1).limited_moment(1, 0.5), ValueError, "order must be a whole number"),
    ],
)
def test_bad_sizes_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()
