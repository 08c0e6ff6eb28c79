"""Whether a penalty or a cost grows so fast, far out, that its mean is infinite.

No mesh reaches that far, and no simulated path does. So its growth is set against the rate at which it gets rarer
to go there: the decay of the sizes for one jump, and the root of Lundberg's equation for a journey.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.arrays import divide
from ..numerics.sweep import roots
from .chart import FARTHEST, Chart
from .premiums import is_steady_above
from .problem import Problem
from .processes import lundberg

_DISTANCES = 2.0 ** np.arange(-8, 100, 0.5)
_POSITIONS = np.linspace(0.0, FARTHEST, 512)
# Payments that oscillate are judged by the largest of so many points.
_ENVELOPE = 8


class _Growth(NamedTuple):
    """Far out, a payment is about sign · distance ** power · exp(rate · distance). The sign is 0 if it ends."""

    sign: Array
    power: Array
    rate: Array

    @staticmethod
    def of(payment: Callable[[Array], Array], unit: Array) -> "_Growth":
        distances = unit * _DISTANCES.astype(unit.dtype)
        values = payment(distances)
        logs = jnp.log(jnp.abs(values))
        slack = float(jnp.finfo(unit.dtype).eps) ** 0.5

        # An exponential overflows. Its last finite values are fitted twice, to tell it from slower growth.
        overflows = jnp.isinf(values).any()
        last = jnp.maximum(jnp.argmax(jnp.isinf(values)), 4)
        points, heights = (jax.lax.dynamic_slice_in_dim(x, last - 4, 4) for x in (distances, logs))
        earlier, rate = jnp.diff(heights, 2) / jnp.diff(points, 2)
        is_exponential = overflows & (rate > 0) & (rate > earlier * (1 - slack)) & (rate * points[-1] > 10)
        beside = (heights[-1] - heights[-2] - rate * (points[-1] - points[-2])) / jnp.log(
            points[-1] / points[-2]
        )

        end = jnp.where(overflows, last, len(logs))
        near, far = (
            jax.lax.dynamic_slice_in_dim(logs, end - back, _ENVELOPE).max() for back in (48, _ENVELOPE)
        )
        power = (far - near) / np.log(_DISTANCES[48 - _ENVELOPE] / _DISTANCES[0]).item()
        return _Growth(
            sign=jnp.nan_to_num(jnp.sign(values[end - 1])),
            power=jnp.where(is_exponential, beside, jnp.nan_to_num(power, nan=0.0)),
            rate=jnp.where(is_exponential, rate, 0.0),
        )

    def outruns(self, decay: Array, moment: float = 1.0) -> Array:
        """Whether that moment of the payment is infinite at a distance whose tail falls like exp(-decay · distance)."""
        slack = float(jnp.finfo(self.rate.dtype).eps) ** 0.5
        margin = jnp.where(self.power > -1e-3, 1 - slack, 1 + slack)
        return (self.rate > 0) & (moment * self.rate >= decay * margin)


class _Side(NamedTuple):
    """What a process with jumps meets far out in one direction."""

    growth: _Growth
    decay: Array
    """The least exponential growth that has no mean."""
    tail_index: Array
    """The least power that has none."""


def _on_side(problem: Problem, direction: int) -> list[_Side]:
    process = problem.process
    unit = problem.process.typical_jump()
    lower, upper = problem.stop.bounds()
    bound = upper if direction > 0 else lower
    is_capped = direction > 0 and problem.barrier is not None
    breakpoints = jnp.append(problem.breakpoints(), jnp.stack([lower, upper]))
    outermost = jnp.where(jnp.isfinite(breakpoints), direction * breakpoints, -jnp.inf).max()
    origin = direction * jnp.where(jnp.isfinite(outermost), outermost, 0.0)

    def on_landing(distance: Array) -> Array:
        if is_capped:
            return jnp.where(bound < jnp.inf, 0.0, distance)
        surplus = origin + direction * distance
        stopped = jnp.broadcast_to(jnp.isfinite(bound), surplus.shape)
        killing, source, _, _ = problem.terms(jnp.where(stopped, origin, surplus))
        return jnp.where(stopped, problem.payoff(surplus, stopped), divide(source, jnp.abs(killing), source))

    # What one jump allows.
    decay = tail_index = jnp.asarray(jnp.inf)
    for stream in process.streams:
        if stream.direction == direction:
            decay = jnp.where(stream.rate > 0, stream.size.decay(), jnp.inf)
            tail_index = jnp.where(stream.rate > 0, stream.size.tail_index(), jnp.inf)

    # What a journey allows, where nothing bounds it.
    far = origin + direction * 1e12 * unit
    killing = problem.terms(far[None]).killing[0]
    premium = process.premium_at(far)
    root = decay
    if process.is_levy or (direction > 0 and is_steady_above(process.premium)):
        root = jnp.nan_to_num(lundberg.root(process, premium, killing, direction), nan=0.0, posinf=jnp.inf)
    # Interest carries the surplus out exponentially fast, so to be far is as rare as a power of the distance.
    compounds = direction * premium > 1e6 * jnp.abs(process.premium_at(origin + direction * unit))
    by_interest = jnp.minimum(killing * far / premium, tail_index)
    # With no discount a cost adds up over the way back, whose length is one more power of the distance.
    undiscounted = jnp.where(process.trend_at(far) == 0, -1.0, tail_index - 1)
    power = jnp.select([compounds, killing > 0], [by_interest, tail_index], undiscounted)

    is_open = jnp.isinf(bound) & (not is_capped)
    limits = jnp.where(is_open, jnp.minimum(decay, root), decay), jnp.where(is_open, power, tail_index)
    sides = [_Side(_Growth.of(on_landing, unit), *limits)]
    if problem.running.per_jump is None:
        return sides
    cost = problem.running.per_jump
    margin = jnp.minimum(unit, (upper - lower) / 2)
    before = jnp.clip(origin, lower + margin, upper - margin)
    by_size = _Growth.of(lambda size: cost(before, before + direction * size), unit)
    return [*sides, _Side(by_size, decay, tail_index)]


def _sides(problem: Problem) -> list[_Side]:
    return [*_on_side(problem, -1), *_on_side(problem, 1)]


def exponential_infinity(problem: Problem) -> Array:
    """For a process with jumps: ±inf if a payment of that sign grows at a rate that leaves it no mean, or else 0."""
    has_payments = any(
        term is not None for term in (problem.final.penalty, problem.running.cost, problem.running.per_jump)
    )
    if not has_payments or jnp.issubdtype(problem.dtype, jnp.complexfloating):
        return jnp.zeros(())
    sides = _sides(jax.lax.stop_gradient(problem))
    return sum(
        (jnp.where(s.growth.outruns(s.decay), s.growth.sign * jnp.inf, 0.0) for s in sides), jnp.zeros(())
    )


def lacks_moments(problem: Problem, start: Array, moments: tuple[float, ...]) -> Array:
    """For each p of `moments`, whether what a path is paid has no p-th moment, if it is discounted by being killed."""
    if all(
        term is None
        for term in (problem.final.penalty, problem.running.cost, problem.running.per_jump, problem.barrier)
    ):
        return jnp.zeros(len(moments), bool)
    problem, start = jax.lax.stop_gradient((problem, start))
    if not problem.has_jumps:
        return _in_a_diffusion(problem, start, jnp.asarray(moments))
    sides = _sides(problem)

    def lacks(moment: float, side: _Side) -> Array:
        by_power = (side.growth.sign != 0) & (moment * side.growth.power >= side.tail_index - 1e-4)
        return side.growth.outruns(side.decay, moment) | (by_power & (side.growth.rate == 0))

    return jnp.array([[lacks(moment, side) for side in sides] for moment in moments]).any(axis=1)


def _in_a_diffusion(problem: Problem, start: Array, moments: Array) -> Array:
    """Whether the Green's function times the payment fails to fall, by the solutions for frozen coefficients."""
    process = problem.process
    stop = problem.stop
    if stop.follows_maximum:
        start = stop.first_peak(start)
        local = problem.within(stop.boundary_at(start, start))
    else:
        local = problem
    chart = Chart.around(local, start)
    bottom, top = process.state_space
    offsets = _POSITIONS.astype(start.dtype)

    def outward(sign: float) -> Array:
        positions = chart.position(start) + sign * offsets
        surplus, slope, bend = chart.surplus(positions)
        volatility = process.volatility_at(surplus)
        pace = 2 * (slope / volatility) ** 2
        advection = sign * (2 * process.drift_at(surplus) / volatility * slope / volatility - bend)
        killing, source, _, _ = local.terms(surplus)
        rise, fall = roots(advection, pace * killing)
        gap = rise + fall
        paid = jnp.log(jnp.abs(source)) + jnp.log(pace) - jnp.log1p(gap)
        if stop.follows_maximum and sign > 0:
            # The peak rises until the surplus falls back across the window below it.
            boundary = jax.vmap(stop.boundary_at, (0, None))(surplus, start)
            width = positions - chart.position(jnp.maximum(boundary, bottom))
            leaving = jnp.where(gap * width > 1e-6, gap / -jnp.expm1(-gap * width), 1 / width)
            seen = boundary - (0.0 if (tax := stop.deduction(boundary)) is None else tax)
            penalty = 0.0 if problem.final.penalty is None else problem.final.penalty(seen)
            at_stop = jnp.log(jnp.abs(penalty)) + jnp.log(leaving) - jnp.where(fall > 0, fall * width, 0.0)
            paid = jnp.fmax(paid - jnp.log1p(1 / width), at_stop)
            rise = rise + leaving * jnp.where(gap > 0, jnp.exp(-gap * width), 1.0)
        usable = jnp.cumsum(~(jnp.isfinite(rise + pace) & (paid < jnp.inf) & (pace > 0))) == 0
        # The logarithmic mean integrates a rate that grows exponentially.
        ratio = jnp.log(rise[1:] / rise[:-1])
        means = jnp.where(jnp.isfinite(ratio) & (jnp.abs(ratio) > 1e-3), jnp.diff(rise) / ratio, rise[1:])
        rarity = jnp.cumsum(jnp.append(0.0, means * jnp.diff(offsets)))
        shares = jnp.where(usable[None], moments[:, None] * paid[None] - rarity[None], -jnp.inf)
        back = usable.sum() - np.arange(len(offsets))
        last, before = (
            jnp.where(x[None], shares, -jnp.inf).max(axis=1) for x in (back <= 3, (back > 3) & (back <= 6))
        )
        return (last > -jnp.inf) & (last >= before - 1e-3) & (last > shares.max(axis=1) - 15)

    lower, upper = local.stop.bounds()
    is_open_above = (upper >= top) & (problem.barrier is None)
    return (outward(-1.0) & (lower <= bottom)) | (outward(1.0) & is_open_above)
