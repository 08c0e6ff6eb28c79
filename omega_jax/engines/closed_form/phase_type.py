"""Ruin with phase-type claims and a constant premium.

Watched only as it sets new lows, the surplus is a Markov chain with depth for time. It is either creeping down,
or in some phase of a claim, until the discount or an escape ends it. So every Gerber-Shiu function is a matrix
exponential, as in chapter IX of Asmussen and Albrecher, Ruin Probabilities (2010).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...model.processes import lundberg
from ...model.processes.compound_poisson import CompoundPoisson
from ...model.profiles import Unit
from ...model.sizes.phase_type import Exponential, PhaseType
from ...model.stops.local import Ruin
from ...numerics import faults
from ...numerics.arrays import divide, select
from ...numerics.batching import any_lane
from ...numerics.faults import Faults
from ...numerics.matrix_exponential import exponential_action
from ...numerics.roots import find_root, polished
from ...numerics.scaled import Scaled
from ..base import Solution


def has_ladder(problem: Problem) -> bool:
    process = problem.process
    inverts = jnp.issubdtype(problem.dtype, jnp.complexfloating)
    if not (isinstance(process, CompoundPoisson) and process.is_levy and isinstance(problem.stop, Ruin)):
        return False
    if any(
        part is not None
        for part in (problem.running.cost, problem.running.per_jump, problem.running.point, problem.barrier)
    ):
        return False
    # The formula has no mean area to tell which moments exist, so those of the time are left to the solver.
    if problem.laplace.weight is not None and not (inverts and isinstance(problem.laplace.weight, Unit)):
        return False
    if len(process.streams) == 2:
        return (
            not inverts and isinstance(process.claims, Exponential) and process.streams[1].size.is_phase_type
        )
    return process.streams[0].size.is_phase_type


class _Ladder(NamedTuple):
    """Creeping is left at the rates `onward / creep` for each phase of a claim, and `lost / creep` for good."""

    creep: Any
    onward: Any
    lost: Any


def _root_against(
    size: Any, rate: Array, income: Array, spread: Array, discount: Array
) -> tuple[Array, Array, Array]:
    """The root Φ of Lundberg's equation on the side away from the jumps, κ(Φ) / Φ, and whether it was found."""

    def secant(theta: Array, terms: Any) -> Array:
        size, rate, income, spread = terms
        return spread * theta + income - rate * size.tail_transform(theta)

    terms = size, rate, income, spread
    frozen, target = jax.lax.stop_gradient((terms, discount))

    def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
        theta, _, steps, rising = state
        value, slope = jax.jvp(lambda x: x * secant(x, frozen) - target, (theta,), (jnp.ones_like(theta),))
        change = divide(value, slope)
        return (
            theta - change,
            jnp.abs(change),
            steps + 1,
            rising & (jnp.iscomplexobj(slope) | (slope.real > 0)),
        )

    def is_moving(state: tuple[Array, ...]) -> Array:
        return (state[1] > 1e-9 * jnp.abs(state[0])) & (state[2] < 120)

    # From where the root would be if every jump were fatal, the steps fall to it.
    total = frozen[1] + target
    _, _, slope, curvature = frozen
    radical = jnp.sqrt(slope**2 + 4 * curvature * total)
    first = jnp.where(slope > 0, 2 * total / (slope + radical), (radical - slope) / (2 * curvature))
    drift = secant(jnp.zeros(()), frozen)
    first = jnp.where((target == 0) & (drift >= 0), 0.0, first)
    state = first, jnp.where(first == 0, 0.0, jnp.inf), jnp.asarray(0), jnp.asarray(True)
    theta, change, _, rising = jax.lax.while_loop(lambda s: any_lane(is_moving(s)), newton, state)
    found = (change <= 1e-5 * jnp.abs(theta)) & (rising | (target.real >= 0))
    theta = polished(lambda x: x * secant(x, terms) - discount, theta)
    # With no drift and no discount the root is double, and grows like the square root of the discount.
    double = (target == 0) & (drift == 0)
    theta = theta + jnp.where(double, jnp.sqrt(jnp.where(double, discount, 1.0)), 0.0)
    return theta, jnp.where((drift > 0) | double, secant(theta, terms), divide(discount, theta)), found


