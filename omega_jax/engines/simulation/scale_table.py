"""The scale function s of a diffusion, tabulated to tell when a path has left for good.

From x, the chance of ever coming down to a is (s(∞) - s(x)) / (s(∞) - s(a)), where s' = exp(-∫ 2 drift / volatility²).
See chapter 15 of Karlin and Taylor (1981).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.chart import Chart
from ...model.processes.diffusions import AbstractDiffusion

_POSITIONS = np.linspace(-40.0, 40.0, 3201)
# The logarithm of a chance of returning that no simulation could tell from 0.
_NEVER = -23.0


class ScaleTable(NamedTuple):
    """The logarithm of what is left of the scale function above and below each point, or inf if it diverges."""

    chart: Chart
    above: Array
    below: Array
    margins: tuple[Array, Array]
    """The points beyond which a path is taken to have reached an end of the state space."""

    @staticmethod
    def of(process: AbstractDiffusion, start: Array) -> "ScaleTable":
        lower, upper = process.state_space
        volatility = process.volatility_at(start)
        length = volatility / jnp.maximum(jnp.abs(process.drift_at(start)) / volatility, 1.0)
        bounded = math.isfinite(lower) or math.isfinite(upper)
        chart = Chart(start, jnp.minimum(start - lower, upper - start) if bounded else length, lower, upper)
        surplus, slope, _ = chart.surplus(jnp.asarray(_POSITIONS, start.dtype))
        advection = (
            2
            * (process.drift_at(surplus) / process.volatility_at(surplus))
            * (slope / process.volatility_at(surplus))
        )
        rises = jnp.clip(
            jnp.nan_to_num(advection[1:] + advection[:-1]) * (_POSITIONS[1] - _POSITIONS[0]) / 2, -1e3, 1e3
        )
        log_slope = jnp.log(jnp.maximum(slope, jnp.finfo(slope.dtype).tiny))

        def remaining(rises: Array, log_slope: Array) -> Array:
            middle = len(rises) // 2
            potential = jnp.concatenate(
                [-jnp.cumsum(rises[:middle][::-1])[::-1], jnp.zeros(1), jnp.cumsum(rises[middle:])]
            )
            density = log_slope - potential
            return jnp.where(
                density[-1] < density[-40] - 1e-3, jax.lax.cumlogsumexp(density, reverse=True), jnp.inf
            )

        above, below = jax.vmap(remaining)(
            jnp.stack([rises, -rises[::-1]]), jnp.stack([log_slope, log_slope[::-1]])
        )

        def margin(end: float, remaining: Array, outward: Array) -> Array:
            if math.isinf(end) or process.constant_lamperti_drift() is not None:
                return jnp.asarray(end, start.dtype)
            # An end that does not attract is never reached, however close a path comes.
            close = (jnp.abs(outward - end) < 1e-7 * jnp.abs(start - end)) & (
                remaining < remaining[len(outward) // 2] - 14
            )
            return jnp.where(jnp.isfinite(remaining[0]), outward[jnp.argmax(close.at[-1].set(True))], end)

        return ScaleTable(
            chart, above, below[::-1], (margin(lower, below, surplus[::-1]), margin(upper, above, surplus))
        )

    def rests(self, surplus: Array) -> Array:
        return (surplus <= self.margins[0]) | (surplus >= self.margins[1])

    def is_at_an_end(self, surplus: Array) -> Array:
        """Whether a path rests there, or has passed the last point of the table on its way."""
        position = self.chart.position(surplus)
        gone_up = (position > _POSITIONS[-1]) & (self.above[0] < jnp.inf)
        gone_down = (position < _POSITIONS[0]) & (self.below[-1] < jnp.inf)
        return self.rests(surplus) | gone_up | gone_down

    def has_left(self, surplus: Array, goal: Array) -> Array:
        """Whether a path is all but sure never to come back to `goal`."""

        def grid_index(x: Array, rounding: Array) -> Array:
            position = jnp.nan_to_num(self.chart.position(jnp.clip(x, self.chart.lower, self.chart.upper)))
            index = (position - _POSITIONS[0]) / (_POSITIONS[1] - _POSITIONS[0])
            return jnp.clip(jnp.floor(index) + rounding, 0, len(_POSITIONS) - 1).astype(jnp.int32)

        up = surplus > goal
        here = grid_index(surplus, ~up)
        there = grid_index(goal, up)
        return (
            jnp.where(up, self.above[here] - self.above[there], self.below[here] - self.below[there]) < _NEVER
        )
