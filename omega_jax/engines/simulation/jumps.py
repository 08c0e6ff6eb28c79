"""Drawing the jumps of a compound Poisson process, with their likelihood ratio under importance sampling.

Under the Esscher transform with the tilt θ, claims come at the rate claim_rate · E[exp(θ Y)], with sizes weighted by
exp(θ Y). Gains are thinned: each is kept with the probability exp(-θ Y).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...model.sizes.base import AbstractDensity
from ...model.sizes.transformed import AbstractTransformed, is_mixed
from ...numerics import vector_math
from ...numerics.arrays import select
from ...numerics.source import Source, exponential
from ...numerics.transport import carried, change
from .breakpoints import breakpoints_of, merged_atoms, unknown_slope
from .path import Move, PathState
from .strata import has_wide_tail
from .tilting import Tilting


class Jumps:
    """A premium that varies has several tilts, and `level` is the index of the one in force.

    Heavy-tailed claims may have no tilt. Then a path scores the chance that its next claim is fatal, and goes on with
    one that is not: this is conditional Monte Carlo, as in Asmussen and Kroese (2006).
    """

    def __init__(
        self, problem: Problem, tilting: Tilting | None, *, weighs: bool, differentiated: bool
    ) -> None:
        self.problem = problem
        self.fixed = jax.lax.stop_gradient(problem.process)
        self.weighs = weighs
        self.differentiated = differentiated
        self.is_tilted = tilting is not None
        self.tilting = Tilting.none() if tilting is None else tilting
        self.scores_fatal_claims = self.is_tilted and has_wide_tail(problem)
        rates = {
            s.direction: self.tilting.rates(s) if self.is_tilted else s.rate[None] for s in self.fixed.streams
        }
        self.claim_rates = rates.get(-1, 0 * self.tilting.tilts)
        self.kept_rates = jnp.stack(list(rates.values())).sum(axis=0)
        self.claims = None if self.fixed.claims is None else self.tilting.claim_sampler(self.fixed)

    def level_at(self, surplus: Array) -> Any:
        """The index of the tilt for a step from there."""
        return self.tilting.level_at(self.fixed, jax.lax.stop_gradient(surplus))

    def rate(self, level: Array | int | None) -> Array:
        """The rate at which jumps are drawn, including the gains that are then thinned out."""
        return self.claim_rates[level] + self.fixed.gain_rate

    def draw(self, source: Source) -> list[Any]:
        """Claims and their weights by level, gains, and two uniforms: each only where `land` needs it."""
        gains = self.fixed.gains
        claims = (None, None) if self.claims is None else self.claims(source.branch(0, 1))
        uniforms = (
            source.uniforms(2) if self.scores_fatal_claims or (self.is_tilted and gains is not None) else []
        )
        return [
            *claims,
            None if gains is None else gains.sampler(jnp.zeros(()))(source.branch(2, 1)),
            *uniforms,
        ]

    def log_ratio_of(self, before: PathState, move: Move, level: Array | int | None) -> Array:
        """What a move with no jump adds to the logarithm of the likelihood ratio."""
        process = self.problem.process
        tilt = self.tilting.tilts[level]
        # At a rate of 0 no jump is drawn, so the paths cannot give the derivative in that rate.
        true_rate = sum(rate + unknown_slope(rate, rate == 0) for _, rate, _ in process.streams)
        log_ratio = (self.kept_rates[level] - true_rate) * move.elapsed
        if self.is_tilted and process.has_noise and process.is_levy:
            noise = move.path.surplus - before.surplus - process.premium * move.elapsed
            log_ratio += jax.lax.stop_gradient(
                tilt * noise + (tilt * process.volatility) ** 2 / 2 * move.elapsed
            )
        return log_ratio

    def land(self, path: PathState, level: Array | int | None, choice: Array, noise: list[Any]) -> PathState:
        """The path after a jump. `choice` is uniform up to `rate`."""
        problem = self.problem
        x = path.surplus
        tilt = self.tilting.tilts[level]
        claims, log_tilts, gain, *uniforms = noise
        is_claim = jnp.asarray(gain is None) | (choice < self.claim_rates[level])
        jump = log_ratio = jnp.zeros_like(x)
        if gain is not None:
            jump = jnp.where(exponential(uniforms[0]) < tilt * gain, 0.0, gain) if self.is_tilted else gain
            log_ratio = tilt * jump
        if claims is not None:
            claim, log_tilt = (
                rows[level, jnp.arange(len(x))] if len(rows) > 1 else rows[0] for rows in (claims, log_tilts)
            )
            if self.scores_fatal_claims:
                claim, survivor = self._survived_claim(path, claim, *uniforms)
                path = select(is_claim, survivor, path)
            if path.ledger is not None:
                ledger, claim = problem.process.settle(
                    path.ledger, path.time, jnp.where(is_claim, claim, 0.0)
                )
                path = path._replace(ledger=ledger)
            jump = jnp.where(is_claim, -claim, jump)
            log_ratio = jnp.where(is_claim, -log_tilt, log_ratio)
        landing = x + jump
        if self.weighs:
            score = 0.0
            if self.differentiated:
                landing, score = self._differentiated_landing(path, jump, is_claim)
            path = path._replace(log_ratio=path.log_ratio + log_ratio + score)
        if problem.running.per_jump is not None:
            path = path._replace(
                paid=path.paid + path.weight * jnp.exp(path.log_ratio) * problem.running.per_jump(x, landing)
            )
        fatal = problem.is_stopped_at(landing)
        return path._replace(surplus=landing, stopped=fatal, done=fatal)

    def _survived_claim(
        self, path: PathState, tilted: Array, choice: Array, uniform: Array
    ) -> tuple[Array, PathState]:
        """A claim that the path survives, and the path after scoring the chance of one that it does not.

        The claim is drawn through p = P(Y > claim), which is uniform above the fatal chance. A share `boost` of the
        draws instead has a density like p ** -1.25, so that large claims that come close are not rare.
        """
        process = self.problem.process
        claims = self.fixed.claims
        x = path.surplus
        anchor = self.tilting.anchor
        boost = self.tilting.boost
        lower = self.problem.stop.bounds()[0]
        untilted = self.tilting.tilts[0] == 0
        fatal = jnp.where(untilted & (lower > -jnp.inf), process.claims.sf(x - lower), 0.0)
        log_ratio = path.log_ratio + change(jnp.log(process.claim_rate))
        paid = path.paid + path.weight * jnp.exp(log_ratio) * fatal

        fatal, x = jax.lax.stop_gradient((fatal, x))
        offset = jnp.maximum(claims.sf(x - anchor), jnp.finfo(x.dtype).tiny ** 0.5)
        first, last = (jax.lax.rsqrt(jnp.sqrt(end + offset)) for end in (fatal, 1.0))
        boosted = jnp.clip(
            (first - uniform * (first - last)) ** -4 - offset, fatal, 1 - jnp.finfo(x.dtype).epsneg
        )
        chance = jnp.where(choice < boost, boosted, fatal + uniform * (1 - fatal))
        density_ratio = (
            (1 - fatal) * jax.lax.rsqrt(jnp.sqrt(chance + offset)) / (4 * (chance + offset) * (first - last))
        )
        log_ratio = path.log_ratio - jnp.where(
            boost > 0, vector_math.log(1 - boost + boost * density_ratio), 0.0
        )
        size = jnp.where(untilted, claims.inverse_survival(chance), tilted)
        return size, path._replace(
            paid=paid, weight=path.weight * (1 - fatal), log_ratio=jnp.where(fatal < 1, log_ratio, 0.0)
        )

    def _differentiated_landing(self, path: PathState, jump: Array, is_claim: Array) -> tuple[Array, Array]:
        """The landing point, moved with the breakpoints, and the score: the derivative of its log density."""
        x = path.surplus
        landing = x
        score = jnp.zeros_like(x)
        for direction, rate, size in self.problem.process.streams:
            assert isinstance(size, AbstractDensity | AbstractTransformed)
            edges = [x + direction * edge for edge in size.edges()]
            point, stretch = carried(x + jump, [*breakpoints_of(self.problem, path), *edges])
            own = direction * jump > 0
            density = jnp.log(size.pdf(direction * (point - x))) + stretch
            if is_mixed(size):
                for atom, mass in zip(*merged_atoms(size)):
                    is_on = (is_claim == (direction < 0)) & (direction * jump == atom) & (mass > 0)
                    point = jnp.where(is_on, x + direction * atom, point)
                    density = jnp.where(is_on, jnp.log(mass), density)
                    own |= is_on
            landing = jnp.where(own, point, landing)
            score = jnp.where(own, change(jnp.log(rate) + density), score)
        return landing, score
