"""Running the quick engines in turn, each on the points that those before it have missed.

An engine's derivatives are taken in forward mode and held as arrays. So each has an error estimate of its own, a point
that was missed cannot spoil the gradient of another, and attempts can repeat in a loop of any length.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.component import Domain
from ..model.problem import Problem
from ..numerics import faults, jacobian, placement
from ..numerics.arrays import filled_in, is_traced, varies
from ..numerics.batching import any_lane, batch_shape, tabulate, vmapped_in_chunks
from ..numerics.compilation import Compiled, is_staged
from ..numerics.faults import Faults
from ..numerics.precision import full_precision
from .base import TOLERANCE, AbstractQuickEngine, Attempt, Request

Question = Callable[[AbstractQuickEngine, Problem, Request], Attempt]
Inputs = tuple[Problem, Array, Array | None]
"""The problem, the starts and the horizons."""

# With more numbers to differentiate, the reverse mode of the adaptive solver is quicker.
_MOST_DIRECTIONS = 1024
# This bounds the memory.
_HORIZONS_AT_ONCE = 256
# An accelerator takes this many times as many models at once as a CPU.
_ACCELERATOR = 64


class Progress(NamedTuple):
    pending: Array
    untried: Array
    """By the present engine."""
    any_left: Array
    """Whether any point is pending, whether any is untried, and whether any has bad input."""
    report: Faults
    """Of bad input."""


class _Plan(NamedTuple):
    question: Question
    engine: AbstractQuickEngine
    repeats: bool
    """Whether to go on until every point has been tried. Otherwise the host does that."""
    derivatives: tuple[tuple[bool, ...], ...] = ()
    """For each derivative that is being taken, the leaves of the inputs that vary."""


def _models_at_once(plan: _Plan) -> int:
    return plan.engine.models_at_once * (1 if placement.platform() == "cpu" else _ACCELERATOR)


def _attempt(plan: _Plan, inputs: Inputs, wanted: Array) -> tuple[tuple[Array, Array], tuple[Array, Faults]]:
    """The values and their signed errors; and the points tried, and the faults of the input."""
    moving = None
    if plan.derivatives:
        moving = jax.tree.structure(inputs).unflatten([*map(any, zip(*plan.derivatives))])[0]

    def for_one_model(problem: Problem, starts: Array, horizons: Array | None, wanted: Array) -> Any:
        report = problem.faults()
        if problem.laplace.discount is not None:
            report |= Domain.NON_NEGATIVE.check(problem.laplace.discount, "discount")
        attempt = plan.question(plan.engine, problem, Request(starts, horizons, wanted, moving))
        report = faults.merge(report, attempt.faults)
        results = (attempt.value, attempt.error), (attempt.tried, report)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, wanted.shape), results)

    def in_parts(problem: Problem, *points: Any) -> Any:
        horizons, wanted = points[1:]
        if horizons is None or horizons.size <= _HORIZONS_AT_ONCE:
            return for_one_model(problem, *points)
        rows = np.arange(-(-wanted.size // _HORIZONS_AT_ONCE) * _HORIZONS_AT_ONCE).clip(max=wanted.size - 1)
        parts = [
            jnp.broadcast_to(x, wanted.shape).ravel()[rows.reshape(-1, _HORIZONS_AT_ONCE)] for x in points
        ]
        results = jax.lax.map(lambda part: for_one_model(problem, *part), parts)
        return jax.tree.map(lambda x: x.ravel()[: wanted.size].reshape(wanted.shape), results)

    return tabulate(in_parts, inputs[0], (*inputs[1:], wanted), _models_at_once(plan))


def _least_span(inputs: Inputs) -> Array:
    """A parameter near 0, such as a start, says nothing of the distance over which it matters."""
    entries = jnp.abs(jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(inputs)]))
    return 1e-3 * jnp.max(entries, where=jnp.isfinite(entries), initial=1.0)


def _checked(
    results: Any, inputs: Inputs, derivatives: Sequence[tuple[bool, ...]], shape: Any
) -> tuple[Any, Array]:
    """The values and derivatives without their errors, and the points at which all of them are accurate."""

    def check(results: Any, order: int, floor: Any, tolerance: float) -> tuple[Any, Array, Array]:
        if not order:
            value, error = results
            is_close = jnp.abs(error) <= tolerance * jnp.abs(value) + floor
            is_close &= jnp.isfinite(error) & (jnp.isfinite(value) | (error == 0))
            return value, is_close.reshape(-1, *shape).all(axis=0), jnp.abs(value)
        lower, is_close, size = check(results[0], order - 1, floor, tolerance)
        # A derivative that is nearly 0 need only be accurate beside the result over its parameter.
        parameters = jacobian.by_direction(inputs, derivatives[order - 1], shape)
        spans = jnp.maximum(jnp.abs(parameters), _least_span(inputs))
        # The directions of later derivatives come first.
        later = size.ndim - len(shape)
        floor = TOLERANCE / 100 * jnp.expand_dims(size, later) / jnp.expand_dims(spans, range(later))
        slopes, are_close, _ = check(results[1], order - 1, floor, 10 * TOLERANCE)
        return (lower, slopes), is_close & are_close, size

    return check(results, len(derivatives), 0.0, TOLERANCE)[:2]


@functools.partial(Compiled, static_count=1)
@full_precision
def _program(plan: _Plan, inputs: Inputs, masks: tuple[Array, Array] | None) -> tuple[Any, Progress]:
    """The values at the points that are answered, and 0 at the others."""
    return vmapped_in_chunks(functools.partial(_attempts, plan), _models_at_once(plan))(inputs, masks)


def _attempts(plan: _Plan, inputs: Inputs, masks: tuple[Array, Array] | None) -> tuple[Any, Progress]:
    shape = batch_shape(inputs)

    def once(masks: tuple[Array, Array]) -> tuple[Any, Progress]:
        pending, untried = masks
        function = functools.partial(_attempt, plan, wanted=untried)
        for moving in plan.derivatives:
            function = jacobian.with_jacobian(function, moving)
        results, (tried, report) = function(inputs)
        values, is_accurate = _checked(results, inputs, plan.derivatives, shape)
        is_bad = faults.any_of(report)
        answered = untried & is_accurate & ~is_bad

        def kept(value: Array) -> Array:
            otherwise = jnp.broadcast_to(jnp.where(is_bad, jnp.nan, 0.0), value.shape)
            return jnp.where(jnp.broadcast_to(answered, value.shape), value, otherwise)

        pending &= ~answered & ~is_bad
        untried &= pending & ~tried
        any_left = jnp.stack([pending, untried, is_bad]).reshape(3, -1).any(axis=1)
        return jax.tree.map(kept, values), Progress(pending, untried, any_left, faults.reduce(report))

    if masks is None:
        everywhere = jnp.ones(shape, bool)
        masks = everywhere, everywhere
    if not plan.repeats or plan.engine.attempts == 1:
        return once(masks)

    def again(state: tuple[int, Any, Progress]) -> tuple[int, Any, Progress]:
        count, total, progress = state
        values, progress = traced_once(progress[:2])
        return count + 1, jax.tree.map(jnp.add, total, values), progress

    def goes_on(state: tuple[int, Any, Progress]) -> Array:
        return (state[0] < plan.engine.attempts) & any_lane(state[2].untried)

    traced_once = jax.jit(once)
    zeros, blank = jax.tree.map(jnp.zeros_like, traced_once.eval_shape(masks))
    nothing_yet = blank._replace(pending=masks[0], untried=masks[1])
    return jax.lax.while_loop(goes_on, again, (0, zeros, nothing_yet))[1:]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(plan: _Plan, inputs: Inputs, masks: Any) -> tuple[Any, Progress]:
    return _program.undifferentiated(plan, inputs, masks)


@functools.partial(jax.jit, static_argnums=0)
def _directional(moving: tuple[bool, ...], slopes: Any, tangents: Inputs) -> Any:
    rows = jacobian.by_direction(tangents, moving, batch_shape(tangents))
    return jax.tree.map(lambda slope: (slope * jacobian.widened(rows, slope)).sum(axis=0), slopes)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _with_derivatives(plan: _Plan, primals: Any, tangents: Any) -> Any:
    inputs, masks = primals
    moving = tuple(map(varies, jax.tree.leaves(tangents[0])))
    if any(moving) and jacobian.count_directions(inputs, moving) <= _MOST_DIRECTIONS:
        (values, slopes), progress = _differentiable(
            plan._replace(derivatives=(*plan.derivatives, moving)), *primals
        )
        changes = _directional(moving, slopes, filled_in(tangents[0]))
    else:
        values, progress = _differentiable(plan, *primals)
        changes = jax.tree.map(jnp.zeros_like, values)
        if any(moving):
            pending = jnp.ones_like(progress.pending) if masks is None else masks[0]
            values = changes
            progress = Progress(
                pending, pending & False, pending.any() & np.array([True, False, False]), progress.report
            )
    no_changes = jax.tree.map(lambda x: np.zeros(x.shape, jax.dtypes.float0), progress)
    return (values, progress), (changes, no_changes)


def _any_left(progress: Progress) -> tuple[bool, bool]:
    """On the host, for all lanes of a `vmap` too. Bad input is raised here."""
    flags = progress.any_left
    pending, untried, is_bad = [any_lane(flag) for flag in flags] if is_traced(flags) else np.asarray(flags)
    if is_bad:
        faults.raise_first(progress.report)
    return bool(pending), bool(untried)


def in_turn(
    question: Question,
    engines: Sequence[AbstractQuickEngine],
    inputs: Inputs,
    last_resort: Callable[[Array], Array] | None,
) -> Array:
    """The answer at every point. `last_resort(pending)` is for those that all the engines have missed.

    With no last resort those are an error, or under a trace they and their derivatives are NaN.

    Outside `jit` an engine is compiled only once it is needed. Inside, all are, and each runs only if it is needed.
    """
    is_inside = is_staged() or placement.users_mesh(inputs) is not None
    step = _differentiable if is_traced(inputs) else _program.undifferentiated
    total = progress = None
    for engine in engines:
        plan = _Plan(question, engine, is_inside)
        masks = None if progress is None else (progress.pending, progress.pending)
        for _ in range(1 if is_inside else engine.attempts):
            values, progress = placement.call(functools.partial(step, plan), inputs, masks)
            total = values if total is None else total + values
            is_pending, is_untried = (True, True) if is_inside else _any_left(progress)
            if not is_pending:
                return total
            if not is_untried:
                break
            masks = progress.pending, progress.untried

    assert total is not None
    assert progress is not None
    pending = progress.pending
    if last_resort is None:
        missed = faults.inaccurate(pending, "the quick engines missed their accuracy: leave out method")
        faults.raise_first(missed)
        return faults.poison(total, missed)
    if not is_inside:
        return jnp.where(pending, last_resort(pending), total)
    return jax.lax.cond(
        any_lane(pending), lambda: jnp.where(pending, last_resort(pending), total), lambda: total
    )
