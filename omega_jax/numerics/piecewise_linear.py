"""Continuous, non-decreasing and piecewise-linear functions on the positive numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


def _last_reached(ends: Array, points: Array) -> Array:
    """The index of the last of a few increasing `ends` that is at or below each point, or 0."""
    return sum((end <= points for end in ends[1:]), jnp.zeros(jnp.shape(points), jnp.int32))


class PiecewiseLinear(NamedTuple):
    """Piece i begins at the point (edges[i], heights[i]), and has slopes[i]. The last has no end.

    A piece may have no width. Derivatives are then those of opening it.
    """

    edges: Array
    heights: Array
    slopes: Array

    @staticmethod
    def of(
        edges: Sequence[ArrayLike] | Array, slopes: Sequence[ArrayLike] | Array, start: ArrayLike = 0.0
    ) -> "PiecewiseLinear":
        """The edges increase from 0. A piece that begins at infinity becomes a repeat of the one before it."""
        edges = jnp.asarray(edges, float)
        index = jnp.minimum(np.arange(len(edges)), (edges < jnp.inf).sum() - 1)
        edges = edges[index]
        slopes = jnp.asarray(slopes, float)[index]
        # One by one, so that both ends of a flat piece have just the same height.
        heights = [jnp.asarray(start, float)]
        for rise in slopes[:-1] * jnp.diff(edges):
            heights.append(heights[-1] + rise)
        return PiecewiseLinear(edges, jnp.stack(heights), slopes)

    def __call__(self, points: Array) -> Array:
        return self.on(_last_reached(self.edges, points), points)

    def on(self, piece: Array, points: Array) -> Array:
        """The height of the line of a piece at each point."""
        return self.heights[piece] + self.slopes[piece] * (points - self.edges[piece])

    def is_flat(self) -> Array:
        """Whether each piece ends at the height at which it begins, as one of no width does too."""
        return (self.slopes == 0) | jnp.append(jnp.diff(self.edges) == 0, False)

    def piece_at(self, heights: Array) -> Array:
        """The last piece that begins at or below each height. Only the very last can be flat."""
        return _last_reached(self.heights, heights)

    def along(self, piece: Array, heights: Array) -> Array:
        """Where the line of a piece has each height. For a flat piece the result is finite, and means nothing."""
        slope = self.slopes[piece]
        return self.edges[piece] + (heights - self.heights[piece]) / jnp.where(slope > 0, slope, 1.0)

    def inverse(self, heights: Array) -> Array:
        """The point beyond which the function exceeds each height: 0 if it always does, and infinite if never."""
        is_finite = jnp.isfinite(heights)
        piece = self.piece_at(heights)
        point = self.along(piece, jnp.where(is_finite, heights, 0.0))
        point = jnp.where(is_finite & (self.slopes[piece] > 0), point, jnp.inf)
        return jnp.where(heights < self.heights[0], 0.0, point)

    def after(self, inner: "PiecewiseLinear") -> "PiecewiseLinear":
        """The function x ↦ self(inner(x))."""
        edges = jnp.concatenate([inner.edges, inner.inverse(self.edges[1:])])
        order = jnp.argsort(jax.lax.stop_gradient(edges))
        is_own = order >= len(inner.edges)
        slopes = inner.slopes[jnp.cumsum(~is_own) - 1] * self.slopes[jnp.cumsum(is_own)]
        return PiecewiseLinear.of(edges[order], slopes, self(inner.heights[0]))

    def remainder(self) -> "PiecewiseLinear":
        """x less the function, which begins at 0 and has no slope above 1."""
        return PiecewiseLinear.of(self.edges, 1 - self.slopes)
