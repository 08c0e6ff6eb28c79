"""The error that a step would leave in derivatives, where it leaves none in the value.

The shapes that a derivative integrates are the weight, and the changes of the coefficients.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import divide
from ...numerics.function_parameters import change, has_parameters
from ...numerics.quadrature import lobatto
from .side import Side
from .stepping import Route

_NODES, _WEIGHTS = lobatto(6)
# A jump or a singularity would otherwise use up the steps.
_NARROWEST = 1e-3
# The error is measured for a whole step, and its far more accurate halves are kept.
_SLACK = 30.0


def floors_of(samples: Array) -> Array:
    """For each shape, a size below which it need not be followed in detail."""
    return 1e-2 * jnp.where(jnp.isfinite(samples), jnp.abs(samples), 0.0).max(axis=1)


def of_step(shapes: Callable[[Array], Array], floors: Array, lower: Array, upper: Array) -> Array:
    """The largest relative error in the integrals of `shapes`, which lie along the first axis."""
    values = shapes(lower + (upper - lower) * np.stack([_NODES, _NODES / 2, (1 + _NODES) / 2]))
    errors = jnp.abs(values @ _WEIGHTS @ np.array([1.0, -0.5, -0.5]))
    relative = divide(errors, jnp.maximum(jnp.abs(values).max(axis=(1, 2)), floors))
    return jnp.where(upper - lower > _NARROWEST, jnp.nan_to_num(relative).max() / _SLACK, 0.0)


def of_sweep(
    side: Side, route: Route, share: Callable[[Array], Array]
) -> Callable[[Array, Array, Array], Array] | None:
    """`of_step` for a segment of a route, or None where the value's own mesh will do."""
    if not has_parameters(side) and side.problem.laplace.weight is None:
        return None

    def shapes(positions: Array, limits: Array) -> Array:
        at = side.coefficients(positions, limits)

        def rates(side: Side) -> Array:
            moved = side.coefficients(positions, limits)
            return jnp.stack([moved.advection * jnp.sqrt(at.pace), moved.decay, moved.source])

        changes = [change(rates, side)] if has_parameters(side) else []
        return jnp.concatenate([at.weight[None], *changes]) / at.pace[None]

    samples = route.positions[0] + (route.positions[-1] - route.positions[0]) * np.linspace(0, 1, 64)
    floors = floors_of(shapes(samples, route.limits[np.array([0, -1])]) * jax.vmap(share)(samples)[None])
    return lambda segment, lower, upper: of_step(
        lambda nodes: shapes(nodes, route.limits[segment + jnp.arange(2)]), floors, lower, upper
    )
