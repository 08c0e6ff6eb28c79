"""Tables of the Laplace transforms in time that the Brownian likelihood needs.

Lengths are in units of volatility · √scale, measured from the level, and times in units of the scale. With
s = w² / 2, a transform is inverted along a line of constant Re w. The best line for a move is at its length
in standard deviations: there nothing cancels, even for an outlier. So a few lines are tabulated once, on a
grid of depths, and each row interpolates on the nearest.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....model.omega import NEGATIVE_RATE, in_the_red
from ....model.processes.diffusions import Brownian
from ....model.stops.local import Bankruptcy
from ....numerics import faults
from ....numerics.faults import Faults

_FIRST_LINE = 2.0
_LINE_SPACING = 3.0
_LINES = 10
FARTHEST_LINE = _FIRST_LINE + _LINE_SPACING * (_LINES - 0.5)
_STEP = 0.42
_POINTS = 19
NODES = (_FIRST_LINE + _LINE_SPACING * np.arange(_LINES))[:, None] + 1j * _STEP * np.arange(_POINTS)
WEIGHTS = _STEP / math.pi * np.where(np.arange(_POINTS) == 0, 0.5, 1.0)

_STEPWISE_CELLS = 48
_SMOOTH_CELLS = 64
# A slope this steep stands in for an absorbing floor.
_ABSORBING = 1e13
_GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
# Two constant half-cells with these blends of the rate at the Gauss points are exact to fourth order.
_BLEND = 0.5 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 3


class Table(NamedTuple):
    """For one scale. Curves run by kind, line, grid point, (value, slope) and node.

    The first curve is the logarithm of the solution that is small far down, over its value with no killing,
    and over the height above any floor. It includes the Wronskian. The second is the same for the solution
    that is small far up; but on a scale with a drift it is the transform of the time of failure.
    """

    grid: Array
    curves: Array


def square_root(z: Array) -> Array:
    """The principal root off the negative axis. `jnp.sqrt` guards extremes at a large cost in compilation."""
    real = jnp.sqrt((jnp.sqrt(z.real**2 + z.imag**2) + z.real) / 2)
    return jax.lax.complex(real, z.imag / (2 * real))


def reciprocal(z: Array) -> Array:
    return z.conj() * (1 / (z.real**2 + z.imag**2))


def nearest_line(distance: Array) -> Array:
    return jnp.clip(jnp.round((distance - _FIRST_LINE) / _LINE_SPACING), 0, _LINES - 1).astype(int)


def _grid(stop: Bankruptcy, unit: Array, bottom: Array, scale: Array) -> Array:
    """Fine at the level, at each break and at a floor, where the solutions have boundary layers."""
    # The level is the last jump of the stop.
    breaks = jnp.sort(stop.breakpoints()[:-1] - stop.level) / unit
    inner = [jnp.clip(breaks, bottom, 0.0)] if len(breaks) else []
    edges = jnp.concatenate([bottom[None], *inner, jnp.zeros(1)])
    cells = _STEPWISE_CELLS if stop.stepwise else _SMOOTH_CELLS
    rates = scale * in_the_red(stop.omega, unit * (edges[1:] - jnp.minimum(jnp.diff(edges) / 2, 0.05)))
    finest = jax.lax.stop_gradient(0.25 / jnp.sqrt(1 + jnp.maximum(rates.max(), 0.0) / 4))

    pieces = []
    for index in range(len(edges) - 1):
        length = edges[index + 1] - edges[index]
        two_sided = index > 0 or stop.has_floor
        spread = jax.lax.stop_gradient(jnp.arcsinh(jnp.maximum(length / (1 + two_sided) / finest, 1e-3)))
        fractions = jnp.sinh(spread * np.linspace(0, 1, cells + 1)) / jnp.sinh(spread)
        fractions = (
            jnp.concatenate([fractions[:-1], 2 - fractions[::-1]]) / 2 if two_sided else 1 - fractions[::-1]
        )
        pieces.append(edges[index] + length * fractions[:-1])
    return jnp.concatenate([*pieces, jnp.zeros(1)])


def _sweeps(drift: Array, rates: Array, widths: Array, absorbing: bool) -> tuple[Array, Array, Array]:
    """Sweep up and down over constant cells, with relations scaled to u = 1.

    Returns v and g at every edge, by direction; and how much log u grows across each cell beyond w · width.
    """
    rates = jnp.append(rates, 0.0)[:, None, None]
    widths = jnp.append(widths, 0.0)[:, None, None]
    killing = 2 * rates + (NODES**2)[None]
    half_gap = square_root(killing + drift**2)
    settled = 2 * rates * reciprocal(killing)
    fading = jnp.exp(-half_gap * widths)
    reach = (1 - fading**2) * reciprocal(2 * half_gap)
    advections = jnp.array([1.0, -1.0])[:, None, None] * drift

    def cross(relation: tuple[Array, Array], cell: list[Array]) -> tuple[tuple[Array, Array], Array]:
        v, g = relation
        half_gap, settled, fading, reach, width = cell
        excess = v - (half_gap - advections)
        ratio = 1 + excess * reach
        carried = fading * reciprocal(ratio)
        new_v = half_gap - advections + excess * fading * carried
        new_g = settled * new_v + (g - settled * v) * carried * jnp.exp(-advections * width)
        return (new_v, new_g), jnp.stack([new_v, new_g, ratio])

    v = jnp.stack(
        [jnp.full(NODES.shape, _ABSORBING + 0j) if absorbing else half_gap[0] - drift, half_gap[-1] + drift]
    )
    g = v * jnp.stack([jnp.ones_like(v[0]) if absorbing else settled[0], settled[-1]])
    cells = [jnp.stack([x[:-1], x[-2::-1]], axis=1) for x in (half_gap, settled, fading, reach, widths)]
    new_v, new_g, ratio = jax.lax.scan(jax.checkpoint(cross), (v, g), cells)[1].swapaxes(0, 1)
    growth = jnp.log(ratio) + (cells[0] - NODES[None, None]) * cells[-1]
    return jnp.concatenate([v[None], new_v]), jnp.concatenate([g[None], new_g]), growth


def tabulate(
    process: Brownian, stop: Bankruptcy, scale: Array, drifts: Array, lowest: Array
) -> tuple[Table, Faults]:
    unit = process.volatility * jnp.sqrt(scale)
    drift = jnp.where(drifts, process.drift * scale / unit, 0.0)
    # No path gets deeper than this in the time there is.
    bottom = jax.lax.stop_gradient(
        jnp.minimum((lowest - stop.level) / unit, 0.0) - 7 - 2 * jnp.maximum(-drift, 0.0)
    )
    if stop.has_floor:
        floor = jnp.where(stop.floor > -jnp.inf, stop.floor, stop.level + 2 * bottom * unit)
        bottom = jnp.clip((floor - stop.level) / unit, bottom, -1e-7)
    grid = _grid(stop, unit, bottom, scale)
    widths = jnp.diff(grid)

    def rate_at(fractions: np.ndarray) -> Array:
        return jnp.minimum(
            scale * in_the_red(stop.omega, unit * (grid[:-1, None] + widths[:, None] * fractions[None])), 1e40
        )

    rates = rate_at(np.array([0.5]) if stop.stepwise else _GAUSS)
    parts = rates.shape[1]
    blended = (rates if stop.stepwise else rates @ _BLEND.T).ravel()
    v, g, growth = _sweeps(drift, blended, jnp.repeat(widths / parts, parts), stop.has_floor)
    (up_v, down_v), (up_g, down_g) = ((x[::parts, 0], x[::-parts, 1]) for x in (v, g))
    # Sums from the level down to each grid point.
    above = np.arange(len(blended))[None] >= parts * np.arange(len(grid))[:, None]
    climb, descent = jnp.einsum(
        "ec,dclj->delj", above.astype(float), jnp.stack([growth[:, 0], growth[::-1, 1]])
    )

    rising = jnp.log(2 * NODES * reciprocal(up_v[-1] + NODES))[None] - climb, up_v - NODES[None]
    if stop.has_floor:
        height = (grid - grid[0] + 1 / _ABSORBING)[:, None, None]
        rising = rising[0] - jnp.log(height), (rising[1] - 1 / height).at[0].set(-NODES)
    failure = (up_g + down_g) * reciprocal(up_v + down_v)
    falling = (
        jnp.where(drifts, failure, descent),
        jnp.where(drifts, down_g - down_v * failure, NODES[None] - down_v),
    )
    table = Table(grid, jnp.stack([jnp.stack(pair, axis=2).swapaxes(0, 1) for pair in (rising, falling)]))

    report = faults.bad_input(~(rates >= 0).all(), NEGATIVE_RATE)
    if not stop.stepwise:
        simpson = rate_at(np.array([1e-9, 0.5, 1 - 1e-9])) @ (np.array([1, 4, 1]) / 6)
        slip = jnp.abs(simpson - rates.mean(axis=1)) * widths / (1 + simpson) ** 2
        report |= faults.inaccurate(
            slip.max() > 2e-4, "omega jumps or bends sharply: declare where with with_breaks"
        )
    return table, report


def interpolate(tables: Table, table: Array, kind: Array | int, line: Array, point: Array) -> Array:
    """Cubic Hermite interpolation in tables stacked by scale. Nodes run along a new last axis."""
    table, kind, line, point = jnp.broadcast_arrays(table, kind, line, point)
    cell = (tables.grid[table, 1:-1] <= point[..., None]).sum(axis=-1)
    pair = jnp.stack([cell, cell + 1], axis=-1)
    left, right = jnp.moveaxis(tables.grid[table[..., None], pair], -1, 0)
    width = jnp.maximum(right - left, 1e-100)
    x = (point - left) / width
    basis = (1 + 2 * x) * (1 - x) ** 2, width * x * (1 - x) ** 2, x * x * (3 - 2 * x), width * x * x * (x - 1)
    ends = tables.curves[table[..., None], kind[..., None], line[..., None], pair].reshape(
        *point.shape, 4, -1
    )
    return sum((weight[..., None] * ends[..., k, :] for k, weight in enumerate(basis)), jnp.zeros(()))
