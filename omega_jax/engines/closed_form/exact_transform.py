"""The distribution of an area whose transform has a formula."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.features import Feature
from ...model.problem import Problem
from ...numerics import faults
from ...numerics.laplace.fourier_series import modulus, tapers, unit_nodes
from ..base import AbstractQuickEngine, Attempt, Request
from .engine import ClosedForm

# The period is four times the size.
_NODES = unit_nodes(28.0, 96) / 4


class ExactTransform(AbstractQuickEngine):
    """A Fourier series of the transform in the argument of the weight. The size of the area takes the place of time."""

    needs: ClassVar[Feature] = Feature.DIFFUSION | Feature.WEIGHT | Feature.HORIZON
    knows: ClassVar[Feature] = (
        Feature.LOWER_BOUND
        | Feature.UPPER_BOUND
        | Feature.OMEGA
        | Feature.RUNNING_MAXIMUM
        | Feature.DISCOUNT
        | Feature.PENALTY
    )
    models_at_once: ClassVar[int] = 16

    def limitation(self, problem: Problem) -> str | None:
        if not ClosedForm().is_best_for(problem.replace(argument=0j)):
            return "there is no formula for the transform of this area"
        return None

    def attempt(self, problem: Problem, request: Request) -> Attempt:
        """P(A > size) is paid `at_escape`, and P(A ≤ size) `at_stop`."""

        def transform(start: Array, s: Array) -> tuple[Array, Array]:
            posed = problem.paying(problem.final.at_stop).replace(
                argument=s, per_weight=problem.final.at_escape * s
            )
            solution = ClosedForm().solve(posed, start[None])
            return solution.value.value()[0], faults.any_of(solution.faults).any()

        def at_point(start: Array, size: Array) -> tuple[Array, Array]:
            values, failed = jax.vmap(transform, (None, 0))(start, jnp.divide(_NODES, size))
            terms = values * np.exp(_NODES) / _NODES / 2
            value, band = tapers(len(_NODES)) @ terms
            # The distribution further on is at most 1, and the other tail at most what it is here.
            unseen = 1e-14 * jnp.abs(terms).max() + np.exp(-28.0) * problem.final.at_stop
            return value.real, jnp.where(failed.any(), jnp.inf, modulus(band) + jax.lax.stop_gradient(unseen))

        value, error = jnp.vectorize(at_point)(request.starts, request.horizons)
        return Attempt(value, error, request.wanted)
