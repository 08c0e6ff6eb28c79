"""The probability of ruin with wide-tailed claims and no horizon, by the ladder heights.

These are the falls to each new low. By the formula of Pollaczek and Khinchine there is a geometric number of them,
with a density in proportion to P(claim > fall), so no path needs to be followed upwards for ever. Each step scores
the chance that the next fall is fatal, and goes on with one that is not, tilted as in `strata`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...model.sizes.base import AbstractSize
from ...model.sizes.transformed import AbstractTransformed, is_mixed
from ...numerics.arrays import with_value
from ...numerics.faults import Faults
from ...numerics.source import pick
from ...numerics.transport import carried, change
from . import classical, lanes
from .breakpoints import merged_atoms
from .draws import Variates
from .lanes import Dynamics, Share
from .strata import edges_up_to, has_wide_tail, largest_tilt


class _Falls(NamedTuple):
    room: Array
    weight: Array
    paid: Array
    done: Array


def may_suit(problem: Problem) -> bool:
    return classical.suits(problem) and has_wide_tail(problem)


def suits(problem: Problem, start: Array, horizon: Array) -> Array:
    return (horizon == jnp.inf) & (problem.process.trend_at(start) > 0) & (start >= problem.stop.level)


def fall_shares(claims: AbstractSize, scale: Array, cap: Array) -> tuple[Array, Array, Array]:
    """Edges up to `cap`; the tilted share of the falls between each two, and then of the fatal ones; and the tilt."""
    edges = edges_up_to(claims, cap)
    middles = (edges[1:] + edges[:-1]) / 2
    log_chances = jnp.log(
        jnp.append(jnp.diff(edges) * claims.sf(middles), jnp.maximum(claims.stop_loss(cap), 0.0))
    )

    def shares_at(tilt: Array) -> Array:
        return jnp.exp(log_chances + tilt * jnp.append(middles, cap))

    tilt = largest_tilt(lambda tilt: ~(scale * shares_at(tilt).sum() < 1), claims, cap)
    return edges, shares_at(tilt), tilt


def _among_atoms(claims: AbstractTransformed, fall: Array, room: Array) -> tuple[Array, Array]:
    """The fall and its stretch, where it also stays on its own side of each jump of its density."""
    moved, stretch = carried(fall, [jnp.zeros(()), room, *merged_atoms(claims).sizes])
    return moved, 1 + stretch


def ruin(problem: Problem, start: Array, share: Share) -> tuple[Array, Faults]:
    # Falls of each size come with the density `scale` times the chance that a claim exceeds it.
    claims = problem.process.claims
    scale = problem.process.claim_rate / problem.process.premium
    height = start - problem.stop.level
    height = with_value(height, jnp.maximum(height, 1e-12 * claims.typical()))
    fixed, fixed_scale, cap = jax.lax.stop_gradient((claims, scale, height))
    edges, shares, _ = fall_shares(fixed, fixed_scale, cap)
    widths = jnp.diff(edges)
    # The last share ends the path. From a start near the level, the others are needed for its derivative.
    shares = shares.at[-1].min(shares[:-1].sum())
    spans = jnp.append(widths, 0.0) * shares.sum() / jnp.where(shares > 0, shares, 1.0)

    def step(falls: _Falls, noise: list[Array]) -> tuple[_Falls, Faults]:
        index = pick(shares, noise[0])
        room = jax.lax.stop_gradient(falls.room)
        fall = edges[index] + noise[1] * jnp.append(widths, 0.0)[index]
        # A fall stretches with the room, so that it stays short of it.
        stretch = 1 + change(falls.room) / room
        moved = fall * stretch
        if is_mixed(claims):
            moved, stretch = _among_atoms(claims, fall, falls.room)
        weight = falls.weight * scale * claims.sf(moved) * stretch * spans[index]
        paid = falls.paid + falls.weight * scale * claims.stop_loss(falls.room)
        return _Falls(falls.room - moved, weight, paid, ~(fall < room) | ~(weight > 0)), {}

    zero = jnp.zeros_like(start)
    return lanes.total(Dynamics(step, Variates(0, 0, 2)), _Falls(height, zero + 1, zero, zero > 0), share)
