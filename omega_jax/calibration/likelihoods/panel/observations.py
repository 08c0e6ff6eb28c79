"""A panel rearranged into the terms of its likelihood."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....model.panel import Panel, endings_of
from .schedule import Schedule

CHUNK = 1024
FEWEST_CLUSTERS = 10


class Moves(NamedTuple):
    """From one report to the next, in padded chunks, sorted so that a chunk far from the red can be skipped."""

    before: Array
    after: Array
    gap: Array
    table: Array
    """An index into `Observations.scales`."""
    scale: Array
    counts: Array
    """False in the padding."""
    cluster: Array
    report: Array
    """The row of the panel from which it begins."""
    baseline_ratio: Array


class Endings(NamedTuple):
    """What followed each last report, in chunks like `Moves`.

    `time` is how long the firm survived, or when or by when it failed. Where a failure is known to have come
    after some time too, that is a second column of `time`, `table` and `scale`.
    """

    surplus: Array
    time: Array
    table: Array
    scale: Array
    failed: Array
    exact: Array
    waited: Array
    counts: Array
    cluster: Array
    report: Array
    """The row of the panel from which it begins."""
    baseline_ratio: Array


class Observations(NamedTuple):
    moves: Moves
    endings: Endings
    scales: Array
    """Times t such that every gap and wait is between some t and 2 t."""
    drifts: Array
    """Whether each scale serves endings, which depend on the drift, or moves, whose bridges do not."""
    ends: Array
    """The lowest and the highest surplus."""
    shortest: Array
    """The shortest gap or period."""
    reach: tuple[Array, Array]
    """How far beyond the ends paths matter: a distance in units of the noise, and a time for the drift."""
    schedule: Schedule


def clusters_of(panel: Panel) -> np.ndarray:
    """The cluster of each row: its firm, or itself where there are too few firms, as in one long series."""
    return panel.firm_index if panel.firms >= FEWEST_CLUSTERS else np.arange(len(panel))


def observe(panel: Panel, volatility: float) -> Observations:
    clusters = clusters_of(panel)
    first = np.flatnonzero(~panel.is_last)
    first = first[np.argsort(np.minimum(panel.surplus[first], panel.surplus[first + 1]))]
    gaps = panel.time[first + 1] - panel.time[first]
    move_scales, table = _cover(gaps, panel.period)
    columns = (
        panel.surplus[first],
        panel.surplus[first + 1],
        gaps,
        table,
        move_scales[table],
        np.ones(len(first), bool),
        clusters[first],
        first,
        np.ones(len(first)),
    )
    safe = panel.surplus.max()
    moves = Moves(*map(_chunked, columns, (safe, safe, move_scales[0], 0, move_scales[0], False, 0, 0, 1.0)))

    survived, failed_by, failed_at = endings_of(panel)
    surplus = panel.surplus[panel.is_last]
    exact = np.isfinite(failed_at)
    failed = np.isfinite(failed_by) | exact
    waited = failed & ~exact & (survived > 0)
    time = np.select([exact, failed], [failed_at, failed_by], survived)
    known = np.flatnonzero(time > 0)
    known = known[np.lexsort((surplus[known], ~failed[known]))]
    times = np.stack([time, np.where(waited, survived, time)][: 1 + int(waited.any())], axis=1)[known]
    ending_scales, table = _cover(times, move_scales[0])
    columns = (
        surplus[known],
        times,
        table + len(move_scales),
        ending_scales[table],
        failed[known],
        exact[known],
        waited[known],
        known >= 0,
        clusters[panel.is_last][known],
        np.flatnonzero(panel.is_last)[known],
        np.ones(len(known)),
    )
    padding = (
        safe,
        ending_scales[0],
        len(move_scales),
        ending_scales[0],
        False,
        False,
        False,
        False,
        0,
        0,
        1.0,
    )
    # A row for every firm, so that the count of rows bounds that of clusters.
    endings = Endings(*(_chunked(*pair, least=len(surplus)) for pair in zip(columns, padding)))

    scales = np.concatenate([move_scales, ending_scales])
    drifts = np.arange(len(scales)) >= len(move_scales)
    gaps, waits = (
        x if x.size else np.full(1, scale[0]) for x, scale in ((gaps, move_scales), (times, ending_scales))
    )
    shortest = min(gaps.min(), panel.period)
    ends = np.array([panel.surplus.min(), safe])
    reach = max(3 * gaps.max() ** 0.5, 6 * waits.max() ** 0.5), waits.max()
    span = (np.ptp(ends) / volatility + 2 * reach[0]) / shortest**0.5
    schedule = Schedule.of(gaps / shortest, waits.ravel() / shortest, span, bool(exact.any()))
    arrays = (jnp.asarray(x) for x in (scales, drifts, ends, shortest))
    return Observations(moves, endings, *arrays, reach=jax.tree.map(jnp.asarray, reach), schedule=schedule)


def _cover(times: np.ndarray, otherwise: float) -> tuple[np.ndarray, np.ndarray]:
    """The fewest scales that cover the times, and the scale of each."""
    distinct = np.unique(times)
    scales = []
    while len(distinct):
        scales.append(distinct[0])
        distinct = distinct[distinct > 2.000001 * distinct[0]]
    return np.array(scales or [otherwise]), np.searchsorted(scales, times, side="right") - 1


def _chunked(values: np.ndarray, padding: float, least: int = 1) -> Array:
    missing = CHUNK * math.ceil(max(len(values), least) / CHUNK) - len(values)
    filler = np.full((missing, *values.shape[1:]), padding, values.dtype)
    return jnp.asarray(np.concatenate([values, filler]).reshape(-1, CHUNK, *values.shape[1:]))
