"""How a compiled kernel reports trouble without calling back to the host.

A kernel returns its value with a dict from `Fault` to a boolean array. `poison` turns the value and its
derivatives into NaN where a fault is set, and `raise_first` turns a fault into an exception where the
result is concrete.
"""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .arrays import ENABLE_FLOAT64, float_dtype, is_traced


class AccuracyError(ArithmeticError):
    """A result could not be computed to the promised accuracy."""


class Fault(NamedTuple):
    rank: int
    message: str


_BAD_INPUT, _UNDEFINED, _INACCURATE = range(3)

Faults: TypeAlias = dict[Fault, Any]


def bad_input(condition: ArrayLike, message: str) -> Faults:
    return {Fault(_BAD_INPUT, message): condition}


def undefined(condition: ArrayLike, message: str) -> Faults:
    """Each argument is valid, but together they ask for something that does not exist."""
    return {Fault(_UNDEFINED, message): condition}


def inaccurate(condition: ArrayLike, message: str) -> Faults:
    return {Fault(_INACCURATE, message): condition}


def merge(*reports: Faults) -> Faults:
    merged: Faults = {}
    for report in reports:
        for fault, condition in report.items():
            merged[fault] = merged[fault] | condition if fault in merged else condition
    return merged


def only_where(condition: ArrayLike, faults: Faults) -> Faults:
    return {fault: flag & condition for fault, flag in faults.items()}


def reduce(faults: Faults, axis: int | None = None) -> Faults:
    shapes = {jnp.shape(flag) for flag in faults.values()}
    if len(shapes) != 1:
        return {fault: jnp.any(flag, axis=axis) for fault, flag in faults.items()}
    # One reduction for all compiles much sooner than one for each.
    flags = jnp.stack(list(faults.values()))
    return dict(zip(faults, flags.any(axis=tuple(range(1, flags.ndim)) if axis is None else axis + 1)))


def any_of(faults: Faults) -> Array:
    return functools.reduce(jnp.logical_or, faults.values(), jnp.asarray(False))


def poison(value: Any, faults: Faults) -> Any:
    """Make `value` NaN where there is a fault. Faults line up with the leading axes of each leaf."""
    failed = any_of(faults)

    def spoil(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        # A product spoils the derivatives too, where a `where` would leave them at a plausible 0.
        factor = jnp.where(failed, jnp.nan, 1.0).astype(leaf.dtype)
        return leaf * factor.reshape(factor.shape + (1,) * (leaf.ndim - factor.ndim))

    return jax.tree.map(spoil, value)


def raise_first(faults: Faults) -> None:
    """Raise the most basic fault that is set. Does nothing under a trace."""
    if is_traced(faults):
        return
    for fault in sorted(faults):
        if np.asarray(faults[fault]).any():
            if fault.rank != _INACCURATE:
                raise ValueError(fault.message)
            cure = "" if float_dtype() == np.float64 else f". This was in float32: try {ENABLE_FLOAT64}"
            raise AccuracyError(fault.message + cure)