def _with_claims(process: Any, discount: Array) -> tuple[_Ladder, Array]:
    claims = process.claims
    rate = process.claim_rate
    spread = process.volatility**2 / 2
    sinks = (spread == 0) & (process.premium <= 0)
    income = jnp.where(sinks, 1 + rate * claims.expected(), process.premium)
    theta, lost, found = _root_against(claims, rate, income, spread, jnp.where(sinks, 0.0, discount))
    rising = _Ladder(spread, rate * claims.time_in_phases(theta), lost)
    return select(sinks, _Ladder(-process.premium, rate * claims.phases()[0], discount), rising), found


def _with_gains(process: Any, discount: Array) -> tuple[_Ladder, Array]:
    spread = process.volatility**2 / 2
    soars = (spread == 0) & (process.premium >= 0)
    outgo = jnp.where(soars, 1 + process.gain_rate * process.gains.expected(), -process.premium)
    theta, _, found = _root_against(
        process.gains, process.gain_rate, outgo, spread, jnp.where(soars, 0.0, discount)
    )
    return _Ladder(jnp.where(soars, 0.0, 1.0), jnp.zeros(1), jnp.where(soars, 1.0, theta)), found


def _with_both(process: Any, discount: Array) -> tuple[_Ladder, Array]:
    """From the two negative roots of (8.4) of Cai, Feng and Willmot (2009). The second exists if it can creep."""

    def cleared(size: Array, process: Any, discount: Array) -> Array:
        """Lundberg's equation at -size, times its pole."""
        upward = process.premium + process.gain_rate * process.gains.tail_transform(size)
        rest = (process.volatility**2 / 2 * size - upward) * size - discount
        return (process.claims.decay() - size) * rest + process.claim_rate * size

    frozen = jax.lax.stop_gradient((process, discount))
    pole = process.claims.decay()
    creeps = (process.volatility > 0) | (process.premium < 0)
    still = jax.lax.stop_gradient(pole)

    def beyond(position: Array) -> Array:
        value = -cleared(still * (1 + jnp.exp(position)), *frozen)
        return jnp.where(creeps & (frozen[0].claim_rate > 0), value, 0.0)

    position = find_root(beyond, jnp.zeros(()), jnp.ones(()), tolerance=0.0, growth=1.5, reach=100.0)
    near = lundberg.root(frozen[0], frozen[0].premium, frozen[1], -1)
    far = jnp.where(creeps & (process.claim_rate > 0), still * (1 + jnp.exp(position)), still)
    roots = jnp.stack([jnp.where(jnp.isinf(near), still, near), far])
    near, far = jax.vmap(lambda x: polished(lambda y: cleared(y, process, discount), x))(roots)
    both = _Ladder(1.0, ((pole - near) * (far - pole) / pole)[None], near * far / pole)
    return select(creeps, both, _Ladder(0.0, (pole - near)[None], near)), jnp.isfinite(roots).all()


def _payoffs(problem: Problem, generator: Array) -> tuple[Array, Faults]:
    """What is paid on reaching the level by creeping, and in each phase of a claim."""
    level = problem.stop.level
    count = len(generator)
    if problem.final.penalty is None:
        return problem.final.at_stop * jnp.ones(count + 1), {}
    penalty = problem.final.penalty
    if problem.process.claims is None:
        return problem.final.at_stop * jnp.stack([penalty(level), jnp.zeros(())]), {}

    def from_phase(initial: Array) -> tuple[Array, Array]:
        rest = (
            problem.process.claims
            if isinstance(problem.process.claims, Exponential)
            else PhaseType(initial, generator)
        )
        return rest.expectation(
            lambda deficit: penalty(level - deficit), 1e-11, level - penalty.breakpoints()
        )

    values, converged = jax.vmap(from_phase)(jnp.eye(count))
    entered = (problem.process.claims.time_in_phases(jnp.zeros(())) > 0) & (problem.process.claim_rate > 0)
    values = jnp.where(entered | jnp.isfinite(values), values, 0.0)
    converged = converged | ~entered
    # Without creeping the penalty need not be defined on the level.
    on_level = penalty(
        level - jnp.where(problem.process.can_rest_on(level), problem.process.typical_jump(), 0.0)
    )
    message = "the mean penalty could not be integrated: it is NaN, very rough, or nearly infinite"
    return problem.final.at_stop * jnp.append(on_level, values), faults.inaccurate(~converged.all(), message)


