"""Minimising the negative log-likelihood with optax, and judging the result by its curvature."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

# A standard error of more than 4 on the unconstrained scale, a factor of 50, says nothing.
FLAT = 1 / 16
# A likelihood that bends less than this over a long way is best on a bound, or at infinity.
_LEVEL = FLAT / 16
# Twice the log-likelihood still to be gained, which is the squared distance in standard errors.
_AIM = 1e-5
CLOSE_ENOUGH = 1e-2
LONGEST_STEP = 2.0


class Point(NamedTuple):
    position: np.ndarray
    value: float
    gradient: np.ndarray


Curvature = Callable[[Point], np.ndarray]
"""The Hessian, for an objective that has a quicker way to it than differences in each parameter."""

Step = Callable[[Point, Any, int], tuple[Any, Any, int]]
"""From a point, the state of an optimiser and the steps so far, to a position, a state and the steps that took."""


def visit(objective: Objective, position: np.ndarray) -> Point:
    value, gradient = objective(position)
    return Point(
        position, value if np.isfinite(gradient).all() and not math.isnan(value) else math.inf, gradient
    )


def curvature(objective: Objective, point: Point, *, rough: bool = False) -> np.ndarray:
    """The Hessian, from differences of the exact gradient, which needs nothing more to be compiled."""

    def row(shift: np.ndarray) -> np.ndarray:
        change = objective(point.position + shift)[1] - point.gradient
        # A step must be well within a standard error, whatever the unit of its parameter.
        if not abs(change @ shift) < 1e-2 and abs(shift.sum()) > 1e-14:
            return row(shift / 100)
        return change / shift.sum()

    def differences(step: float) -> np.ndarray:
        rows = [row(shift) for shift in step * np.eye(len(point.position))]
        matrix = np.nan_to_num(np.array(rows), posinf=0.0, neginf=0.0)
        return (matrix + matrix.T) / 2

    forward = differences(1e-5)
    sizes = np.linalg.eigvalsh(forward)
    # Telling a weak direction from a flat one takes central differences.
    return forward if rough or sizes[0] > 1e-3 * sizes[-1] else (forward + differences(-1e-5)) / 2


def principal_axes(hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The curvatures, their directions as columns, and the share of each parameter in each.

    A parameter that is known very closely is first put in smaller units, or rounding would swamp the others.
    """
    units = np.sqrt(1e8 / np.maximum(np.abs(np.diag(hessian)), 1e8))
    sizes, directions = np.linalg.eigh(hessian * np.outer(units, units))
    return sizes, units[:, None] * directions, directions**2


def _whitening(hessian: np.ndarray) -> np.ndarray:
    sizes, directions, _ = principal_axes(hessian)
    return directions / np.sqrt(np.maximum(np.abs(sizes), FLAT))


def shortfall(point: Point, hessian: np.ndarray) -> float:
    """The squared distance to the optimum in standard errors. It is infinite at a saddle."""
    if principal_axes(hessian)[0][0] < -FLAT:
        return math.inf
    return float(np.sum((point.gradient @ _whitening(hessian)) ** 2))


def _profile(objective: Objective, point: Point, others: np.ndarray, best: float) -> Point:
    """Minimise along the columns of `others`, until it is clear how far above `best` that ends."""
    for _ in range(20):
        slope = point.gradient @ others
        if not slope @ slope > max((point.value - best) / 2, _AIM):
            break
        length, point = _backtrack(objective, point, -others @ slope)
        if not length:
            break
    return point


