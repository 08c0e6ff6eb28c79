"""Turning what users pass into arrays, and asking whether it is being traced."""

import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

Numbers: TypeAlias = ArrayLike | Sequence[Any]

ENABLE_FLOAT64 = 'jax.config.update("jax_enable_x64", True)'


def float_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_traced(tree: Any) -> bool:
    return not isinstance(tree, float) and any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def on_host(value: Numbers, name: str) -> np.ndarray:
    """`as_float` in NumPy, for a value that is not traced."""
    return _real(np, value, name).astype(float_dtype())


def as_float(value: Numbers, name: str) -> Array:
    """Convert to JAX's default float type, or say that `name` is not made of real numbers."""
    if is_traced(value):
        return _real(jnp, value, name).astype(float_dtype())
    array = on_host(value, name)
    # A model has many single numbers, and a compiled identity moves one in a quarter of the time.
    moved = array if array.ndim else _identity(array)
    return moved if isinstance(moved, Array) else jnp.asarray(moved)


@jax.jit
def _identity(value: np.ndarray) -> Any:
    return value


def _real(library: Any, value: Numbers, name: str) -> Any:
    try:
        array = library.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a real number or an array of them, not {value!r}")
    return array


def is_always(value: Numbers, constant: float) -> bool:
    """Whether `value` is known, without tracing, to equal `constant` everywhere."""
    return not is_traced(value) and bool((np.asarray(value) == constant).all())


def is_at_least_zero(value: Numbers) -> bool:
    """Whether `value` is known, without tracing, to be nowhere negative."""
    return not is_traced(value) and bool(np.all(np.real(np.asarray(value)) >= 0))


def as_count(value: Any, name: str) -> int:
    """Convert to a positive Python integer. `1e6` is accepted."""
    if is_traced(value):
        raise TypeError(f"{name} sets the size of an array, so it must be a static argument under jit")
    try:
        whole = not isinstance(value, bool) and value == int(value) and value >= 1
    except (TypeError, ValueError, OverflowError):
        whole = False
    if not whole:
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


def require_float64(what: str) -> None:
    if float_dtype() != np.float64:
        raise RuntimeError(f"{what} is not accurate in float32. Start your program with {ENABLE_FLOAT64}")


def select(condition: ArrayLike, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def divide(numerator: ArrayLike, denominator: ArrayLike, fallback: ArrayLike = 0.0) -> Array:
    """A quotient that is `fallback`, with finite derivatives, where the denominator is 0."""
    zero = jnp.asarray(denominator) == 0
    return jnp.where(zero, fallback, numerator / jnp.where(zero, 1.0, denominator))


def clamp(array: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """`jnp.clip`, which keeps the whole derivative of an entry that is on a limit."""
    return jnp.where(array < lower, lower, jnp.where(array > upper, upper, array))


def with_value(array: Array, value: ArrayLike) -> Array:
    """`value`, with the derivatives of `array`."""
    return jax.lax.stop_gradient(jnp.asarray(value)) + (array - jax.lax.stop_gradient(array))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def with_few_derivatives(tree: Any, count: int, reason: str) -> Any:
    """The identity. Differentiating it more than `count` times is an error, where that would give a wrong number."""
    return tree


@with_few_derivatives.defjvp
def _one_fewer(count: int, reason: str, primals: Any, tangents: Any) -> Any:
    if not count:
        raise NotImplementedError(reason)
    return with_few_derivatives(primals[0], count - 1, reason), tangents[0]


def without_derivatives(tree: Any, reason: str) -> Any:
    return with_few_derivatives(tree, 0, reason)


def varies(tangents: Any) -> bool:
    """In a rule with `symbolic_zeros`, whether any of these is being differentiated."""
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def filled_in(tangents: Any) -> Any:
    """The tangents of a rule with `symbolic_zeros`, as `jax.jvp` takes them."""
    return jax.tree.map(lambda leaf: leaf if varies(leaf) else np.zeros(leaf.shape, leaf.dtype), tangents)


def relative_growth(power: Array) -> Array:
    """expm1(power) / power, with a true slope at 0. For higher derivatives there is `mean_exp`."""
    small = jnp.abs(power) < 1e-2
    near = jnp.where(small, power, 0.0)
    safe = jnp.where(small, 1.0, power)
    series = jnp.ones_like(power)
    for order in range(8, 1, -1):
        series = 1 + near * series / order
    return jnp.where(small, series, jnp.expm1(safe) / safe)
