"""A mesh found without derivatives, and replayed with them.

An adaptive loop cannot be differentiated in reverse, and should not be differentiated through its choices.
So it only records its steps. Breaks are mesh points that keep their derivatives in the replay, which makes
derivatives in the position of a break right.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics.batching import any_lane

_CHUNK = 4


def step_factor(excess: Array) -> Array:
    """By how much to scale a step that was `excess` times as long as it should have been."""
    return jnp.where(excess <= 1, jnp.minimum(0.85 / excess, 4.0), jnp.clip(0.75 / excess**1.5, 0.02, 0.7))


class Mesh(NamedTuple):
    ends: Array
    segments: Array
    arrivals: Array
    """Whether a step ends its segment."""
    size: Array

    @staticmethod
    def empty(steps: int) -> "Mesh":
        capacity = -(-steps // _CHUNK) * _CHUNK
        return Mesh(
            jnp.zeros(capacity), jnp.zeros(capacity, int), jnp.zeros(capacity, bool), jnp.zeros((), int)
        )

    def recording(self, accepted: Array, end: Array, segment: Array, arrives: Array) -> "Mesh":
        slot = jnp.where(accepted, self.size, len(self.ends))
        ends, segments, arrivals = (
            old.at[slot].set(new, mode="drop") for old, new in zip(self, (end, segment, arrives))
        )
        return Mesh(ends, segments, arrivals, self.size + accepted)

    def replay(
        self, step: Callable[..., Any], state: Any, positions: Array, last: Array, *, record: bool = False
    ) -> tuple[Any, Any]:
        """Apply `step(state, segment, lower, upper, arrives)` along the mesh, at a cost in the steps used.

        `positions` are the beginning and the end of each segment. Returns the final state, and with `record`
        the state and the position before each step. Unused steps have no width.
        """

        def advance(here: tuple[Any, Array], row: tuple[Array, ...]) -> tuple[tuple[Any, Array], Any]:
            state, lower = here
            used, end, segment, arrives = row
            upper = jnp.where(used, jnp.where(arrives, positions[segment + 1], end), lower)
            return (
                step(state, jnp.where(used, segment, last), lower, upper, arrives),
                upper,
            ), here if record else None

        def visit(here: tuple[Any, Array], rows: tuple[Array, ...]) -> tuple[tuple[Any, Array], Any]:
            def skip() -> tuple[tuple[Any, Array], Any]:
                return here, jax.tree.map(lambda x: jnp.full(_CHUNK, x), here) if record else None

            return jax.lax.cond(any_lane(rows[0][0]), lambda: jax.lax.scan(advance, here, rows), skip)

        used = jnp.arange(len(self.ends)) < self.size
        chunks = tuple(x.reshape(-1, _CHUNK) for x in (used, self.ends, self.segments, self.arrivals))
        (final, _), visited = jax.lax.scan(jax.checkpoint(visit), (state, positions[0]), chunks)
        return final, jax.tree.map(jnp.ravel, visited)
