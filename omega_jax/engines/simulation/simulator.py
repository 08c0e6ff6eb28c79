"""One step of a path, for any process and stop: a move, and then a jump or a proposal of killing.

Killing is by thinning (Lewis and Shedler, 1979). Proposals come at Poisson times, at a rate that bounds the true one.
A real path is stopped at a proposal with the probability true rate / proposal rate. A weighted path instead scores what
it would be paid there, and goes on with that much less weight. Running costs are sampled at the same times.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ...model.component import Domain, parameter
from ...model.features import Feature
from ...model.omega import NEGATIVE_RATE
from ...model.premiums import breakpoints_of_rate, rate_at
from ...model.problem import Problem
from ...model.processes.diffusions import AbstractDiffusion, Brownian
from ...model.profiles import AbstractProfile
from ...model.stops.local import Bankruptcy
from ...numerics import faults
from ...numerics.arrays import select
from ...numerics.faults import Faults
from .cost_span import CostSpan, jumps_pay_far_out, still_pays
from .diffusion_stepper import DiffusionStepper
from .drift_stepper import DriftStepper
from .jumps import Jumps
from .lanes import Dynamics
from .path import Move, PathState, ProposalRate
from .rate_bounds import MARGIN, envelope, rate_bounds_for
from .safe_level import SafeLevel
from .scale_table import ScaleTable
from .step_size import time_scale
from .tilting import Tilting

# Russian roulette: a path lighter than this is dropped or given this weight, at odds that keep its mean.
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
    premium: Array | AbstractProfile = parameter(Domain.REAL)
    volatility: Array = parameter(Domain.POSITIVE)

    def drift_at(self, surplus: Array) -> Array:
        return rate_at(self.premium, surplus)

    def volatility_at(self, surplus: Array) -> Array:
        return self.volatility * jnp.ones_like(surplus)

    def breakpoints(self) -> Array:
        return breakpoints_of_rate(self.premium)

    def lamperti_distance(self, origin: Array, goal: Array) -> Array:
        return (goal - origin) / self.volatility

    def lamperti_shift(self, origin: Array, distance: Array) -> Array:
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


def _comparable_diffusion(problem: Problem) -> AbstractDiffusion:
    """A diffusion that moves about as fast as the process."""
    process = problem.process
    if not problem.has_jumps or process.has_noise:
        return _continuous_part(problem).process
    unit = process.typical_jump()
    level = getattr(problem.stop, "level", jnp.zeros(()))
    pace = process.claim_rate + process.gain_rate + jnp.abs(process.premium_at(level)) / unit
    return Brownian(0.0, unit * jnp.sqrt(jnp.where(pace > 0, pace, 1.0)))


def rate_envelope(problem: Problem, start: Array) -> tuple[Bankruptcy, Array]:
    return envelope(problem.stop, start, _comparable_diffusion(problem).volatility_at(start))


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
        self.problem = problem
        self.weighs = weighs
        self.differentiated = differentiated
        fixed, start = jax.lax.stop_gradient((problem, start))
        rate_bounds = bound = None
        if fixed.stop.has_rate:
            bound, _ = rate_envelope(fixed.nudged() if differentiated else fixed, start)
            rate_bounds = rate_bounds_for(bound, _comparable_diffusion(fixed))
        self.baseline = 0.0 if bound is None else bound.baseline
        if fixed.has_jumps or fixed.stop.has_rate:
            unit = fixed.process.typical_jump() if fixed.has_jumps else fixed.process.volatility_at(start)
            points = jnp.append(fixed.breakpoints(), start)
            self.far_out = points.min() - _FAR * unit, points.max() + _FAR * unit
        self.discount = 0.0 if fixed.laplace.discount is None else fixed.laplace.discount
        self.has_proposals = (
            rate_bounds is not None or problem.running.cost is not None or problem.barrier is not None
        )
        self.jumps = None
        self.safe_level = None
        self.span = None
        if fixed.running.cost is not None:
            unit = fixed.process.typical_jump() if fixed.has_jumps else fixed.process.volatility_at(start)
            self.span = CostSpan.of(fixed, start, unit, farthest=2e3 if fixed.has_jumps else 1e9)
        if problem.has_jumps:
            is_plain = horizon is None or Feature.ANNUAL_TERMS in problem.features()
            tilting = None if is_plain else Tilting.toward_stop(fixed, rate_bounds, start, horizon)
            self.jumps = Jumps(problem, tilting, weighs=weighs, differentiated=differentiated)
            highest = start if self.span is None else self.span.ends[1]
            self.safe_level = SafeLevel.of(
                fixed, highest if bound is None else jnp.maximum(highest, bound.level)
            )
        self.jumps_pay_on = self.safe_level is not None and jumps_pay_far_out(
            fixed, start, self.safe_level.level
        )
        proposals = self._proposal_rate(fixed, bound, step, jnp.inf if horizon is None else horizon)
        if problem.has_jumps and not problem.process.has_noise:
            self.stepper: DriftStepper | DiffusionStepper = DriftStepper(
                problem, step, rate_bounds, proposals, differentiated
            )
        else:
            drawn = _continuous_part(fixed, 0.0 if self.jumps is None else self.jumps.tilting.tilts[0])
            truth = _continuous_part(problem) if differentiated else None
            landmarks = None if self.span is None else jnp.append(self.span.ends, start)
            self.stepper = DiffusionStepper(
                drawn, truth, step, rate_bounds, proposals, ScaleTable.of(drawn.process, start), landmarks
            )

    def _proposal_rate(
        self, fixed: Problem, bound: Bankruptcy | None, step: Array, horizon: Array | float
    ) -> ProposalRate:
        if not (self.weighs and self.has_proposals):
            return ProposalRate(1.0, jnp.zeros(()), jnp.asarray(self.baseline))
        process = _comparable_diffusion(fixed)
        jump_rate = 0.0 if self.jumps is None else self.jumps.rate(0)
        # At a barrier the discount is applied at proposals, since a step does not tell when it paid.
        everywhere = MARGIN * self.baseline + self.discount * (1 if fixed.barrier is None else 8)
        if fixed.has_jumps and fixed.running.cost is not None:
            everywhere += (process.volatility_at(jnp.zeros(())) / fixed.process.typical_jump()) ** 2
        least = jnp.zeros(())
        if bound is not None:
            # However small the rate, propose a few times in each visit to the red.
            level = jnp.clip(bound.level, *process.state_space)
            paces = [
                jnp.maximum(process.lamperti_drift_at(level), 0.0) ** 2,
                process.lamperti_distance(level, bound.floor) ** -2,
                step / time_scale(process, level, step),
                jump_rate + 2 / horizon,
            ]
            least = jnp.nan_to_num(jnp.stack(paces), posinf=0.0).max()
            if Feature.INTENSITY in fixed.features():
                # A derivative must be seen wherever the intensity is, however small.
                everywhere = jnp.maximum(everywhere, least * (bound.baseline > 0) * self.differentiated)
        return ProposalRate(MARGIN, least, jnp.asarray(everywhere))

    def begin(self, starts: Array) -> PathState:
        problem = self.problem
        stop = self.problem.stop
        zeros = jnp.zeros_like(starts)
        path = PathState(starts, zeros, zeros > 0, zeros > 0)
        if Feature.ANNUAL_TERMS in problem.features():
            path = path._replace(ledger=problem.process.new_ledger(zeros))
        if stop.follows_maximum:
            peak = stop.first_peak(starts)
            some = starts.ravel()[0]
            lower = stop.boundary_after(stop.boundary_at(some, some) + zeros, starts, peak, starts)
            path = path._replace(start=starts, peak=peak, boundary=lower)
            stopped = starts <= lower
        else:
            stopped = problem.is_stopped_at(starts)
        path = path._replace(stopped=stopped, done=stopped)
        if not self.weighs:
            return path
        path = self._capped(path._replace(weight=zeros + 1, log_ratio=zeros, paid=zeros))
        if problem.barrier is not None:
            stopped = problem.is_stopped_at(path.surplus)
        paid = path.paid + self._local(path).payoff(starts, stopped)
        return path._replace(stopped=stopped, done=stopped, paid=paid)

    def until(self, time: Array) -> Dynamics:
        own = self.stepper.variates
        count = own.exponentials + own.normals + own.uniforms
        chooses = self.has_proposals or (self.jumps is not None and len(self.problem.process.streams) == 2)

        def step(path: PathState, noise: list[Array]) -> tuple[PathState, Faults]:
            level = None if self.jumps is None else self.jumps.level_at(path.surplus)
            move = self.stepper.move(
                path, time, 0.0 if self.jumps is None else self.jumps.rate(level), noise[:count]
            )
            rest = iter(noise[count:])
            choice, roulette = (next(rest) if drawn else jnp.zeros(()) for drawn in (chooses, self.weighs))
            return self._after_move(path, move, level, time, choice, roulette, list(rest))

        more = None if self.jumps is None else self.jumps.draw
        return Dynamics(step, own._replace(uniforms=own.uniforms + chooses + self.weighs, more=more))

    def _local(self, path: PathState) -> Problem:
        problem = self.problem if self.problem.barrier is not None else self.problem.replace(discount=None)
        return problem if path.boundary is None else problem.within(path.boundary)

    def _capped(self, path: PathState) -> PathState:
        """Pay out what is above a barrier."""
        if (barrier := self.problem.barrier) is None:
            return path
        over = (path.surplus >= barrier) & ~path.stopped
        paid = path.paid + jnp.where(
            over, path.weight * jnp.exp(path.log_ratio) * (path.surplus - barrier), 0.0
        )
        return path._replace(surplus=jnp.where(over, barrier, path.surplus), paid=paid)

    def _after_move(
        self,
        before: PathState,
        move: Move,
        level: Array | int | None,
        until: Array,
        choice: Array,
        roulette: Array,
        sizes: list[Array],
    ) -> tuple[PathState, Faults]:
        path = self._reweighted(before, move, level) if self.weighs else move.path
        report = move.faults
        jump_rate = 0.0 if self.jumps is None else self.jumps.rate(level)
        choice = choice * (jump_rate + move.proposals)
        if self.has_proposals:
            path, thinning_report = self._thin(
                path, move.has_event & (choice >= jump_rate), choice - jump_rate, move.proposals
            )
            report = faults.merge(report, thinning_report)
        if self.jumps is not None:
            path = select(
                move.has_event & (choice < jump_rate),
                self._capped(self.jumps.land(path, level, choice, sizes)),
                path,
            )
        if move.payout is not None:
            # How long the move lasted depends on what ended it, so this waits for the likelihood ratio of that.
            path = path._replace(paid=path.paid + before.weight * jnp.exp(path.log_ratio) * move.payout)
        if self.weighs:
            path = self._pay_and_roulette(path, roulette)
        path, leaving_report = self._drop_if_gone(path, move, until)
        return path, faults.merge(report, leaving_report)

    def _reweighted(self, before: PathState, move: Move, level: Array | int | None) -> PathState:
        """The path with the likelihood ratio and the discount of its move."""
        problem = self.problem
        path = move.path
        log_ratio = path.log_ratio + (0.0 if move.score is None else move.score)
        if self.jumps is not None:
            log_ratio += self.jumps.log_ratio_of(before, move, level)
        path = path._replace(log_ratio=log_ratio)
        if problem.laplace.discount is not None and problem.barrier is None:
            return path._replace(weight=path.weight * jnp.exp(-problem.laplace.discount * move.elapsed))
        return path

    def _thin(
        self, path: PathState, is_proposed: Array, choice: Array, proposals: Array
    ) -> tuple[PathState, Faults]:
        killing, source, rate, _ = self._local(path).terms(path.surplus)
        report = faults.merge(
            faults.bad_input(is_proposed & ~(rate >= self.problem.stop.baseline_rate()), NEGATIVE_RATE),
            faults.inaccurate(is_proposed & (rate > proposals * (1 + 1e-6)), _UNBOUNDED),
        )
        if not self.weighs:
            caught = is_proposed & (choice < rate)
            return path._replace(stopped=path.stopped | caught, done=path.done | caught), report
        paid = path.paid + path.weight * jnp.exp(path.log_ratio) * source / proposals
        return select(
            is_proposed, path._replace(paid=paid, weight=path.weight * (1 - killing / proposals)), path
        ), report

    def _pay_and_roulette(self, path: PathState, roulette: Array) -> PathState:
        """Pay a path that is stopped, and drop a light one or make it heavier, which leaves the mean as it is."""
        due = path.weight * jnp.exp(path.log_ratio) * self._local(path).payoff(path.surplus, path.stopped)
        relative_weight = path.weight / _LIGHT
        if self.jumps is not None and self.jumps.is_tilted:
            relative_weight *= jnp.exp(
                self.jumps.tilting.tilts[self.jumps.level_at(path.surplus)]
                * jnp.minimum(path.surplus - self.jumps.tilting.anchor, 0.0)
            )
        relative_weight = jax.lax.stop_gradient(relative_weight)
        return path._replace(
            paid=path.paid + jnp.where(path.stopped, due, 0.0),
            weight=path.weight / jnp.minimum(relative_weight, 1.0),
            done=path.done | ~(roulette < relative_weight),
        )

    def _is_lost(self, path: PathState, move: Move) -> Array:
        """Whether a path is far away and still going, on a side where nothing tells that it is safe to drop."""
        process = self.problem.process
        stop = self.problem.stop
        is_lost = jnp.asarray(False)
        if self.jumps is not None:
            lowest = self.far_out[0]
            is_lost = (path.surplus < lowest) & (move.proposals == 0) & (process.trend_at(lowest) < 0)
        if Feature.INTENSITY in stop.features():
            is_far = (path.surplus < self.far_out[0]) | (path.surplus > self.far_out[1])
            is_lost |= is_far & (stop.rate(path.surplus) < 1e-6 * self.baseline)
        return is_lost & ~path.done

    def _drop_if_gone(self, path: PathState, move: Move, until: Array) -> tuple[PathState, Faults]:
        """End a path that has got away, where no horizon or discount will."""
        problem = self.problem
        report = {}
        endless = (until == jnp.inf) & (self.baseline == 0)
        undiscounted = endless & (self.discount == 0)
        pays = problem.running.cost is not None or problem.running.per_jump is not None
        if self.safe_level is None:
            assert isinstance(self.stepper, DiffusionStepper)
            has_left = move.has_left
            destination = self.stepper.destination(path)
            if self.span is not None:
                is_beyond, destination = self.span.is_left(problem, path, self.stepper.scale_table)
                has_left &= is_beyond
        else:
            open_above = (problem.stop.bounds()[1] == jnp.inf) & (problem.barrier is None)
            # The safe level knows nothing of annual terms.
            open_above &= path.ledger is None
            has_left = open_above & (path.surplus > self.safe_level.level)
            destination = jnp.inf
            report = self.safe_level.faults(undiscounted & open_above)
        report |= faults.undefined(
            (until == jnp.inf) & (self.discount == 0) & self._is_lost(path, move), _LOST
        )
        # A derivative in the baseline gathers something everywhere, as a cost does.
        gone = (undiscounted if pays or self.differentiated else endless) & has_left & ~path.done
        if pays:
            pays_on = (
                still_pays(self._local(path), self.span, path, move.proposals, destination)
                | self.jumps_pay_on
            )
            report |= faults.bad_input(gone & pays_on, _UNPAID)
        if self.weighs:
            return path._replace(done=path.done | gone), report
        return select(gone, path._replace(surplus=destination, time=until, done=gone), path), report
