"""Running a kernel on a problem: check, broadcast, compile and report."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..model.hidden_jumps import refusing_unseen_jumps
from ..model.problem import Problem
from ..numerics import faults, placement
from ..numerics.batching import broadcast
from ..numerics.compilation import Compiled
from ..numerics.faults import Faults
from ..numerics.placement import AnyMesh
from ..numerics.precision import full_precision

Kernel = Callable[..., tuple[Any, Faults]]


def run(
    kernel: Kernel,
    problem: Problem,
    start: Array,
    *arguments: Any,
    one_start: bool = False,
    chunk: int | None = None,
    mesh: AnyMesh | None = None,
    wanted: Array | None = None,
    is_brief: bool = False,
    **static: Any,
) -> Any:
    """Call `kernel(problem, starts, *arguments, **static)`, which takes scalars and a vector of starts.

    With `one_start` that vector always has one entry. At most `chunk` calls run side by side, to bound memory,
    on each device of `mesh`. A fault at a point that is not `wanted` does not count. A kernel that
    `is_brief` runs for less time than it takes to compile, so it is optimised less.
    """
    program = _compiled if is_brief else _compiled.anywhere
    compiled = functools.partial(program, kernel, one_start, chunk, mesh, tuple(static.items()))
    value, report = placement.call(compiled, problem, start, arguments, wanted, mesh=mesh)
    value = refusing_unseen_jumps(problem, value)
    faults.raise_first(report)
    return value


@functools.partial(Compiled, static_count=5)
@full_precision
def _compiled(
    kernel: Kernel,
    one_start: bool,
    chunk: int | None,
    mesh: AnyMesh | None,
    static: tuple[tuple[str, Any], ...],
    problem: Problem,
    start: Array,
    arguments: tuple[Any, ...],
    wanted: Array | None,
) -> tuple[Any, Faults]:
    def checked(shared: tuple[Problem, tuple[Any, ...], Array | None], starts: Array) -> tuple[Any, Faults]:
        problem, arguments, own_start = shared
        starts = starts if own_start is None else own_start[None]
        value, report = kernel(problem, starts, *arguments, **dict(static))
        report = faults.merge(report, problem.faults(), problem.process.start_faults(starts))
        return value, {fault: jnp.broadcast_to(flag, starts.shape) for fault, flag in report.items()}

    shared = problem, arguments, start if one_start else None
    value, report = broadcast(checked, shared, jnp.zeros(()) if one_start else start, chunk, mesh)
    report = report if wanted is None else faults.only_where(wanted, report)
    return faults.poison(value, report), faults.reduce(report)
