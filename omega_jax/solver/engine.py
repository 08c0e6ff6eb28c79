"""The solver as an engine."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..model.diffusions import AbstractDiffusion
from ..model.problem import AbstractMethod, Problem, Solution
from ..numerics import faults
from ..numerics.arrays import as_count, require_float64
from ..numerics.faults import Faults
from ..numerics.taylor import taylor
from . import two_sided
from .two_sided import Settings


class Numerical(AbstractMethod):
    """Insist on the numerical solver, or change its settings: pass `method=Numerical(...)` to a question.

    Args:
        tolerance: the relative error allowed, for tiny results too.
        max_steps: the most steps in each of the two sweeps. Memory grows with it, and time hardly does.

    >>> method = oj.Numerical(tolerance=1e-10)
    >>> print(f"{oj.survival(oj.Brownian(1, 2), oj.Bankruptcy(oj.omega.Linear(1)), -30, method=method):.8e}")
    5.67163105e-32
    """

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

    def obstacle(self, problem: Problem) -> str | None:
        require_float64("The numerical solver")
        return None if isinstance(problem.process, AbstractDiffusion) else "the solver needs a diffusion"

    def _settings(self, order: int) -> Settings:
        return Settings(self.tolerance / 4, self.max_steps, order)

    def solve(self, problem: Problem, starts: Array) -> Solution:
        return _solve(self._settings(0), problem, starts)

    def expand(self, problem: Problem, starts: Array, order: int) -> tuple[Array, Faults]:
        plan = two_sided.plan(problem, starts, self._settings(order))

        def coefficients(split: Array) -> tuple[Array, Faults]:
            def transform(argument: Array) -> tuple[Array, Faults]:
                solution = two_sided.evaluate(problem.replace(argument=argument), starts, plan, split)
                return solution.value.value(), solution.faults

            terms, report = taylor(transform, jnp.zeros(()), order)
            return terms[1:].T, report

        # The mesh was fitted to the first order alone, so the others are checked against whole steps.
        (fine, coarse), report = jax.vmap(coefficients)(jnp.array([0.5, 0.0]))
        scale = jnp.maximum(
            jnp.abs(fine), jnp.abs(fine[:, -1:]) ** (jnp.arange(1, order + 1) / order)[None] * 1e-3
        )
        missed = (
            ~(jnp.abs(fine - coarse) <= 100 * self.tolerance * scale)
            & plan.tail.has_moments.all(axis=0)[None]
        )
        message = (
            "the higher moments missed the tolerance: ask for fewer, or raise it in method=Numerical(...)"
        )
        return fine, faults.merge(
            faults.reduce(report, axis=0), faults.inaccurate(missed.any(axis=1), message)
        )

    def has_moments(self, problem: Problem, starts: Array, order: int) -> Array:
        mean, starts = jax.lax.stop_gradient((problem.mean_area(), starts))
        plan = two_sided.plan(mean, starts, self._settings(order))
        finite = jnp.isfinite(two_sided.evaluate(mean, starts, plan, replay=len(starts) > 1).value.mantissa)
        return problem.is_stopped_at(starts)[:, None] | (
            finite[:, None] & plan.tail.has_moments.all(axis=0)[None]
        )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(settings: Settings, problem: Problem, starts: Array) -> Solution:
    return two_sided.evaluate(
        problem, starts, two_sided.plan(problem, starts, settings), replay=len(starts) > 1
    )


@_solve.defjvp
def _solve_with_derivatives(settings: Settings, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    plan = two_sided.plan(*primals, settings._replace(order=2))
    return jax.jvp(lambda problem, starts: two_sided.evaluate(problem, starts, plan), primals, tangents)
