"""How any diffusion moves, under any stop.

Between two points the path is taken to be a bridge, in the units in which its noise is standard, so whether and
when it touched a fence, and how high it rose, are drawn and not missed. With a steady drift all this is exact, and
where there are no looks the path reaches the fence in one step or never, which makes an infinite horizon finite work.

A step attends to one side only. So where there is something on both sides, it is kept short enough for the
far one to be out of reach.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...model.stops.running_max import TaxedRuin
from ...numerics import faults
from ...numerics.faults import Faults
from . import draws
from .density import Bridge, follow
from .draws import Variates
from .terrain import Outlook, time_scale
from .walk import Looks, Move, Walk
from .zones import Zones

# In standard deviations: the far side is reached in one step with a probability of about 1e-8.
_OUT_OF_REACH = 6.0
_RESTS = (
    "a simulation cannot be differentiated if paths reach an end of the state space. "
    "Differentiate the deterministic function of the same name"
)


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
    """That by which paths are drawn. It carries no derivatives."""
    truth: Problem | None
    """That which is differentiated, if any."""
    step: Array
    zones: Zones | None
    looks: Looks
    outlook: Outlook
    landmarks: Array | None
    """Points that mark out where a running cost is paid."""

    variates = Variates(2, 2, 2)

    def move(self, walk: Walk, until: Array, jump_rate: Array | float, noise: list[Array]) -> Move:
        before, walk = walk, jax.lax.stop_gradient(walk)
        process, x = self.problem.process, walk.surplus
        clock, height, normal, passage_normal, passage_uniform, touch = noise
        near = self._survey(walk)
        looks = self.looks.rate(near.bound) + self._own_pace(near, x)
        ring, left = clock / (looks + jump_rate), until - walk.time
        wait = jnp.minimum(ring, jnp.minimum(near.longest, left))
        timed = wait < jnp.inf
        moves = timed & ~near.resting
        y = process.transition(x, jnp.where(timed, wait, 0.0), normal)
        y = jnp.where(moves, jnp.clip(y, *self.outlook.margins), x)

        approach = near.direction * process.distance(x, y)
        bridged = draws.crossing_chance(near.distance, near.distance - approach, wait)
        arrives = draws.arrival_chance(near.direction * near.distance, near.drift)
        touched = ~near.lifts & (near.distance < jnp.inf) & (touch < jnp.where(timed, bridged, arrives))
        speed = jnp.where(timed, jnp.abs(near.distance - approach) / wait, jnp.abs(near.drift))
        passage = draws.passage_time(near.distance, speed, passage_normal, passage_uniform)
        elapsed = jnp.where(touched, jnp.where(timed, draws.within(wait, passage), passage), wait)
        overshoot = (approach + jnp.sqrt(approach**2 + 2 * wait * height)) / 2 - near.distance
        overshoot = jnp.where(near.lifts & moves, jnp.maximum(overshoot, 0.0), 0.0)
        moved, report = self._lift(walk._replace(surplus=jnp.where(touched, near.fence, y)), overshoot)

        stopped = (moved.surplus <= self._lower(moved)) | (moved.surplus >= self._upper)
        stopped |= near.resting & self._rests_on_a_bound(walk)
        expired = ~touched & ~stopped & (wait == left)
        has_left, score = self._has_left(moved, near), None
        if self.truth is not None:
            bridge = Bridge(near.fence, near.direction, wait, normal, approach, touched, elapsed, overshoot)
            moved, score = follow(self.truth, before, moved, bridge)

        bottom, top = process.state_space
        destination = jnp.where(jnp.where(timed, y - near.fence, near.drift) > 0, top, bottom)
        moved = moved._replace(
            surplus=jnp.where(expired & (until == jnp.inf) & ~near.resting, destination, moved.surplus),
            time=jnp.where(expired, until, walk.time + elapsed),
            stopped=stopped,
            done=stopped | expired,
        )
        report |= faults.merge(
            faults.bad_input(
                ~near.resting & ~(process.volatility_at(x) > 0),
                "volatility must be positive inside the state space",
            ),
            faults.inaccurate(
                jnp.isnan(y), "a path became NaN: check the coefficients, or take a smaller step"
            ),
            faults.undefined(near.resting & (self.truth is not None), _RESTS),
        )
        posed = self.problem if self.truth is None else self.truth
        payout = None if posed.barrier is None else overshoot * posed.process.volatility_at(posed.barrier)
        return Move(
            moved, elapsed, ~touched & ~moved.done & (wait == ring), looks, payout, score, has_left, report
        )

    def destination(self, walk: Walk) -> Array:
        """The end of the state space for which a path that has left is bound."""
        bottom, top = self.problem.process.state_space
        near = self._survey(jax.lax.stop_gradient(walk))
        return jnp.where(near.resting, walk.surplus, jnp.where(walk.surplus > near.fence, top, bottom))

    def _lower(self, walk: Walk) -> Array:
        return self.problem.stop.bounds()[0] if walk.boundary is None else walk.boundary

    @property
    def _upper(self) -> Array:
        stop = self.problem.stop
        return jnp.asarray(jnp.inf) if stop.follows_maximum else stop.bounds()[1]

    def _gap(self, origin: Array, goal: Array) -> Array:
        """The distance to a goal, which is infinite if that is outside the state space."""
        bottom, top = self.problem.process.state_space
        inside = (bottom < goal) & (goal < top)
        distance = self.problem.process.distance(origin, jnp.where(inside, goal, origin))
        return jnp.where(inside, jnp.abs(distance), jnp.inf)

    def _survey(self, walk: Walk) -> _Surroundings:
        process, x, lower = self.problem.process, walk.surplus, self._lower(walk)
        resting = self.outlook.rests(x)
        drift = jnp.where(resting, 0.0, process.scaled_drift_at(x))
        fence, bound = (lower, jnp.zeros_like(x)) if self.zones is None else self.zones.at(x)
        pushed = self.problem.barrier if walk.peak is None else walk.peak
        ceiling = self._upper if pushed is None else jnp.minimum(pushed, self._upper)
        below = jnp.where(fence < x, fence, lower)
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

    def _own_pace(self, near: _Surroundings, surplus: Array) -> Array | float:
        """Payments are looked at about as often as the path moves."""
        if self.problem.running.cost is None and self.problem.barrier is None:
            return 0.0
        distance = near.distance
        for landmark in () if self.landmarks is None else self.landmarks:
            distance = jnp.fmin(distance, self._gap(surplus, landmark))
        pace = (jnp.abs(near.drift) + 1 / (1 + distance)) / (1 + distance)
        return jnp.maximum(jnp.maximum(1 / near.longest, pace), 1e-30)

    def _lift(self, walk: Walk, overshoot: Array) -> tuple[Walk, Faults]:
        """Raise the peak, or pay out, by how far the bridge went above it."""
        process, stop, barrier = self.problem.process, self.problem.stop, self.problem.barrier
        if stop.follows_maximum:
            peak = jnp.maximum(process.displaced(walk.peak, overshoot), walk.surplus)
            raised = stop.boundary_after(walk.boundary, walk.peak, peak, walk.start)
            boundary = jnp.where(peak > walk.peak, raised, walk.boundary)
            surplus = jnp.maximum(walk.surplus, jnp.minimum(boundary, peak))
            return walk._replace(surplus=surplus, peak=peak, boundary=boundary), stop.faults_at(peak)
        if barrier is None:
            return walk, {}
        return walk._replace(surplus=jnp.minimum(process.displaced(walk.surplus, -overshoot), barrier)), {}

    def _rests_on_a_bound(self, walk: Walk) -> Array:
        """A bound at an end counts only if that is reached in finite time, as steps that shrink towards it show."""
        bottom, top = self.problem.process.state_space
        if math.isinf(bottom) and math.isinf(top):
            return jnp.asarray(False)
        points = jnp.stack([self.outlook.chart.centre, *self.outlook.margins])
        steps = time_scale(self.problem.process, points, self.step)
        low, high = steps[1:] < 1e-2 * steps[0]
        return jnp.where(
            walk.surplus <= self.outlook.margins[0],
            low & (self._lower(walk) >= bottom),
            high & (self._upper <= top),
        )

    def _has_left(self, walk: Walk, near: _Surroundings) -> Array:
        if isinstance(self.problem.stop, TaxedRuin):
            return self.outlook.has_left(walk.surplus, walk.boundary)
        if self.problem.stop.follows_maximum:
            # Only under a tax is the boundary sure to fall further behind.
            return jnp.abs(walk.surplus) > 1e30
        bottom, top = self.problem.process.state_space
        one_way = jnp.where(walk.surplus > near.fence, self._upper >= top, self._lower(walk) <= bottom)
        unwatched = (self.problem.barrier is None) & (near.bound == 0)
        # With nothing to come back to, only the costs keep a path going.
        unfenced = (near.distance == jnp.inf) & (self.landmarks is not None)
        return unwatched & (unfenced | (one_way & self.outlook.has_left(walk.surplus, near.fence)))
