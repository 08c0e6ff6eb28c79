"""One fit as a function of unconstrained numbers, compiled."""

import contextlib
import dataclasses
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
from ..numerics.precision import full_precision
from .likelihood import model_faults
from .likelihoods.base import AbstractLeastSquares, AbstractLikelihood, Model
from .parameters import Coordinates, Parameter, write

Prior = Callable[[Array], Any]


class Task(eqx.Module):
    likelihood: AbstractLikelihood
    model: Model
    coordinates: Coordinates
    parameters: tuple[Parameter, ...] = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    def at(self, position: Any) -> Model:
        return write(self.model, self.parameters, self.coordinates.values(position, jnp))

    def loss(self, position: Array) -> tuple[Array, Faults]:
        model = self.at(position)
        value, report = self.likelihood.log_likelihood(model)
        return -faults.poison(value, model_faults(model)), report


def differences(function: Callable[[np.ndarray], Any], position: np.ndarray, steps: Any) -> np.ndarray:
    """A Jacobian by central differences, which compile much sooner than the exact one."""
    shifts = steps * np.eye(len(position))
    changes = [np.asarray(function(position + h) - function(position - h)) for h in shifts]
    return np.stack(changes, axis=1) / (2 * steps)


def call(kernel: Callable[..., Any], task: Task, position: np.ndarray) -> Any:
    """Try a kernel with the quick engines alone, so that the others are compiled only if they are needed."""
    if (likelihood := task.likelihood.quick()) is not None:
        with contextlib.suppress(NotImplementedError):
            result = kernel(dataclasses.replace(task, likelihood=likelihood), position)
            if not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result)):
                return result
    return kernel(task, position)


@jax.jit
@full_precision
def loss_and_gradient(task: Task, position: Array) -> tuple[tuple[Array, Faults], Array]:
    return jax.value_and_grad(task.loss, has_aux=True)(position)


@jax.jit
@full_precision
def residuals_and_slopes(task: Task, position: Array) -> tuple[Array, Array, Array]:
    """The residuals, the noise of simulation in them, and their Jacobian."""

    def residuals(position: Array) -> tuple[Array, tuple[Array, Array]]:
        assert isinstance(task.likelihood, AbstractLeastSquares)
        both = task.likelihood.residuals(task.at(position))
        return both[0], both

    slopes, (values, noise) = jax.jacfwd(residuals, has_aux=True)(position)
    return values, noise, slopes


@jax.jit
@full_precision
def terms(task: Task, position: Array) -> Array:
    return task.likelihood.terms(task.at(position))


@jax.jit
@full_precision
def predictions(task: Task, position: Array) -> Array:
    return task.likelihood.predictions(task.at(position))


@jax.jit
@full_precision
def doubts(task: Task, position: Array) -> Faults:
    return task.likelihood.doubts(task.at(position))


model_at = jax.jit(Task.at)


def spread_of_scores(task: Task, position: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """The sum over independent terms of the square of each one's gradient."""
    steps = np.minimum(1e-5, 0.1 / np.sqrt(1 + np.abs(np.diag(hessian))))
    scores = differences(functools.partial(terms, task), position, steps)
    return scores.T @ scores


def _applied(priors: list[Prior | None], values: Array, transform: Callable[[Prior], Prior]) -> Array:
    """For each parameter, a transform of its prior at its value, or 0."""
    results = jnp.zeros_like(values)
    for prior in {id(prior): prior for prior in priors if prior is not None}.values():
        members = np.flatnonzero([other is prior for other in priors])
        function = transform(lambda value, prior=prior: jnp.asarray(prior(value), float).reshape(()))
        results = results.at[members].set(jax.vmap(function)(values[members]))
    return results


def penalty_of(priors: list[Prior | None], coordinates: Coordinates) -> Callable[[Any], tuple[Array, Array]]:
    """Minus the log density of the priors, and its gradient."""

    def penalty(position: Array) -> Array:
        return -_applied(priors, coordinates.values(position, jnp), lambda prior: prior).sum()

    return jax.jit(jax.value_and_grad(penalty))


def information_in(priors: list[Prior | None], coordinates: Coordinates, position: np.ndarray) -> np.ndarray:
    """The curvature that the priors add."""
    bends = jax.jit(lambda values: _applied(priors, values, jax.hessian))(coordinates.values(position))
    return np.diag(np.maximum(-np.asarray(bends), 0.0) * coordinates.slopes(position) ** 2)
