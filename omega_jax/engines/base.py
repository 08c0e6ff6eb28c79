"""The contract of an engine.

Every engine lists the features that it knows and needs, and gives a reason for any problem that it does not take.
An `AbstractQuickEngine` answers a table of starts and horizons at once. An `AbstractSolver` gives H for any complex
discount and argument, from which `kernels/` derives the rest.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..model.features import Feature
from ..model.problem import Problem
from ..numerics.batching import any_lane
from ..numerics.faults import Faults
from ..numerics.laplace.bromwich import Transform
from ..numerics.scaled import Scaled

TOLERANCE = 1e-7
"""The largest estimate of the relative error at which a result is kept. The estimate is that of the coarser of two
solves, and the result is that of the finer."""

UNDERFLOW = -715.0
"""The logarithm of a result that is 0 in float64."""


class AbstractEngine:
    """What all engines share: the reasons for which they refuse a problem."""

    needs: ClassVar[Feature] = Feature(0)
    """The features without which it does not apply."""
    knows: ClassVar[Feature] = Feature(0)
    """The others that it takes into account. It refuses a problem with any feature that is in neither."""

    def obstacle(self, problem: Problem, *, timed: bool = False) -> str | None:
        """Why it cannot take the problem, with or without a horizon, or None. This looks at no number."""
        name = type(self).__name__
        features = problem.features() | Feature.HORIZON.when(timed)
        if missing := self.needs & ~features:
            return f"{name} needs {' and '.join(missing.in_words())}"
        if unknown := features & ~(self.needs | self.knows):
            return f"{name} does not take {' or '.join(unknown.in_words())}"
        return self.limitation(problem)

    def limitation(self, problem: Problem) -> str | None:
        """Any obstacle among features that it knows one by one."""
        return None

    def require(self, problem: Problem) -> None:
        if obstacle := self.obstacle(problem):
            raise NotImplementedError(obstacle)


def maximum_with_jumps(problem: Problem) -> str | None:
    """A limitation of the engines that know both."""
    if problem.has_jumps and problem.stop.follows_maximum:
        name = type(problem.stop).__name__
        return f"{name} needs a diffusion. CompoundPoisson works with Ruin, Bankruptcy and Exit"
    return None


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
class AbstractQuickEngine(AbstractEngine, abc.ABC):
    """A method of fixed size, which compiles in a second or so, and says where it has missed.

    With a horizon t it solves ∂H/∂t = (generator - killing) H + source from H = `at_escape`. So `at_escape` is what
    a path is paid at the horizon, if it has not been stopped.
    """

    attempts: ClassVar[int] = 1
    """How many times it may be asked again, for the points that it has not tried."""

    models_at_once: ClassVar[int] = 1
    """How many members of a batch go side by side on a CPU: as many as stay in its cache."""

    @abc.abstractmethod
    def attempt(self, problem: Problem, request: Request) -> Attempt:
        """Solve for one set of parameters."""


class Solution(NamedTuple):
    value: Scaled
    """H at each start. An infinite expectation has an infinite mantissa."""
    certain: Array
    """Whether a path is sure to be stopped or killed."""
    faults: Faults
    lag: Array | None = None
    """h / h' at each start, for the solution h with no source that meets the lower boundary condition."""
    bend: Array | None = None
    """With a `barrier`, a number that passes 0 upwards as the barrier passes the best one."""


class Expansion(NamedTuple):
    terms: Array
    """The Taylor coefficients 1..order of H in `argument` at 0, a row for each start."""
    finite: Array
    """Whether each of those exists."""
    faults: Faults


class AbstractSolver(eqx.Module, AbstractEngine):
    """It solves (generator - killing) H + source = 0, for one set of parameters and a vector of starts."""

    shares_solves: ClassVar[bool]
    """Whether a solve costs so much that many starts should share it."""

    @property
    @abc.abstractmethod
    def noise(self) -> float:
        """The usual relative error of a solution."""

    def sharpened(self) -> "AbstractSolver":
        """The engine with digits to spare, for a computation that amplifies its errors."""
        return self

    def delay(self, problem: Problem, starts: Array) -> Array | None:
        """A time before which the stop cannot come, if the engine can take that out of a transform."""
        return None

    def family(
        self,
        at: Callable[[Problem, Array], Problem],
        problem: Problem,
        starts: Array,
        time: Array,
        order: int = 0,
    ) -> tuple[Transform, Transform, Faults] | None:
        """For an engine that prepares once for a whole inversion: see `jumps.adaptive.family`."""
        return None

    @abc.abstractmethod
    def solve(self, problem: Problem, starts: Array) -> Solution: ...

    def solve_any_sign(self, problem: Problem, starts: Array) -> Solution:
        """`solve`, where the killing may be negative. An engine may need more work to see that H is infinite."""
        return self.solve(problem, starts)

    @abc.abstractmethod
    def expand(self, problem: Problem, starts: Array, order: int) -> Expansion: ...

    @abc.abstractmethod
    def has_moments(self, problem: Problem, starts: Array, order: int) -> Array:
        """`Expansion.finite` alone."""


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
    value = problem.final.at_stop * stop.value + problem.final.at_escape * (1 - stop.value)
    error = (problem.final.at_stop - problem.final.at_escape) * stop.error
    if request.moving is not None and request.horizons is None:
        # The derivatives of a survival near 1 are those of the stop, which must then have digits of its own.
        ratio = jnp.abs(value) / jnp.maximum(jnp.abs(stop.value), 1e-290)
        error *= jax.lax.stop_gradient(jnp.maximum(ratio, 1.0))
    is_covered = (problem.running.per_time == 0) & (
        (problem.final.at_escape == 0) | (problem.laplace.discount is None)
    )
    return Attempt(value, jnp.where(is_covered, error, jnp.inf), stop.tried)
