"""The stepper for any diffusion, under any stop.

An edge is a level at which a step must end: a bound, or the end of the range in which a bound of the rate holds.
Between its two ends a step is taken to be a Brownian bridge in Lamperti's coordinate. So whether and when it touched
an edge, and how high it rose, are drawn and not missed: see section 6.4 of Glasserman (2004). With a constant drift
in that coordinate this is exact. A path with no proposals then reaches the edge in one step or never, which makes an
infinite horizon finite work.

A step attends to the nearer edge only. So it is kept short enough for the far one to be out of reach.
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
from .draws import Variates
from .path import Move, PathState, ProposalRate
from .rate_bounds import RateBounds
from .scale_table import ScaleTable
from .step_density import Bridge, follow
from .step_size import time_scale

# In standard deviations: the far side is reached in one step with a probability of about 1e-8.
_OUT_OF_REACH = 6.0
_RESTS = (
    "a simulation cannot be differentiated if paths reach an end of the state space. "
    "Differentiate the deterministic function of the same name"
)


class _Surroundings(NamedTuple):
    """What a step attends to. Distances and the drift are in units of the noise."""

    edge: Array
    """The nearer of what lies below and above."""
    distance: Array
    direction: Array
    is_reflecting: Array
    """Whether that is a peak or a barrier, which the path pushes against and which does not end the step."""
    bound: Array
    drift: Array
    longest: Array
    resting: Array


class DiffusionStepper(eqx.Module):
    problem: Problem
    """That by which paths are drawn. It carries no derivatives."""
    truth: Problem | None
    """That which is differentiated, if any."""
    step: Array
    rate_bounds: RateBounds | None
    proposals: ProposalRate
    scale_table: ScaleTable
    landmarks: Array | None
    """Points that mark out where a running cost is paid."""

    variates = Variates(2, 2, 2)

    def move(self, path: PathState, until: Array, jump_rate: Array | float, noise: list[Array]) -> Move:
        before = path
        path = jax.lax.stop_gradient(path)
        process = self.problem.process
        x = path.surplus
        clock, height, normal, passage_normal, passage_uniform, touch = noise
        near = self._surroundings(path)
        proposals = self.proposals.rate(near.bound) + self._own_pace(near, x)
        event_wait = clock / (proposals + jump_rate)
        left = until - path.time
        wait = jnp.minimum(event_wait, jnp.minimum(near.longest, left))
        timed = wait < jnp.inf
        moves = timed & ~near.resting
        y = process.transition(x, jnp.where(timed, wait, 0.0), normal)
        y = jnp.where(moves, jnp.clip(y, *self.scale_table.margins), x)

        approach = near.direction * process.lamperti_distance(x, y)
        bridged = draws.crossing_chance(near.distance, near.distance - approach, wait)
        arrives = draws.arrival_chance(near.direction * near.distance, near.drift)
        touched = (
            ~near.is_reflecting & (near.distance < jnp.inf) & (touch < jnp.where(timed, bridged, arrives))
        )
        speed = jnp.where(timed, jnp.abs(near.distance - approach) / wait, jnp.abs(near.drift))
        passage = draws.passage_time(near.distance, speed, passage_normal, passage_uniform)
        elapsed = jnp.where(touched, jnp.where(timed, draws.within(wait, passage), passage), wait)
        overshoot = (approach + jnp.sqrt(approach**2 + 2 * wait * height)) / 2 - near.distance
        overshoot = jnp.where(near.is_reflecting & moves, jnp.maximum(overshoot, 0.0), 0.0)
        moved, report = self._push_against_ceiling(
            path._replace(surplus=jnp.where(touched, near.edge, y)), overshoot
        )

        stopped = (moved.surplus <= self._lower(moved)) | (moved.surplus >= self._upper)
        stopped |= near.resting & self._rests_on_a_bound(path)
        expired = ~touched & ~stopped & (wait == left)
        has_left = self._has_left(moved, near)
        score = None
        if self.truth is not None:
            bridge = Bridge(near.edge, near.direction, wait, normal, approach, touched, elapsed, overshoot)
            moved, score = follow(self.truth, before, moved, bridge)

        bottom, top = process.state_space
        destination = jnp.where(jnp.where(timed, y - near.edge, near.drift) > 0, top, bottom)
        moved = moved._replace(
            surplus=jnp.where(expired & (until == jnp.inf) & ~near.resting, destination, moved.surplus),
            time=jnp.where(expired, until, path.time + elapsed),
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
            moved,
            elapsed,
            ~touched & ~moved.done & (wait == event_wait),
            proposals,
            payout,
            score,
            has_left,
            report,
        )

    def destination(self, path: PathState) -> Array:
        """The end of the state space for which a path that has left is bound."""
        bottom, top = self.problem.process.state_space
        near = self._surroundings(jax.lax.stop_gradient(path))
        return jnp.where(near.resting, path.surplus, jnp.where(path.surplus > near.edge, top, bottom))

    def _lower(self, path: PathState) -> Array:
        return self.problem.stop.bounds()[0] if path.boundary is None else path.boundary

    @property
    def _upper(self) -> Array:
        stop = self.problem.stop
        return jnp.asarray(jnp.inf) if stop.follows_maximum else stop.bounds()[1]

    def _gap(self, origin: Array, goal: Array) -> Array:
        """The distance to a goal, which is infinite if that is outside the state space."""
        bottom, top = self.problem.process.state_space
        inside = (bottom < goal) & (goal < top)
        distance = self.problem.process.lamperti_distance(origin, jnp.where(inside, goal, origin))
        return jnp.where(inside, jnp.abs(distance), jnp.inf)

    def _surroundings(self, path: PathState) -> _Surroundings:
        process = self.problem.process
        x = path.surplus
        lower = self._lower(path)
        resting = self.scale_table.rests(x)
        drift = jnp.where(resting, 0.0, process.lamperti_drift_at(x))
        edge, bound = (lower, jnp.zeros_like(x)) if self.rate_bounds is None else self.rate_bounds.at(x)
        pushed = self.problem.barrier if path.peak is None else path.peak
        ceiling = self._upper if pushed is None else jnp.minimum(pushed, self._upper)
        below = jnp.where(edge < x, edge, lower)
        above = jnp.where(edge > x, jnp.minimum(edge, ceiling), ceiling)
        down = self._gap(x, below)
        up = self._gap(x, above)
        upward = up < down
        far = jnp.maximum(down, up)
        longest = jnp.minimum((far / _OUT_OF_REACH) ** 2, far / (4 * _OUT_OF_REACH * jnp.abs(drift)))
        return _Surroundings(
            edge=jnp.where(upward, above, below),
            distance=jnp.where(resting, jnp.inf, jnp.minimum(down, up)),
            direction=jnp.where(upward, 1.0, -1.0),
            is_reflecting=upward & (pushed is not None and (above == pushed) & (above < self._upper)),
            bound=bound,
            drift=drift,
            longest=jnp.where(resting, jnp.inf, jnp.fmin(longest, time_scale(process, x, self.step))),
            resting=resting,
        )

    def _own_pace(self, near: _Surroundings, surplus: Array) -> Array | float:
        """Payments are sampled about as often as the path moves."""
        if self.problem.running.cost is None and self.problem.barrier is None:
            return 0.0
        distance = near.distance
        for landmark in () if self.landmarks is None else self.landmarks:
            distance = jnp.fmin(distance, self._gap(surplus, landmark))
        pace = (jnp.abs(near.drift) + 1 / (1 + distance)) / (1 + distance)
        return jnp.maximum(jnp.maximum(1 / near.longest, pace), 1e-30)

    def _push_against_ceiling(self, path: PathState, overshoot: Array) -> tuple[PathState, Faults]:
        """Raise the peak, or pay out, by how far the bridge went above it."""
        process = self.problem.process
        stop = self.problem.stop
        barrier = self.problem.barrier
        if stop.follows_maximum:
            peak = jnp.maximum(process.lamperti_shift(path.peak, overshoot), path.surplus)
            raised = stop.boundary_after(path.boundary, path.peak, peak, path.start)
            boundary = jnp.where(peak > path.peak, raised, path.boundary)
            surplus = jnp.maximum(path.surplus, jnp.minimum(boundary, peak))
            return path._replace(surplus=surplus, peak=peak, boundary=boundary), stop.faults_at(peak)
        if barrier is None:
            return path, {}
        return path._replace(
            surplus=jnp.minimum(process.lamperti_shift(path.surplus, -overshoot), barrier)
        ), {}

    def _rests_on_a_bound(self, path: PathState) -> Array:
        """A bound at an end counts only if that is reached in finite time, as steps that shrink towards it show."""
        bottom, top = self.problem.process.state_space
        if math.isinf(bottom) and math.isinf(top):
            return jnp.asarray(False)
        points = jnp.stack([self.scale_table.chart.centre, *self.scale_table.margins])
        steps = time_scale(self.problem.process, points, self.step)
        low, high = steps[1:] < 1e-2 * steps[0]
        return jnp.where(
            path.surplus <= self.scale_table.margins[0],
            low & (self._lower(path) >= bottom),
            high & (self._upper <= top),
        )

    def _has_left(self, path: PathState, near: _Surroundings) -> Array:
        if isinstance(self.problem.stop, TaxedRuin):
            return self.scale_table.has_left(path.surplus, path.boundary)
        if self.problem.stop.follows_maximum:
            # Only under a tax is the boundary sure to fall further behind.
            return jnp.abs(path.surplus) > 1e30
        bottom, top = self.problem.process.state_space
        one_way = jnp.where(path.surplus > near.edge, self._upper >= top, self._lower(path) <= bottom)
        unwatched = (self.problem.barrier is None) & (near.bound == 0)
        # With nothing to come back to, only the costs keep a path going.
        unfenced = (near.distance == jnp.inf) & (self.landmarks is not None)
        return unwatched & (unfenced | (one_way & self.scale_table.has_left(path.surplus, near.edge)))
