"""Sums over chunks of rows, in memory that does not grow with them."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.batching import any_lane
from ....numerics.precision import full_precision


def _summed(terms: Callable[[Any, Any], tuple[Array, Array]], model: Any, chunk: Any) -> tuple[Array, Array]:
    values, flag = terms(model, chunk)
    return values.sum(), flag


def _accumulate(function: Callable[[Any], Any], chunks: Any, matters: Array) -> Any:
    function = jax.jit(function, inline=True)

    def add(total: Any, row: tuple[Any, Array]) -> tuple[Any, None]:
        return jax.lax.cond(
            any_lane(row[1]), lambda: jax.tree.map(jnp.add, total, function(row[0])), lambda: total
        ), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, jax.tree.map(lambda x: x[0], chunks)))
    return jax.lax.scan(add, zeros, (chunks, matters))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def sum_chunks(
    terms: Callable[[Any, Any], tuple[Array, Array]], model: Any, chunks: Any, matters: Array
) -> Any:
    """The sum of `terms(model, chunk)` over the chunks that matter, and whether any raised its flag."""
    return _accumulate(lambda chunk: _summed(terms, model, chunk), chunks, matters)


@sum_chunks.defjvp
@full_precision
def _sum_with_gradient(terms: Callable[[Any, Any], tuple[Array, Array]], primals: Any, tangents: Any) -> Any:
    """Gather the gradient chunk by chunk, so that nothing is stored or computed twice."""
    model, chunks, matters = primals
    (total, flag), gradient = _accumulate(
        lambda chunk: eqx.filter_value_and_grad(functools.partial(_summed, terms), has_aux=True)(
            model, chunk
        ),
        chunks,
        matters,
    )
    changes = [
        x
        for x, leaf in zip(jax.tree.leaves(tangents[0]), jax.tree.leaves(model))
        if eqx.is_inexact_array(leaf)
    ]
    change = sum((slope * step).real.sum() for slope, step in zip(jax.tree.leaves(gradient), changes))
    return (total, flag), (change, np.zeros((), jax.dtypes.float0))
