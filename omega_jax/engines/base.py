"""The contract of an engine that answers a whole table of starts and horizons from one solve."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.problem import Problem
from ..numerics.batching import any_lane
from ..numerics.faults import Faults

TOLERANCE = 1e-7
"""The largest estimate of the relative error at which a result is kept. The estimate is that of the coarser of two
solves, and the result is that of the finer."""

UNDERFLOW = -715.0
"""The logarithm of a result that is 0 in float64."""


class Request(NamedTuple):
    """The points that are still to be answered. The arrays have one rank, and broadcast against one another."""

    starts: Array
    horizons: Array | None
    """Finite and positive, or None for no horizon."""
    wanted: Array
    moving: Problem | None
    """If a derivative is being taken: the problem with a flag for each leaf, true for those that vary."""


class Attempt(NamedTuple):
    value: Array
    error: Array
    """The value less that of a coarser solve, so its derivatives estimate those errors too. Where there is no result
    it is infinite or NaN."""
    tried: Array
    """The points for which another attempt by the same engine would do no better."""
    faults: Faults = {}  # noqa: RUF012


@dataclasses.dataclass(frozen=True)
class AbstractEngine(abc.ABC):
    """A method of fixed size, which compiles in a second or so, and says where it has missed.

    With a horizon t it solves ∂H/∂t = (generator - killing) H + source from H = `at_escape`. So `at_escape` is what
    a path is paid at the horizon, if it has not been stopped.
    """

    attempts: ClassVar[int] = 1
    """How many times it may be asked again, for the points that it has not tried."""

    models_at_once: ClassVar[int] = 1
    """How many members of a batch go side by side on a CPU: as many as stay in its cache."""

    @abc.abstractmethod
    def obstacle(self, problem: Problem, *, timed: bool) -> str | None:
        """Why this engine cannot take the problem, with or without a horizon, or None if it can."""

    @abc.abstractmethod
    def attempt(self, problem: Problem, request: Request) -> Attempt:
        """Solve for one set of parameters."""


def largest(values: Array, chosen: Array) -> Array:
    """The largest of the chosen values, or the least of all if there is none. It has no derivatives."""
    return jax.lax.stop_gradient(jnp.where(chosen, values, values.min()).max())


def point_by_point(solve: Callable[[Array, Any], tuple[Array, Array]], request: Request) -> Attempt:
    """Call `solve(start, horizon)` for the value and the error at each point that is wanted."""
    shape = request.wanted.shape

    def if_wanted(point: tuple[Array, Array | None, Array]) -> tuple[Array, Array]:
        blank = jnp.zeros(()), jnp.asarray(jnp.inf)
        return jax.lax.cond(any_lane(point[2]), lambda: solve(*point[:2]), lambda: blank)

    points = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), request[:3])
    value, error = jax.lax.map(if_wanted, points)
    return Attempt(value.reshape(shape), error.reshape(shape), request.wanted)


def paid(problem: Problem, request: Request, stop: Attempt) -> Attempt:
    """From the discounted chance of the stop to what the problem pays."""
    value = problem.at_stop * stop.value + problem.at_escape * (1 - stop.value)
    error = (problem.at_stop - problem.at_escape) * stop.error
    if request.moving is not None and request.horizons is None:
        # The derivatives of a survival near 1 are those of the stop, which must then have digits of its own.
        ratio = jnp.abs(value) / jnp.maximum(jnp.abs(stop.value), 1e-290)
        error *= jax.lax.stop_gradient(jnp.maximum(ratio, 1.0))
    is_covered = (problem.per_time == 0) & ((problem.at_escape == 0) | (problem.discount is None))
    return Attempt(value, jnp.where(is_covered, error, jnp.inf), stop.tried)
