"""Steps of an optax optimiser on random rows."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array

from .search import Point, Step
from .task import Task

_MOST_STEPS = 50


def epoch(
    optimizer: optax.GradientTransformation,
    task: Task,
    penalty: Callable[[Any], Any],
    rows: int,
    batch_size: int,
) -> Step:
    """Several steps from a point whose whole gradient is known.

    Each batch is used only for how its gradient has changed since then, so the noise dies away at the optimum:
    the method of Johnson and Zhang (2013).
    """
    optimizer = optax.with_extra_args_support(optimizer)
    fraction = min(batch_size / rows, 1.0)
    length = min(max(round(1 / fraction), 5), _MOST_STEPS)

    @jax.jit
    def run(task: Task, anchor: Point, state: Any, taken: Array) -> tuple[Array, Any]:
        def advance(carry: tuple[Any, Any], key: Array) -> tuple[tuple[Any, Any], None]:
            position, state = carry
            batch = eqx.tree_at(lambda t: t.likelihood, task, task.likelihood.sample(key, fraction))

            def rough(position: Array) -> Array:
                return batch.loss(position)[0] / fraction + penalty(position)[0]

            values, slopes = jax.vmap(jax.value_and_grad(rough))(jnp.stack([anchor.position, position]))
            correction = anchor.gradient - slopes[0]

            def corrected(value: Array, position: Array) -> Array:
                return (anchor.value + value - values[0] + correction @ (position - anchor.position)) / rows

            gradient = (slopes[1] + correction) / rows
            extras = {"value": corrected(values[1], position), "value_fn": lambda x: corrected(rough(x), x)}
            updates, state = optimizer.update(gradient, state, position, grad=gradient, **extras)
            return (optax.apply_updates(position, updates), state), None

        keys = jax.random.split(jax.random.fold_in(jax.random.key(0), taken), length)
        return jax.lax.scan(advance, (anchor.position, state), keys)[0]

    return lambda point, state, taken: (*run(task, point, state, taken), length)
