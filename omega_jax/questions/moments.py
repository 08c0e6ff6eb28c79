"""Moments from the derivatives of a Laplace transform at 0."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..numerics import faults, resolution
from ..numerics.arrays import as_count, float_dtype, require_float64
from ..numerics.precision import full_precision
from ..numerics.raw_moments import from_coefficients
from ..numerics.taylor import expand_traced

_HIGHEST_ORDER = 20
_HIGHEST_IN_FLOAT32 = 4
_ROUGH = (
    "transform is NaN or not smooth at 0 as written. A moment of this order may be infinite, or a question "
    "inside it may have missed its accuracy. If it is 0/0 at 0, give it a series for small s"
)
_UNRESOLVED = (
    "a moment differs between two meshes of the solver: it is infinite, or of too high an order. "
    "Ask for fewer, or use the moments of time_to or area, which tell which exist"
)


@full_precision
def moments(transform: Callable[[Array], ArrayLike], order: int) -> Array:
    """The raw moments 1..order of A, on the last axis, from its transform s ↦ E[exp(-s A)].

    The transform is differentiated at exactly 0 in Taylor mode, so it must be smooth there as written: 0/0
    needs a branch of its own. It may use any JAX operation that has a derivative, loops included.

    A question that needs a mesh is solved on two, and a moment on which they differ by 1e-6 is refused.

    >>> print(oj.moments(lambda s: 1 / (1 + 2 * s), 3))
    [ 2.  8. 48.]
    """
    order = as_order(order)

    @jax.jit
    def expand(zero: Array) -> tuple[Array, faults.Faults]:
        def series_on(*, is_check: bool, unless: str = "") -> tuple[Array | None, str]:
            with resolution.resolving(order, is_check=is_check):
                traced = jax.make_jaxpr(lambda s: jnp.asarray(transform(s), float))(zero)
                text = str(traced)
                return None if text == unless else expand_traced(traced, zero, order)[0], text

        coefficients, program = series_on(is_check=False)
        assert coefficients is not None
        report = faults.undefined(
            jnp.isnan(coefficients).any(axis=0) | _is_kinked(transform, coefficients), _ROUGH
        )
        # A transform with no mesh in it traces to the same program, and needs no second opinion.
        if (other := series_on(is_check=True, unless=program)[0]) is not None:
            report |= faults.inaccurate(_differ(*jax.lax.stop_gradient((coefficients, other))), _UNRESOLVED)
        return coefficients, report

    coefficients, report = expand(jnp.zeros(()))
    faults.raise_first(report)
    return faults.poison(from_coefficients(jnp.moveaxis(coefficients[1:], 0, -1)), report)


def _is_kinked(transform: Callable[[Array], ArrayLike], coefficients: Array) -> Array:
    """A branch for 0 alone, or a kink there, has a slope that is not the one just beside it."""
    # Such a branch shows as no slope at all, and needs a point where 0/0 has some digits again.
    limits = jnp.finfo(float_dtype())
    flat = (coefficients[1:] == 0).all()
    point = jnp.where(flat, limits.eps**0.6, limits.tiny**0.25).astype(coefficients.dtype)
    beside = jax.jvp(lambda s: jnp.asarray(transform(s), float), (point,), (jnp.ones_like(point),))[1]
    slope = coefficients[1]
    allowed = 0.1 * jnp.abs(slope) + jnp.where(flat, limits.eps**0.3, 1e-9)
    return jnp.isfinite(slope) & (jnp.abs(beside - slope) > allowed)


def _differ(coefficients: Array, other: Array) -> Array:
    # An odd moment may be 0, so its neighbours set a scale too.
    sizes = jnp.abs(jnp.concatenate([coefficients, jnp.zeros_like(coefficients[:1])]))
    between = jnp.sqrt(sizes[:-2]) * jnp.sqrt(sizes[2:])
    allowed = max(1e-6, 1e3 * float(jnp.finfo(other.dtype).eps)) * jnp.maximum(sizes[1:-1], 1e-3 * between)
    return ~((coefficients == other)[1:] | (jnp.abs(coefficients - other)[1:] <= allowed)).all(axis=0)


def as_order(order: int) -> int:
    order = as_count(order, "order")
    if order > _HIGHEST_ORDER:
        raise ValueError(f"order must be at most {_HIGHEST_ORDER}, not {order}")
    if order > _HIGHEST_IN_FLOAT32:
        require_float64(f"A moment of order {order}")
    return order
