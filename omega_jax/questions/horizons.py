"""Horizons, of which some may be infinite."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engines.base import AbstractSolver
from ..engines.order import Method, choose
from ..model.problem import Problem
from ..numerics.arrays import Numbers, as_float, is_always, is_traced, on_host, require_float64


def as_horizon(horizon: Numbers) -> Array | None:
    """None for no horizon."""
    if isinstance(horizon, float) and horizon == math.inf:
        return None
    require_float64("A finite horizon")
    return as_float(horizon, "horizon")


def with_and_without_horizon(by: Callable[[Numbers], Array], horizon: Numbers) -> Array:
    """Call `by` with the number inf for the entries that are known to be infinite, and with the others apart."""
    if is_traced(horizon) or isinstance(horizon, float):
        return by(horizon)
    array = on_host(horizon, "horizon")
    if not (array == math.inf).any():
        return by(array)
    ever = by(math.inf)
    if is_always(array, math.inf):
        return jnp.broadcast_to(ever, jnp.broadcast_shapes(ever.shape, array.shape))
    within = by(np.where(array == math.inf, 0.0, array))
    is_infinite = np.broadcast_to(array == math.inf, within.shape)
    return jnp.where(is_infinite, jnp.broadcast_to(ever, within.shape), within)


def prepare_horizon(
    problem: Problem, horizon: Numbers, method: Method
) -> tuple[AbstractSolver, Array, tuple[bool, bool]]:
    """The engine, the horizon, and whether some and whether all of its entries may be infinite."""
    array = as_float(horizon, "horizon")
    if is_always(horizon, math.inf):
        return choose(method, problem), array, (True, True)
    require_float64("A finite horizon")
    some = is_traced(horizon) or bool(np.isinf(np.asarray(horizon)).any())
    return choose(method, problem.replace(discount=0j)), array, (some, False)
