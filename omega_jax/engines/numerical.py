"""The adaptive solver, which takes every problem: `diffusion/`, `running_max/` or `jumps/` does the work."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..model.features import JUMPS, LOCAL_STOPS, PAYMENTS, Feature
from ..model.problem import Problem
from ..numerics import faults, resolution
from ..numerics.arrays import as_count, require_float64
from ..numerics.faults import Faults
from ..numerics.laplace.bromwich import Transform
from .base import AbstractSolver, Expansion, Solution, maximum_with_jumps
from .diffusion import boundary_value
from .diffusion.boundary_value import Settings
from .jumps import adaptive as jumps
from .jumps import divergence
from .running_max import lehoczky


class Numerical(AbstractSolver):
    """Insist on the numerical solver, or change its settings: pass `method=Numerical(...)` to a question.

    Args:
        tolerance: the relative error allowed, for tiny results too. A horizon or a distribution is held to 1e-6,
            unless this is looser.
        max_steps: the most steps in each of the two sweeps. Memory grows with it, and time hardly does.
            With jumps an eighth of it is the most panels in the mesh, and time grows with its cube.

    >>> method = oj.Numerical(tolerance=1e-10)
    >>> print(f"{oj.survival(oj.Brownian(1, 2), oj.Bankruptcy(oj.omega.Linear(1)), -30, method=method):.8e}")
    5.67163105e-32
    """

    knows: ClassVar[Feature] = (
        JUMPS
        | LOCAL_STOPS
        | PAYMENTS
        | Feature.DIFFUSION
        | Feature.DENSITY
        | Feature.ATOMS
        | Feature.MIXED_SIZES
        | Feature.RUNNING_MAXIMUM
        | Feature.WEIGHT
        | Feature.POINT
        | Feature.HORIZON
    )
    shares_solves: ClassVar[bool] = True
    tolerance: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(self, *, tolerance: float = 1e-8, max_steps: int = 512) -> None:
        if not 1e-13 <= tolerance <= 1e-2:
            raise ValueError(f"tolerance must be between 1e-13 and 1e-2, not {tolerance}")
        self.tolerance = float(tolerance)
        self.max_steps = as_count(max_steps, "max_steps")

    @property
    def noise(self) -> float:
        return self.tolerance / 100

    def sharpened(self) -> "Numerical":
        return Numerical(tolerance=max(self.tolerance / 30, 1e-13), max_steps=2 * self.max_steps)

    def limitation(self, problem: Problem) -> str | None:
        require_float64("The numerical solver")
        if problem.stop.follows_maximum and math.isfinite(problem.process.state_space[1]):
            return f"{type(problem.stop).__name__} needs a process with no upper end. Ruin, Bankruptcy and Exit do not"
        return maximum_with_jumps(problem)

    def _settings(self, order: int) -> Settings:
        series = resolution.current()
        return Settings(self.tolerance / (6 if series.is_check else 4), self.max_steps, order, series)

    def solve(self, problem: Problem, starts: Array) -> Solution:
        return _scheme(problem).solve(problem, starts, self._settings(0))

    def solve_any_sign(self, problem: Problem, starts: Array) -> Solution:
        if problem.has_jumps:
            return divergence.solve(problem, starts, self._settings(0))
        return self.solve(problem, starts)

    def family(
        self,
        at: Callable[[Problem, Array], Problem],
        problem: Problem,
        starts: Array,
        time: Array,
        order: int = 0,
    ) -> tuple[Transform, Transform, Faults] | None:
        return jumps.family(at, problem, starts, time, self._settings(order)) if problem.has_jumps else None

    def expand(self, problem: Problem, starts: Array, order: int) -> Expansion:
        if problem.has_jumps:
            return jumps.expand(problem, starts, self._settings(order))
        if order == 1:
            # The equation, differentiated once in the argument, has the weight as its source.
            mean = self.solve(problem.mean_area(), starts)
            terms = -mean.value.value()[:, None] * problem.final.at_stop
            return Expansion(terms, jnp.isfinite(terms), mean.faults)
        (terms, finite, report), errors = _scheme(problem).expand(problem, starts, self._settings(order))
        finite |= problem.is_stopped_at(starts)[:, None]
        # An odd moment of a weight of both signs may be 0, so the highest moment sets a scale too.
        typical = jnp.abs(jnp.where(finite, terms, 0.0)[:, -1:]) ** (jnp.arange(1, order + 1) / order)[None]
        missed = finite & (errors > self.tolerance * jnp.maximum(jnp.abs(terms), 1e-3 * typical))
        message = "a moment missed the tolerance: ask for fewer, or raise it in method=Numerical(...)"
        return Expansion(terms, finite, faults.merge(report, faults.inaccurate(missed.any(axis=1), message)))

    def has_moments(self, problem: Problem, starts: Array, order: int) -> Array:
        mean, starts = jax.lax.stop_gradient((problem.mean_area(), starts))
        return problem.is_stopped_at(starts)[:, None] | _scheme(problem).has_moments(
            mean, starts, self._settings(order)
        )


def _scheme(problem: Problem) -> ModuleType:
    if problem.has_jumps:
        return jumps
    return lehoczky if problem.stop.follows_maximum else boundary_value
