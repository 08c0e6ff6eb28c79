"""The ruin of Brownian motion within a horizon, and of any diffusion that is one in other coordinates."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from ...model.features import Feature
from ...model.problem import Problem
from ...model.processes.diffusions import Brownian
from ...model.processes.other_diffusions import GeometricBrownian
from ..base import AbstractQuickEngine, Attempt, Request


class FirstPassage(AbstractQuickEngine):
    """The reflection principle of Bachelier and Lévy. At the distance h, with the drift μ and a volatility of 1,

    P(τ ≤ t) = Φ(-(h + μ t) / √t) + exp(-2 μ h) Φ(-(h - μ t) / √t).
    """

    needs: ClassVar[Feature] = Feature.DIFFUSION | Feature.LOWER_BOUND | Feature.HORIZON
    knows: ClassVar[Feature] = Feature(0)
    models_at_once: ClassVar[int] = 4096

    def limitation(self, problem: Problem) -> str | None:
        if not isinstance(problem.process, Brownian | GeometricBrownian):
            return "FirstPassage needs Brownian or GeometricBrownian"
        return None

    def attempt(self, problem: Problem, request: Request) -> Attempt:
        process = problem.process
        level = problem.stop.level
        assert request.horizons is not None
        is_reached = level > process.state_space[0]
        height = process.lamperti_distance(jnp.where(is_reached, level, request.starts), request.starts)
        drift = process.constant_lamperti_drift()
        root = jnp.sqrt(request.horizons)
        ahead = height / root + drift * root
        mirrored = height / root - drift * root
        log_mirrored = _log_tail(mirrored) - 2 * drift * height
        reflected = jnp.exp(log_mirrored)
        below = jnp.exp(_log_tail(ahead))
        above = jnp.exp(_log_tail(-ahead))
        value = problem.final.at_stop * (below + reflected) + problem.final.at_escape * (above - reflected)
        # The survival may cancel, and an exponent may be the small difference of two large terms.
        error = jax.lax.stop_gradient(1e-15 * reflected * (10 + jnp.abs(drift * height)))
        return Attempt(
            jnp.where(is_reached, value, problem.final.at_escape), error * is_reached, request.wanted
        )


def _log_tail(score: Array) -> Array:
    return log_ndtr(-score, series_order=8)
