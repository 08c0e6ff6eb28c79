"""Real paths of any diffusion under any stop.

Bankruptcy is proposed at Poisson times and thinned. Between two points the path is taken to be a bridge, in
the units in which its noise is standard, so whether and when it touched a fence, and how high it rose, are
drawn and not missed. With a steady drift all this is exact, and where nothing is proposed the path reaches
the fence in one step or never, which makes an infinite horizon finite work.

A step attends to one side only. So where there is something on both sides, it is kept short enough for the
far one to be out of reach.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..model.peak_stops import AbstractPeakStop, TaxedRuin
from ..model.problem import Problem
from ..model.stops import Bankruptcy
from ..numerics import faults
from ..numerics.arrays import select
from ..numerics.faults import Faults
from . import draws
from .draws import Variates
from .lanes import Dynamics
from .terrain import Outlook, time_scale
from .zones import NEGATIVE_RATE, Zones, rate_at, zones_for

# In standard deviations: the far side is reached in one step with a probability of about 1e-8.
_OUT_OF_REACH = 6.0
LIGHT = 0.1
UNPAID = "paths go on for ever while costs add up, so simulation needs a positive discount"
UNBOUNDED = "omega has a peak too narrow for the simulator to bound: declare its edges with with_breaks"


class Walk(NamedTuple):
    surplus: Array
    time: Array
    stopped: Array
    done: Array
    start: Array
    peak: Array
    lower: Array
    """Where the stop is immediate."""
    weight: Array
    """An unbiased estimate of the discount factor so far, which matters only to a walker that pays."""
    paid: Array


class _Surroundings(NamedTuple):
    """What a step attends to. Distances and the drift are in units of the noise."""

    fence: Array
    """The nearer of what lies below and above."""
    distance: Array
    direction: Array
    lifts: Array
    """Whether that is a peak or a barrier, which the path pushes against and which does not end the step."""
    bound: Array
    drift: Array
    longest: Array
    resting: Array


class Walker(eqx.Module):
    problem: Problem
    step: Array
    barrier: Array | None
    zones: Zones | None
    outlook: Outlook
    pays: bool = eqx.field(static=True)
    """Whether to add up running costs and dividends."""

    @staticmethod
    def of(
        problem: Problem, start: Array, step: Array, *, barrier: Array | None = None, pays: bool = False
    ) -> "Walker":
        process, stop = problem.process, problem.stop
        zones = zones_for(stop, process) if isinstance(stop, Bankruptcy) else None
        return Walker(problem, step, barrier, zones, Outlook.of(process, start), pays)

    def begin(self, starts: Array) -> Walk:
        stop, zeros = self.problem.stop, jnp.zeros_like(starts)
        peak, excess = starts, zeros
        if isinstance(stop, AbstractPeakStop):
            peak = stop.first_peak(starts)
            lower = stop.boundary_after(stop.boundary_at(starts[0], starts[0]) + zeros, starts, peak, starts)
        else:
            lower = stop.bounds()[0] + zeros
        if self.barrier is not None:
            pays_now = ~self._is_stopped(starts, lower) & (starts > self.barrier)
            excess = jnp.where(pays_now, starts - self.barrier, 0.0)
        return Walk(starts - excess, zeros, zeros > 0, zeros > 0, starts, peak, lower, zeros + 1, excess)

    def until(self, time: Array) -> Dynamics:
        return Dynamics(lambda walk, noise: self._advance(walk, time, noise), Variates(3, 2, 3))

    @property
    def _upper(self) -> Array:
        stop = self.problem.stop
        return jnp.asarray(jnp.inf) if isinstance(stop, AbstractPeakStop) else stop.bounds()[1]

    def _is_stopped(self, surplus: Array, lower: Array) -> Array:
        return (surplus <= lower) | (surplus >= self._upper)

    def _gap(self, origin: Array, goal: Array) -> Array:
        """The distance to a goal, which is infinite if that is outside the state space."""
        bottom, top = self.problem.process.state_space
        inside = (bottom < goal) & (goal < top)
        distance = self.problem.process.distance(origin, jnp.where(inside, goal, origin))
        return jnp.where(inside, jnp.abs(distance), jnp.inf)

    def _survey(self, walk: Walk) -> _Surroundings:
        process, x = self.problem.process, walk.surplus
        resting = (x <= self.outlook.margins[0]) | (x >= self.outlook.margins[1])
        drift = jnp.where(resting, 0.0, process.scaled_drift_at(x))
        fence, bound = (walk.lower, jnp.zeros_like(x)) if self.zones is None else self.zones.at(x)
        pushed = walk.peak if isinstance(self.problem.stop, AbstractPeakStop) else self.barrier
        ceiling = self._upper if pushed is None else jnp.minimum(pushed, self._upper)
        below = jnp.where(fence < x, fence, walk.lower)
        above = jnp.where(fence > x, jnp.minimum(fence, ceiling), ceiling)
        down, up = self._gap(x, below), self._gap(x, above)
        upward, far = up < down, jnp.maximum(down, up)
        longest = jnp.minimum((far / _OUT_OF_REACH) ** 2, far / (4 * _OUT_OF_REACH * jnp.abs(drift)))
        return _Surroundings(
            fence=jnp.where(upward, above, below),
            distance=jnp.where(resting, jnp.inf, jnp.minimum(down, up)),
            direction=jnp.where(upward, 1.0, -1.0),
            lifts=upward & (pushed is not None and (above == pushed) & (above < self._upper)),
            bound=bound,
            drift=drift,
            longest=jnp.where(resting, jnp.inf, jnp.fmin(longest, time_scale(process, x, self.step))),
            resting=resting,
        )

    def _advance(self, walk: Walk, until: Array, noise: list[Array]) -> tuple[Walk, Faults]:
        process, stop, x = self.problem.process, self.problem.stop, walk.surplus
        clock, tick_clock, height, move, passage_normal, passage_uniform, touch, choice = noise
        baseline = stop.baseline if isinstance(stop, Bankruptcy) else 0.0
        near = self._survey(walk)
        ticks = self._tick_rate(near)
        proposal, tick, left = clock / (near.bound + baseline), tick_clock / ticks, until - walk.time
        wait = jnp.minimum(jnp.minimum(proposal, tick), jnp.minimum(near.longest, left))
        timed = wait < jnp.inf
        moves = timed & ~near.resting
        y = process.transition(x, jnp.where(timed, wait, 0.0), move)
        y = jnp.where(moves, jnp.clip(y, *self.outlook.margins), x)

        approach = near.direction * process.distance(x, y)
        bridged = draws.crossing_chance(near.distance, near.distance - approach, wait)
        arrives = draws.arrival_chance(near.direction * near.distance, near.drift, jnp.ones(()))
        touched = ~near.lifts & (near.distance < jnp.inf) & (touch < jnp.where(timed, bridged, arrives))
        speed = jnp.where(timed, jnp.abs(near.distance - approach) / wait, jnp.abs(near.drift))
        passage = draws.passage_time(near.distance, speed, jnp.ones(()), passage_normal, passage_uniform)
        elapsed = jnp.where(touched, jnp.where(timed, draws.within(wait, passage), passage), wait)
        overshoot = (approach + jnp.sqrt(approach**2 + 2 * wait * height)) / 2 - near.distance
        overshoot = jnp.where(near.lifts & moves, jnp.maximum(overshoot, 0.0), 0.0)
        moved = walk._replace(surplus=jnp.where(touched, near.fence, y), done=jnp.zeros_like(walk.done))
        moved, report = self._lift(moved, overshoot)

        rate, negative = rate_at(stop, moved.surplus)
        proposed = ~touched & timed & (wait == proposal)
        stopped = proposed & (choice * (near.bound + baseline) < rate + baseline)
        stopped |= self._is_stopped(moved.surplus, moved.lower) | (
            near.resting & self._rests_on_a_bound(walk)
        )
        gone = (until == jnp.inf) & (baseline == 0) & self._has_left(moved, near)
        if self.pays:
            gone &= self.problem.discount == 0
            moved, unpaid = self._pay(moved, ~touched & timed & (wait == tick), ticks, choice)
            report |= faults.bad_input(gone & unpaid, UNPAID)

        expired = ~touched & ~stopped & ((wait == left) | gone)
        bottom, top = process.state_space
        destination = jnp.where(jnp.where(timed, moved.surplus - near.fence, near.drift) > 0, top, bottom)
        moved = moved._replace(
            surplus=jnp.where(expired & (until == jnp.inf) & ~near.resting, destination, moved.surplus),
            time=jnp.where(expired, until, walk.time + elapsed),
            stopped=stopped,
            done=moved.done | stopped | expired,
        )
        vanishes = ~near.resting & ~(process.volatility_at(x) > 0)
        report |= faults.merge(
            faults.bad_input(proposed & negative, NEGATIVE_RATE),
            faults.bad_input(vanishes, "volatility must be positive inside the state space"),
            faults.inaccurate(proposed & (rate > near.bound * (1 + 1e-6)), UNBOUNDED),
            faults.inaccurate(
                jnp.isnan(y), "a path became NaN: check the coefficients, or take a smaller step"
            ),
        )
        at_once = self._is_stopped(x, walk.lower)
        moved = select(at_once, walk._replace(stopped=at_once, done=at_once), moved)
        return moved, faults.only_where(~at_once, report)

    def _lift(self, walk: Walk, overshoot: Array) -> tuple[Walk, Faults]:
        """Raise the peak, or pay out, by how far the bridge went above it."""
        process, stop = self.problem.process, self.problem.stop
        if isinstance(stop, AbstractPeakStop):
            peak = jnp.maximum(process.displaced(walk.peak, overshoot), walk.surplus)
            lower = jnp.where(
                peak > walk.peak, stop.boundary_after(walk.lower, walk.peak, peak, walk.start), walk.lower
            )
            surplus = jnp.maximum(walk.surplus, jnp.minimum(lower, peak))
            return walk._replace(surplus=surplus, peak=peak, lower=lower), stop.faults_at(peak)
        if self.barrier is None:
            return walk, {}
        paid = walk.paid + walk.weight * overshoot * process.volatility_at(self.barrier)
        surplus = jnp.minimum(process.displaced(walk.surplus, -overshoot), self.barrier)
        return walk._replace(surplus=surplus, paid=paid), {}

    def _tick_rate(self, near: _Surroundings) -> Array:
        """Costs are sampled, and the discount applied, at Poisson times, which leaves no bias at any rate."""
        if not self.pays:
            return jnp.zeros_like(near.distance)
        own = jnp.maximum(
            1 / near.longest, (jnp.abs(near.drift) + 1 / (1 + near.distance)) / (1 + near.distance)
        )
        return jnp.maximum(jnp.maximum(own, 8 * self.problem.discount), 1e-30)

    def _pay(self, walk: Walk, ticked: Array, ticks: Array, roulette: Array) -> tuple[Walk, Array]:
        """The walk after a tick, and whether costs are still mounting."""
        problem = self.problem
        if isinstance(problem.stop, AbstractPeakStop):
            problem = problem.within(walk.lower, jnp.asarray(jnp.inf))
        due = (
            jnp.zeros_like(ticks)
            if problem.cost is None
            else walk.weight * problem.cost(walk.surplus) / ticks
        )
        weight = walk.weight * jnp.where(ticked, 1 - problem.discount / ticks, 1.0)
        paid, dropped = walk.paid + jnp.where(ticked, due, 0.0), ticked & (roulette * LIGHT >= weight)
        walk = walk._replace(paid=paid, weight=jnp.maximum(weight, LIGHT), done=dropped)
        return walk, jnp.abs(due) > 1e-9 * jnp.abs(paid)

    def _rests_on_a_bound(self, walk: Walk) -> Array:
        """A bound at an end counts only if that is reached in finite time, as steps that shrink towards it show."""
        bottom, top = self.problem.process.state_space
        if math.isinf(bottom) and math.isinf(top):
            return jnp.asarray(False)
        points = jnp.stack([self.outlook.chart.centre, *self.outlook.margins])
        steps = time_scale(self.problem.process, points, self.step)
        low, high = steps[1:] < 1e-2 * steps[0]
        return jnp.where(
            walk.surplus <= self.outlook.margins[0], low & (walk.lower >= bottom), high & (self._upper <= top)
        )

    def _has_left(self, walk: Walk, near: _Surroundings) -> Array:
        if isinstance(self.problem.stop, TaxedRuin):
            return self.outlook.has_left(walk.surplus, walk.lower)
        if isinstance(self.problem.stop, AbstractPeakStop):
            # Only under a tax is the boundary sure to fall further behind.
            return jnp.abs(walk.surplus) > 1e30
        bottom, top = self.problem.process.state_space
        one_way = jnp.where(walk.surplus > near.fence, self._upper >= top, walk.lower <= bottom)
        return (
            one_way
            & (self.barrier is None)
            & (near.bound == 0)
            & self.outlook.has_left(walk.surplus, near.fence)
        )