def confirmed(objective: Objective, point: Point, hessian: np.ndarray) -> np.ndarray:
    """The Hessian, less each weak curvature that the likelihood itself does not bear out.

    On a ridge that runs to a bound, such a curvature is only rounding, or comes from being a hair off the crest.
    """
    sizes, directions, _ = principal_axes(hessian)
    basis = _whitening(hessian)

    def stays_level(axis: int, distance: float) -> bool:
        here = point
        for _ in range(3):
            here = visit(objective, here.position + distance / 3 * directions[:, axis])
            if here.value < math.inf:
                here = _profile(objective, here, np.delete(basis, axis, axis=1), point.value)
            if not here.value - point.value < _LEVEL * distance**2 / 2:
                return False
        return True

    weak = (sizes >= FLAT) & (sizes < max(25.0, 1e-3 * sizes[-1]))
    for axis in np.flatnonzero(weak)[:3]:
        distance = min(FLAT**-0.5, 6 / sizes[axis] ** 0.5)
        if stays_level(axis, distance) or stays_level(axis, -distance):
            column = hessian @ directions[:, axis]
            hessian = hessian - np.outer(column, column) / sizes[axis]
    return hessian


_LBFGS = optax.scale_by_lbfgs(scale_init_precond=False)
_lbfgs_update = jax.jit(_LBFGS.update)


def by_lbfgs(
    objective: Objective,
    point: Point,
    steps: int,
    own_curvature: Curvature | None = None,
    restart: int | None = None,
) -> tuple[Point, np.ndarray, int]:
    """L-BFGS (Nocedal, 1980) in coordinates whitened by the Hessian, which is taken afresh at each restart.

    The line search runs on the host, since optax's own would compile the likelihood twice more.
    """
    hessian = own_curvature(point) if own_curvature else curvature(objective, point, rough=True)
    taken = 0
    while True:
        basis = _whitening(hessian)
        before = point
        offset = np.zeros(len(basis))
        state = _LBFGS.init(offset)
        for _ in range(min(steps - taken, restart or 12 + len(basis))):
            slope = point.gradient @ basis
            direction, state = _lbfgs_update(slope, state, offset)
            direction = -np.asarray(direction)
            if not -slope @ direction > _AIM / 10:
                break
            length, moved = _backtrack(objective, point, basis @ direction)
            taken += 1
            if not length:
                break
            point = moved
            offset = offset + length * direction
        hessian = own_curvature(point) if own_curvature else curvature(objective, point)
        if taken >= steps or shortfall(point, hessian) < 100 * _AIM or before.value - point.value < _AIM:
            return point, hessian, taken


def _backtrack(objective: Objective, point: Point, direction: np.ndarray) -> tuple[float, Point]:
    length = min(1.0, LONGEST_STEP / np.abs(direction).max())
    for _ in range(12):
        trial = visit(objective, point.position + length * direction)
        if trial.value <= point.value + 1e-4 * length * (point.gradient @ direction):
            return length, trial
        length /= 3
    return 0.0, point


def full_step(optimizer: optax.GradientTransformation, loss: Callable[[Array], Array], rows: int) -> Step:
    """On the loss for each row, so that the usual learning rates suit."""
    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    def update(point: Point, state: Any) -> tuple[Any, Any]:
        gradient = point.gradient / rows
        extras = {"value": point.value / rows, "value_fn": lambda x: loss(x) / rows}
        updates, state = optimizer.update(gradient, state, point.position, grad=gradient, **extras)
        return optax.apply_updates(point.position, updates), state

    return lambda point, state, _: (*update(point, state), 1)


def by_optimizer(
    optimizer: optax.GradientTransformation,
    step: Step,
    objective: Objective,
    point: Point,
    steps: int,
    own_curvature: Curvature | None = None,
) -> tuple[Point, np.ndarray, int]:
    hessian_at = own_curvature or functools.partial(curvature, objective)
    state = optimizer.init(jax.numpy.asarray(point.position))
    best = point
    taken = 0
    hessian = hessian_at(point)
    while taken < steps and point.value < math.inf:
        position, state, more = step(point, state, taken)
        point = visit(objective, np.asarray(position))
        taken = taken + more
        best = min(best, point, key=lambda p: p.value)
        # The old curvature says when it is worth taking a new one.
        if point is best and np.sum((point.gradient @ _whitening(hessian)) ** 2) < 10 * _AIM:
            hessian = hessian_at(point)
            if shortfall(point, hessian) < 100 * _AIM:
                return point, hessian, taken
    return best, hessian_at(best), taken
