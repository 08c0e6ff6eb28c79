"""The inversion of a Laplace transform in time, by the trapezoidal rule on a parabola.

    f(t) = (1 / 2πi) ∫ exp(s t) G(s) / s ds = (1 / π) ∫ exp(w² t) G(w²) / w dy,   w = crossing + i y

This is the contour of Weideman and Trefethen (2007). For a diffusion, G(w²) falls like exp(-2 z w), whose path of
steepest descent is such a parabola with the crossing z / t. So a result near exp(-z² / t) keeps its digits on any
parabola that crosses near there. Time is in units of the longest horizon.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

USUAL_CROSSING = 3.0
"""It serves every result down to about 1e-18."""

LEEWAY = 3.4
"""How far a crossing may be from the saddle point. Rounding errors grow by exp(LEEWAY²)."""

_NEGLIGIBLE = 30.0


class Contour(NamedTuple):
    """Two parabolas, on the first axis. The difference of their results is the estimate of the error."""

    crossing: Array
    spacing: Array
    node_count: int

    @staticmethod
    def through(crossing: Array | float, count: int) -> "Contour":
        # The pole at 0 aliases into the sum as exp(-2π crossing / spacing).
        spacing = jnp.minimum(0.345, 2 * np.pi * crossing / ((crossing + LEEWAY) ** 2 + 13))
        return Contour(jnp.add(crossing, np.array([0.0, -0.1])), spacing * np.array([1.0, 1.03]), count)

    def roots(self) -> Array:
        """The nodes w in the upper half-plane. Those below are their conjugates."""
        return self.crossing[:, None] + 1j * self.spacing[:, None] * (np.arange(self.node_count) + 0.5)[None]

    def shortest_time(self) -> Array:
        """Before it, the terms that are left out would still count."""
        return jnp.minimum(_NEGLIGIBLE / (self.spacing[0] * self.node_count) ** 2, 1.0)

    def largest_rate(self, time: Array) -> Array:
        """The largest |s| that counts at a time."""
        return self.crossing[0] ** 2 + _NEGLIGIBLE / time

    def weights(self, times: Array) -> Array:
        """By parabola, time and node. The result is the real part of the sum, times exp(crossing² · time)."""
        roots = self.roots()[:, None]
        growth = (roots**2 - self.crossing[0] ** 2) * times[None, :, None]
        return 2 / np.pi * self.spacing[:, None, None] * jnp.exp(growth) / roots
