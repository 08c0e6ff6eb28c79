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
_LIGHT = 0.1
# A path this close to an end of the state space, relative to its start, has reached it.
_AT_THE_END = 1e-7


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
        if isinstance(stop, AbstractPeakStop):
            peak = stop.first_peak(starts)
            lower = stop.boundary_after(stop.boundary_at(starts[0], starts[0]) + zeros, starts, peak, starts)
        else:
            peak, lower = starts, stop.bounds()[0] + zeros
        excess = (
            zeros
            if self.barrier is None
            else jnp.where(self._is_stopped(starts, lower), 0.0, jnp.maximum(starts - self.barrier, 0.0))
        )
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

    def _advance(self, walk: Walk, until: Array, noise: list[Array]) -> tuple[Walk, Faults]:
        problem, process, stop, x = self.problem, self.problem.process, self.problem.stop, walk.surplus
        clock, tick_clock, height, move, passage_normal, passage_uniform, touch, choice = noise
        follows_peak = isinstance(stop, AbstractPeakStop)
        baseline = stop.baseline if isinstance(stop, Bankruptcy) else 0.0
        resting = self._is_resting(walk)
        drift = jnp.where(resting, 0.0, process.scaled_drift_at(x))

        # What lies on each side, and which of the two this step attends to.
        fence, bound = (walk.lower, jnp.zeros_like(x)) if self.zones is None else self.zones.at(x)
        below = jnp.where(fence < x, fence, walk.lower)
        ceiling = (
            walk.peak
            if follows_peak
            else self._upper
            if self.barrier is None
            else jnp.minimum(self.barrier, self._upper)
        )
        above = jnp.where(fence > x, jnp.minimum(fence, ceiling), ceiling)
        down, up = self._gap(x, below), self._gap(x, above)
        downward, far = down <= up, jnp.maximum(down, up)
        fence, near = jnp.where(downward, below, above), jnp.minimum(down, up)
        # New peaks and dividends come from the height of the bridge, and do not end the step.
        lifts = ~downward & (
            follows_peak or (self.barrier is not None and (above == self.barrier) & (above < self._upper))
        )
        longest = jnp.minimum((far / _OUT_OF_REACH) ** 2, far / (_OUT_OF_REACH * 4 * jnp.abs(drift)))
        longest = jnp.where(resting, jnp.inf, jnp.fmin(longest, time_scale(process, x, self.step)))

        ticks = self._tick_rate(longest, near, drift)
        proposal, tick, left = clock / (bound + baseline), tick_clock / ticks, until - walk.time
        wait = jnp.minimum(jnp.minimum(proposal, tick), jnp.minimum(longest, left))
        timed = wait < jnp.inf
        bottom, top = process.state_space
        y = jnp.where(timed & ~resting, process.transition(x, jnp.where(timed, wait, 0.0), move), x)
        y = jnp.clip(y, *self._margins(walk))
        travel = process.distance(x, y)

        toward = jnp.where(downward, -1.0, 1.0)
        bridged = draws.crossing_chance(near, near - toward * travel, wait)
        chance = jnp.where(timed, bridged, draws.arrival_chance(toward * near, drift, jnp.ones(())))
        touched = ~lifts & ~resting & (near < jnp.inf) & (touch < chance)
        speed = jnp.where(timed, jnp.abs(near - toward * travel) / wait, jnp.abs(drift))
        passage = draws.passage_time(near, speed, jnp.ones(()), passage_normal, passage_uniform)
        time = walk.time + jnp.where(touched, jnp.where(timed, draws.within(wait, passage), passage), wait)

        peak, lower, paid, report = walk.peak, walk.lower, walk.paid, {}
        if follows_peak or self.barrier is not None:
            overshoot = (travel + jnp.sqrt(travel**2 + 2 * wait * height)) / 2 - up
            overshoot = jnp.where(lifts & timed & ~resting, jnp.maximum(overshoot, 0.0), 0.0)
            if follows_peak:
                peak = jnp.maximum(process.displaced(peak, overshoot), jnp.where(touched, peak, y))
                lower, report = stop.boundary_after(lower, walk.peak, peak, walk.start), stop.faults_at(peak)
            else:
                paid = paid + walk.weight * overshoot * process.volatility_at(self.barrier)
                y = jnp.minimum(process.displaced(y, -overshoot), self.barrier)

        rate, negative = rate_at(stop, y)
        proposed, ticked = ~touched & timed & (wait == proposal), ~touched & timed & (wait == tick)
        killed = proposed & (choice * (bound + baseline) < rate + baseline)
        surplus = jnp.where(touched, fence, y)
        if follows_peak:
            surplus = jnp.maximum(surplus, jnp.minimum(lower, peak))
        stopped = killed | self._is_stopped(surplus, lower) | (resting & self._rests_on_a_bound(walk))

        weight, dropped = walk.weight, jnp.zeros_like(stopped)
        if self.pays:
            seen = (
                surplus
                if not follows_peak or stop.deduction(lower) is None
                else surplus - stop.deduction(lower)
            )
            cost = jnp.zeros_like(x) if problem.cost is None else problem.cost(seen)
            paid = paid + jnp.where(ticked, weight * cost / ticks, 0.0)
            weight = weight * jnp.where(ticked, 1 - problem.discount / ticks, 1.0)
            dropped = ticked & (choice * _LIGHT >= weight)
            weight = jnp.maximum(weight, _LIGHT)

        gone = (until == jnp.inf) & (baseline == 0) & self._has_left(surplus, fence, bound, lower)
        if self.pays:
            gone &= problem.discount == 0
            message = "paths go on for ever while costs add up, so simulation needs a positive discount"
            report = faults.merge(
                report, faults.bad_input(gone & (jnp.abs(cost / ticks) > 1e-9 * jnp.abs(paid)), message)
            )
        expired = ~touched & ~stopped & ((wait == left) | gone)
        endless = expired & (until == jnp.inf)
        heading = jnp.where(timed, surplus - fence, drift)
        surplus = jnp.where(endless & ~resting, jnp.where(heading > 0, top, bottom), surplus)
        moved = walk._replace(
            surplus=surplus,
            time=jnp.where(expired, until, time),
            stopped=stopped,
            done=stopped | expired | dropped,
            peak=peak,
            lower=lower,
            weight=weight,
            paid=paid,
        )

        unbounded = (
            "omega has a peak too narrow for the simulator to bound: declare its edges with with_breaks"
        )
        report = faults.merge(
            report,
            faults.bad_input(proposed & negative, NEGATIVE_RATE),
            faults.bad_input(
                ~resting & ~(process.volatility_at(x) > 0),
                "volatility must be positive inside the state space",
            ),
            faults.inaccurate(proposed & (rate > bound * (1 + 1e-6)), unbounded),
            faults.inaccurate(
                jnp.isnan(surplus),
                "a simulated path became NaN: check the coefficients, or take a smaller step",
            ),
        )
        at_once = self._is_stopped(x, walk.lower)
        return select(at_once, walk._replace(stopped=at_once, done=at_once), moved), faults.only_where(
            ~at_once, report
        )

    def _tick_rate(self, longest: Array, near: Array, drift: Array) -> Array:
        """Costs are sampled, and the discount applied, at Poisson times, which leaves no bias at any rate."""
        if not self.pays:
            return jnp.zeros_like(near)
        own = jnp.maximum(1 / longest, (jnp.abs(drift) + 1 / (1 + near)) / (1 + near))
        return jnp.maximum(jnp.maximum(own, 8 * self.problem.discount), 1e-30)

    def _margins(self, walk: Walk) -> tuple[Array, Array]:
        """The points at which a path is taken to have reached the ends of the state space."""
        process = self.problem.process
        bottom, top = process.state_space
        share = _AT_THE_END if process.steady_drift() is None else 0.0
        infinite = jnp.full_like(walk.start, jnp.inf)
        return (
            bottom + share * (walk.start - bottom) if math.isfinite(bottom) else -infinite,
            top - share * (top - walk.start) if math.isfinite(top) else infinite,
        )

    def _is_resting(self, walk: Walk) -> Array:
        low, high = self._margins(walk)
        return (walk.surplus <= low) | (walk.surplus >= high)

    def _rests_on_a_bound(self, walk: Walk) -> Array:
        """A bound at an end counts only if that is reached in finite time, as steps that shrink towards it show."""
        process = self.problem.process
        bottom, top = process.state_space
        attained = time_scale(process, walk.surplus, self.step) < 1e-2 * time_scale(
            process, walk.start, self.step
        )
        return attained & jnp.where(walk.surplus < walk.start, walk.lower >= bottom, self._upper <= top)

    def _has_left(self, surplus: Array, fence: Array, bound: Array, lower: Array) -> Array:
        stop = self.problem.stop
        if isinstance(stop, AbstractPeakStop):
            # Only under a tax is the boundary sure to fall further behind.
            return (
                self.outlook.has_left(surplus, lower)
                if isinstance(stop, TaxedRuin)
                else jnp.abs(surplus) > 1e30
            )
        bottom, top = self.problem.process.state_space
        one_way = jnp.where(surplus > fence, self._upper >= top, lower <= bottom) & (self.barrier is None)
        return one_way & (bound == 0) & self.outlook.has_left(surplus, fence)
