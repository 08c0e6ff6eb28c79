"""Independent routes to the truth, in NumPy and mpmath. Nothing here uses the package's engines."""

import itertools

import jax
import mpmath as mp
import numpy as np
from numpy.polynomial import chebyshev

mp.mp.dps = 40


def close(actual, expected, rtol, atol=0.0):
    """NumPy's own check passes NaN against NaN, and an empty result against any number."""
    actual = np.asarray(actual)
    expected = np.asarray(expected, dtype=complex if np.iscomplexobj(actual) else float)
    assert actual.size, "there is no result"
    assert np.isfinite(atol), f"the tolerance is {atol}"
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def within_errors(estimate, truth, errors=4.0):
    value, stderr = map(np.asarray, estimate)
    assert value.size, "there is no result"
    assert np.isfinite(stderr).all(), f"the standard error is {stderr}"
    assert (np.abs(value - truth) <= errors * stderr + 1e-14).all(), f"{value} ± {stderr} is not {truth}"


def mean_of(samples):
    samples = np.asarray(samples, float)
    return samples.mean(axis=-1), samples.std(axis=-1) / np.sqrt(samples.shape[-1])


def check_gradient(function, point, rtol=1e-6, step=1e-4):
    """Compare reverse mode with fourth-order differences, in each entry of a vector."""
    point = np.asarray(point, float)
    both = jax.jit(jax.value_and_grad(function))
    differences = [
        sum(weight * both(point + k * shift)[0] for k, weight in ((-2, 1), (-1, -8), (1, 8), (2, -1)))
        / (12 * step)
        for shift in step * np.eye(len(point))
    ]
    close(both(point)[1], differences, rtol, atol=rtol * 1e-2 * np.abs(differences).max())


def _function(value):
    return value if callable(value) else lambda x: value + 0 * x


def collocation(
    drift, volatility, killing, source, edges, ends=(0, 0), *, top_slope=False, mass=None, degree=28
):
    """Solve (generator - killing) H + source = 0 by Chebyshev collocation between each pair of edges.

    `ends` are the values at the ends, or with `top_slope` the slope at the upper one. `mass` is an edge that
    holds a unit point source. Returns H as a function.
    """
    drift, volatility, killing, source = map(_function, (drift, volatility, killing, source))
    edges, size = np.asarray(edges, float), degree + 1
    nodes = np.cos(np.pi * (np.arange(degree - 1) + 0.5) / (degree - 1))
    count, halves = len(edges) - 1, np.diff(edges) / 2

    def basis(t, order):
        return chebyshev.chebval(t, chebyshev.chebder(np.eye(size), order)).T

    matrix, right = np.zeros((count, size, count, size), complex), np.zeros((count, size), complex)
    for k, half in enumerate(halves):
        x = edges[k] + half * (nodes + 1)
        factors = -killing(x), drift(x) / half, volatility(x) ** 2 / 2 / half**2
        matrix[k, 2:, k] = sum(factor[:, None] * basis(nodes, order) for order, factor in enumerate(factors))
        right[k, 2:] = -source(x)
        if k:
            for order in range(2):
                matrix[k, order, k] = basis(-1.0, order) / half**order
                matrix[k, order, k - 1] = -basis(1.0, order) / halves[k - 1] ** order
            right[k, 1] = -2 / volatility(edges[k]) ** 2 if edges[k] == mass else 0
    matrix[0, 0, 0], matrix[0, 1, -1] = (
        basis(-1.0, 0),
        basis(1.0, 1) / halves[-1] if top_slope else basis(1.0, 0),
    )
    right[0, :2] = ends
    matrix = matrix.reshape(count * size, -1)
    scale = np.abs(matrix).max(axis=1)
    series = np.linalg.solve(matrix / scale[:, None], right.ravel() / scale).reshape(count, size)
    series = series if series.imag.any() else series.real

    @np.vectorize
    def solution(x):
        k = min(np.searchsorted(edges, x, side="right") - 1, count - 1)
        return chebyshev.chebval((x - edges[k]) / halves[k] - 1, series[k])

    return solution


def talbot(transform, time, terms=20):
    """The fixed Talbot inversion of Abate and Valkó (2004), in double precision: good to about 1e-11."""
    angles = np.arange(1, terms) * np.pi / terms
    radius, cotangent = 2 * terms / (5 * time), 1 / np.tan(angles)
    nodes = np.append(radius, radius * angles * (cotangent + 1j))
    weights = np.append(0.5, 1 + 1j * (angles + (angles * cotangent - 1) * cotangent))
    return radius / terms * sum((w * np.exp(time * s) * transform(s)).real for s, w in zip(nodes, weights))


