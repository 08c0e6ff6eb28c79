"""A distribution from the expectations that the solvers give: of a step, of a ramp and of powers."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from ...model.component import Domain, known, parameter
from ...model.profiles import AbstractProfile
from ...numerics import faults
from ...numerics.arrays import clamp, divide, is_traced, select, with_value
from ...numerics.batching import any_lane
from ...numerics.compilation import is_staged
from ...numerics.raw_moments import cancellation
from .law import bad_level, bad_point, checked

_MOST_STEPS = 80
_NOISE = 1e-8


class Step(AbstractProfile):
    """1 on one side of a level."""

    stepwise: ClassVar[bool] = True
    is_non_negative: ClassVar[bool] = True
    level: Array = parameter(Domain.REAL)
    side: Array = parameter(Domain.REAL)
    """1 for above, and -1 for below. It is data, so that the two share their compiled code."""
    on_level: Array = parameter(Domain.REAL)

    def __call__(self, surplus: Array) -> Array:
        return jnp.where(surplus == self.level, self.on_level, 1.0 * (self.side * (surplus - self.level) > 0))

    def breakpoints(self) -> Array:
        return self.level[None]


class Ramp(AbstractProfile):
    """A power of the distance from a level, on one side of it."""

    is_non_negative: ClassVar[bool] = True
    level: Array = parameter(Domain.REAL)
    side: Array = parameter(Domain.REAL)
    power: int = known()

    def __call__(self, surplus: Array) -> Array:
        distance = self.side * (surplus - self.level)
        return jnp.where(distance > 0, distance, 0.0) ** self.power

    def breakpoints(self) -> Array:
        return self.level[None]


class _Bracket(NamedTuple):
    """Each array has an entry for each root that is sought."""

    trial: Array
    step: Array
    low: Array
    high: Array
    at_low: Array
    at_high: Array
    was_high: Array
    done: Array


@jax.jit
def _advance(bracket: _Bracket, value: Array) -> _Bracket:
    """Step outwards until the root is enclosed, and then by the Illinois method (Dowell and Jarratt, 1971)."""
    is_high = value >= 0
    shrink = jnp.where(is_high == bracket.was_high, 0.5, 1.0)
    low = jnp.where(is_high, bracket.low, bracket.trial)
    high = jnp.where(is_high, bracket.trial, bracket.high)
    at_low = jnp.where(is_high, shrink * bracket.at_low, value)
    at_high = jnp.where(is_high, value, shrink * bracket.at_high)
    is_enclosed = jnp.isfinite(high - low)
    outward = bracket.trial - jnp.clip(value * 1.1 + jnp.sign(value) * 0.05, -1.5, 1.5) * bracket.step
    trial = jnp.where(is_enclosed, low + (high - low) * at_low / (at_low - at_high), outward)
    is_met = jnp.abs(value) < 1e-9
    is_narrow = high - low < 1e-10 * bracket.step
    trial = jnp.select([jnp.isnan(value), is_met, is_narrow], [jnp.nan, bracket.trial, high], trial)
    step = bracket.step * jnp.where(is_enclosed, 1.0, 1.4)
    done = is_met | is_narrow | jnp.isnan(value)
    return select(bracket.done, bracket, _Bracket(trial, step, low, high, at_low, at_high, is_high, done))


def _roots(rising: Callable[[Array], Array], guess: Array, step: Array, done: Array) -> Array:
    """Outside `jit` the loop runs on the host, so that a slow engine is compiled only if it is needed."""
    endless = jnp.full(guess.shape, jnp.inf, float)
    bracket = _Bracket(guess, step, -endless, endless, -endless, endless, done & False, done)

    def goes_on(state: tuple[int, _Bracket]) -> Array:
        return (state[0] < _MOST_STEPS) & any_lane(~state[1].done)

    def advance(state: tuple[int, _Bracket]) -> tuple[int, _Bracket]:
        return state[0] + 1, _advance(state[1], rising(state[1].trial))

    state = 0, bracket
    if is_staged():
        state = jax.lax.while_loop(goes_on, advance, state)
    else:
        while goes_on(state):
            state = advance(state)
    return jnp.where(state[1].done, state[1].trial, jnp.nan)


class AbstractSolvedLaw(eqx.Module):
    """The law of X = origin + direction · surplus, for a surplus of which any expectation can be solved for."""

    direction: ClassVar[int] = 1

    @abc.abstractmethod
    def expect(self, payoff: AbstractProfile) -> Array:
        """E[payoff(surplus)], for a payoff of at least 0."""

    @abc.abstractmethod
    def origin(self) -> Array: ...

    @abc.abstractmethod
    def first_guess(self, levels: Array) -> tuple[Array, Array, Array]:
        """For each quantile: a guess, about a standard deviation, and whether the guess is an atom that is right."""

    @abc.abstractmethod
    def moments(self, order: int) -> Array: ...

    def _surplus(self, points: Array) -> Array:
        points, origin = jnp.broadcast_arrays(points, self.origin())
        return self.direction * (points - origin)

    def _chance(self, points: Array, upper: Array) -> Array:
        is_upper = upper.astype(float)
        return self.expect(Step(self._surplus(points), self.direction * (2 * is_upper - 1), 1 - is_upper))

    def _excess(self, points: Array, side: int, power: int = 1) -> Array:
        """E[max(side · (X - point), 0) ** power]."""
        return self.expect(Ramp(self._surplus(points), jnp.asarray(self.direction * side, float), power))

    def _at_finite(self, function: Callable[[Array], Array], points: Array, ends: Array) -> Array:
        """`function`, with `ends` at the points that are infinite."""
        faults.raise_first(bad_point(points))
        is_infinite = jnp.isinf(points)
        guess = jax.lax.stop_gradient(self.first_guess(jnp.asarray(0.5))[0]) if _may(is_infinite) else 0.0
        value = function(jnp.where(*jnp.broadcast_arrays(is_infinite, guess, points)))
        return jnp.where(*jnp.broadcast_arrays(is_infinite, ends, value))

    def chance(self, points: Array, *, upper: bool) -> Array:
        side = jnp.asarray(upper)
        return self._at_finite(
            lambda x: clamp(self._chance(x, side), 0.0, 1.0), points, (points > 0) != upper
        )

    def pdf(self, points: Array) -> Array:
        def slope(points: Array) -> Array:
            return -jax.jvp(
                lambda x: self._chance(x, jnp.asarray(True)), (points,), (jnp.ones_like(points),)
            )[1]

        return self._at_finite(lambda points: _refusing_nan(slope(points)), points, jnp.zeros(()))

    def quantile(self, levels: Array) -> Array:
        levels = checked(levels, bad_level(levels))
        frozen, fixed = jax.lax.stop_gradient((self, levels))
        fixed, guess, step, is_atom = jnp.broadcast_arrays(fixed, *frozen.first_guess(fixed))
        # The smaller of the two chances is the one that has digits.
        upper = fixed > 0.5
        sign = jnp.where(upper, -1.0, 1.0)

        def score(points: Array) -> Array:
            chance = jnp.clip(frozen._chance(points, upper), 1e-30, 1 - 1e-15)
            return sign * special.ndtri(chance) - special.ndtri(fixed)

        root = _refusing_nan(_roots(score, guess, step, is_atom))
        if not is_traced((self, levels)):
            return root
        levels = jnp.broadcast_to(levels, root.shape)
        moving = jnp.where(is_atom, root + step, root)
        for _ in range(2):
            chance, slope = jax.jvp(lambda x: self._chance(x, upper), (moving,), (jnp.ones_like(moving),))
            moving = with_value(moving + divide(jnp.where(upper, 1 - levels, levels) - chance, slope), moving)
        return jnp.where(is_atom, root, moving)

    def _tail_mean(self, levels: Array, side: int) -> Array:
        """The formula of Rockafellar and Uryasev (2002), which holds on an atom too."""
        quantiles = self.quantile(levels)
        shares = jnp.broadcast_to(levels if side < 0 else 1 - levels, quantiles.shape)
        return quantiles + side * self._excess(quantiles, side) / shares

    def mean_below(self, levels: Array) -> Array:
        return self._tail_mean(levels, -1)

    def mean_above(self, levels: Array) -> Array:
        return self._tail_mean(levels, 1)

    def _about(self, centre: Array, power: int) -> Array:
        return self._excess(centre, 1, power) + (-1) ** power * self._excess(centre, -1, power)

    def variance(self) -> Array:
        first, second = jnp.moveaxis(self.moments(2), -1, 0)
        variance = second - jnp.where(jnp.isinf(second), 0.0, first) ** 2
        return checked(variance, faults.only_where(variance != 0, cancellation(variance, first, _NOISE)))


def _may(flags: Array) -> bool:
    return is_traced(flags) or bool(flags.any())


def _refusing_nan(value: Array) -> Array:
    message = "a solver missed its accuracy: a point is too far out, or on or beside an atom. Use simulation"
    return checked(value, faults.inaccurate(jnp.isnan(value), message))
