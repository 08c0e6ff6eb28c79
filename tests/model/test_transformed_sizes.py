"""Shifted, scaled and limited sizes, and what treaties keep and cede, against SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import omega_jax as oj
from omega_jax import sizes
from omega_jax.numerics.source import Source


def layer(claim, retention, limit=np.inf):
    return np.clip(claim - retention, 0, limit)


def kept_by_stack(claim):
    claim = 0.75 * (claim - layer(claim, 1.0, 1.0) - layer(claim, 2.0, 3.0))
    return claim - layer(claim, 1.5, 6.0)


def stack(size):
    tower = oj.Tower(oj.ExcessOfLoss(2.0, limit=3.0), oj.ExcessOfLoss(1.0, limit=1.0))
    book = oj.CompoundPoisson(9.0, 1.0, size)
    return oj.reinsured(book, tower, oj.QuotaShare(0.25), oj.ExcessOfLoss(1.5, limit=6.0))


def mean_of(function, law, kinks):
    edges = sorted({0.0, *kinks, 40.0, np.inf})
    return sum(
        integrate.quad(lambda y: function(y) * law.pdf(y), *ends, epsabs=1e-15, epsrel=1e-12, limit=200)[0]
        for ends in itertools.pairwise(edges)
    )


CASES = {
    "limited, scaled and shifted": (
        lambda: sizes.Limited(sizes.Scaled(sizes.Shifted(sizes.Pareto(0.8, 1.0), 0.5), 2.0), 9.0),
        lambda y: np.minimum(2 * (y + 0.5), 9.0),
        stats.pareto(0.8),
    ),
    "kept": (lambda: stack(sizes.Exponential(2.0)).claims, kept_by_stack, stats.expon(scale=2.0)),
    "ceded": (
        lambda: stack(sizes.Exponential(2.0)).ceded.claims,
        lambda y: y - kept_by_stack(y),
        stats.expon(scale=2.0),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_moments_tails_and_transforms_are_those_of_the_function(name):
    build, function, law = CASES[name]
    limits = np.array([0.3, 1.2, 3.7, np.inf])
    arguments = np.array([-0.2, 0.0, 1.5])

    @jax.jit
    def measure(size):
        moments = [size.limited_moment(limits, order) for order in (1, 2)]
        return (
            moments,
            size.sf(limits[:3]),
            jax.vmap(size.tail_transform)(arguments),
            size.stop_loss(limits[1]),
        )

    moments, tails, transforms, stop_loss = measure(build())
    points = np.linspace(0, 40, 4_000_001)
    crossings = points[np.searchsorted(function(points), limits[:3], side="right")]
    kinks = [1, 2, 4, 5, 6, 14, *crossings]
    for order, values in enumerate(moments, 1):
        expected = [mean_of(lambda y: min(function(y), x) ** order, law, kinks) for x in limits]  # noqa: B023
        np.testing.assert_allclose(values, expected, rtol=1e-9)
    np.testing.assert_allclose(tails, law.sf(crossings) if law.a == 0 else [1, 1, law.sf(1.35)], rtol=2e-5)
    for s, value in zip(arguments, transforms):
        tilted = function if s == 0 else lambda y: -np.expm1(-s * function(min(y, 1e3))) / s  # noqa: B023
        assert value == pytest.approx(mean_of(tilted, law, kinks), rel=1e-10)
    assert stop_loss == pytest.approx(mean_of(lambda y: layer(function(y), 1.2), law, kinks), rel=1e-9)


def test_a_remote_layer_keeps_its_digits():
    book = oj.CompoundPoisson(1.0, 1.0, sizes.Exponential(1.0))
    price = oj.reinsured(book, oj.ExcessOfLoss(60.0, limit=1.0)).price
    assert price == pytest.approx(np.exp(-60) - np.exp(-61), rel=1e-12, abs=0)


def test_tilted_draws_have_the_tilted_atom_beyond_the_decay_of_the_source():
    tilt = 1.25
    count = 40_000
    draw = jax.jit(lambda size: size.sampler(jnp.asarray(tilt))(Source.lanes(jax.random.key(0), count)))
    draws = np.asarray(draw(sizes.Limited(sizes.Exponential(1.0), 6.0)))
    on_atom = np.exp(6 * (tilt - 1))
    chance = on_atom / (on_atom + (on_atom - 1) / (tilt - 1))
    assert abs((draws == 6).mean() - chance) < 4 * np.sqrt(chance * (1 - chance) / count)


def test_a_function_of_a_sample_is_a_sample():
    size = sizes.Limited(sizes.Empirical([1.0, 2.0, 4.0, 7.0]), 3.0)
    tails, mean = jax.jit(lambda size: (size.sf(jnp.array([0.5, 2.0, 3.0])), size.expected()))(size)
    np.testing.assert_array_equal(tails, [1.0, 0.5, 0.0])
    assert mean == pytest.approx(2.25)


def test_bad_sizes_are_refused():
    with pytest.raises(ValueError, match="limit of Limited must be positive"):
        sizes.Limited(sizes.Exponential(1.0), 0.0)
    with pytest.raises(ValueError, match="shift of Shifted"):
        sizes.Shifted(sizes.Exponential(1.0), -1.0)
    with pytest.raises(TypeError, match="size must be a size distribution"):
        sizes.Scaled(2.0, 2.0)
