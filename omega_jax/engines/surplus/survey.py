"""A first look at the sizes: where their tails are smooth, and where the loss can lie."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from ...numerics.arrays import with_value
from ...numerics.quadrature import gauss
from .book import Book, Compound
from .window import DAMPING, PERIODS

_NODES, _WEIGHTS = gauss(16)
_LAST_COEFFICIENTS = np.linalg.inv(legendre.legvander(2 * _NODES - 1, len(_NODES) - 1))[-2:]
_SPLITS = 24
_ROUGHNESS = 1e-12
# The loss is below its origin with a chance of exp(-_RARITY) at most.
_RARITY = 50.0
_DEVIATIONS = (2 * _RARITY) ** 0.5


class Panels(NamedTuple):
    """Of one part. The arrays have an entry for each knot."""

    knots: Array
    """They increase, and move with the nearest breakpoint. Nothing else here has derivatives."""
    tails: Array
    means: Array
    """Of the part, with each size capped at the knot."""
    variances: Array
    roughness: Array
    """The greatest relative error of Gauss's rule between two knots."""

    def first_rarer_than(self, chance: Array) -> Array:
        return jnp.minimum((self.tails > chance).sum(), len(self.tails) - 1)


def panels_of(moving: Compound) -> Panels:
    part = jax.lax.stop_gradient(moving)
    typical = part.scale * part.size.typical()
    breaks = moving.scale * moving.size.breakpoints()
    breaks = jnp.sort(jnp.append(jnp.where(jnp.isfinite(breaks) & (breaks > 0), breaks, 0.0), 0.0))
    fixed = jax.lax.stop_gradient(breaks)
    is_rough = not part.is_discrete and not part.size.has_complex_transform
    octaves = 2.0 ** (np.arange(-30, 36, 1 / 2) if is_rough else np.arange(-20, 24.0))
    spare = 3 * _SPLITS if is_rough else 0
    knots = jnp.concatenate([jnp.zeros(spare), typical * 1.0137 * octaves, fixed])

    def assess(knots: Array) -> tuple[Array, Array, Array]:
        """The tails at the nodes, the limited moments, and the error of each panel."""
        widths = jnp.diff(knots, prepend=0.0)[:, None]
        points = knots[:, None] - widths * (1 - _NODES[None])
        tails = part.sf(points)
        moments = jnp.cumsum((jnp.stack([tails, 2 * points * tails]) * widths[None]) @ _WEIGHTS, axis=1)
        errors = jnp.abs(widths * tails @ _LAST_COEFFICIENTS.T).sum(axis=1)
        return tails[:, -1], moments, errors / jnp.maximum(moments[0], 1e-2 * typical)

    def split_worst(state: tuple) -> tuple:
        splits, knots, (_, _, errors) = state
        worst = jnp.argmax(errors)
        quarters = knots[worst] - (knots[worst] - knots[worst - 1]) * np.array([0.25, 0.5, 0.75])
        knots = jnp.sort(knots.at[:3].set(jnp.where(splits > 0, quarters, 0.0)))
        return splits + 1, knots, assess(knots)

    if is_rough:
        blank = jnp.zeros_like(knots), jnp.zeros((2, len(knots))), jnp.ones_like(knots)
        _, knots, (tails, moments, errors) = jax.lax.while_loop(
            lambda state: (state[0] <= _SPLITS) & (state[2][2].max() > _ROUGHNESS),
            split_worst,
            (0, knots, blank),
        )
    else:
        knots = jnp.sort(knots)
        tails, moments, errors = assess(knots)
    nearest = jnp.searchsorted((fixed[1:] + fixed[:-1]) / 2, knots) if len(fixed) > 1 else 0
    means = part.count * moments[0]
    return Panels(
        with_value(jnp.broadcast_to(breaks[nearest], knots.shape), knots),
        tails,
        means,
        part.count * moments[1] + part.contagion * means**2,
        errors.max() if is_rough else jnp.zeros(()),
    )


