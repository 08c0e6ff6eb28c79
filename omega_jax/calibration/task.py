"""One fit as a function of unconstrained numbers, compiled."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import faults
from ..numerics.faults import Faults
from .evidence import Evidence, Model, Residuals
from .likelihood import model_faults
from .parameters import Coordinates, Parameter, write

Prior = Callable[[Array], Any]


class Task(eqx.Module):
    evidence: Evidence
    model: Model
    coordinates: Coordinates
    parameters: tuple[Parameter, ...] = eqx.field(static=True)

    def at(self, position: Any) -> Model:
        return write(self.model, self.parameters, self.coordinates.values(position, jnp))

    def loss(self, position: Array) -> tuple[Array, Faults]:
        model = self.at(position)
        value, report = self.evidence.log_likelihood(model)
        return -faults.poison(value, model_faults(model)), report

    def slopes_of(self, function: Callable[[Model], Array], position: np.ndarray) -> np.ndarray:
        """By central differences, which compile much sooner than a Jacobian."""
        return _differences(jax.jit(lambda x: function(self.at(x))), position, 1e-4)


def _differences(function: Callable[[np.ndarray], Any], position: np.ndarray, step: float) -> np.ndarray:
    shifts = step * np.eye(len(position))
    return np.stack([np.asarray(function(position + h) - function(position - h)) for h in shifts], axis=1) / (
        2 * step
    )


@jax.jit
def loss_and_gradient(task: Task, position: Array) -> tuple[tuple[Array, Faults], Array]:
    return jax.value_and_grad(task.loss, has_aux=True)(position)


@jax.jit
def residuals_and_slopes(task: Task, position: Array) -> tuple[Array, Array, Array]:
    """The residuals, the noise of simulation in them, and their Jacobian."""

    def residuals(position: Array) -> tuple[Array, tuple[Array, Array]]:
        assert isinstance(task.evidence, Residuals)
        both = task.evidence.residuals(task.at(position))
        return both[0], both

    slopes, (values, noise) = jax.jacfwd(residuals, has_aux=True)(position)
    return values, noise, slopes


@jax.jit
def terms(task: Task, position: Array) -> Array:
    return task.evidence.terms(task.at(position))


@jax.jit
def doubts(task: Task, position: Array) -> Faults:
    return task.evidence.doubts(task.at(position))


def spread_of_scores(task: Task, position: np.ndarray) -> np.ndarray:
    """The sum over independent terms of the square of each one's gradient."""
    scores = _differences(functools.partial(terms, task), position, 1e-5)
    return scores.T @ scores


def penalty_of(priors: list[Prior | None], coordinates: Coordinates) -> Callable[[Any], tuple[Array, Array]]:
    """Minus the log density of the priors, and its gradient."""

    def penalty(position: Array) -> Array:
        values, total = coordinates.values(position, jnp), jnp.zeros(())
        for prior in dict.fromkeys(filter(None, priors)):
            total -= jax.vmap(prior)(values[np.flatnonzero([other is prior for other in priors])]).sum()
        return total

    return jax.jit(jax.value_and_grad(penalty))
