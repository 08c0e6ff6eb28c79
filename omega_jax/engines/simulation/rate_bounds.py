"""Local bounds of a rate of killing, so that thinning (Lewis and Shedler, 1979) works when the rate is unbounded.

Each depth has an edge, and a bound that holds until the path first touches that edge. The edge lies a little deeper,
or, where the rate dies away with depth, a little higher.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.omega import AbstractOmega, in_the_red
from ...model.processes.diffusions import AbstractDiffusion
from ...model.profiles import Shifted
from ...model.stops.killing import Intensity
from ...model.stops.local import Bankruptcy

_DEPTHS = 1024
_PER_FOLD = 32
_NEGLIGIBLE = 1e-4
# A user's function may peak between the points at which it is sampled.
_SAFETY = 1.05
# In typical moves: the heights at which an intensity is sampled, and how far up a level may be.
_PER_OCTAVE = 16
_HEIGHTS = 2.0 ** np.arange(-20, 40, 1 / _PER_OCTAVE)
_NEARBY = 200.0
MARGIN = 1.25
"""A weighted path gets this many times the proposals that it needs, so that weight is left to show a derivative."""


class StopRegion(NamedTuple):
    """Roughly where the stop happens."""

    likeliest: Array
    lowest: Array
    highest: Array

    def lies_below(self, start: Array) -> Array:
        """Whether to draw paths that drift down to it. From deep within it, they would miss what lies above."""
        return start - self.likeliest >= jnp.maximum(self.highest - start, 0.0)


class RateBounds(NamedTuple):
    level: Array
    unit: Array
    edges: Array
    bounds: Array
    depths: Array
    rates: Array
    """The largest rate from each of `depths` to the next."""

    volatility: Array

    def stop_region(self, log_reach: Callable[[Array], Array], pace: Array, floor: Array) -> StopRegion:
        """Given the log chance of reaching a point if nothing stops the path, and the `pace` of leaving it."""
        points = jnp.maximum(self.level - self.depths, floor)
        caught = jnp.where(points > floor, self.rates / (self.rates + pace + 1e-30), 1.0)
        reach = log_reach(points)
        # On the way down from where it is free to begin, a path may be stopped first.
        toll = (jnp.sqrt(pace + 2 * self.rates) - jnp.sqrt(pace))[:-1] * -jnp.diff(points) / self.volatility
        spared = jnp.append(0.0, -jnp.cumsum(jnp.where(jnp.diff(reach) < 0, toll, 0.0)))
        scores = jnp.nan_to_num(jnp.log(caught) + reach + spared, nan=-jnp.inf)
        matters = scores >= scores.max() + np.log(_NEGLIGIBLE)
        return StopRegion(
            points[jnp.argmax(scores)], jnp.where(matters, points, jnp.inf).min(), points[jnp.argmax(matters)]
        )

    def at(self, surplus: Array) -> tuple[Array, Array]:
        """The edge and the bound. Above the level the edge is the level, and the bound is 0."""
        depth = jnp.maximum(self.level - surplus, 0.0)
        grid_index = jnp.minimum(
            _PER_FOLD * jnp.log((1 + depth / self.unit).astype(jnp.float32)), _DEPTHS - 1
        ).astype(jnp.int32)
        above = surplus > self.level
        return jnp.where(above, self.level, self.edges[grid_index]), jnp.where(
            above, 0.0, self.bounds[grid_index]
        )


def envelope(stop: Bankruptcy | Intensity, start: Array, unit: Array) -> tuple[Bankruptcy, Array]:
    """A `Bankruptcy` whose rate is at least that of the stop, and whether there is none.

    Its level is where the intensity has died away. If that is far up or nowhere, its baseline bounds the intensity
    above the last breakpoint. `unit` is the size of a typical move.
    """
    if isinstance(stop, Bankruptcy):
        return stop, jnp.asarray(False)
    floor, ceiling = stop.bounds()
    top = jnp.clip(jnp.max(stop.breakpoints(), initial=start), floor, ceiling)
    points = top + unit * jnp.asarray(_HEIGHTS)
    rates = jnp.where(points < ceiling, stop.rate(jnp.minimum(points, ceiling)), 0.0)
    matters = rates > 1e-12 * rates.max()
    last = jnp.where(jnp.roll(matters, 1).at[0].set(False), points, top).max()
    dies_away = (rates[-1] == 0) & (last < top + _NEARBY * unit)
    level = jnp.where(dies_away, jnp.minimum(last, ceiling), top)
    baseline = jnp.where(dies_away, 0.0, _SAFETY * rates.max())
    bound = Bankruptcy(Shifted(stop.given.intensity, -level), level=level, baseline=baseline, floor=floor)
    return bound, ~(rates[-1] <= 1.01 * rates[-_PER_OCTAVE]) | jnp.isinf(baseline)


def rate_bounds_for(stop: Bankruptcy, process: AbstractDiffusion) -> RateBounds:
    bottom, top = process.state_space
    volatility = process.volatility_at(
        jnp.where((bottom < stop.level) & (stop.level < top), stop.level, process.some_surplus)
    )
    dtype = volatility.dtype
    largest = jnp.finfo(dtype).max ** 0.5

    def rate(depth: Array) -> Array:
        # Never 0 itself, where the rate is cut off.
        return jnp.minimum(
            in_the_red(
                stop.omega,
                -jnp.maximum(jnp.minimum(depth, stop.level - jnp.maximum(stop.floor, bottom)), 1e-30),
            ),
            largest,
        )

    # The depth at which a path is killed about as fast as it moves.
    trials = volatility * 2.0 ** np.arange(-40.0, 41.0, dtype=dtype)
    lethal = jax.lax.cummax(jnp.nan_to_num(rate(trials))) * (trials / volatility) ** 2 >= 1
    natural = jnp.where(lethal, trials, trials[-1]).min()
    unit = jnp.minimum(natural, volatility)
    depths = unit * np.expm1(np.arange(_DEPTHS + 1) / _PER_FOLD).astype(dtype)

    at_depths = rate(depths)
    peaks = jnp.maximum(jnp.maximum(at_depths[1:], at_depths[:-1]), rate((depths[1:] + depths[:-1]) / 2))
    beside = -(
        stop.omega.breakpoints()[:, None] * (1 + 8 * jnp.finfo(dtype).eps * np.array([[-1, 1]], dtype))
    ).ravel()
    peaks = peaks.at[jnp.clip(jnp.searchsorted(depths, beside) - 1, 0, _DEPTHS - 1)].max(rate(beside))
    peaks = jnp.where(peaks >= 0, peaks, 0.0) * (1.0 if isinstance(stop.omega, AbstractOmega) else _SAFETY)
    from_top = jax.lax.cummax(peaks)
    from_bottom = jax.lax.cummax(peaks, reverse=True)
    from_bottom = jnp.where(from_bottom < 1e-24 * from_bottom[0], 0.0, from_bottom)

    # The first depth that is further off than a move between proposals, at the bound that holds down to it.
    index = np.arange(_DEPTHS)
    deeper = jnp.searchsorted(depths[1:] - 1.3 * volatility / jnp.sqrt(from_top), depths[1:]) + 1
    deeper = jnp.minimum(deeper, jnp.searchsorted(depths, depths[1:] + jnp.maximum(natural, depths[1:])))
    deeper = jnp.clip(deeper, index + 2, _DEPTHS)
    bounds = from_top[deeper - 1]
    edges = jnp.where(
        bounds >= from_top[-1], stop.floor, jnp.maximum(stop.level - depths[deeper], stop.floor)
    )

    higher = jnp.maximum(index - _PER_FOLD // 2, 0)
    upward = (from_bottom[higher] < bounds / 2) & (higher > 0) & (stop.floor == -jnp.inf)
    edges = jnp.where(upward, stop.level - depths[higher], edges)
    return RateBounds(
        stop.level,
        unit,
        edges,
        jnp.where(upward, from_bottom[higher], bounds),
        depths[:-1],
        peaks,
        volatility,
    )
