"""Short NumPy scripts for the everyday questions. They have no error control and no gradients.

Each takes a `size`, and the benchmark gives it the smallest with which it reaches five digits.
"""

import numpy as np
from scipy import fft, linalg, special
from scipy.interpolate import BarycentricInterpolator, CubicSpline


def bankrupt_by(drift, volatility, starts, years, ends, size):
    """At the end of each year, for ω = |x| / 2: collocation on two panels that meet at 0, and a matrix exponential."""
    unit = np.sin(np.pi / 2 * np.linspace(0, 1, size + 1)) ** 2
    weights = (-1.0) ** np.arange(size + 1) * np.where((unit == 0) | (unit == 1), 0.5, 1.0)
    slope = np.outer(1 / weights, weights) / (unit[:, None] - unit + np.eye(size + 1))
    slope -= np.diag(slope.sum(axis=1))
    nodes = np.concatenate([ends[0] * (1 - unit), ends[1] * unit])
    first = linalg.block_diag(slope / -ends[0], slope / ends[1])
    rate = np.maximum(-nodes, 0) / 2
    generator = volatility**2 / 2 * first @ first + drift(nodes)[:, None] * first - np.diag(rate)

    # The ends reflect, and the value and the slope are continuous at 0.
    tied, identity = [0, size, size + 1, 2 * size + 1], np.eye(len(nodes))
    free = np.delete(np.arange(len(nodes)), tied)
    rules = np.stack(
        [first[0], identity[size] - identity[size + 1], first[size] - first[size + 1], first[-1]]
    )
    extended = identity[:, free]
    extended[tied] = -np.linalg.solve(rules[:, tied], rules[:, free])
    one_year, survivals = linalg.expm(generator[free] @ extended), [np.ones(len(free))]
    for _ in range(years):
        survivals.append(one_year @ survivals[-1])
    values = 1 - extended @ np.array(survivals[1:]).T
    red, black = (
        BarycentricInterpolator(nodes[side], values[side], wi=weights)(np.clip(starts, *nodes[side][[0, -1]]))
        for side in (slice(size + 1), slice(size + 1, None))
    )
    return np.where(starts[:, None] < 0, red, black)


def lognormal_excess(x):
    """E[max(claim - x, 0)], for a mean of 1 and a logarithm with a standard deviation of 1."""
    logarithm = np.log(np.maximum(x, 1e-300))
    return special.ndtr(0.5 - logarithm) - x * special.ndtr(-0.5 - logarithm)


def lomax_excess(x, shape=1.64, scale=1.6):
    return scale / (shape - 1) * (1 + x / scale) ** (1 - shape)


def _richardson(curve, starts, size):
    return (4 * CubicSpline(*curve(2 * size))(starts) - CubicSpline(*curve(size))(starts)) / 3


def ruin_ever(premium, rate, excess, starts, size):
    """The renewal equation of Pollaczek and Khinchine on a lattice, solved by the FFT."""

    def curve(size):
        edges = np.append(0, np.arange(size) + 0.5) * (1.01 * starts.max() / (size - 1))
        tail, damping = rate / premium * excess(edges), 1e-3 ** (np.arange(size) / size)
        falls, fatal = (fft.rfft(x * damping, 4 * size) for x in (-np.diff(tail), tail[1:]))
        return edges, np.append(tail[0], fft.irfft(fatal / (1 - falls))[:size] / damping)

    return _richardson(curve, starts, size)


def ruin_by(premium, rate, excess, starts, horizon, size):
    """Seal's formula on a lattice whose step is the premium of horizon / size."""

    def curve(size):
        step = premium * horizon / size
        points = int(starts.max() / step) + 4
        length = fft.next_fast_len(2 * (points + size), real=True)
        limited = np.diff(excess(step * np.arange(points + size + 1))) / -step
        damping = 1e-8 ** (np.arange(points + size) / length)
        spectrum = fft.rfft(-np.diff(limited, prepend=1) * damping, length)
        powers = np.cumprod(np.tile(np.exp(rate * horizon / size * (spectrum - 1)), (size, 1)), axis=0)
        laws, times = fft.irfft(powers, length)[:, : points + size] / damping, np.arange(1, size + 1)
        from_zero = (laws[:, :size] * np.maximum(1 - np.arange(size) / times[:, None], 0)).sum(axis=1)
        on_level = np.take_along_axis(laws, times[:, None] + np.arange(points), axis=1)
        return step * np.arange(points), 1 - laws[-1].cumsum()[size:] + np.append(
            from_zero[-2::-1], 1
        ) @ on_level

    return _richardson(curve, starts, size)


def capital(premium, rate, excess, target, most, size):
    starts = np.linspace(most / 20, most, 400)
    return CubicSpline(-np.log(ruin_by(premium, rate, excess, starts, 1.0, size)), starts)(-np.log(target))