def constant_penalty(drift, volatility, rate, start, discount=0):
    """(6), (20) and (21) of Gerber, Shiu and Yang (2012)."""
    drift, diffusivity = mp.mpf(drift), mp.mpf(volatility) ** 2 / 2
    rho = (drift + mp.sqrt(drift**2 + 4 * diffusivity * discount)) / (2 * diffusivity)
    beta = (-drift + mp.sqrt(drift**2 + 4 * diffusivity * (mp.mpf(rate) + discount))) / (2 * diffusivity)
    share = rate / (mp.mpf(rate) + discount)
    if start < 0:
        return share * (1 - rho / (rho + beta) * mp.exp(beta * start))
    return share * beta / (rho + beta) * mp.exp(-rho * start)


def linear_survival(drift, volatility, rate, start):
    """(46) and (50) of the same paper."""
    diffusivity = mp.mpf(volatility) ** 2 / 2
    adjustment, scale = drift / diffusivity, mp.cbrt(rate / diffusivity)
    argument = adjustment**2 / (4 * scale**2)
    wronskian = adjustment / 2 * mp.airyai(argument) - scale * mp.airyai(argument, derivative=1)
    red = min(start, 0)
    below = adjustment * mp.exp(-adjustment * red / 2) * mp.airyai(argument - scale * red) / wronskian
    return below if start < 0 else 1 - (1 - below) * mp.exp(-adjustment * start)


def ruin_by(drift, volatility, start, horizon):
    """The inverse Gaussian distribution function, and its complement."""
    spread = volatility * mp.sqrt(horizon)
    mirrored = mp.exp(-2 * mp.mpf(drift) * start / volatility**2) * mp.ncdf(
        (drift * horizon - start) / spread
    )
    return mp.ncdf(-(start + drift * horizon) / spread) + mirrored, mp.ncdf(
        (start + drift * horizon) / spread
    ) - mirrored


def grid(*axes):
    """Columns that run through every combination of the axes."""
    return np.array(list(itertools.product(*axes)), float).T


def ruin_with_jumps(premium, transform, start):
    """The Pollaczek-Khinchine formula for one claim in a unit of time, from the Laplace transform of its size."""
    with mp.workdps(60):
        mean = (1 - transform(mp.mpf("1e-25"))) / mp.mpf("1e-25")
    with mp.workdps(30):
        return float(
            mp.invertlaplace(lambda s: 1 / s - (premium - mean) / (premium * s - 1 + transform(s)), start)
        )


def survival_on_a_lattice(premium, rate, claims, start, horizon):
    """For claims that are whole numbers, by following the law of their sum from each whole surplus to the next."""
    top = int(np.floor(start + premium * horizon))
    sizes = np.bincount(np.asarray(claims, int), minlength=top + 1)[: top + 1] / len(claims)

    def law_after(time):
        """By Panjer's recursion."""
        law = np.zeros(top + 1)
        law[0] = np.exp(-rate * time * (1 - sizes[0]))
        for k in range(1, top + 1):
            law[k] = rate * time / k * (np.arange(1, k + 1) * sizes[1 : k + 1]) @ law[k - 1 :: -1][:k]
        return law

    law, allowed, now, whole_step = np.eye(top + 1)[0], int(np.floor(start)), 0.0, law_after(1 / premium)
    while now < horizon:
        later = min((allowed + 1 - start) / premium, horizon)
        step = whole_step if 0 < now < later < horizon else law_after(later - now)
        law, allowed, now = np.convolve(law[: allowed + 1], step)[: allowed + 1], allowed + 1, later
    return law.sum()


def euler_inverse(transform, time, terms=18):
    """The Euler inversion of Abate and Whitt (1995), on a vertical line, in mpmath."""
    shift = terms * mp.log(10) / 3
    weights = [mp.mpf(1) / 2] + [1] * terms + [0] * terms
    for k in range(terms):
        weights[2 * terms - k] = (weights[2 * terms - k + 1] if k else 0) + mp.binomial(terms, k) / 2**terms
    total = sum(
        (-1) ** k * w * mp.re(transform((shift + 1j * mp.pi * k) / time)) for k, w in enumerate(weights)
    )
    return mp.exp(shift) / time * total


def exponential_ruin_by(premium, start, horizon):
    """For one claim of mean 1 in a unit of time, from the transform of the time of ruin."""

    def transform(s):
        root = (premium - 1 - s + mp.sqrt((1 + s + premium) ** 2 - 4 * premium)) / (2 * premium)
        return (1 - root) * mp.exp(-root * start) / s

    with mp.workdps(120):
        return euler_inverse(transform, mp.mpf(horizon), terms=70)
