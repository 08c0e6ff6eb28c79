"""The stepper for a piecewise-deterministic process (Davis, 1984), which between events solves dx/dt = premium(x).

A premium that is linear between its breakpoints moves the surplus along an exponential curve, so a step goes straight
to the next event, or to the next edge: a bound, a breakpoint or the end of the range of a bound of the rate. Any other
premium is replaced by its tangent for a short step, with a bias of second order.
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
from .breakpoints import breakpoints_of
from .draws import Variates
from .path import Move, PathState, ProposalRate
from .rate_bounds import RateBounds

_KINKED = (
    "a simulation with no Brownian part cannot be differentiated where the premium is 0, or where it carries the "
    "surplus to the stop before a horizon. Differentiate the deterministic function of the same name"
)


class DriftStepper(eqx.Module):
    problem: Problem
    step: Array
    rate_bounds: RateBounds | None
    proposals: ProposalRate
    differentiated: bool = eqx.field(static=True)

    variates = Variates(1, 0, 0)

    def move(self, path: PathState, until: Array, jump_rate: Array | float, noise: list[Array]) -> Move:
        problem = self.problem
        x = path.surplus
        speed, slope, edge, sticks = self._motion(path)
        bound = jnp.zeros_like(x)
        if self.rate_bounds is not None:
            end_of_bound, bound = self.rate_bounds.at(jax.lax.stop_gradient(x))
            edge = _nearer(x, edge, end_of_bound)
            bound = jnp.where((x >= self.rate_bounds.level) & (speed >= 0), 0.0, bound)
        proposals = self.proposals.rate(bound)

        # The time to reach the edge: first at a constant speed, and then along the exponential curve.
        arrival = jnp.where((speed == 0) | jnp.isinf(edge), jnp.inf, (edge - x) / speed)
        left = until - path.time
        limit = left
        if slope is not None:
            bend = slope * arrival
            curved = arrival / relative_growth(jnp.log1p(bend))
            arrival = jnp.where((arrival < jnp.inf) & (bend > -1), curved, jnp.inf)
            limit = _least(jax.lax.stop_gradient(self._longest(x, speed, slope)), limit)
        limit = _least(arrival, limit)
        event_wait = noise[0] / (proposals + jump_rate)
        has_event = event_wait < limit
        # As the parameters change, so does the time to the edge. The event keeps its fraction of that time, so that
        # it still comes first. `stretch` is 0, with the derivative of the logarithm of that time.
        stretch = jnp.where(has_event & (limit < jnp.inf), change(limit) / jax.lax.stop_gradient(limit), 0.0)
        elapsed = jnp.where(has_event, event_wait * (1 + stretch), limit)

        travel = speed * elapsed * (1.0 if slope is None else relative_growth(slope * elapsed))
        arrived = ~has_event & (limit == arrival) & (arrival < jnp.inf)
        y = jnp.where(arrived, edge, jnp.where(speed == 0, x, x + travel))
        stopped = arrived & problem.is_stopped_at(y)
        expired = ~has_event & ~stopped & (limit == left)
        moved = path._replace(
            surplus=y,
            time=jnp.where(expired, until, path.time + elapsed),
            stopped=stopped,
            done=stopped | expired,
        )
        payout = None
        held = jnp.asarray(False)
        if problem.barrier is not None:
            held = (x >= problem.barrier) & (speed == 0)
            payout = jnp.where(held, problem.process.premium_at(x) * elapsed, 0.0)
        kinked = ((speed == 0) & ~held) | (stopped & (until < jnp.inf))
        report = faults.merge(
            faults.bad_input(jnp.isnan(y), "premium must be finite at every surplus"),
            faults.undefined(sticks & (problem.running.cost is not None), STICKS),
            faults.undefined(kinked & self.differentiated, _KINKED),
        )
        # The density of the wait is rate · exp(-rate · elapsed), times the Jacobian of the stretch.
        score = stretch - (proposals + jump_rate) * change(elapsed) if self.differentiated else None
        return Move(moved, elapsed, has_event, proposals, payout, score, jnp.asarray(False), report)

    def _motion(self, path: PathState) -> tuple[Array, Array | None, Array, Array]:
        """The speed, its slope in the surplus, the next edge, and whether the surplus sticks on a breakpoint."""
        process = self.problem.process
        x = path.surplus
        barrier = self.problem.barrier
        speed = process.premium_at(x)
        slope = None
        sticks = jnp.asarray(False)
        if not process.is_levy:
            # On a break the premium of the layer ahead applies.
            tiny = jax.lax.stop_gradient(
                2 * jnp.finfo(x.dtype).eps * (jnp.abs(x) + 1e-9 * process.typical_jump())
            )
            ahead = jnp.where(speed < 0, x - tiny, x + tiny) if process.breakpoints().size else x
            here = speed
            speed, slope = jax.jvp(process.premium_at, (ahead,), (jnp.ones_like(x),))
            flow = (process.claim_rate + process.gain_rate) * process.typical_jump()
            sticks = (speed * here < 0) & (jnp.abs(here) > 1e-9 * flow)
            speed = jnp.where(
                (speed * here <= 0) | ((x == self.problem.stop.bounds()[0]) & (speed < 0)), 0.0, speed
            )
        if barrier is not None:
            speed = jnp.where((x >= barrier) & (speed > 0), 0.0, speed)
        edge = jnp.where(speed < 0, -jnp.inf, jnp.inf)
        for point in breakpoints_of(self.problem, path):
            edge = _nearer(x, edge, point)
        return speed, slope, edge, sticks

    def _longest(self, x: Array, speed: Array, slope: Array) -> Array:
        """The longest step. Even an exact one is finite, so that a path can be dropped once it is safe."""
        unit = self.problem.process.typical_jump()
        if is_piecewise_linear(self.problem.process.premium):
            return jnp.minimum(1e3 * (jnp.abs(x) + unit) / jnp.abs(speed), 8 / jnp.abs(slope))
        return self.step * jnp.minimum((unit + jnp.abs(x) / 8) / jnp.abs(speed), 1 / jnp.abs(slope))


def _least(first: Array, second: Array) -> Array:
    """Unlike `minimum`, it takes nothing from the derivative of the larger, which may be NaN."""
    return jnp.where(first <= second, first, second)


def _nearer(origin: Array, edge: Array, point: Array) -> Array:
    return jnp.where(((origin < point) & (point < edge)) | ((edge < point) & (point < origin)), point, edge)
