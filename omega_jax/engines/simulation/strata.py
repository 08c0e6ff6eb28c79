"""Tilting sizes that have no exponential moment.

They are reweighted by exp(tilt · size) only up to a cap, beyond which any claim is fatal. One tilt then serves
whether ruin comes by many ordinary claims or by a single large one. The weight is constant on each of many strata.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.problem import Problem
from ...model.sizes.base import AbstractSize
from ...numerics.source import Source, pick


def has_wide_tail(problem: Problem) -> bool:
    claims = problem.process.claims if problem.has_jumps else None
    return claims is not None and not claims.has_tilted_sampler


def edges_up_to(size: AbstractSize, cap: Array) -> Array:
    """Even in the logarithm for the bulk of the sizes, and even in the size for the tilt."""
    least = jnp.minimum(size.typical(), cap) / 16
    return jnp.sort(
        jnp.concatenate(
            [least * (cap / least) ** np.linspace(0, 1, 192, endpoint=False), cap * np.linspace(0, 1, 64)]
        )
    )


def largest_tilt(is_too_large: Callable[[Array], Array], size: AbstractSize, cap: Array) -> Array:
    def halve(_: int, ends: Array) -> Array:
        return ends.at[jnp.where(is_too_large(jnp.exp(ends.mean())), 1, 0)].set(ends.mean())

    return jnp.exp(jax.lax.fori_loop(0, 24, halve, jnp.log(jnp.stack([1e-6 / cap, 50 / size.typical()])))[0])


class Strata(NamedTuple):
    size: AbstractSize
    tails: Array
    """The chance of exceeding each edge, and then 0."""
    middles: Array

    @staticmethod
    def of(size: AbstractSize, cap: Array) -> "Strata":
        edges = edges_up_to(size, cap)
        # The first stratum holds any atom at 0.
        return Strata(
            size,
            jnp.append(size.sf(edges), 0.0).at[0].set(1.0),
            jnp.append((edges[1:] + edges[:-1]) / 2, cap),
        )

    def shares(self, tilt: Array) -> Array:
        """Their sum is the factor by which tilted claims come more often."""
        return jnp.exp(
            jnp.minimum(jnp.log(jnp.maximum(-jnp.diff(self.tails), 0.0)) + tilt * self.middles, 60.0)
        )

    def sampler(self, tilt: Array) -> Callable[[Source], tuple[Array, Array]]:
        """Sizes, and the logarithm of the factor by which each is favoured."""
        shares = self.shares(tilt)

        def draw(source: Source) -> tuple[Array, Array]:
            choice, place = source.uniforms(2)
            index = pick(shares, choice)
            chance = place * self.tails[index] + (1 - place) * self.tails[index + 1]
            return self.size.inverse_survival(
                jnp.minimum(chance, 1 - jnp.finfo(chance.dtype).epsneg)
            ), tilt * self.middles[index]

        return draw
