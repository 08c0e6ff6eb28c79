"""The ruin of Brownian motion within a horizon, and of any diffusion that is one in other coordinates."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from ...model.problem import Problem
from ...model.processes.diffusions import Brownian
from ...model.processes.other_diffusions import GeometricBrownian
from ...model.stops.local import Ruin
from ..base import AbstractEngine, Attempt, Request


class FirstPassage(AbstractEngine):
    """The reflection principle of Bachelier and Lévy. At the distance h, with the drift μ and a volatility of 1,

    P(τ ≤ t) = Φ(-(h + μ t) / √t) + exp(-2 μ h) Φ(-(h - μ t) / √t).
    """

    models_at_once: ClassVar[int] = 4096

    def obstacle(self, problem: Problem, *, timed: bool) -> str | None:
        is_plain = timed and isinstance(problem.stop, Ruin) and problem.pays_only_at_the_end
        if not (
            is_plain
            and problem.discount is None
            and isinstance(problem.process, Brownian | GeometricBrownian)
        ):
            return "the reflection principle needs Brownian or GeometricBrownian, Ruin and a horizon"
        return None

    def attempt(self, problem: Problem, request: Request) -> Attempt:
        process, level = problem.process, problem.stop.level
        assert request.horizons is not None
        is_reached = level > process.state_space[0]
        height = process.distance(jnp.where(is_reached, level, request.starts), request.starts)
        drift, root = process.steady_drift(), jnp.sqrt(request.horizons)
        ahead, mirrored = height / root + drift * root, height / root - drift * root
        log_mirrored = _log_tail(mirrored) - 2 * drift * height
        reflected, below, above = jnp.exp(log_mirrored), jnp.exp(_log_tail(ahead)), jnp.exp(_log_tail(-ahead))
        value = problem.at_stop * (below + reflected) + problem.at_escape * (above - reflected)
        # The survival may cancel, and an exponent may be the small difference of two large terms.
        error = jax.lax.stop_gradient(1e-15 * reflected * (10 + jnp.abs(drift * height)))
        return Attempt(jnp.where(is_reached, value, problem.at_escape), error * is_reached, request.wanted)


def _log_tail(score: Array) -> Array:
    return log_ndtr(-score, series_order=8)
