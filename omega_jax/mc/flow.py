"""Paths between jumps, where there is no Brownian part.

A premium that is linear between its breaks moves the surplus along an exponential curve, so a step goes straight
to the next event. Any other premium is replaced by its tangent for a short step, with a bias of second order.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..model.diffusions import Brownian
from ..model.premiums import is_piecewise_linear
from ..model.problem import Problem
from ..model.stops import Bankruptcy
from ..numerics import faults
from ..numerics.arrays import relative_growth
from ..numerics.faults import Faults
from .draws import Variates
from .lanes import Dynamics
from .walker import LIGHT, UNBOUNDED, Walk
from .zones import NEGATIVE_RATE, Zones, rate_at, zones_for


class Flow(eqx.Module):
    problem: Problem
    step: Array
    barrier: Array | None
    zones: Zones | None
    pays: bool = eqx.field(static=True)

    @staticmethod
    def of(problem: Problem, step: Array, barrier: Array | None, pays: bool) -> "Flow":
        process, zones = problem.process, None
        if isinstance(problem.stop, Bankruptcy):
            unit = process.typical_jump()
            pace = (
                process.claim_rate
                + process.gain_rate
                + jnp.abs(process.premium_at(problem.stop.level)) / unit
            )
            zones = zones_for(problem.stop, Brownian(0.0, unit * jnp.sqrt(jnp.where(pace > 0, pace, 1.0))))
        return Flow(problem, step, barrier, zones, pays)

    def until(self, time: Array) -> Dynamics:
        return Dynamics(lambda walk, noise: self._advance(walk, time, noise), Variates(1, 0, 3))

    def _course(self, x: Array) -> tuple[Array, Array, Array]:
        """The speed, its slope in the surplus, and the nearest point ahead at which either may change."""
        process, (lower, upper) = self.problem.process, self.problem.stop.bounds()
        marks = [lower, upper, *process.jumps(), *([] if self.barrier is None else [self.barrier])]
        # On a break the premium of the layer ahead applies.
        tiny = 2 * jnp.finfo(x.dtype).eps * (jnp.abs(x) + 1e-9 * process.typical_jump())
        ahead = jnp.where(process.premium_at(x) < 0, x - tiny, x + tiny) if process.jumps().size else x
        speed, slope = jax.jvp(process.premium_at, (ahead,), (jnp.ones_like(x),))
        sticks = (speed * process.premium_at(x) <= 0) | ((x == lower) & (speed < 0))
        speed = jnp.where(sticks, 0.0, speed)
        if self.barrier is not None:
            speed = jnp.where((x >= self.barrier) & (speed > 0), 0.0, speed)
        fence = jnp.where(speed < 0, -jnp.inf, jnp.inf)
        for mark in marks:
            fence = _nearer(x, fence, mark)
        return speed, slope, fence

    def _advance(self, walk: Walk, until: Array, noise: list[Array]) -> tuple[Walk, Faults]:
        problem, x = self.problem, walk.surplus
        process, stop, unit = problem.process, problem.stop, problem.process.typical_jump()
        clock, choice, moment, roulette = noise
        speed, slope, fence = self._course(x)
        bound, baseline = jnp.zeros_like(x), stop.baseline if isinstance(stop, Bankruptcy) else 0.0
        if self.zones is not None:
            edge, bound = self.zones.at(x)
            fence = _nearer(x, _nearer(x, fence, edge), stop.level)
            bound = jnp.where((x >= stop.level) & (speed >= 0), 0.0, bound)

        straight = (fence - x) / speed
        curved = jnp.where(slope * straight == 0, 1.0, jnp.log1p(slope * straight) / (slope * straight))
        arrival = jnp.nan_to_num(
            jnp.where(speed == 0, jnp.inf, straight * curved), nan=jnp.inf, posinf=jnp.inf
        )
        arrival = jnp.where(slope == 0, jnp.where(speed == 0, jnp.inf, straight), arrival)
        # Even an exact path takes finite steps, so that it can be seen to have left.
        reach = (
            1e3 * (jnp.abs(x) + unit)
            if is_piecewise_linear(process.premium)
            else self.step * (unit + jnp.abs(x) / 8)
        )
        longest = jnp.minimum(
            reach / jnp.abs(speed),
            jnp.where(is_piecewise_linear(process.premium), 8.0, self.step) / jnp.abs(slope),
        )
        if self.pays:
            longest = jnp.minimum(longest, 1 / problem.discount)
        proposal, left = clock / (bound + baseline), until - walk.time
        wait = jnp.minimum(jnp.minimum(proposal, arrival), jnp.minimum(longest, left))

        def after(time: Array) -> Array:
            return jnp.where(speed == 0, x, x + speed * time * relative_growth(slope * time))

        y = jnp.where((wait == arrival) & (wait < jnp.inf), fence, after(wait))
        rate, negative = rate_at(stop, y)
        proposed = (wait == proposal) & (wait < jnp.inf)
        stopped = (proposed & (choice * (bound + baseline) < rate + baseline)) | problem.is_stopped_at(y)
        expired = ~stopped & (wait == left)
        moved = walk._replace(
            surplus=y,
            time=jnp.where(expired, until, walk.time + wait),
            stopped=stopped,
            done=stopped | expired,
        )
        if self.pays:
            # One look at a random moment of the step has the mean of the whole integral.
            due = jnp.zeros_like(x)
            if problem.cost is not None:
                due = wait * jnp.exp(-problem.discount * moment * wait) * problem.cost(after(moment * wait))
            if self.barrier is not None:
                payout = jnp.where(x >= self.barrier, jnp.maximum(process.premium_at(x), 0.0), 0.0)
                due = due + payout * wait * relative_growth(-problem.discount * wait)
            weight = walk.weight * jnp.exp(-problem.discount * wait)
            dropped = roulette * LIGHT >= weight
            moved = moved._replace(
                paid=walk.paid + walk.weight * due,
                weight=jnp.where(dropped, 0.0, jnp.maximum(weight, LIGHT)),
                done=moved.done | dropped,
            )
        return moved, faults.merge(
            faults.bad_input(proposed & negative, NEGATIVE_RATE),
            faults.inaccurate(proposed & (rate > bound * (1 + 1e-6)), UNBOUNDED),
            faults.bad_input(jnp.isnan(y), "premium must be finite at every surplus"),
        )


def _nearer(origin: Array, fence: Array, mark: Array) -> Array:
    return jnp.where(((origin < mark) & (mark < fence)) | ((fence < mark) & (mark < origin)), mark, fence)
