"""What a mixture or a splice needs of the sizes that it is made of, whether or not they are shifted or scaled."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .base import AbstractDensity
from .transformed import AbstractTransformed

Part: TypeAlias = AbstractDensity | AbstractTransformed

# Distances from where a moved density begins, in typical sizes. It may be infinite there.
_GRADING = 1.03 * 8.0 ** np.arange(-9, 3)


def as_part(size: object, name: str) -> Part:
    if not isinstance(size, Part) or not size.has_density:
        raise TypeError(
            f"{name} must be a size with a density and no atom, such as sizes.Exponential(mean), not {size!r}. "
            "For a limit, put Limited around the whole"
        )
    return size


def _source(size: AbstractTransformed) -> AbstractDensity:
    assert isinstance(size.source, AbstractDensity)
    return size.source


def edges_of(size: Part) -> Array:
    return size.edges() if isinstance(size, AbstractDensity) else size.function()(_source(size).edges())


def _distances(size: Part) -> Array:
    return jax.lax.stop_gradient(size.typical() - size.least()) * jnp.asarray(_GRADING)


def moving_knots_of(size: Part, *, is_moved: bool = False) -> Array:
    """Those of a size that is moved crowd towards where it begins."""
    if isinstance(size, AbstractTransformed):
        return size.function()(moving_knots_of(_source(size), is_moved=True))
    return (
        jnp.append(size.moving_knots(), size.least() + _distances(size)) if is_moved else size.moving_knots()
    )


def landmarks_of(size: Part, *, is_moved: bool = False) -> Array:
    """With the typical size. Those of a size that is moved keep clear of its `moving_knots_of`."""
    if isinstance(size, AbstractTransformed):
        return size.function()(landmarks_of(_source(size), is_moved=True))
    points = jnp.append(size.landmarks(), size.typical())
    return jnp.maximum(points, size.least() + 1e-2 * (size.typical() - size.least())) if is_moved else points


def density_of(size: Part, points: Array, *, is_moved: bool = False) -> Array:
    """No rule resolves an infinite density away from 0, so the mass before the first moving knot is spread evenly."""
    if isinstance(size, AbstractDensity) and not is_moved:
        return size.pdf(points)
    width = _distances(size)[0]
    is_in_sliver = (points >= size.least()) & (points < size.least() + width)
    elsewhere = size.pdf(jnp.where(is_in_sliver, size.typical(), points))
    return jnp.where(is_in_sliver, (1 - size.sf(size.least() + width)) / width, elsewhere)
