"""Finding the formula that fits a problem."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ...model.features import Feature
from ...model.problem import Problem
from ...model.stops.local import Bankruptcy
from ...numerics import faults
from ...numerics.arrays import float_dtype, require_float64
from ...numerics.precision import underflow
from ...numerics.taylor import taylor
from ..base import AbstractSolver, Expansion, Solution
from . import (
    brownian_drawdown,
    brownian_junction,
    brownian_penalty,
    brownian_ramp,
    brownian_steps,
    phase_type,
)


def _formula(problem: Problem) -> Callable[[Problem, Array], Solution] | None:
    if problem.has_jumps:
        return phase_type.solve if phase_type.has_ladder(problem) else None
    if brownian_drawdown.looks_the_same_at_every_peak(problem):
        return brownian_drawdown.solve
    if brownian_junction.has_one_junction(problem):
        return brownian_junction.solve
    if brownian_ramp.is_ramp(problem):
        return brownian_ramp.solve
    if not brownian_steps.has_stepwise_rates(problem):
        return None
    if problem.final.penalty is not None and isinstance(problem.stop, Bankruptcy):
        return brownian_penalty.solve
    return brownian_steps.solve


class ClosedForm(AbstractSolver):
    """Insist on an exact formula: pass `method=ClosedForm()` to a question.

    Finite horizons and distributions still invert the exact transform numerically.
    """

    knows: ClassVar[Feature] = (
        Feature.DIFFUSION
        | Feature.CLAIMS
        | Feature.GAINS
        | Feature.DENSITY
        | Feature.NOISE
        | Feature.LOWER_BOUND
        | Feature.UPPER_BOUND
        | Feature.OMEGA
        | Feature.RUNNING_MAXIMUM
        | Feature.DISCOUNT
        | Feature.WEIGHT
        | Feature.PENALTY
        | Feature.COST
        | Feature.POINT
        | Feature.HORIZON
    )
    shares_solves: ClassVar[bool] = False

    @property
    def noise(self) -> float:
        return 3e-14

    def obstacle(self, problem: Problem, *, timed: bool = False) -> str | None:
        if problem.has_jumps:
            require_float64("A formula for CompoundPoisson")
        if super().obstacle(problem) is None and _formula(problem) is not None:
            return None
        return (
            "there is no closed form for this question. There is one for Brownian with rates and weights that "
            "are constant in bands, with omega.Linear where there is no horizon, discount or floor, and for "
            "the time of a Drawdown; and for the Ruin of CompoundPoisson with phase-type sizes and a constant premium. "
            "Leave out method, or pass method=Numerical()"
        )

    def is_best_for(self, problem: Problem) -> bool:
        """A formula that is an integral for each start is slower than the solver."""
        return _formula(problem) not in (None, brownian_penalty.solve) and super().obstacle(problem) is None

    def delay(self, problem: Problem, starts: Array) -> Array | None:
        return phase_type.delay(problem, starts) if problem.has_jumps else None

    def solve(self, problem: Problem, starts: Array) -> Solution:
        formula = phase_type.solve if problem.has_jumps else _formula(problem)
        assert formula is not None
        solution = formula(problem, starts)
        return solution._replace(faults=faults.merge(solution.faults, underflow(solution.value)))

    def expand(self, problem: Problem, starts: Array, order: int) -> Expansion:
        def transform(argument: Array) -> Array:
            return -self.solve(problem.shortfall(argument), starts).value.value()

        terms = taylor(transform, jnp.zeros(()), order)[1:].T
        # A series has no exponent of its own to show that it underflows, but the shortfall of the transform does.
        report = {} if float_dtype() == jnp.float64 else self.solve(problem.shortfall(1.0), starts).faults
        return Expansion(terms, self.has_moments(problem, starts, order), report)

    def has_moments(self, problem: Problem, starts: Array, order: int) -> Array:
        # With Brownian motion every moment is finite if the first is.
        if brownian_ramp.is_ramp(problem):
            finite = jnp.broadcast_to(problem.process.drift > 0, starts.shape)
        else:
            finite = jnp.isfinite(self.solve(problem.mean_area(), starts).value.mantissa)
        return jnp.broadcast_to(finite[:, None], (len(starts), order))
