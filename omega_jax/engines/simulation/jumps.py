"""Drawing the jumps of a compound Poisson process, and weighing them if they are drawn out of proportion."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...model.sizes.base import AbstractDensity
from ...numerics import vector_math
from ...numerics.arrays import select
from ...numerics.source import Source, exponential
from ...numerics.transport import carried, change
from .marks import marks_of, unknown_slope
from .strata import has_wide_tail
from .tilting import Tilting
from .walk import Move, Walk


class Jumps:
    """Under a tilt, claims come more often and larger, and some gains are called off.

    Where the result is a probability and wide-tailed claims are not tilted, the chance that one is fatal is scored, and
    the path goes on with one that is not.
    """

    def __init__(
        self, problem: Problem, tilting: Tilting | None, *, weighs: bool, differentiated: bool
    ) -> None:
        self.problem, self.fixed = problem, jax.lax.stop_gradient(problem.process)
        self.weighs, self.differentiated, self.is_tilted = weighs, differentiated, tilting is not None
        self.tilting = Tilting.none() if tilting is None else tilting
        self.conditions = self.is_tilted and has_wide_tail(problem)
        rates = {
            s.direction: self.tilting.rates(s) if self.is_tilted else s.rate[None] for s in self.fixed.streams
        }
        self.claim_rates, self.kept_rates = (
            rates.get(-1, 0 * self.tilting.tilts),
            jnp.stack(list(rates.values())).sum(axis=0),
        )
        self.claims = None if self.fixed.claims is None else self.tilting.claim_sampler(self.fixed)

    def level_at(self, surplus: Array) -> Any:
        """Of tilt, for a step from there."""
        return self.tilting.level_at(self.fixed, jax.lax.stop_gradient(surplus))

    def rate(self, level: Any) -> Array:
        """At which jumps are drawn, including the gains that are then called off."""
        return self.claim_rates[level] + self.fixed.gain_rate

    def draw(self, source: Source) -> list[Any]:
        """Claims and their weights by level, gains, and two uniforms: each only where `land` needs it."""
        gains = self.fixed.gains
        claims = (None, None) if self.claims is None else self.claims(source.branch(0, 1))
        uniforms = source.uniforms(2) if self.conditions or (self.is_tilted and gains is not None) else []
        return [
            *claims,
            None if gains is None else gains.sampler(jnp.zeros(()))(source.branch(2, 1)),
            *uniforms,
        ]

    def odds_of(self, before: Walk, move: Move, level: Any) -> Array:
        """What a move with no jump adds to the odds."""
        process, tilt = self.problem.process, self.tilting.tilts[level]
        # Jumps that never come show nothing of what they would do.
        true_rate = sum(rate + unknown_slope(rate, rate == 0) for _, rate, _ in process.streams)
        odds = (self.kept_rates[level] - true_rate) * move.elapsed
        if self.is_tilted and process.has_noise and process.is_levy:
            noise = move.walk.surplus - before.surplus - process.premium * move.elapsed
            odds += jax.lax.stop_gradient(tilt * noise + (tilt * process.volatility) ** 2 / 2 * move.elapsed)
        return odds

    def land(self, walk: Walk, level: Any, choice: Array, noise: list[Any]) -> Walk:
        """The path after a jump. `choice` is uniform up to `rate`."""
        problem, x, tilt, (claims, favours, gain, *uniforms) = (
            self.problem,
            walk.surplus,
            self.tilting.tilts[level],
            noise,
        )
        is_claim = jnp.asarray(gain is None) | (choice < self.claim_rates[level])
        jump = odds = jnp.zeros_like(x)
        if gain is not None:
            jump = jnp.where(exponential(uniforms[0]) < tilt * gain, 0.0, gain) if self.is_tilted else gain
            odds = tilt * jump
        if claims is not None:
            claim, favour = (
                rows[level, jnp.arange(len(x))] if len(rows) > 1 else rows[0] for rows in (claims, favours)
            )
            if self.conditions:
                claim, survivor = self._not_fatal(walk, claim, *uniforms)
                walk = select(is_claim, survivor, walk)
            jump, odds = jnp.where(is_claim, -claim, jump), jnp.where(is_claim, -favour, odds)
        landing = x + jump
        if self.weighs:
            score = 0.0
            if self.differentiated:
                landing, score = self._follow(walk, jump)
            walk = walk._replace(odds=walk.odds + odds + score)
        if problem.running.per_jump is not None:
            walk = walk._replace(
                paid=walk.paid + walk.weight * jnp.exp(walk.odds) * problem.running.per_jump(x, landing)
            )
        fatal = problem.is_stopped_at(landing)
        return walk._replace(surplus=landing, stopped=fatal, done=fatal)

    def _not_fatal(self, walk: Walk, tilted: Array, choice: Array, uniform: Array) -> tuple[Array, Walk]:
        """A claim, drawn by its chance of being exceeded. A boosted one has a density like that chance to the -5/4."""
        process, claims, x = self.problem.process, self.fixed.claims, walk.surplus
        anchor, boost, lower = self.tilting.anchor, self.tilting.boost, self.problem.stop.bounds()[0]
        untilted = self.tilting.tilts[0] == 0
        fatal = jnp.where(untilted & (lower > -jnp.inf), process.claims.sf(x - lower), 0.0)
        odds = walk.odds + change(jnp.log(process.claim_rate))
        paid = walk.paid + walk.weight * jnp.exp(odds) * fatal

        fatal, x = jax.lax.stop_gradient((fatal, x))
        offset = jnp.maximum(claims.sf(x - anchor), jnp.finfo(x.dtype).tiny ** 0.5)
        first, last = (jax.lax.rsqrt(jnp.sqrt(end + offset)) for end in (fatal, 1.0))
        boosted = jnp.clip(
            (first - uniform * (first - last)) ** -4 - offset, fatal, 1 - jnp.finfo(x.dtype).epsneg
        )
        chance = jnp.where(choice < boost, boosted, fatal + uniform * (1 - fatal))
        crowding = (
            (1 - fatal) * jax.lax.rsqrt(jnp.sqrt(chance + offset)) / (4 * (chance + offset) * (first - last))
        )
        odds = walk.odds - jnp.where(boost > 0, vector_math.log(1 - boost + boost * crowding), 0.0)
        size = jnp.where(untilted, claims.inverse_survival(chance), tilted)
        return size, walk._replace(
            paid=paid, weight=walk.weight * (1 - fatal), odds=jnp.where(fatal < 1, odds, 0.0)
        )

    def _follow(self, walk: Walk, jump: Array) -> tuple[Array, Array]:
        """The landing point, carried along by the marks, and the change in the logarithm of its density."""
        x = walk.surplus
        landing, score = x, jnp.zeros_like(x)
        for direction, rate, size in self.problem.process.streams:
            assert isinstance(size, AbstractDensity)
            nearest = x + direction * size.least()
            point, stretch = carried(x + jump, [*marks_of(self.problem, walk), nearest])
            own = direction * jump > 0
            density = jnp.log(rate) + jnp.log(size.pdf(direction * (point - x))) + stretch
            landing, score = jnp.where(own, point, landing), jnp.where(own, change(density), score)
        return landing, score
