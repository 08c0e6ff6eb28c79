"""The most general stop that looks only at the present surplus."""

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...numerics import faults
from ...numerics.arrays import Numbers, as_float, is_always
from ...numerics.faults import Faults
from ..component import Domain, known, nudged, parameter, part
from ..features import Feature
from ..profiles import AbstractProfile, as_profile
from .base import AbstractStop
from .local import AbstractLocalStop

_OFFSETS = np.outer(2.0 ** np.arange(-40, 60, 0.25), [-1.0, 1.0]).ravel()


class Killing(AbstractStop):
    """The business ends at the rate `intensity(surplus)`, and at once on reaching `floor` or `ceiling`.

    Unlike the ω of `Bankruptcy`, the intensity may be positive at any surplus.

    Args:
        intensity: a function of the surplus, of at least 0, written with `jax.numpy`.

    >>> logistic = oj.Killing(lambda surplus: 0.5 * jax.nn.sigmoid(-surplus))
    >>> print(f"{oj.probability(oj.Brownian(1.0, 2.0), logistic, start=1.0):.6f}")
    0.352575
    """

    intensity: AbstractProfile
    floor: Array = parameter(Domain.EXTENDED)
    ceiling: Array = parameter(Domain.EXTENDED)
    has_ceiling: bool = known()

    def __init__(
        self,
        intensity: Callable[[Array], ArrayLike],
        *,
        floor: Numbers = -math.inf,
        ceiling: Numbers = math.inf,
    ) -> None:
        self.intensity = as_profile(intensity, "intensity", kinks=True)
        self.floor = as_float(floor, "floor")
        self.ceiling = as_float(ceiling, "ceiling")
        self.has_ceiling = not is_always(ceiling, math.inf)

    def joint_faults(self) -> Faults:
        return faults.merge(
            faults.bad_input(self.floor >= self.ceiling, "floor of Killing must be below its ceiling"),
            faults.bad_input(
                (self.ceiling < math.inf) & (not self.has_ceiling),
                "to add a ceiling, build a new Killing rather than edit one that has none",
            ),
        )

    def killing(self) -> "Intensity":
        return Intensity(self, jnp.zeros(()))


class Intensity(AbstractLocalStop):
    """A `Killing` for the engines, which may move its breakpoints a little by an `offset`."""

    given: Killing = part()
    offset: Array = parameter(Domain.REAL)

    def features(self) -> Feature:
        return Feature.INTENSITY | Feature.LOWER_BOUND | Feature.UPPER_BOUND.when(self.given.has_ceiling)

    def bounds(self) -> tuple[Array, Array]:
        return self.given.floor, self.given.ceiling

    def rate(self, surplus: Array) -> Array:
        return self.given.intensity(surplus - self.offset) + jnp.zeros_like(surplus)

    def breakpoints(self) -> Array:
        return self.given.intensity.breakpoints() + self.offset

    @property
    def level(self) -> Array:
        """The highest breakpoint between the bounds, or else the point between them that is nearest to 0."""
        floor, ceiling = self.bounds()
        points = self.breakpoints()
        is_inside = (floor < points) & (points < ceiling)
        highest = jnp.max(jnp.where(is_inside, points, -jnp.inf), initial=-jnp.inf)
        return jnp.where(is_inside.any(), highest, jnp.clip(0.0, floor, ceiling))

    def nudged(self) -> Self:
        return eqx.tree_at(lambda stop: stop.given.intensity, self, nudged(self.given.intensity))

    def lowered(self, amount: Array) -> Self:
        return eqx.tree_at(lambda stop: stop.offset, self, self.offset - amount)

    def may_kill_at(self, surplus: Array) -> bool:
        return True

    def some_ending(self) -> Array:
        """A bound, or else a point with a positive rate, as near to a breakpoint as can be found."""
        frozen = jax.lax.stop_gradient(self)
        points = (jnp.asarray(_OFFSETS)[:, None] + jnp.append(frozen.breakpoints(), 0.0)[None]).ravel()
        is_bounded = jnp.isfinite(jnp.stack(self.bounds())).any()
        return jnp.where(is_bounded, super().some_ending(), points[jnp.argmax(frozen.rate(points) > 0)])
