"""The Laplace transform of an area, and its moments as the Taylor coefficients of that transform at 0 (Kac, 1949)."""

import contextlib
import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.problem import Problem
from ...numerics import faults
from ...numerics.arrays import float_dtype
from ...numerics.faults import Faults
from ...numerics.raw_moments import from_coefficients
from ..ask import ask
from ..base import AbstractSolver
from ..closed_form import ClosedForm
from ..numerical import Numerical
from ..order import Method, choose

_GUARDED_ORDERS = 4


def ask_transform(
    method: Method, problem: Problem, start: Array, *, any_sign: bool, guarded: bool = False
) -> Array:
    call = functools.partial(ask, transform, problem=problem, start=start, any_sign=any_sign, guarded=guarded)
    engine = choose(method, problem)
    if method is None and any_sign and isinstance(engine, ClosedForm) and float_dtype() == np.float64:
        # The formulas stop short of a pole in a wide band, and the solver does not.
        with contextlib.suppress(faults.AccuracyError):
            return call(engine)
        engine = choose(Numerical(), problem)
    return call(engine)


def transform(
    method: AbstractSolver, problem: Problem, starts: Array, *, guarded: bool = False, any_sign: bool = False
) -> tuple[Array, Faults]:
    s = problem.laplace.argument
    posed = problem
    # The solver for jumps has no such cancellation.
    flips = guarded and not problem.has_jumps
    if flips:
        posed = problem.paying(jnp.where(s == 0, 0.0, 1.0)).replace(per_weight=jnp.where(s == 0, s, 0.0))
    solution = (method.solve_any_sign if any_sign else method.solve)(posed, starts)
    value = solution.value.value()
    if flips:
        # At 0 that was the shortfall, whose derivatives do not cancel.
        value = jnp.where(s == 0, 1 - value, value)
    if guarded:
        # Where a moment is infinite, so is that derivative at 0. The power n - 1/2 says so, and adds nothing.
        finite = method.has_moments(problem, starts, _GUARDED_ORDERS).sum(axis=1)
        rough = (s == 0) & (finite < _GUARDED_ORDERS)
        cusp = jnp.where(rough, s, 1.0) ** (finite + 0.5).astype(s.dtype)
        value = value + jnp.where(rough, jnp.where(finite % 2 == 0, -cusp, cusp), 0.0)
    allowed = jnp.isfinite(s) & ((s.real >= 0) | (not jnp.iscomplexobj(s)))
    message = "s must be finite, and if complex have a real part of at least 0"
    return value, faults.merge(solution.faults, faults.bad_input(~allowed, message))


def raw_moments(
    method: AbstractSolver, problem: Problem, starts: Array, *, order: int
) -> tuple[Array, Faults]:
    coefficients, finite, report = method.expand(problem, starts, order)
    values = from_coefficients(coefficients)
    overflow = faults.inaccurate(
        (finite & ~jnp.isfinite(values)).any(axis=1), "a moment overflows: ask for fewer, or use larger units"
    )
    return jnp.where(finite, values, math.inf), faults.merge(
        faults.only_where(finite[:, 0], report), overflow
    )
