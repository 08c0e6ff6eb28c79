"""The likelihood of a panel for any diffusion, with or without jumps, apart from the baseline rate.

The transition matrix of a short step is squared up to each gap, by the equation of Chapman and Kolmogorov. Its
entries are sums of positive terms, so an outlier keeps its digits. What is interpolated is its ratio
to the Gaussian density, which is smooth.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....model.processes.compound_poisson import CompoundPoisson
from ....model.processes.diffusions import AbstractDiffusion
from ....model.stops.local import AbstractLocalStop
from ....numerics.batching import any_lane
from ....numerics.faults import Faults
from . import jumps
from .brownian import Failure, log_passage
from .lattice import Lattice, lattice_for
from .observations import Endings, Moves, Observations
from .schedule import ENDING_TIMES, HALVINGS, MOST_NODES, MOVE_TIMES, Schedule

_TINY = 1e-280


class Tables(NamedTuple):
    """By time, as the schedule numbers them."""

    lattice: Lattice
    ratios: Array
    """The logarithm of the transition density over that of Brownian motion, by node and node."""
    failures: Array
    """The logarithm of the chance of failing, by node."""


def _log_free(lattice: Lattice, first: Array, second: Array, time: Array) -> Array:
    """The density of Brownian motion that keeps off any bound, between two places."""
    scaled = lattice.spacing**2 / time
    product = jnp.where(lattice.bounded, jnp.maximum((first + 0.5) * (second + 0.5), 1e-100), 1.0)
    clear = jnp.where(lattice.bounded, jnp.log(-jnp.expm1(-2 * scaled * product)), 0.0)
    return clear - scaled * (first - second) ** 2 / 2 - jnp.log(2 * math.pi * time) / 2


def tabulate(
    process: AbstractDiffusion | CompoundPoisson,
    stop: AbstractLocalStop,
    data: Observations,
    *,
    rough: bool = False,
) -> tuple[Tables, Faults]:
    """`rough` doubles the spacing, to show the error."""
    schedule = data.schedule
    coarsening = 2 if rough else 1
    shortest = data.shortest / 2**HALVINGS
    # The nodes were counted for the spread of all the moves, of which jumps leave the noise only a part.
    count = (min(2 * schedule.nodes, MOST_NODES) if process.has_jumps else schedule.nodes) // coarsening
    reach = data.reach[0] + jumps.reach_of(process), data.reach[1]
    finest = coarsening * jnp.sqrt(shortest)
    lattice, report = lattice_for(process.between_jumps(), stop, data.ends, reach, finest, count)
    nodes = jnp.arange(float(count))
    spacing = lattice.spacing
    both = lattice.valid[:, None] & lattice.valid[None]
    potential_rise = lattice.potential[None] - lattice.potential[:, None]
    height = (nodes + 0.5) * spacing
    mean_cost = (lattice.cost[:, None] + lattice.cost[None]) / 2
    # The correction of Euler and Maclaurin to the midpoint rule, for a density that rises from 0 at a bound.
    weights = jnp.ones(count).at[:2].add(lattice.bounded * np.array([-9, 1]) / 72)

    series = jumps.series_of(process, lattice) if isinstance(process, CompoundPoisson) else None

    def free(time: Array) -> Array:
        return _log_free(lattice, nodes[:, None], nodes[None], time) + jnp.log(spacing)

    def is_resolved(time: Array) -> Array:
        return spacing**2 <= 1.3 * time

    def one_step(time: Array) -> tuple[Array, Array]:
        """The matrix and the chance of failing. Jumps come half before and half after, as in Strang (1968)."""
        matrix, failure = diffused(time)
        if series is None:
            return matrix, failure

        def with_jumps(series: Array) -> tuple[Array, Array]:
            leap, fall = jumps.over(series, lattice, time / 2)
            return leap @ matrix @ leap, fall + leap @ (failure + matrix @ fall)

        # A step that is neither squared nor read off is not worth two products.
        first_read = min(schedule.move_levels + schedule.ending_levels) // 2 - 1
        is_used = is_resolved(time) | (time >= 0.99 * shortest * 2.0**first_read)
        return jax.lax.cond(any_lane(is_used), with_jumps, lambda _: (matrix, failure), series)

    def diffused(time: Array) -> tuple[Array, Array]:
        matrix = jnp.where(
            both, jnp.exp(jnp.minimum(free(time) + potential_rise - time * mean_cost, 50.0)), 0.0
        )
        spread = jnp.exp(free(time) + jnp.clip(potential_rise, -600.0, 600.0)) * both
        later = spread @ lattice.rate / jnp.maximum(spread.sum(axis=1), 1e-100)
        hit = jnp.where(lattice.bounded, jnp.exp(log_passage(height, lattice.drift, time)), 0.0)
        return matrix, hit - (1 - hit) * jnp.expm1(-time * (lattice.rate + later) / 2)

    def failure_after(matrix: Array, first: Array, second: Array, time: Array) -> Array:
        """In a step of `matrix`, or in the one after. Where that falls steeply from a bound, survival is smoother."""
        steep = lattice.bounded & (height**2 < 16 * time) & (spacing**2 > time / 10)
        return jnp.where(steep, 1 - matrix @ (1 - second), first + matrix @ (weights * second))

    def doubled(state: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        matrix, failure = state
        squared = jax.lax.cond(any_lane(is_resolved(time)), lambda: matrix @ matrix, lambda: matrix)
        following = squared, failure_after(matrix, failure, failure, time)
        fresh = jax.lax.cond(
            any_lane(~is_resolved(time)), jax.checkpoint(lambda: one_step(2 * time)), lambda: state
        )
        return jax.tree.map(lambda a, b: jnp.where(is_resolved(time), a, b), following, fresh), state

    times = shortest * 2.0 ** np.arange(schedule.doublings)
    last, (matrices, failures) = jax.lax.scan(doubled, one_step(shortest), times)
    matrices, failures = (jnp.concatenate([x, y[None]]) for x, y in zip((matrices, failures), last))

    def ratio_at(level: int) -> Array:
        half = level // 2
        time = shortest * schedule.multiple(level)
        matrix = matrices[half]
        shorter = half - 1
        if level % 2:
            matrix = matrix @ matrices[shorter]
        exact = is_resolved(shortest * 2.0**shorter) & (matrix > _TINY)
        direct = potential_rise - time * jnp.where(is_resolved(shortest * 2.0**shorter), along, mean_cost)
        return jnp.where(exact, jnp.log(jnp.where(exact, matrix, 1.0)) - free(time), direct)

    def failure_at(level: int) -> Array:
        half = level // 2
        if not level % 2:
            return failures[half]
        joined = failure_after(matrices[half], failures[half], failures[half - 1], shortest * 2.0**half)
        return jnp.where(is_resolved(shortest * 2.0**half), joined, (failures[half] + failures[half + 1]) / 2)

    # A move too long for floats is all but straight.
    total = jnp.cumsum(lattice.cost) - lattice.cost / 2
    apart = nodes[None] - nodes[:, None]
    along = jnp.where(
        apart == 0, mean_cost, (total[None] - total[:, None]) / jnp.where(apart == 0, 1.0, apart)
    )
    chances = jnp.stack([failure_at(level) for level in schedule.ending_levels])
    ratios = jnp.stack([ratio_at(level) for level in schedule.move_levels])
    return Tables(lattice, ratios, jnp.log(jnp.clip(chances, _TINY, 1.0))), report


def _lagrange(nodes: Array, point: Array) -> Array:
    """The weight of each node, on the last axis."""
    count = nodes.shape[-1]
    others = np.array([[j for j in range(count) if j != k] for k in range(count)], int).reshape(
        count, count - 1
    )
    factors = (point[..., None, None] - nodes[..., others]) / (nodes[..., None] - nodes[..., others])
    return functools.reduce(jnp.multiply, jnp.unstack(factors, axis=-1), jnp.ones_like(nodes))


def _in_space(lattice: Lattice, place: Array) -> tuple[Array, Array]:
    first = jnp.argmax(lattice.valid)
    index = jnp.clip(jnp.floor(place).astype(int) - 1, first, first + lattice.valid.sum() - 4)
    index = index[..., None] + np.arange(4).reshape(*[1] * place.ndim, 4)
    return index, _lagrange(1.0 * index, place)


def _in_time(
    data: Observations, levels: tuple[int, ...], time: Array, count: int
) -> tuple[Array, Array, Array]:
    """Which tables serve each time, their weights, and their times."""
    known = data.shortest / 2**HALVINGS * np.array([Schedule.multiple(level) for level in levels])
    if data.schedule.is_exact:
        index = jnp.argmin(jnp.abs(known.reshape(*[1] * time.ndim, -1) - time[..., None]), axis=-1)[..., None]
        return index, jnp.ones(index.shape), known[index]
    index = jnp.clip(jnp.searchsorted(known, time, method="compare_all") - count // 2, 0, len(known) - count)
    index = index[..., None] + np.arange(count).reshape(*[1] * time.ndim, count)
    return index, _lagrange(jnp.sqrt(known[index]), jnp.sqrt(time)), known[index]


def moves_of(
    process: AbstractDiffusion, stop: AbstractLocalStop, tables: Tables, data: Observations, moves: Moves
) -> Array:
    """The log density of each move."""
    lattice = tables.lattice
    before, after = (lattice.place(process, x) for x in (moves.before, moves.after))
    (rows, row_weights), (columns, column_weights) = (_in_space(lattice, x) for x in (before, after))
    layers, layer_weights, _ = _in_time(data, data.schedule.move_levels, moves.gap, MOVE_TIMES)
    ratios = tables.ratios[layers[:, :, None, None], rows[:, None, :, None], columns[:, None, None, :]]
    weights = (
        layer_weights[:, :, None, None] * row_weights[:, None, :, None] * column_weights[:, None, None, :]
    )
    value = (ratios * weights).sum(axis=(1, 2, 3)) + _log_free(lattice, before, after, moves.gap)
    impossible = jnp.minimum(moves.before, moves.after) <= stop.bounds()[0]
    return jnp.where(impossible, -jnp.inf, value - jnp.log(process.volatility_at(moves.after)))


def failure_of(process: AbstractDiffusion, tables: Tables, data: Observations, endings: Endings) -> Failure:
    lattice = tables.lattice
    levels = data.schedule.ending_levels
    place = lattice.place(process, endings.surplus)
    rows, row_weights = _in_space(lattice, place)
    least = data.shortest / 2**HALVINGS * Schedule.multiple(levels[0])
    height = jnp.maximum(place + 0.5, 1e-9) * lattice.spacing
    drift = process.lamperti_drift_at(endings.surplus)

    def hit(time: Array) -> Array:
        return jnp.where(lattice.bounded, jnp.exp(log_passage(height[:, None], drift[:, None], time)), 0.0)

    def log_chance(time: Array) -> Array:
        """Times the time, it is nearly constant far from the red."""
        known = jnp.where(time < least, least, time)
        layers, layer_weights, times = _in_time(data, levels, known, ENDING_TIMES)
        values = (tables.failures[layers[..., None], rows[:, None, None]] * row_weights[:, None, None]).sum(
            axis=-1
        )
        tabled = (layer_weights * times * (values - jnp.log(times))).sum(axis=-1) / known + jnp.log(known)
        if data.schedule.is_exact:
            return tabled
        # Before the first table, the drift and the rate have had no time to change.
        early = hit(time) + jnp.maximum(jnp.exp(tabled) - hit(known), 0.0) * (time / known) * (rate > 0)
        return jnp.where(time < least, jnp.log(jnp.maximum(early, _TINY)), tabled)

    rate = lattice.rate[rows].max(axis=1, keepdims=True)
    by, slope = jax.jvp(log_chance, (endings.time,), (jnp.ones_like(endings.time),))
    # A chance at the limit of floats is a guess.
    error = jnp.where(by < -500, math.exp(-500), 0.0)
    return Failure(jnp.minimum(by, 0.0), by + jnp.log(jnp.maximum(slope, 1e-100)), error)
