"""Coordinates in which the state space is the whole line, and power laws are exponentials."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .problem import Problem

FARTHEST = 230.0


class Chart(eqx.Module):
    """A sinh for the line, an exponential for a half-line, and a logistic curve for an interval."""

    centre: Array
    length: Array
    lower: float = eqx.field(static=True)
    upper: float = eqx.field(static=True)

    @staticmethod
    def around(problem: Problem, start: Array) -> "Chart":
        """Centred on the nearest point at which something happens, and as fine as the solution is there."""
        problem, start = jax.lax.stop_gradient((problem, start))
        lower, upper = problem.process.state_space
        if math.isfinite(lower) or math.isfinite(upper):
            return Chart(start, jnp.minimum(start - lower, upper - start), lower, upper)
        breakpoints = jnp.concatenate([problem.breakpoints(), jnp.stack(problem.stop.bounds())])
        centre = breakpoints[jnp.argmin(jnp.abs(breakpoints - start))]
        centre = jnp.where(jnp.isfinite(centre), centre, start)
        if problem.has_jumps:
            return Chart(centre, problem.process.typical_jump(), lower, upper)
        volatility = jnp.abs(problem.process.volatility_at(centre))
        beside = centre + jnp.array([-1.0, 1.0]) * 1e-14 * (jnp.abs(centre) + volatility)
        killing = jnp.abs(problem.terms(beside).killing)
        pace = 2 * jnp.abs(problem.process.drift_at(beside)) / volatility + jnp.sqrt(2 * killing)
        length = volatility / jnp.maximum(jnp.nanmax(pace), 1.0)
        return Chart(centre, jnp.where(length > 0, length, 1.0), lower, upper)

    def position(self, surplus: Array) -> Array:
        if math.isinf(self.lower) and math.isinf(self.upper):
            return jnp.arcsinh((surplus - self.centre) / self.length)
        above = jnp.log((surplus - self.lower) / self.length) if math.isfinite(self.lower) else 0.0
        below = jnp.log((self.upper - surplus) / self.length) if math.isfinite(self.upper) else 0.0
        return jnp.asarray(above - below)

    def surplus(self, position: Array) -> tuple[Array, Array, Array]:
        """The surplus, its slope in the position, and its second derivative over that slope."""
        lower = self.lower
        upper = self.upper
        if math.isinf(lower) and math.isinf(upper):
            sinh, cosh = _hyperbolic(position)
            return self.centre + self.length * sinh, self.length * cosh, sinh / cosh
        # Slopes come from the rounded surplus, to stay consistent with the coefficients close to an end.
        if math.isinf(upper):
            surplus = lower + self.length * jnp.exp(position)
            return surplus, surplus - lower, jnp.ones_like(position)
        if math.isinf(lower):
            surplus = upper - self.length * jnp.exp(-position)
            return surplus, upper - surplus, -jnp.ones_like(position)
        span = upper - lower
        surplus = jnp.where(
            position < 0, lower + span * jax.nn.sigmoid(position), upper - span * jax.nn.sigmoid(-position)
        )
        return surplus, (surplus - lower) * (upper - surplus) / span, (upper + lower - 2 * surplus) / span

    def end(self, sign: Array) -> Array:
        """The end of the state space from which the sweep of this sign comes."""
        return jnp.where(sign > 0, self.lower, self.upper)

    def reach(self, sign: Array) -> Array:
        """How far out, on that side, floats still tell the surplus from the end."""
        end = self.end(sign)
        span = self.upper - self.lower if math.isfinite(self.upper - self.lower) else self.length
        return jnp.where(
            jnp.isfinite(end), jnp.minimum(jnp.log(span / (1e-13 * jnp.abs(end))), FARTHEST), FARTHEST
        )


def _hyperbolic(position: Array) -> tuple[Array, Array]:
    """sinh and cosh from one exponential."""
    sign = jnp.where(position < 0, -1.0, 1.0)
    excess = jnp.expm1(sign * position)
    inverse = 1 / (1 + excess)
    return sign * excess * (1 + inverse) / 2, (1 + excess + inverse) / 2
