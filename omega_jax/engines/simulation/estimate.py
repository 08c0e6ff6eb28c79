"""A Monte Carlo mean, and its gradient, with standard errors."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from ...numerics.arrays import divide
from ...numerics.compilation import Compiled
from .lanes import GROUPS

# By the count of groups: how much wider Student's 95% interval is than the normal one.
_STUDENT = special.stdtrit(np.maximum(np.arange(GROUPS + 1) - 1, 1), 0.975) / special.ndtri(0.975)
# An event that no path met may still have a chance of 3.7 / paths, which is about 1.96 times this many.
_UNSEEN_PATHS = 2.0
# Set so that intervals cover with lognormal claims and a long horizon, where the weights have their heaviest tail.
_OUTLIER = 3.5
# A probability with a larger relative error rests on so few paths that they may have missed most of it.
_SHAKY = 0.2


class Totals(NamedTuple):
    """What a run adds up, for each group on the last axis. Runs are joined by adding them."""

    paid: Array
    paths: Array
    regular: Array
    """Positive if no rare path can differ much from the others, as where all are stopped at once."""
    is_heavy: Array
    """Positive if the payments have too heavy a tail for their spread to say anything."""


class _Sample(NamedTuple):
    """What a standard error needs besides the spread of the groups. It serves derivatives too."""

    groups: Array
    one_path: Array
    """The share of one path in the mean, or 0 if the paths are regular."""
    outlier: Array
    """How many times as large as the large paths that were seen an unseen one may be."""
    is_blind: Array
    """Whether the paths show nothing of the size of the error."""


class Estimate(eqx.Module):
    """A Monte Carlo mean, `value`, and its standard error, `stderr`. It unpacks as those two.

    `stderr` allows for few paths and for rare ones, so that value ± 1.96 stderr is a 95% interval.
    """

    value: Any
    stderr: Any
    _errors: Any = eqx.field(repr=False)
    """What each independent group of paths adds to the error, on the last axis."""
    _sample: Any = eqx.field(repr=False, default=None)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.value, self.stderr))

    def __repr__(self) -> str:
        return f"Estimate(value={self.value}, stderr={self.stderr})"


def _norm(errors: Array) -> Array:
    """Scaled, since the square of a tiny error would underflow."""
    largest = jax.lax.stop_gradient(jnp.abs(errors).max(axis=-1))
    squares = (divide(errors, largest[..., None]) ** 2).sum(axis=-1)
    return largest * jnp.sqrt(jnp.where(largest == 0, 1.0, squares))


def _standard_error(value: Array, errors: Array, sample: _Sample, least: Array | float = 0.0) -> Array:
    """The spread of the groups, with two more paths of the kind that may not have been seen.

    For a plain share of paths this is close to the interval of Agresti and Coull (1998). In general the size of such
    a path is the third moment of the errors over the second, or the mean if that is larger.
    """
    spread = _norm(errors)
    lopsided = spread * (divide(errors, spread[..., None]) ** 3).sum(axis=-1)
    student = jnp.asarray(_STUDENT, value.dtype)[sample.groups]
    typical = jnp.maximum(jnp.abs(lopsided), jnp.abs(value) * sample.one_path)
    unseen = jnp.maximum(student * sample.outlier * typical, least)
    limits = jnp.finfo(value.dtype)
    size = jax.lax.stop_gradient(jnp.abs(value))
    # An exponential turns the rounding of its argument into a relative error, and its tiny terms are flushed to 0.
    rounding = (
        limits.eps * size * (16 + 2 * jnp.abs(jnp.log(jnp.maximum(size, limits.tiny)))) + 100 * limits.tiny
    )
    rounding = jnp.where((spread == 0) & ((value == 0) | (value == 1)), 0.0, rounding)
    parts = student * spread, _UNSEEN_PATHS * unseen, rounding
    return _norm(jnp.stack(parts, axis=-1))


@functools.partial(Compiled, static_count=2)
def pooled(is_chance: bool, is_bounded: bool, totals: Totals) -> Estimate:
    """`is_bounded` says that no path is paid many times as much as others that are paid."""
    sums = totals.paid
    counts = totals.paths
    paths = counts.sum(axis=-1)
    groups = (counts > 0).sum(axis=-1)
    value = sums.sum(axis=-1) / paths
    errors = (sums - counts * value[..., None]) * (jnp.sqrt(groups / (groups - 1)) / paths)[..., None]
    one_path = jnp.where(totals.regular.any(axis=-1), 0.0, 1 / paths)
    unpaid = (sums == 0).all(axis=-1) & (one_path > 0)
    sample = _Sample(
        groups,
        one_path,
        jnp.full_like(value, 1.0 if is_bounded else _OUTLIER),
        unpaid | totals.is_heavy.any(axis=-1),
    )
    if is_chance:
        # However little the paths show, none that they missed is paid more than 1.
        least = jnp.where(_norm(errors) >= (_SHAKY if is_bounded else _SHAKY / 2) * value, one_path, 0.0)
        return Estimate(value, _standard_error(value, errors, sample, least), errors, sample)
    stderr = _standard_error(value, errors, sample)
    return Estimate(value, stderr + jnp.where(sample.is_blind, jnp.inf, 0.0), errors, sample)


def from_errors(value: Array, errors: Array, other: Array) -> Estimate:
    """From what each of the `GROUPS` adds to the error, and an `other` error that they do not show."""
    sample = _Sample(jnp.asarray(GROUPS), jnp.zeros(()), jnp.ones(()), jnp.isinf(other).any())
    return Estimate(value, jnp.hypot(_standard_error(value, errors, sample), other), errors, sample)


def grad(function: Callable[..., Estimate], argnums: int | Sequence[int] = 0) -> Callable[..., Estimate]:
    """`jax.grad` with standard errors, for a function that returns one estimate.

    The result has a `value` and a `stderr`, each in the shape of the argument.

    >>> slopes = oj.mc.grad(oj.mc.probability)
    >>> slope = slopes(oj.Brownian(1.0, 2.0), oj.Ruin(), 1.0, horizon=10.0, key=jax.random.key(0), paths=10**5)
    >>> print(f"{slope.value.volatility:.2f}", slope.stderr.volatility < 1e-3)
    0.29 True
    """

    def value_and_errors(*arguments: Any, **options: Any) -> tuple[Array, _Sample]:
        estimate = function(*arguments, **options)
        if not isinstance(estimate, Estimate) or estimate.value.shape:
            raise TypeError(
                f"function must return one estimate, as mc.probability does for one model and start, not {estimate!r}. "
                "Use jax.vmap for a batch"
            )
        return jnp.append(estimate.value, estimate._errors), estimate._sample

    def gradient(*arguments: Any, **options: Any) -> Estimate:
        slopes = jax.jacrev(lambda *varied: value_and_errors(*varied, **options), argnums, has_aux=True)
        rows, sample = slopes(*arguments)
        values = jax.tree.map(lambda row: row[0], rows)
        errors = jax.tree.map(lambda row: jnp.moveaxis(row[1:], 0, -1), rows)
        unresolved = jnp.where(sample.is_blind, jnp.inf, 0.0)
        stderr = jax.tree.map(
            lambda value, error: _standard_error(value, error, sample) + unresolved, values, errors
        )
        return Estimate(values, stderr, errors, sample)

    return gradient
