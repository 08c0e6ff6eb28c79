"""The exponential of one matrix at many points, for stiff rates and for results far below the smallest float.

This is scaling and squaring (Moler and Van Loan, 2003). A point is split into binary digits, so one chain of
squarings serves them all. While the exponential is close to the identity it is the difference that is
squared, which keeps the digits of a slow rate beside a fast one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from . import resolution
from .batching import any_lane
from .scaled import Scaled

_TERMS = 13
_DIGITS = 96


class _Chain(NamedTuple):
    """The exponential over the current digit, and the results over the digits so far, a column for each point."""

    excess: Array
    power: Scaled
    source: Array
    value: Scaled
    integral: Array
    digits: Array


def _times(matrix: Array, columns: Array) -> Array:
    # A few rows are quicker fused with what follows than handed to a matrix product.
    return (matrix[:, :, None] * columns[None]).sum(axis=1) if len(matrix) <= 6 else matrix @ columns


def _normalised(mantissa: Array, exponent: Array) -> Scaled:
    size = jax.lax.stop_gradient(jnp.abs(mantissa).max())
    size = jnp.where(size > 0, size, 1.0)
    return Scaled(mantissa / size, exponent + jnp.log(size))


def exponential_action(
    matrix: Array, points: Array, vector: Array, source: Array | None = None
) -> tuple[Scaled, Array]:
    """exp(matrix · x) @ vector, and the integral of exp(matrix · y) @ source up to x, a column for each x ≥ 0."""
    unit = jax.lax.stop_gradient(0.25 / jnp.maximum(jnp.abs(matrix).sum(axis=1).max(), 1e-300))
    step = matrix * unit
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    scaled = jnp.minimum(points / unit, 2.0**_DIGITS * (1 - 1e-6))
    digits = jnp.floor(jax.lax.stop_gradient(scaled))
    rest = (scaled - digits)[None]
    vector = vector.astype(matrix.dtype)
    source = jnp.zeros(0, matrix.dtype) if source is None else source.astype(matrix.dtype)

    def next_term(term: Array, order: Array) -> tuple[Array, Array]:
        return term @ step / (order + 1), term

    # step ** k / (k + 1)!, which sum to (exp(step) - 1) / step.
    # Each derivative in the point uses up one term.
    count = _TERMS + resolution.current().order
    terms = jax.lax.scan(next_term, identity, jnp.arange(1, count + 1, dtype=points.dtype))[1]

    def integrated(column: Array) -> Array:
        total = jnp.zeros_like(rest)
        for coefficient in (terms @ column)[::-1]:
            total = (total + coefficient[:, None]) * rest
        return total

    def next_digit(chain: _Chain) -> _Chain:
        half = jnp.floor(chain.digits / 2)
        odd = chain.digits > 2 * half
        mantissa, exponent = chain.power
        value = Scaled(
            jnp.where(odd[None], _times(mantissa, chain.value.mantissa), chain.value.mantissa),
            chain.value.exponent + jnp.where(odd, exponent, 0.0),
        )
        integral = chain.integral
        doubled = chain.source
        if len(source):
            power = chain.power.value()
            integral = jnp.where(odd[None], doubled[:, None] + _times(power, integral), integral)
            doubled = doubled + power @ doubled
        excess = 2 * chain.excess + chain.excess @ chain.excess
        close = (jnp.abs(exponent) < 0.5) & (jnp.abs(excess).max() < 4)
        squared = jnp.where(close, identity + excess, mantissa @ mantissa)
        power = _normalised(squared, jnp.where(close, 0.0, 2 * exponent))
        return _Chain(jnp.where(close, excess, 9.0), power, doubled, value, integral, half)

    def advance(chain: _Chain, _: None) -> tuple[_Chain, None]:
        return jax.lax.cond(any_lane(chain.digits > 0), next_digit, lambda c: c, chain), None

    def advance_many(chain: _Chain, _: None) -> tuple[_Chain, None]:
        many = jax.checkpoint(lambda c: jax.lax.scan(advance, c, length=8)[0])
        return jax.lax.cond(any_lane(chain.digits > 0), many, lambda c: c, chain), None

    excess = step @ terms.sum(axis=0)
    chain = _Chain(
        excess,
        Scaled(identity + excess, jnp.zeros((), points.dtype)),
        unit * terms.sum(axis=0) @ source if len(source) else source,
        Scaled(vector[:, None] + integrated(step @ vector), jnp.zeros_like(points)),
        unit * integrated(source) if len(source) else source,
        digits,
    )
    chain = jax.lax.scan(advance_many, chain, length=_DIGITS // 8)[0]
    return chain.value, chain.integral
