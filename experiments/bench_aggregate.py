"""The 99.5% quantile of a year's claims beside a NumPy FFT, at equal accuracy, for 10 to 1,000,000 claims a year.

The FFT keeps the mean of each claim, covers only the range in which the total can lie, is damped against wrapping, and
is told for nothing the fewest points that meet the accuracy. Accuracy is that of the capital above the mean. With
`--aggregate`, and that package installed, its quantile is shown too.
"""

import argparse
import resource
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import fft, special

import omega_jax as oj
from omega_jax.model.sizes.base import AbstractSize

jax.config.update("jax_enable_x64", True)

CHANCE = 0.005
ACCURACY = 1e-6
DAMPING = 20.0
MOST_POINTS = 2**23


class Size(NamedTuple):
    ours: AbstractSize
    limited_mean: Callable[[np.ndarray], np.ndarray]
    in_aggregate: str


def lognormal_limited_mean(limit: np.ndarray) -> np.ndarray:
    logarithm = np.log(np.maximum(limit, 1e-300))
    return np.exp(0.5) * special.ndtr(logarithm - 1) + limit * special.ndtr(-logarithm)


SIZES = {
    "lognormal": Size(oj.sizes.LogNormal(0.0, 1.0), lognormal_limited_mean, "sev lognorm 1"),
    "Lomax 2.5": Size(oj.sizes.Lomax(2.5, 1.0), lambda y: (1 - (1 + y) ** -1.5) / 1.5, "sev lomax 2.5"),
    "limited": Size(
        oj.sizes.Limited(oj.sizes.LogNormal(0.0, 1.0), 5.0),
        lambda y: lognormal_limited_mean(np.minimum(y, 5.0)),
        "5 xs 0 sev lognorm 1",
    ),
}


def by_fft(size: Size, count: float, low: float, width: float, points: int) -> float:
    step = width / points
    first = int(low / step)
    cells = np.arange(points)
    damping = np.exp(-DAMPING / points * cells)
    tails = np.diff(size.limited_mean(step * np.arange(points + 1))) / step
    frequencies = cells[: points // 2 + 1]
    lost = -np.expm1(-(DAMPING + 2j * np.pi * frequencies) / points) * fft.rfft(tails * damping)
    shift = (DAMPING * first + 2j * np.pi * (frequencies * first % points)) / points
    chances = np.cumsum((fft.irfft(np.exp(shift - count * lost)) / damping)[: 3 * points // 4])
    if not (above := np.argmax(chances > 1 - CHANCE)):
        return np.inf
    return step * (first + 0.5 + np.interp(1 - CHANCE, chances[above - 1 : above + 1], [above - 1, above]))


def by_aggregate(size: Size, count: float) -> tuple[float, float]:
    """Its quantile and time, with 2**18 points of a width that it chooses."""
    from aggregate import build  # pyright: ignore[reportMissingImports]

    began = time.perf_counter()
    quantile = build(f"agg Year {count:.0f} claims {size.in_aggregate} poisson", log2=18).q(1 - CHANCE)
    return float(quantile), time.perf_counter() - began


def best_time(call: Callable[[], float], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return min(times)


def peak_memory() -> float:
    """In MB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=float, nargs="+", default=[1e1, 1e2, 1e3, 1e4, 1e5, 1e6])
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--aggregate", action="store_true")
    arguments = parser.parse_args()
    cases = [(name, count) for name in arguments.sizes for count in arguments.counts]

    # Ours go first, so that the peak of memory is theirs alone.
    ours = {}
    for name, count in cases:
        process = oj.CompoundPoisson(0.0, count, SIZES[name].ours)

        def quantile(process: oj.CompoundPoisson = process) -> float:
            return -float(oj.surplus_at(process, 0.0, 1.0).quantile(CHANCE))

        ours[name, count] = best_time(quantile, 1), best_time(quantile, 20), quantile()
    print(f"Peak memory of omega_jax, with JAX itself: {peak_memory():.0f} MB\n")

    print("| Sizes | Claims | Quantile | First call | Later | NumPy FFT | Its points | Its difference |")
    print("|---|---|---|---|---|---|---|---|")
    for name, count in cases:
        size = SIZES[name]
        first, later, value = ours[name, count]
        capital = value - count * float(size.ours.expected())
        deviation = float(count * size.ours.limited_moment(capital, 2)) ** 0.5
        low = max(value - capital - 7 * deviation, 0.0)
        grid = size, count, low, 2 * (value - low)
        points = 2**8
        while (error := abs(by_fft(*grid, points) - value) / capital) > ACCURACY and points < MOST_POINTS:
            points *= 2
        peer = best_time(lambda grid=grid, points=points: by_fft(*grid, points), 3)
        times = f"{first:.2g} s | {1e3 * later:.1f} ms | {1e3 * peer:.1f} ms"
        print(f"| {name} | {count:,.0f} | {value:.8g} | {times} | {points:,} | {error:.0e} |")
    print(f"\nPeak memory with the FFT: {peak_memory():.0f} MB")

    for name, count in cases if arguments.aggregate else ():
        value, seconds = by_aggregate(SIZES[name], count)
        print(
            f"aggregate, {name}, {count:,.0f} claims: {value:.8g} beside {ours[name, count][2]:.8g}, in {seconds:.2g} s"
        )


if __name__ == "__main__":
    main()
