"""Size distributions against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import close, mean_of, within_errors
from scipy import stats

import omega_jax as oj
from omega_jax import sizes
from omega_jax.numerics.source import Source

PAIRS = {
    "Exponential": (sizes.Exponential(2), stats.expon(scale=2)),
    "Erlang": (sizes.Erlang(3, 0.5), stats.gamma(3, scale=0.5)),
    "PhaseType": (sizes.PhaseType([1, 0, 0], 2 * (np.eye(3, k=1) - np.eye(3))), stats.gamma(3, scale=0.5)),
    "MixedExponential": (sizes.MixedExponential([1, 3], [2, 2]), stats.expon(scale=2)),
    "Gamma": (sizes.Gamma(0.2, 3), stats.gamma(0.2, scale=3)),
    "Weibull": (sizes.Weibull(0.6, 2), stats.weibull_min(0.6, scale=2)),
    "LogNormal": (sizes.LogNormal(0.5, 1.5), stats.lognorm(1.5, scale=np.exp(0.5))),
    "Lomax": (sizes.Lomax(2.5, 3), stats.lomax(2.5, scale=3)),
    "Pareto": (sizes.Pareto(2.5, 1.5), stats.pareto(2.5, scale=1.5)),
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_distribution(name):
    (size, peer), points = PAIRS[name], np.array([-1, 1e-3, 1, 2, 40])

    @jax.jit
    def everything(size):
        excess = size.expectation(lambda y: y * (y > 2), 1e-10, np.zeros(0))[0]
        return (
            size.sf(points),
            size.pdf(points),
            size.expected(),
            excess,
            size.sample(jax.random.key(0), 20_000),
        )

    tail, density, mean, excess, draws = everything(size)
    close(tail, peer.sf(points), 1e-11)
    close(density, peer.pdf(points), 1e-11)
    close(mean, peer.mean(), 1e-12)
    close(excess, peer.expect(lb=2, epsabs=0, epsrel=1e-11, limit=200), 1e-9)
    within_errors(mean_of(np.asarray(draws) > points[2:4, None]), peer.sf(points[2:4]))


@pytest.mark.parametrize(
    "size",
    [
        *(PAIRS[name][0] for name in ("Erlang", "Gamma")),
        sizes.PhaseType([0.6, 0.4, 0], [[-2, 1, 0], [0.5, -1, 0], [0, 0, -0.01]]),
        sizes.Empirical(np.arange(1, 50) / 7),
    ],
    ids=lambda size: type(size).__name__,
)
def test_tilted_draws_have_the_tilted_mean(size):
    @jax.jit
    def draws_and_mean(size):
        mean = jax.jacfwd(lambda tilt: jnp.log1p(tilt * size.tail_transform(-tilt)))(0.2)
        return size.sampler(jnp.asarray(0.2))(Source.lanes(jax.random.key(0), 20_000)), mean

    draws, mean = draws_and_mean(size)
    within_errors(mean_of(draws), mean)


@pytest.mark.parametrize("name", ["Weibull", "LogNormal", "Lomax", "Pareto"])
def test_what_simulation_needs_of_a_heavy_tail(name):
    (size, peer), points = PAIRS[name], np.array([0.5, 3.0])
    inverse, excess = jax.jit(
        lambda size: (size.inverse_survival(jnp.array([1e-12, 0.3])), size.stop_loss(points))
    )(size)
    close(inverse, peer.isf([1e-12, 0.3]), 1e-9)
    close(excess, [peer.expect(lambda y, x=x: y - x, lb=max(x, peer.support()[0])) for x in points], 1e-7)


def test_the_tail_of_a_gamma_has_two_derivatives_in_its_shape():
    points, step = np.array([1e-6, 0.5, 3, 40]), 1e-4
    slope = jax.jit(jax.jacfwd(lambda shape: sizes.Gamma(shape, 1).sf(points[1:])))
    lower, middle, upper = (stats.gamma(2.5 + k * step).sf(points[1:]) for k in (-1, 0, 1))
    close(slope(2.5), (upper - lower) / (2 * step), 1e-7)
    close(jax.jacfwd(slope)(2.5), (upper - 2 * middle + lower) / step**2, 1e-5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: sizes.Erlang(2.5, 1), ValueError, "whole number"),
        (lambda: sizes.Lomax(2, -1), ValueError, "scale of Lomax must be positive"),
        (lambda: sizes.Empirical([1, -2]), ValueError, "values of Empirical must be finite and at least 0"),
        (lambda: sizes.MixedExponential([1], [1, 2]), ValueError, "equally long"),
        (lambda: sizes.PhaseType([1, 1], -np.eye(2)), ValueError, "sum to 1"),
        (lambda: sizes.PhaseType([1, 0], [[-1, 2], [0, -1]]), ValueError, "positive sum"),
        (lambda: sizes.PhaseType([1, 0], [[-1, 1], [1, -1]]), ValueError, "never ends"),
        (lambda: oj.CompoundPoisson(1, 1), ValueError, "needs claims or gains"),
        (lambda: oj.CompoundPoisson(1, 1, 2.0), TypeError, "claims must be a size distribution"),
        (lambda: oj.CompoundPoisson(1, 1, gains=sizes.Exponential(1)), ValueError, "claim_rate is given"),
        (lambda: oj.premiums.Layered([2, 1], [1, 1, 1]), ValueError, "increasing"),
        (lambda: oj.Thresholds([1, 2], [1]), ValueError, "equally long"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
