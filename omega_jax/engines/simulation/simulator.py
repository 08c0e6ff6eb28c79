"""One step of a path, for any process and stop: a move, then a look or a jump.

A real path is stopped by a coin flip at a look. One that is averaged instead scores what it would be paid there,
and carries on with less weight.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...model.component import Domain, parameter
from ...model.features import Feature
from ...model.omega import NEGATIVE_RATE
from ...model.premiums import jumps_of, rate_at
from ...model.problem import Problem
from ...model.processes.diffusions import AbstractDiffusion, Brownian
from ...model.stops.local import Bankruptcy
from ...numerics import faults
from ...numerics.arrays import select
from ...numerics.faults import Faults
from .cost_span import CostSpan, jumps_pay_far_out, still_pays
from .flow import Flow
from .jumps import Jumps
from .lanes import Dynamics
from .safety import Safety
from .terrain import Outlook, time_scale
from .tilting import Tilting
from .walk import Looks, Move, Walk
from .walker import Walker
from .zones import MARGIN, envelope, zones_for

# A path lighter than this plays Russian roulette.
_LIGHT = 0.1
_UNPAID = "paths go on for ever while costs add up, so the mean may be infinite. Simulation needs a positive discount"
# In typical moves.
_FAR = 2000.0
_LOST = (
    "some paths drift away for ever, and the simulation cannot tell when to drop them. "
    "Give a horizon or a discount, or use the deterministic function of the same name"
)
_UNBOUNDED = "omega has a peak too narrow for the simulator to bound: declare its edges with with_breaks"


class _BetweenJumps(AbstractDiffusion):
    premium: Any = parameter(Domain.REAL)
    volatility: Array = parameter(Domain.POSITIVE)

    def drift_at(self, surplus: Array) -> Array:
        return rate_at(self.premium, surplus)

    def volatility_at(self, surplus: Array) -> Array:
        return self.volatility * jnp.ones_like(surplus)

    def breakpoints(self) -> Array:
        return jumps_of(self.premium)

    def distance(self, origin: Array, goal: Array) -> Array:
        return (goal - origin) / self.volatility

    def displaced(self, origin: Array, distance: Array) -> Array:
        return origin + self.volatility * distance


def _continuous_part(problem: Problem, tilt: Array | float = 0.0) -> Problem:
    process = problem.process
    if not problem.has_jumps:
        return problem
    if process.is_levy:
        return problem.replace(
            process=Brownian(process.premium - tilt * process.volatility**2, process.volatility)
        )
    return problem.replace(process=_BetweenJumps(process.premium, process.volatility))


def _stand_in(problem: Problem) -> AbstractDiffusion:
    """A diffusion that moves about as fast as the process."""
    process = problem.process
    if not problem.has_jumps or process.has_noise:
        return _continuous_part(problem).process
    unit, level = process.typical_jump(), getattr(problem.stop, "level", jnp.zeros(()))
    pace = process.claim_rate + process.gain_rate + jnp.abs(process.premium_at(level)) / unit
    return Brownian(0.0, unit * jnp.sqrt(jnp.where(pace > 0, pace, 1.0)))


def rate_envelope(problem: Problem, start: Array) -> tuple[Bankruptcy, Array]:
    return envelope(problem.stop, start, _stand_in(problem).volatility_at(start))


class Simulator:
    """Built inside a kernel, for one model.

    Args:
        weighs: whether paths carry weights and add up what they are paid, or are real.
        horizon: for a probability, which is then drawn with a tilt towards the stop.
    """

    def __init__(
        self,
        problem: Problem,
        start: Array,
        step: Array,
        *,
        weighs: bool = False,
        horizon: Array | None = None,
        differentiated: bool = False,
    ) -> None:
        self.problem, self.weighs, self.differentiated = problem, weighs, differentiated
        fixed, start = jax.lax.stop_gradient((problem, start))
        zones = bound = None
        if fixed.stop.has_rate:
            bound, _ = rate_envelope(fixed.nudged() if differentiated else fixed, start)
            zones = zones_for(bound, _stand_in(fixed))
        self.baseline = 0.0 if bound is None else bound.baseline
        if fixed.has_jumps or fixed.stop.has_rate:
            unit = fixed.process.typical_jump() if fixed.has_jumps else fixed.process.volatility_at(start)
            points = jnp.append(fixed.breakpoints(), start)
            self.far_out = points.min() - _FAR * unit, points.max() + _FAR * unit
        self.discount = 0.0 if fixed.laplace.discount is None else fixed.laplace.discount
        self.has_looks = zones is not None or problem.running.cost is not None or problem.barrier is not None
        self.jumps, self.safety, self.span = None, None, None
        if fixed.running.cost is not None:
            unit = fixed.process.typical_jump() if fixed.has_jumps else fixed.process.volatility_at(start)
            self.span = CostSpan.of(fixed, start, unit, farthest=2e3 if fixed.has_jumps else 1e9)
        if problem.has_jumps:
            tilting = None if horizon is None else Tilting.toward_stop(fixed, zones, start, horizon)
            self.jumps = Jumps(problem, tilting, weighs=weighs, differentiated=differentiated)
            highest = start if self.span is None else self.span.ends[1]
            self.safety = Safety.of(fixed, highest if bound is None else jnp.maximum(highest, bound.level))
        self.jumps_pay_on = self.safety is not None and jumps_pay_far_out(fixed, start, self.safety.level)
        looks = self._looks(fixed, bound, step, jnp.inf if horizon is None else horizon)
        if problem.has_jumps and not problem.process.has_noise:
            self.mover: Flow | Walker = Flow(problem, step, zones, looks, differentiated)
        else:
            drawn = _continuous_part(fixed, 0.0 if self.jumps is None else self.jumps.tilting.tilts[0])
            truth = _continuous_part(problem) if differentiated else None
            landmarks = None if self.span is None else jnp.append(self.span.ends, start)
            self.mover = Walker(drawn, truth, step, zones, looks, Outlook.of(drawn.process, start), landmarks)

    def _looks(self, fixed: Problem, bound: Bankruptcy | None, step: Array, horizon: Array | float) -> Looks:
        if not (self.weighs and self.has_looks):
            return Looks(1.0, jnp.zeros(()), jnp.asarray(self.baseline))
        process = _stand_in(fixed)
        jump_rate = 0.0 if self.jumps is None else self.jumps.rate(0)
        # At a barrier the discount is applied at looks, since a step does not tell when it paid.
        everywhere = MARGIN * self.baseline + self.discount * (1 if fixed.barrier is None else 8)
        if fixed.has_jumps and fixed.running.cost is not None:
            everywhere += (process.volatility_at(jnp.zeros(())) / fixed.process.typical_jump()) ** 2
        least = jnp.zeros(())
        if bound is not None:
            # However small the rate, look at each visit to the red a few times.
            level = jnp.clip(bound.level, *process.state_space)
            paces = [
                jnp.maximum(process.scaled_drift_at(level), 0.0) ** 2,
                process.distance(level, bound.floor) ** -2,
                step / time_scale(process, level, step),
                jump_rate + 2 / horizon,
            ]
            least = jnp.nan_to_num(jnp.stack(paces), posinf=0.0).max()
            if Feature.INTENSITY in fixed.features():
                # A derivative must be seen wherever the intensity is, however small.
                everywhere = jnp.maximum(everywhere, least * (bound.baseline > 0) * self.differentiated)
        return Looks(MARGIN, least, jnp.asarray(everywhere))

    def begin(self, starts: Array) -> Walk:
        problem, stop, zeros = self.problem, self.problem.stop, jnp.zeros_like(starts)
        walk = Walk(starts, zeros, zeros > 0, zeros > 0)
        if stop.follows_maximum:
            peak, some = stop.first_peak(starts), starts.ravel()[0]
            lower = stop.boundary_after(stop.boundary_at(some, some) + zeros, starts, peak, starts)
            walk, stopped = walk._replace(start=starts, peak=peak, boundary=lower), starts <= lower
        else:
            stopped = problem.is_stopped_at(starts)
        walk = walk._replace(stopped=stopped, done=stopped)
        if not self.weighs:
            return walk
        walk = self._capped(walk._replace(weight=zeros + 1, odds=zeros, paid=zeros))
        if problem.barrier is not None:
            stopped = problem.is_stopped_at(walk.surplus)
        paid = walk.paid + self._local(walk).payoff(starts, stopped)
        return walk._replace(stopped=stopped, done=stopped, paid=paid)

    def until(self, time: Array) -> Dynamics:
        own = self.mover.variates
        count = own.exponentials + own.normals + own.uniforms
        chooses = self.has_looks or (self.jumps is not None and len(self.problem.process.streams) == 2)

        def step(walk: Walk, noise: list[Array]) -> tuple[Walk, Faults]:
            level = None if self.jumps is None else self.jumps.level_at(walk.surplus)
            move = self.mover.move(
                walk, time, 0.0 if self.jumps is None else self.jumps.rate(level), noise[:count]
            )
            rest = iter(noise[count:])
            choice, roulette = (next(rest) if drawn else jnp.zeros(()) for drawn in (chooses, self.weighs))
            return self._settle(walk, move, level, time, choice, roulette, list(rest))

        more = None if self.jumps is None else self.jumps.draw
        return Dynamics(step, own._replace(uniforms=own.uniforms + chooses + self.weighs, more=more))

    def _local(self, walk: Walk) -> Problem:
        problem = self.problem if self.problem.barrier is not None else self.problem.replace(discount=None)
        return problem if walk.boundary is None else problem.within(walk.boundary)

    def _capped(self, walk: Walk) -> Walk:
        """Pay out what is above a barrier."""
        if (barrier := self.problem.barrier) is None:
            return walk
        over = (walk.surplus >= barrier) & ~walk.stopped
        paid = walk.paid + jnp.where(over, walk.weight * jnp.exp(walk.odds) * (walk.surplus - barrier), 0.0)
        return walk._replace(surplus=jnp.where(over, barrier, walk.surplus), paid=paid)

    def _settle(
        self,
        before: Walk,
        move: Move,
        level: Any,
        until: Array,
        choice: Array,
        roulette: Array,
        sizes: list[Array],
    ) -> tuple[Walk, Faults]:
        walk, report = self._weighed(before, move, level) if self.weighs else move.walk, move.faults
        jump_rate = 0.0 if self.jumps is None else self.jumps.rate(level)
        choice = choice * (jump_rate + move.looks)
        if self.has_looks:
            walk, look_report = self._look(
                walk, move.rang & (choice >= jump_rate), choice - jump_rate, move.looks
            )
            report = faults.merge(report, look_report)
        if self.jumps is not None:
            walk = select(
                move.rang & (choice < jump_rate),
                self._capped(self.jumps.land(walk, level, choice, sizes)),
                walk,
            )
        if move.payout is not None:
            # How long the move lasted depends on what ended it, so this waits for the odds of that.
            walk = walk._replace(paid=walk.paid + before.weight * jnp.exp(walk.odds) * move.payout)
        if self.weighs:
            walk = self._closed(walk, roulette)
        walk, leaving_report = self._left(walk, move, until)
        return walk, faults.merge(report, leaving_report)

    def _weighed(self, before: Walk, move: Move, level: Any) -> Walk:
        """The path with the odds and the discount of its move."""
        problem, walk = self.problem, move.walk
        odds = walk.odds + (0.0 if move.score is None else move.score)
        if self.jumps is not None:
            odds += self.jumps.odds_of(before, move, level)
        walk = walk._replace(odds=odds)
        if problem.laplace.discount is not None and problem.barrier is None:
            return walk._replace(weight=walk.weight * jnp.exp(-problem.laplace.discount * move.elapsed))
        return walk

    def _look(self, walk: Walk, looked: Array, choice: Array, looks: Array) -> tuple[Walk, Faults]:
        killing, source, rate, _ = self._local(walk).terms(walk.surplus)
        report = faults.merge(
            faults.bad_input(looked & ~(rate >= self.problem.stop.baseline_rate()), NEGATIVE_RATE),
            faults.inaccurate(looked & (rate > looks * (1 + 1e-6)), _UNBOUNDED),
        )
        if not self.weighs:
            caught = looked & (choice < rate)
            return walk._replace(stopped=walk.stopped | caught, done=walk.done | caught), report
        paid = walk.paid + walk.weight * jnp.exp(walk.odds) * source / looks
        return select(
            looked, walk._replace(paid=paid, weight=walk.weight * (1 - killing / looks)), walk
        ), report

    def _closed(self, walk: Walk, roulette: Array) -> Walk:
        """Pay a path that is stopped, and drop a light one or make it heavier, which leaves the mean as it is."""
        due = walk.weight * jnp.exp(walk.odds) * self._local(walk).payoff(walk.surplus, walk.stopped)
        heft = walk.weight / _LIGHT
        if self.jumps is not None and self.jumps.is_tilted:
            heft *= jnp.exp(
                self.jumps.tilting.tilts[self.jumps.level_at(walk.surplus)]
                * jnp.minimum(walk.surplus - self.jumps.tilting.anchor, 0.0)
            )
        heft = jax.lax.stop_gradient(heft)
        return walk._replace(
            paid=walk.paid + jnp.where(walk.stopped, due, 0.0),
            weight=walk.weight / jnp.minimum(heft, 1.0),
            done=walk.done | ~(roulette < heft),
        )

    def _is_lost(self, walk: Walk, move: Move) -> Array:
        """Whether a path is far away and still going, on a side where nothing tells that it is safe to drop."""
        process, stop = self.problem.process, self.problem.stop
        is_lost = jnp.asarray(False)
        if self.jumps is not None:
            lowest = self.far_out[0]
            is_lost = (walk.surplus < lowest) & (move.looks == 0) & (process.trend_at(lowest) < 0)
        if Feature.INTENSITY in stop.features():
            is_far = (walk.surplus < self.far_out[0]) | (walk.surplus > self.far_out[1])
            is_lost |= is_far & (stop.rate(walk.surplus) < 1e-6 * self.baseline)
        return is_lost & ~walk.done

    def _left(self, walk: Walk, move: Move, until: Array) -> tuple[Walk, Faults]:
        """End a path that has got away, where no horizon or discount will."""
        problem, report = self.problem, {}
        endless = (until == jnp.inf) & (self.baseline == 0)
        undiscounted = endless & (self.discount == 0)
        pays = problem.running.cost is not None or problem.running.per_jump is not None
        if self.safety is None:
            assert isinstance(self.mover, Walker)
            has_left, destination = move.has_left, self.mover.destination(walk)
            if self.span is not None:
                is_beyond, destination = self.span.is_left(problem, walk, self.mover.outlook)
                has_left &= is_beyond
        else:
            open_above = (problem.stop.bounds()[1] == jnp.inf) & (problem.barrier is None)
            has_left, destination = open_above & (walk.surplus > self.safety.level), jnp.inf
            report = self.safety.faults(undiscounted & open_above)
        report |= faults.undefined(
            (until == jnp.inf) & (self.discount == 0) & self._is_lost(walk, move), _LOST
        )
        # A derivative in the baseline gathers something everywhere, as a cost does.
        gone = (undiscounted if pays or self.differentiated else endless) & has_left & ~walk.done
        if pays:
            pays_on = (
                still_pays(self._local(walk), self.span, walk, move.looks, destination) | self.jumps_pay_on
            )
            report |= faults.bad_input(gone & pays_on, _UNPAID)
        if self.weighs:
            return walk._replace(done=walk.done | gone), report
        return select(gone, walk._replace(surplus=destination, time=until, done=gone), walk), report