def solve(problem: Problem, starts: Array) -> Solution:
    process = problem.process
    level = problem.stop.level
    discount = jnp.asarray(0.0 if problem.laplace.discount is None else problem.laplace.discount)
    per_time = problem.running.per_time
    if problem.laplace.weight is not None:
        discount = discount + problem.laplace.argument
        per_time = per_time + problem.running.per_weight
    build = _with_claims if process.gains is None else _with_gains if process.claims is None else _with_both
    (creep, onward, lost), found = build(process, discount)
    # With no claims the one phase is never entered. It must end sooner than creeping, which it would swamp.
    idle = -2 * jax.lax.stop_gradient(jnp.abs(lost))[None, None]
    generator = idle if process.claims is None else process.claims.phases()[1]
    exits = -generator.sum(axis=1)
    total = lost + onward.sum()
    payoffs, report = _payoffs(problem, generator)
    boundless = jnp.where(jnp.isinf(payoffs), payoffs, 0.0).sum()

    # A chain that cannot creep passes through that state at once.
    creeps = creep > 0
    zeros = jnp.zeros(len(exits))
    first_row = jnp.append(-total, onward) / jnp.where(creeps, creep, 1.0)
    shares = divide(onward, total)
    escape = divide(lost, total, 1.0)
    with_creep = jnp.block([[first_row[None]], [exits[:, None], generator]])
    without = (
        jnp.pad(generator + exits[:, None] * shares[None], ((1, 0), (1, 0))).at[0, 0].set(generator.min())
    )
    matrix, initial, leaks, at_once = select(
        creeps,
        (with_creep, jnp.append(1.0, zeros), jnp.append(lost / jnp.where(creeps, creep, 1.0), zeros), 0.0),
        (without, jnp.append(0.0, shares), jnp.append(0.0, exits * escape), escape),
    )
    pays_otherwise = not all(isinstance(x, float) and x == 0 for x in (problem.final.at_escape, per_time))
    heights = jnp.where(starts < level, 0.0, starts - level)
    stops, leaked = exponential_action(
        matrix, heights, jnp.where(jnp.isinf(payoffs), 0.0, payoffs), leaks if pays_otherwise else None
    )
    value = Scaled(initial @ stops.mantissa, stops.exponent)
    if pays_otherwise:
        worth = jnp.where(discount == 0, problem.final.at_escape, divide(per_time, discount))
        value = value.plus(Scaled.of(worth * (at_once + initial @ leaked)))
    value = select(boundless == 0, value, Scaled.of(boundless + jnp.zeros_like(value.mantissa)))
    below = starts < level
    below |= problem.is_stopped_at(starts) & (boundless != 0)
    value = select(below, Scaled.of(problem.payoff(starts, below).astype(value.mantissa.dtype)), value)
    moves = (process.premium != 0) | (process.volatility > 0) | (process.claim_rate > 0)
    certain = problem.is_stopped_at(starts) | (moves & (process.trend_at(level) <= 0))
    return Solution(
        value, certain, report | faults.inaccurate(~found, "Lundberg's equation has no root at this discount")
    )


def delay(problem: Problem, starts: Array) -> Array | None:
    """In the dual model, the time of ruin if no gain comes first. The distribution begins there, with an atom."""
    process = problem.process
    if process.claims is not None:
        return None
    steady = (process.volatility == 0) & (process.premium < 0) & (starts > problem.stop.level)
    return jnp.where(steady, (problem.stop.level - starts) / jnp.where(steady, process.premium, -1.0), 0.0)