def upper_bound(part: Compound, panels: Panels) -> tuple[Array, Array, Array]:
    """A cap that no size is likely to reach; and Chernoff's bound on a Poisson sum, with its exponent."""
    last = panels.first_rarer_than(1e-14 / part.count)
    knots = jax.lax.stop_gradient(panels.knots)
    masses = jnp.where(jnp.arange(len(knots)) <= last, -jnp.diff(panels.tails, prepend=1.0), 0.0)
    exponents = 2.0 ** np.arange(6, -20, -1 / 2) / knots[last]
    powers = exponents[:, None] * jnp.minimum(knots, knots[last])[None]
    curvature = (jnp.expm1(powers) - powers) @ masses
    bounds = panels.means[last] + (part.count * curvature + _RARITY) / exponents
    # One knot further, since an atom on the cap must be free to move.
    cap = jnp.where(panels.tails[last] > 1e-14 / part.count, jnp.inf, 1.01 * knots[last])
    return cap, bounds.min(), exponents[bounds.argmin()]


class Survey(NamedTuple):
    panels: list[Panels]
    caps: list[Array]
    origin: Array
    """The loss is almost surely above it."""
    least_height: Array
    """A window for less would let the chances below the origin into its series."""
    is_sound: Array

    @staticmethod
    def of(book: Book) -> "Survey":
        """A sum of positive claims falls k standard deviations short with a chance of exp(-k² / 2) at most."""
        surveyed = [panels_of(part) for part in book.sums]
        book = jax.lax.stop_gradient(book)
        mean = least = jnp.zeros(())
        variance = jnp.zeros(()) if book.variance is None else book.variance
        caps = []
        is_sound = jnp.asarray(True)
        for part, panels in zip(book.sums, surveyed):
            is_sound &= panels.roughness < 1e3 * _ROUGHNESS
            if part.sign > 0:
                best = jnp.argmax(panels.means - _DEVIATIONS * jnp.sqrt(panels.variances))
                mean += panels.means[best]
                variance += panels.variances[best]
                caps.append(jnp.asarray(jnp.inf))
            else:
                cap, most, exponent = upper_bound(part, panels)
                mean -= most
                least = jnp.maximum(least, jnp.maximum(DAMPING / PERIODS / exponent, cap / 2))
                is_sound &= cap < jnp.inf
                caps.append(cap)
        least = jnp.maximum(least, DAMPING / PERIODS * jnp.sqrt(variance) / _DEVIATIONS)
        return Survey(surveyed, caps, mean - _DEVIATIONS * jnp.sqrt(variance), least, is_sound)

    def likely_height(self, book: Book, chance: Array) -> Array:
        """A little more than the height that is exceeded with that chance."""
        top = largest = jnp.zeros(())
        variance = jnp.zeros(()) if book.variance is None else book.variance
        for part, panels in zip(book.sums, self.panels):
            index = panels.first_rarer_than(chance / 2 / part.count)
            top += part.sign * panels.means[index]
            variance += panels.variances[index]
            largest = jnp.maximum(largest, panels.knots[index] if part.sign > 0 else 0.0)
        height = top + 4 * jnp.sqrt(variance) + largest - self.origin
        return jax.lax.stop_gradient(jnp.where(height > 0, height, book.sums[0].size.typical()))

    def may_ripple(self, book: Book, frequency: Array) -> Array:
        """Whether the transform may come back to life above `frequency`, where no term of the series would show it.

        That happens if the sizes are bunched near a lattice. A size that is spread over a width w takes about
        (ω w)² / 24 off the modulus of its transform at ω, whatever its position.
        """
        book = jax.lax.stop_gradient(book)
        frequencies = frequency * 4.0 ** np.arange(12)
        surely = usually = jnp.zeros(len(frequencies))
        exponent = (
            jnp.zeros(len(frequencies)) if book.variance is None else -book.variance * frequencies**2 / 2
        )
        for part, panels in zip(book.sums, self.panels):
            knots = jax.lax.stop_gradient(panels.knots)
            masses = -jnp.diff(panels.tails, prepend=panels.tails[0])
            angles = frequencies[:, None] * knots[None]
            plain = jnp.minimum(2 * (angles / np.pi) ** 2, 0.5)
            spread = jnp.minimum(jnp.diff(angles, axis=1, prepend=0.0) ** 2 / 24, 0.5) * (
                not part.is_discrete
            )
            lost = jnp.where(angles < np.pi, plain, spread) @ masses
            surely += part.count * lost
            usually += part.count * (plain @ masses)
            exponent += part.log_generating(lost)
        return ((surely < 3e-3 * usually) & (exponent > -20)).any()
