"""Arithmetic on truncated power series. Coefficients run along the first axis, lowest order first."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def _column(values: Array | np.ndarray, like: Array) -> Array:
    return jnp.asarray(values).reshape(-1, *[1] * (like.ndim - 1))


def _orders(like: Array) -> Array:
    return _column(np.arange(len(like)), like).astype(like.dtype)


def convolve(product: Callable[[Array, Array], Array], left: Array, right: Array) -> Array:
    """The series of `product(left, right)`, for any product that is linear in each argument."""
    lag = np.subtract.outer(np.arange(len(left)), np.arange(len(left)))
    terms = jax.vmap(jax.vmap(product), in_axes=(None, 0))(left, right[np.maximum(lag, 0)])
    return jnp.where((lag >= 0).reshape(lag.shape + (1,) * (terms.ndim - 2)), terms, 0).sum(axis=1)


def _recur(known: Array, factors: Array, weight: Callable[[Array, Array], Array | float]) -> Array:
    """Solve y[k] = known[k] + Σ weight(k, j) factors[j] y[k - j], summed over j = 1..k."""
    lags = _column(jnp.arange(len(known)), known)

    def next_order(recent: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        order, term = entry
        recent = jnp.roll(recent, 1, axis=0)
        terms = weight(jnp.maximum(order, 1).astype(known.dtype), _orders(known)) * factors * recent
        term = term + jnp.where((lags >= 1) & (lags <= order), terms, 0).sum(axis=0)
        return recent.at[0].set(term), term

    return jax.lax.scan(next_order, jnp.zeros_like(known), (jnp.arange(len(known)), known))[1]


def constant(value: Array, length: int) -> Array:
    return jnp.concatenate([value[None], jnp.zeros((length - 1, *value.shape), value.dtype)])


def derivative(series: Array) -> Array:
    return (series * _orders(series))[1:]


def integral(series: Array, value_at_zero: Array) -> Array:
    return jnp.concatenate([value_at_zero[None], series / (_orders(series) + 1)])


def quotient(numerator: Array, denominator: Array) -> Array:
    return _recur(numerator / denominator[:1], denominator / denominator[:1], lambda k, j: -1.0)


def exp(series: Array) -> Array:
    return _recur(constant(jnp.exp(series[0]), len(series)), series, lambda k, j: j / k)


def power(series: Array, exponent: float) -> Array:
    first = constant(series[0] ** exponent, len(series))
    return _recur(first, series / series[:1], lambda k, j: (exponent + 1) * j / k - 1)
