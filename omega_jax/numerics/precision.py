"""Keeping the digits of float32: in matrix products, and near its smallest number."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from . import faults
from .arrays import float_dtype
from .faults import Faults
from .scaled import Scaled

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

SMALLEST_IN_FLOAT32 = 1e-35
"""XLA flushes anything below 1e-38 to 0, so a sum that is smaller than this may have lost a term."""
UNDERFLOWS = f"the result is below {SMALLEST_IN_FLOAT32:g}, and would be flushed to 0"
_LOG_SMALLEST_IN_FLOAT64 = np.log(np.finfo(np.float64).tiny)


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Trace `function` with matrix products that keep every digit. By default a GPU rounds float32 to TF32.

    A `custom_jvp` rule is traced after its function has returned, so it needs this too.
    """

    @functools.wraps(function)
    def precise(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return precise


def underflow(value: Scaled) -> Faults:
    """Where float32 would give 0, or lose digits, and float64 would not."""
    if float_dtype() == np.float64:
        return {}
    size = jax.lax.stop_gradient(value.log_size())
    return faults.inaccurate(
        (size < jnp.log(SMALLEST_IN_FLOAT32)) & (size > _LOG_SMALLEST_IN_FLOAT64), UNDERFLOWS
    )
