"""How the surplus moves between jumps, where there is no Brownian part.

A premium that is linear between its breaks moves the surplus along an exponential curve, so a step goes straight
to the next event. Any other premium is replaced by its tangent for a short step, with a bias of second order.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...model.premiums import STICKS, is_piecewise_linear
from ...model.problem import Problem
from ...numerics import faults
from ...numerics.arrays import relative_growth
from ...numerics.transport import change
from .draws import Variates
from .marks import marks_of
from .walk import Looks, Move, Walk
from .zones import Zones

_KINKED = (
    "a simulation with no Brownian part cannot be differentiated where the premium is 0, or where it carries the "
    "surplus to the stop before a horizon. Differentiate the deterministic function of the same name"
)


class Flow(eqx.Module):
    problem: Problem
    step: Array
    zones: Zones | None
    looks: Looks
    differentiated: bool = eqx.field(static=True)

    variates = Variates(1, 0, 0)

    def move(self, walk: Walk, until: Array, jump_rate: Array | float, noise: list[Array]) -> Move:
        problem, x = self.problem, walk.surplus
        speed, slope, fence, sticks = self._course(walk)
        bound = jnp.zeros_like(x)
        if self.zones is not None:
            edge, bound = self.zones.at(jax.lax.stop_gradient(x))
            fence = _nearer(x, fence, edge)
            bound = jnp.where((x >= self.zones.level) & (speed >= 0), 0.0, bound)
        looks = self.looks.rate(bound)

        arrival = jnp.where((speed == 0) | jnp.isinf(fence), jnp.inf, (fence - x) / speed)
        left = until - walk.time
        limit = left
        if slope is not None:
            bend = slope * arrival
            curved = arrival / relative_growth(jnp.log1p(bend))
            arrival = jnp.where((arrival < jnp.inf) & (bend > -1), curved, jnp.inf)
            limit = _least(jax.lax.stop_gradient(self._longest(x, speed, slope)), limit)
        limit, ring = _least(arrival, limit), noise[0] / (looks + jump_rate)
        rang = ring < limit
        # A ring keeps its place within the step as that stretches, so it stays on its side of the fence.
        stretch = jnp.where(rang & (limit < jnp.inf), change(limit) / jax.lax.stop_gradient(limit), 0.0)
        elapsed = jnp.where(rang, ring * (1 + stretch), limit)

        travel = speed * elapsed * (1.0 if slope is None else relative_growth(slope * elapsed))
        arrived = ~rang & (limit == arrival) & (arrival < jnp.inf)
        y = jnp.where(arrived, fence, jnp.where(speed == 0, x, x + travel))
        stopped = arrived & problem.is_stopped_at(y)
        expired = ~rang & ~stopped & (limit == left)
        moved = walk._replace(
            surplus=y,
            time=jnp.where(expired, until, walk.time + elapsed),
            stopped=stopped,
            done=stopped | expired,
        )
        payout, held = None, jnp.asarray(False)
        if problem.barrier is not None:
            held = (x >= problem.barrier) & (speed == 0)
            payout = jnp.where(held, problem.process.premium_at(x) * elapsed, 0.0)
        kinked = ((speed == 0) & ~held) | (stopped & (until < jnp.inf))
        report = faults.merge(
            faults.bad_input(jnp.isnan(y), "premium must be finite at every surplus"),
            faults.undefined(sticks & (problem.running.cost is not None), STICKS),
            faults.undefined(kinked & self.differentiated, _KINKED),
        )
        score = stretch - (looks + jump_rate) * change(elapsed) if self.differentiated else None
        return Move(moved, elapsed, rang, looks, payout, score, jnp.asarray(False), report)

    def _course(self, walk: Walk) -> tuple[Array, Array | None, Array, Array]:
        """The speed, its slope in the surplus, the nearest mark ahead, and whether the surplus sticks on a break."""
        process, x, barrier = self.problem.process, walk.surplus, self.problem.barrier
        speed, slope, sticks = process.premium_at(x), None, jnp.asarray(False)
        if not process.is_levy:
            # On a break the premium of the layer ahead applies.
            tiny = jax.lax.stop_gradient(
                2 * jnp.finfo(x.dtype).eps * (jnp.abs(x) + 1e-9 * process.typical_jump())
            )
            ahead = jnp.where(speed < 0, x - tiny, x + tiny) if process.breakpoints().size else x
            here, (speed, slope) = speed, jax.jvp(process.premium_at, (ahead,), (jnp.ones_like(x),))
            flow = (process.claim_rate + process.gain_rate) * process.typical_jump()
            sticks = (speed * here < 0) & (jnp.abs(here) > 1e-9 * flow)
            speed = jnp.where(
                (speed * here <= 0) | ((x == self.problem.stop.bounds()[0]) & (speed < 0)), 0.0, speed
            )
        if barrier is not None:
            speed = jnp.where((x >= barrier) & (speed > 0), 0.0, speed)
        fence = jnp.where(speed < 0, -jnp.inf, jnp.inf)
        for mark in marks_of(self.problem, walk):
            fence = _nearer(x, fence, mark)
        return speed, slope, fence, sticks

    def _longest(self, x: Array, speed: Array, slope: Array) -> Array:
        """Even an exact path takes finite steps, so that it can be seen to have left."""
        unit = self.problem.process.typical_jump()
        if is_piecewise_linear(self.problem.process.premium):
            return jnp.minimum(1e3 * (jnp.abs(x) + unit) / jnp.abs(speed), 8 / jnp.abs(slope))
        return self.step * jnp.minimum((unit + jnp.abs(x) / 8) / jnp.abs(speed), 1 / jnp.abs(slope))


def _least(first: Array, second: Array) -> Array:
    """Unlike `minimum`, it takes nothing from the derivative of the larger, which may be NaN."""
    return jnp.where(first <= second, first, second)


def _nearer(origin: Array, fence: Array, mark: Array) -> Array:
    return jnp.where(((origin < mark) & (mark < fence)) | ((fence < mark) & (mark < origin)), mark, fence)
