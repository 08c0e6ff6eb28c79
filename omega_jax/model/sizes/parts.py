"""What a mixture or a splice needs of the sizes that it is made of, whether or not they are shifted or scaled."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from .base import AbstractDensity
from .transformed import AbstractTransformed

Part: TypeAlias = AbstractDensity | AbstractTransformed

_GRADING = 8.0 ** np.arange(-13, 4)


def as_part(size: object, name: str) -> Part:
    if not isinstance(size, Part) or not size.has_density:
        raise TypeError(
            f"{name} must be a size with a density and no atom, such as sizes.Exponential(mean), not {size!r}. "
            "For a limit, put Limited around the whole"
        )
    return size


def edges_of(size: Part) -> Array:
    if isinstance(size, AbstractDensity):
        return size.edges()
    return size.function()(as_density(size).edges())


def landmarks_of(size: Part, *, is_moved: bool = False) -> Array:
    """With the typical size. A density that is moved may be infinite where it begins, so they crowd towards that."""
    if isinstance(size, AbstractTransformed):
        return size.function()(jnp.maximum(landmarks_of(as_density(size), is_moved=True), 0.0))
    excess = (size.typical() - size.least()) * (_GRADING if is_moved else np.ones(1))
    return jnp.concatenate([size.landmarks(), size.least() + excess])


def as_density(size: AbstractTransformed) -> AbstractDensity:
    assert isinstance(size.source, AbstractDensity)
    return size.source
