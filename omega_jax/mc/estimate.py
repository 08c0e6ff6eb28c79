"""A Monte Carlo mean, and its gradient, with standard errors."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.arrays import divide

_SHAKY = 0.2


class Estimate(eqx.Module):
    """A Monte Carlo mean, `value`, and its standard error, `stderr`. It unpacks as those two."""

    value: Any
    stderr: Any
    _errors: Any = eqx.field(repr=False)
    """What each independent group of paths adds to the error, on the last axis."""

    def __iter__(self) -> Iterator[Any]:
        return iter((self.value, self.stderr))

    def __repr__(self) -> str:
        return f"Estimate(value={self.value}, stderr={self.stderr})"


def _norm(errors: Array) -> Array:
    """Scaled, since the square of a tiny error would underflow."""
    largest = jax.lax.stop_gradient(jnp.abs(errors).max(axis=-1))
    squares = (divide(errors, largest[..., None]) ** 2).sum(axis=-1)
    return largest * jnp.sqrt(jnp.where(largest == 0, 1.0, squares))


@functools.partial(jax.jit, static_argnums=2)
def pooled(sums: Array, counts: Array, is_chance: bool) -> Estimate:
    """From the sum and the number of paths in each group, on the last axis."""
    paths, groups = counts.sum(axis=-1, keepdims=True), (counts > 0).sum(axis=-1, keepdims=True)
    value = sums.sum(axis=-1, keepdims=True) / paths
    errors = (sums - counts * value) / paths * jnp.sqrt(groups / (groups - 1))
    # Rounding counts too, where the paths hardly differ.
    rounding = jnp.where(value == 1, 0.0, 16 * jnp.finfo(value.dtype).eps * value)
    if is_chance:
        # A sum that rests on a few paths, or none, may have missed most of the mean. Only a bound is left.
        rounding = jnp.where(_norm(errors)[..., None] >= _SHAKY * value, 1 / paths, rounding)
    errors = jnp.concatenate([errors, rounding], axis=-1)
    return Estimate(value[..., 0], _norm(errors), errors)


def grad(function: Callable[..., Estimate], argnums: int | Sequence[int] = 0) -> Callable[..., Estimate]:
    """`jax.grad` with standard errors, for a function that returns one estimate.

    The result has a `value` and a `stderr`, each in the shape of the argument.

    >>> slopes = oj.mc.grad(oj.mc.probability)
    >>> slope = slopes(oj.Brownian(1.0, 2.0), oj.Ruin(), 1.0, horizon=10.0, key=jax.random.key(0), paths=10**5)
    >>> print(f"{slope.value.volatility:.2f}", slope.stderr.volatility < 1e-3)
    0.29 True
    """

    def value_and_errors(*arguments: Any, **options: Any) -> Array:
        estimate = function(*arguments, **options)
        if not isinstance(estimate, Estimate) or estimate.value.shape:
            raise TypeError(
                f"function must return one estimate, as mc.probability does for one model and start, not {estimate!r}. "
                "Use jax.vmap for a batch"
            )
        return jnp.append(estimate.value, estimate._errors)

    def gradient(*arguments: Any, **options: Any) -> Estimate:
        rows = jax.jacrev(lambda *varied: value_and_errors(*varied, **options), argnums)(*arguments)
        errors = jax.tree.map(lambda row: jnp.moveaxis(row[1:], 0, -1), rows)
        return Estimate(jax.tree.map(lambda row: row[0], rows), jax.tree.map(_norm, errors), errors)

    return gradient
