"""A panel rearranged into the terms of its likelihood."""

import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.panel import Panel

CHUNK = 1024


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


class Fates(NamedTuple):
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


class Observations(NamedTuple):
    moves: Moves
    fates: Fates
    scales: Array
    """Times t such that every gap and wait is between some t and 2 t."""
    drifts: Array
    """Whether each scale serves fates, which depend on the drift, or moves, whose bridges do not."""
    lowest: Array


_CACHE: weakref.WeakKeyDictionary[Panel, Observations] = weakref.WeakKeyDictionary()


def observe(panel: Panel) -> Observations:
    if not isinstance(panel, Panel):
        raise TypeError(
            f"data must be a Panel, not {type(panel).__name__}: read_panel makes one from a file or a DataFrame"
        )
    if panel not in _CACHE:
        with jax.ensure_compile_time_eval():
            _CACHE[panel] = _observe(panel)
    return _CACHE[panel]


def _observe(panel: Panel) -> Observations:
    first = np.flatnonzero(~panel.is_last)
    first = first[np.argsort(np.minimum(panel.surplus[first], panel.surplus[first + 1]))]
    gaps = panel.time[first + 1] - panel.time[first]
    move_scales, table = _cover(gaps)
    columns = (
        panel.surplus[first],
        panel.surplus[first + 1],
        gaps,
        table,
        move_scales[table],
        np.ones(len(first), bool),
    )
    safe = panel.surplus.max()
    moves = Moves(*map(_chunked, columns, (safe, safe, move_scales[0], 0, move_scales[0], False)))

    survived, failed_by, failed_at = panel.fates()
    surplus, exact = panel.surplus[panel.is_last], np.isfinite(failed_at)
    failed = np.isfinite(failed_by) | exact
    waited = failed & ~exact & (survived > 0)
    time = np.select([exact, failed], [failed_at, failed_by], survived)
    known = np.flatnonzero(time > 0)
    known = known[np.lexsort((surplus[known], ~failed[known]))]
    times = np.stack([time, np.where(waited, survived, time)][: 1 + int(waited.any())], axis=1)[known]
    fate_scales, table = _cover(times)
    columns = (
        surplus[known],
        times,
        table + len(move_scales),
        fate_scales[table],
        failed[known],
        exact[known],
        waited[known],
        known >= 0,
    )
    padding = safe, fate_scales[0], len(move_scales), fate_scales[0], False, False, False, False
    fates = Fates(*map(_chunked, columns, padding))

    scales = np.concatenate([move_scales, fate_scales])
    drifts = np.arange(len(scales)) >= len(move_scales)
    return Observations(moves, fates, *map(jnp.asarray, (scales, drifts, panel.surplus.min())))


def _cover(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fewest scales that cover the times, and the scale of each."""
    distinct, scales = np.unique(times), []
    while len(distinct):
        scales.append(distinct[0])
        distinct = distinct[distinct > 2.000001 * distinct[0]]
    return np.array(scales or [1.0]), np.searchsorted(scales, times, side="right") - 1


def _chunked(values: np.ndarray, padding: float) -> Array:
    missing = -len(values) % CHUNK if len(values) else CHUNK
    filler = np.full((missing, *values.shape[1:]), padding, values.dtype)
    return jnp.asarray(np.concatenate([values, filler]).reshape(-1, CHUNK, *values.shape[1:]))
