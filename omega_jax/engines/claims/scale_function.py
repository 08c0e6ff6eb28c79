"""Dividends under a barrier, from the scale function W, whose transform is 1 / (κ(θ) - discount).

Below a barrier b they are W(start) / W'(b): Theorem 8.10 of Kyprianou (2014). So the best barrier is where W' is least.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.features import Feature
from ...model.problem import Problem
from ...numerics.laplace.fourier_series import RATIO, Lines, modulus, tapers
from ..base import Attempt, Request
from . import classical
from .fourier import Fourier

_SCALES = 12
_GRID = RATIO ** -np.linspace(_SCALES - 0.01, 0.0, 48 * _SCALES)
# In units of 1 / Φ, the length over which a delay costs a factor of e.
_HIGHEST_BARRIER = 6.0


class _Series(NamedTuple):
    lines: Lines
    top: Array
    terms: Array
    """Of W and its first three derivatives, and then of their errors."""
    roughness: Array

    def at(self, heights: Array) -> tuple[Array, Array]:
        """The four and their errors, on a new first axis."""
        fraction = jax.lax.stop_gradient(heights / self.top)
        scale = self.lines.scale_of(fraction)
        is_served = (scale < _SCALES) & (fraction < 1.001)
        sums, log_factor = self.lines.summed(
            self.terms, 0, jnp.where(is_served, scale, 0), heights * is_served
        )
        values, errors = jnp.split(sums * jnp.exp(log_factor)[None], 2)
        errors = modulus(errors) + (self.roughness + 1e-11) * jax.lax.stop_gradient(jnp.abs(values))
        return values.real, jnp.where(is_served[None], errors, jnp.inf)


class ScaleFunction(Fourier):
    """The short Fourier series, damped by the growth exp(Φ x) of W."""

    needs: ClassVar[Feature] = Feature.CLAIMS | Feature.DENSITY | Feature.LOWER_BOUND | Feature.BARRIER
    knows: ClassVar[Feature] = Feature.NOISE | Feature.DISCOUNT
    attempts: ClassVar[int] = 1

    def _series(self, problem: Problem, top: Array | None) -> tuple[_Series, Array]:
        """For heights up to `top`, or up to any barrier that can be the best; and Φ."""
        process = problem.process
        growth = classical.upper_root(*jax.lax.stop_gradient((process, problem.laplace.discount)))
        top = _HIGHEST_BARRIER / growth if top is None else top
        lines = Lines(self.periods * top, growth, self.aliasing, 256, _SCALES)
        secants, roughness = self.secant(process, lines)
        nodes = lines.nodes()
        of_value = 1 / (nodes * (process.premium + secants) - problem.laplace.discount)
        # A constant in a transform is a spike at 0, which the taper would have to keep out.
        at_zero = 0.0 if process.has_noise else 1 / process.premium
        of_slope = (
            nodes * of_value
            if process.has_noise
            else (problem.laplace.discount - nodes * secants) * of_value * at_zero
        )
        terms = jnp.stack(
            [of_value, of_slope, nodes * (of_slope - _first_slope(problem) / nodes), nodes**2 * of_slope]
        )
        terms = terms[None] * tapers(lines.count)[:, None, None]
        is_sound = (growth > 0) & ((process.volatility > 0) == process.has_noise)
        return _Series(
            lines, top, terms.reshape(8, 1, _SCALES, -1), jnp.where(is_sound, roughness, jnp.inf)
        ), growth

    def attempt(self, problem: Problem, request: Request) -> Attempt:
        barrier = problem.barrier - problem.stop.level
        heights = request.starts - problem.stop.level
        series, _ = self._series(problem, jax.lax.stop_gradient(barrier))
        values, errors = series.at(jnp.append(heights, barrier))
        value, error = (x[0, :-1].reshape(heights.shape) for x in (values, errors))
        if request.moving is None and not problem.process.has_noise:
            value = jnp.where(heights == 0, 1 / problem.process.premium, value)
            error = jnp.where(heights == 0, 0.0, error)
        slope = values[1, -1]
        slope_error = errors[1, -1]
        return Attempt(value / slope, (error + value * slope_error / slope) / slope, request.wanted)

    def best_barrier(self, problem: Problem, request: Request) -> Attempt:
        """The least of W' on a fine grid, and then the root of W'' beside it."""
        series, growth = self._series(problem, None)
        grid = series.top * _GRID
        (values, slopes, _, _), errors = jax.lax.stop_gradient(series.at(grid))
        best = jnp.argmin(slopes)

        def newton(height: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            (_, slope, bend, change), errors = series.at(height)
            return height - bend / change, (slope, jnp.abs(bend / change) + errors[2] / change)

        height, (least, error) = jax.lax.scan(newton, grid[best], length=6)
        at_level = _first_slope(problem) <= slopes[best]
        # Another local minimum might be the lower between the points of the grid.
        is_rival = (jnp.abs(np.arange(len(_GRID)) - best) > 4) & (slopes < slopes[best] * (1 + 1e-3))
        is_rival &= (slopes <= jnp.roll(slopes, 1)) & (slopes <= jnp.roll(slopes, -1))
        is_found = (
            (jnp.abs(height / grid[best] - 1) < 0.05) & (least[-1] < _first_slope(problem)) & ~is_rival.any()
        )
        is_clear = (best == 0) | (slopes[best] > _first_slope(problem) * (1 + 1e-3))
        # Beyond the grid W' is at least Φ W.
        is_sound = (
            (growth * values[-1] > slopes[best])
            & (errors[1] < 1e-6 * slopes).all()
            & (problem.laplace.discount > 0)
        )
        is_sound &= jnp.where(at_level, is_clear, is_found)
        value = problem.stop.level + jnp.where(at_level, 0.0, height)
        return Attempt(
            value, jnp.where(is_sound, jnp.where(at_level, 0.0, error[-1]), jnp.inf), request.wanted
        )


def _first_slope(problem: Problem) -> Array:
    """W' just above 0."""
    process = problem.process
    if process.has_noise:
        return 2 / process.volatility**2
    return (process.claim_rate + problem.laplace.discount) / process.premium**2
