"""How coefficients change with the parameters of a user's functions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import Array

from .function import Function
from .jacobian import in_any_direction


def _in_functions(model: Any) -> Any:
    """True at each array of floats that a user's function closes over."""

    def is_function(node: Any) -> bool:
        return isinstance(node, Function)

    def chosen(node: Any) -> Any:
        return is_function(node) and jax.tree.map(eqx.is_inexact_array, node)

    return jax.tree.map(chosen, model, is_leaf=is_function)


def has_parameters(model: Any) -> bool:
    return any(jax.tree.leaves(_in_functions(model)))


def change(coefficients: Callable[[Any], Array], model: Any) -> Array:
    return in_any_direction(coefficients, model, _in_functions(model))
