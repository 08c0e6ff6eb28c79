"""Exact sums by the FFT, for claims that are all whole multiples of one amount."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.features import Feature
from ...model.problem import Problem
from ...model.sizes.lattices import common_unit
from ...numerics.arrays import divide
from ...numerics.batching import any_lane
from ..base import UNDERFLOW, AbstractQuickEngine, Attempt, Request, paid, point_by_point
from . import classical

_POINTS = 1 << 15
_ANGLES = 2 * np.pi * np.arange(_POINTS // 2 + 1) / _POINTS
# The trapezoidal rule on the upper half of a circle, with all the points and with every other one.
_RULES = np.stack([np.full(len(_ANGLES), 2.0), np.resize([4.0, 0.0], len(_ANGLES))]) / _POINTS
_RULES[:, [0, -1]] /= 2
# With this damping, what lies half of the lattice further on is lost in rounding.
_DAMPING = 72 / _POINTS
_MOST_CROSSINGS = 400_000


def _less_one(steps: Array, tilt: Array) -> Array:
    """E[exp((tilt + i angle) step)] - 1, for equally likely steps."""
    masses = jnp.zeros(_POINTS).at[steps.astype(int) % _POINTS].add(jnp.exp(tilt * steps) / len(steps))
    return jnp.fft.rfft(masses).conj() - 1


def moves_sizes(request: Request) -> bool:
    process = None if request.moving is None else request.moving.process
    return process is not None and any(jax.tree.leaves((process.claims, process.gains)))


class Seal(AbstractQuickEngine):
    """Seal's formula (1974), with the ballot theorem of Takács for a start of 0. With S the sum of the claims,

        ψ(u, t) = P(S(t) > u + c t) + Σ P(S(s) = u + c s) φ(0, t - s),   φ(0, t) = E[max(1 - S(t) / (c t), 0)],

    where the sum is over the crossings: the times s at which u + c s is on the lattice.
    """

    needs: ClassVar[Feature] = Feature.CLAIMS | Feature.ATOMS | Feature.LOWER_BOUND | Feature.HORIZON
    knows: ClassVar[Feature] = Feature(0)

    def attempt(self, problem: Problem, request: Request) -> Attempt:
        process = problem.process
        frozen = jax.lax.stop_gradient(problem.process)
        unit, is_lattice = common_unit(frozen.claims.breakpoints())
        steps = jnp.round(frozen.claims.breakpoints() / unit)

        def at_point(start: Array, horizon: Array) -> tuple[Array, Array]:
            height = start - problem.stop.level
            tilt, _ = classical.best_tilt(
                frozen, jnp.zeros(()), *jax.lax.stop_gradient((height + unit, horizon))
            )
            income = process.premium * horizon / unit
            count = process.claim_rate * horizon
            return _seal(steps, count, height / unit, income, jnp.maximum(tilt * unit, _DAMPING))

        is_sound = is_lattice & (process.premium >= 0) & (not moves_sizes(request))
        wanted = request.wanted & is_sound
        value, error, _, _ = point_by_point(at_point, request._replace(wanted=wanted))
        return paid(problem, request, Attempt(value, jnp.where(wanted, error, jnp.inf), request.wanted))


def _seal(steps: Array, count: Array, height: Array, income: Array, tilt: Array) -> tuple[Array, Array]:
    """In units of the lattice and of the horizon. Each term is an integral round a circle, of one of two radii."""
    top = jnp.floor(height + income + 1e-9)
    crossings = top - jnp.floor(height + 1e-9)
    fraction = height + income - top
    wait = divide(1.0, income)
    # The first circle is for the law of S, and the second for φ(0, ·). The crossings are taken from the last back.
    tilts = jnp.stack([tilt, -_DAMPING])
    signs = np.array([[-1.0], [1.0]])
    logs = tilts[:, None] + 1j * _ANGLES[None]
    rates = count * jax.vmap(_less_one, (None, 0))(steps, tilts)
    log_end = rates[0] - logs[0] * top
    log_bound = jax.lax.stop_gradient(log_end[0].real)
    firsts = signs * rates * fraction * wait + np.array([[1.0], [0.0]]) * (log_end - log_bound)[None]
    strides = (rates * wait - logs) * signs
    gap = -jnp.expm1(logs[1])
    factors = jnp.stack([jnp.ones_like(gap), fraction / gap + (1 - gap) / gap**2])
    is_gentle = (strides.real < 5).all()
    ratios = jnp.exp(jnp.where(is_gentle, strides, 0.0))
    no_claim = jnp.exp(-count * (steps > 0).mean() * fraction * wait)

    def add_crossing(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, size, terms = state
        # A term that has underflowed may matter later, so the products are renewed.
        is_due = any_lane((index % 64 == 0) | ~is_gentle)
        terms = jax.lax.cond(
            is_due, lambda: factors * jnp.exp(firsts + index * strides), lambda: terms * ratios
        )
        on_level, left = terms.real @ _RULES.T
        earned = jnp.where(index == 0, 1.0, fraction + index)
        spared = jnp.where(index == 0, no_claim, left / earned)
        bound = jnp.abs(terms[0, 0]) * (1 + 30 * jnp.abs(terms[1, 0]) / _POINTS / earned)
        return total + on_level * spared, size + jax.lax.stop_gradient(bound), terms

    beyond = _RULES @ (jnp.exp(log_end - log_bound) / jnp.expm1(logs[0])).real
    turns = jnp.where(crossings < _MOST_CROSSINGS, crossings, 0).astype(int)
    (fine, coarse), size, _ = jax.lax.fori_loop(0, turns, add_crossing, (beyond, jnp.ones(()), factors))
    error = jnp.where(turns == crossings, jnp.abs(fine - coarse) + 1e-16 * size, jnp.inf)
    return fine * jnp.exp(log_bound), error * jnp.exp(log_bound)


class RandomWalk(AbstractQuickEngine):
    """Claims and gains with no premium between them, by the identity of Spitzer (1956) for the greatest loss M:

    E[w ** M] = exp(Σ c_n (w ** n - 1)) over n > 0,   where Σ c_n w ** n = -log(1 - E[w ** loss at a jump]).
    """

    needs: ClassVar[Feature] = Feature.CLAIMS | Feature.GAINS | Feature.ATOMS | Feature.LOWER_BOUND
    knows: ClassVar[Feature] = Feature.DISCOUNT

    def attempt(self, problem: Problem, request: Request) -> Attempt:
        process = problem.process
        discount = problem.discount_rate
        frozen, frozen_discount = jax.lax.stop_gradient((process, discount))
        losses = [-direction * size.breakpoints() for direction, _, size in frozen.streams]
        unit, is_lattice = common_unit(jnp.abs(jnp.concatenate(losses)))
        root = unit * classical.best_tilt(frozen, frozen_discount, unit, jnp.asarray(1e100))[0]
        tilt = root - jnp.minimum(root / 2, 2 * _DAMPING)
        rates = [
            stream.rate * _less_one(jnp.round(x / unit), tilt) for stream, x in zip(process.streams, losses)
        ]
        places = jnp.floor((request.starts - problem.stop.level) / unit + 1e-9)
        index = jnp.clip(places, 0, _POINTS // 4).astype(int)

        def tilted_tails(stride: int) -> Array:
            powers = np.arange(_POINTS // stride)
            coefficients = jnp.fft.irfft(-jnp.log(discount - sum(rates))[::stride].conj())
            coefficients *= (powers > 0) & (powers < len(powers) // 2)
            exponent = jnp.fft.rfft(coefficients) - coefficients @ jnp.exp(-tilt * powers)
            return jnp.fft.irfft(jnp.expm1(exponent) / jnp.expm1(tilt - 1j * _ANGLES[::stride]))

        fine = tilted_tails(1)
        coarse = tilted_tails(2)
        factor = jnp.exp(-tilt * places)
        error = (
            jnp.abs(fine - coarse.at[np.arange(_POINTS)].get(mode="clip"))[index]
            + 1e-15 * jnp.abs(fine).max()
        ) * factor
        is_certain = classical.is_certain(problem, request)
        moves = moves_sizes(request) or (request.moving is not None and request.moving.process.premium)
        is_sound = is_lattice & (process.premium == 0) & (not moves)
        is_sound &= (root > 0) & ((places == index) | (-root * places < UNDERFLOW))
        value = jnp.where(is_certain, 1.0, fine[index] * factor)
        error = jnp.where(is_certain, 0.0, jnp.where(is_sound, error, jnp.inf))
        return paid(problem, request, Attempt(value, error, request.wanted))
