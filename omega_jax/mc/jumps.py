"""Drawing the jumps of a compound Poisson process, and weighing them if they are drawn out of proportion."""

import jax
import jax.numpy as jnp
from jax import Array

from ..model.problem import Problem
from ..model.sizes.base import AbstractDensity, AbstractWideTail
from ..numerics import vector_math
from ..numerics.source import Source, exponential
from ..numerics.transport import carried, change
from .marks import marks_of, unknown_slope
from .tilting import Tilting, tilted_rate
from .walk import Move, Walk


class Jumps:
    """Under a tilt, claims come more often and larger, and some gains are called off.

    Where the result is a probability and the claims are heavy-tailed, the chance that one is fatal is scored, and
    the path goes on with one that is not.
    """

    def __init__(
        self, problem: Problem, tilting: Tilting | None, *, weighs: bool, differentiated: bool
    ) -> None:
        self.weighs = weighs
        self.problem, self.differentiated, self.fixed = (
            problem,
            differentiated,
            jax.lax.stop_gradient(problem.process),
        )
        self.tilting = Tilting.none() if tilting is None else tilting
        self.conditions = tilting is not None and isinstance(self.fixed.claims, AbstractWideTail)
        self.is_tilted, tilt = tilting is not None, self.tilting.tilt
        self.tilted_rates, self.samplers = {}, {}
        for stream in self.fixed.streams:
            direction, rate, size = stream
            self.tilted_rates[direction] = tilted_rate(stream, tilt) if self.is_tilted else rate
            self.samplers[direction] = size.sampler(jnp.where((direction < 0) & (rate > 0), tilt, 0.0))
        self.claim_rate = self.tilted_rates.get(-1, 0.0)
        self.rate = self.claim_rate + self.fixed.gain_rate

    def draw(self, source: Source) -> list[Array]:
        """A size in each direction, and two uniforms where `land` needs them."""
        sizes = [sampler(source.branch(direction + 1, 1)) for direction, sampler in self.samplers.items()]
        return sizes + (
            source.uniforms(2) if self.conditions or (self.is_tilted and 1 in self.samplers) else []
        )

    def odds_of(self, before: Walk, move: Move) -> Array:
        """What a move with no jump adds to the odds."""
        process, tilt = self.problem.process, self.tilting.tilt
        # Jumps that never come show nothing of what they would do.
        true_rate = sum(rate + unknown_slope(rate, rate == 0) for _, rate, _ in process.streams)
        odds = (sum(self.tilted_rates.values()) - true_rate) * move.elapsed
        if self.is_tilted and process.has_noise and process.is_levy:
            noise = move.walk.surplus - before.surplus - process.premium * move.elapsed
            odds += jax.lax.stop_gradient(tilt * noise + (tilt * process.volatility) ** 2 / 2 * move.elapsed)
        return odds

    def land(self, walk: Walk, choice: Array, noise: list[Array]) -> Walk:
        """The path after a jump. `choice` is uniform up to `rate`."""
        problem, x, tilt = self.problem, walk.surplus, self.tilting.tilt
        sizes, uniforms = dict(zip(self.samplers, noise)), noise[len(self.samplers) :]
        is_claim = choice < self.claim_rate if len(sizes) == 2 else jnp.asarray(-1 in sizes)
        if self.conditions:
            sizes[-1], survivor = self._not_fatal(walk, sizes[-1], *uniforms)
            walk = jax.tree.map(lambda new, old: jnp.where(is_claim, new, old), survivor, walk)
        jump = jnp.where(is_claim, -sizes.get(-1, 0.0), sizes.get(1, 0.0))
        if self.is_tilted and 1 in sizes:
            jump = jnp.where(exponential(uniforms[0]) < tilt * jump, 0.0, jump)
        landing = x + jump
        if self.weighs:
            score = 0.0
            if self.differentiated:
                landing, score = self._follow(walk, jump)
            walk = walk._replace(odds=walk.odds + tilt * jump + score)
        if problem.per_jump is not None:
            walk = walk._replace(
                paid=walk.paid + walk.weight * jnp.exp(walk.odds) * problem.per_jump(x, landing)
            )
        fatal = problem.is_stopped_at(landing)
        return walk._replace(surplus=landing, stopped=fatal, done=fatal)

    def _not_fatal(self, walk: Walk, light: Array, choice: Array, uniform: Array) -> tuple[Array, Walk]:
        """A claim, drawn by its chance of being exceeded. A boosted one has a density like that chance to the -5/4."""
        process, claims, x = self.problem.process, self.fixed.claims, walk.surplus
        (anchor, _, boost), lower = self.tilting, self.problem.stop.bounds()[0]
        heavy = claims.decay() == 0
        fatal = jnp.where(heavy & (lower > -jnp.inf), process.claims.sf(x - lower), 0.0)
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
        size = jnp.where(heavy, claims.exceeded_with(chance), light)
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
