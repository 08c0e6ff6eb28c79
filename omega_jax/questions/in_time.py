"""From a problem's Laplace transform to a function of time."""

from collections.abc import Callable

import jax
from jax import Array
from jax.typing import ArrayLike

from ..model.problem import AbstractMethod, Problem
from ..numerics.faults import Faults
from ..numerics.inversion import Inverse, invert
from ..numerics.scaled import Scaled

INVERSION_TOLERANCE = 1e-6


def invert_problem(
    method: AbstractMethod,
    at: Callable[[Problem, Array], Problem],
    problem: Problem,
    starts: Array,
    time: Array,
    falls: ArrayLike,
) -> tuple[Inverse, Faults]:
    """Invert the solution of `at(problem, s)` in s. `falls` says that the result decreases with time."""

    method = method.sharpened()

    def transform(problem: Problem, starts: Array, s: Array) -> tuple[Scaled, Faults]:
        solution = method.solve(at(problem, s), starts)
        return solution.value, solution.faults

    compiled = jax.jit(transform)
    frozen, frozen_starts = jax.lax.stop_gradient((problem.nudged(), starts))
    return invert(
        lambda s: compiled(problem, starts, s),
        lambda s: compiled(frozen, frozen_starts, s),
        time,
        falls=falls,
        noise=method.noise,
    )
