"""Each firm's chance of failing, with as few solves as its parameters allow."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..model.problem import Problem
from ..numerics.arrays import Numbers, on_host
from ..numerics.batching import batch_shape, batch_shapes
from ..questions.probabilities import probability
from .regression.predictor import Firms

_STARTS_AT_ONCE = 4096
_MODELS_AT_ONCE = 256


def chances_of(firms: Firms, horizon: Numbers, progress: Callable[[int], Any] | None = None) -> np.ndarray:
    """With the axes of the firms, and then those of `horizon`. `progress` is told how many firms were just done."""
    horizons = on_host(horizon, "horizon")
    problem = Problem.of(firms.process, firms.stop)
    shape = batch_shape((problem, firms.start))
    if not horizons.size or 0 in shape:
        return np.zeros(shape + horizons.shape)
    # A baseline is an independent clock, so firms that differ only in it and in their starts share a solve.
    baselines = np.broadcast_to(problem.stop.baseline_rate(), shape).ravel()
    least = baselines.min()
    leaves, structure = jax.tree.flatten(problem.with_baseline(least))
    shapes = batch_shapes(structure.unflatten(leaves))
    own = {
        index: np.broadcast_to(leaf, shape + leaf.shape[len(axes) :]).reshape(
            len(baselines), *leaf.shape[len(axes) :]
        )
        for index, (leaf, axes) in enumerate(zip(leaves, shapes))
        if axes
    }
    starts = np.broadcast_to(firms.start, shape).ravel()
    rows = np.column_stack([starts, *(values.reshape(len(starts), -1) for values in own.values())])
    _, distinct, index = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    size = min(len(distinct), _MODELS_AT_ONCE if own else _STARTS_AT_ONCE)
    parts = []
    for batch in np.pad(distinct, (0, -len(distinct) % size), mode="edge").reshape(-1, size, 1):
        some = structure.unflatten([own[k][batch] if k in own else leaf for k, leaf in enumerate(leaves)])
        parts.append(probability(some.process, some.stop, starts[batch], horizon=horizons.reshape(1, -1)))
        if progress is not None:
            progress(len(starts) * size // len(distinct))
    chances = np.concatenate(parts)[index.ravel()]
    excess = baselines[:, None] - least
    exposure = excess * np.where(excess > 0, horizons.ravel(), 0.0)
    return (chances - (1 - chances) * np.expm1(-exposure)).reshape(shape + horizons.shape)
