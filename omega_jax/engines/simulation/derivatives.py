"""Giving an estimate its true derivatives, or refusing to."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from ...model.features import Feature
from ...model.premiums import is_continuous
from ...model.problem import Problem
from ...model.profiles import Curve
from ...model.sizes.transformed import is_mixed
from ...model.stops.local import Bankruptcy
from ...model.stops.running_max import AzemaYor
from ...numerics import faults
from ...numerics.arrays import without_derivatives
from ...numerics.faults import Faults
from ...numerics.precision import full_precision
from .lanes import GROUPS
from .unresolved_slopes import unresolved_slopes

Estimator = Callable[..., tuple[Array, Faults]]

INSTEAD = "Differentiate the deterministic function of the same name"
_AT_ONCE = 8


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _plain(estimator: Estimator, inputs: tuple[Problem, Array], settings: Any) -> tuple[Array, Faults]:
    return estimator(*inputs, *settings, differentiated=False)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def sums_of(estimator: Estimator, inputs: tuple[Problem, Array], settings: Any) -> tuple[Array, Faults]:
    """`estimator(problem, start, horizon, step, share)`, which is told whether it is being differentiated."""
    return _plain(estimator, inputs, settings)


@full_precision
def _with_derivatives(estimator: Estimator, primals: Any, tangents: Any) -> Any:
    """A loop of unknown length has no reverse mode, so the paths carry a derivative for each number that varies."""
    inputs, settings = without_derivatives(primals, f"a simulation has first derivatives only. {INSTEAD}")
    varies = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents[0])
    if obstacle := _obstacle(inputs[0], *varies):
        raise NotImplementedError(obstacle)
    varying, rest = eqx.partition(inputs, varies)
    point, restore = ravel_pytree(varying)

    def column(direction: Array) -> tuple[Array, Array, Faults]:
        def run(point: Array) -> tuple[Array, Faults]:
            problem, start = eqx.combine(restore(point), rest)
            sums, report = estimator(problem, start, *settings, differentiated=True)
            horizon, _, share = settings
            return sums + unresolved_slopes(
                problem, start, horizon, 1.0 * GROUPS * jnp.maximum(share.last, 1)
            ), report

        return jax.jvp(run, (point,), (direction,), has_aux=True)

    rounds = -(-len(point) // _AT_ONCE)
    directions = jnp.eye(rounds * -(-len(point) // rounds), len(point)).reshape(rounds, -1, len(point))
    sums, slopes, report = jax.lax.map(jax.vmap(column, out_axes=(None, 0, None)), directions)
    sums, report = jax.tree.map(lambda x: x[0], (sums, report))
    # A rule must report the faults that the function does. Any other spoils the derivatives.
    plain = _plain.eval_shape(estimator, inputs, settings)[1]
    slopes = faults.poison(slopes.reshape(-1, len(sums))[: len(point)], report)
    report = {fault: report.get(fault, jnp.asarray(False)) for fault in plain}
    tangent = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(eqx.filter(tangents[0], varies))])
    return (sums, report), (tangent @ slopes, zero_from_primal(report))


sums_of.defjvp(_with_derivatives, symbolic_zeros=True)


def _curves(tree: Any) -> list[Curve]:
    return [
        node
        for node in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Curve))
        if isinstance(node, Curve)
    ]


def _obstacle(problem: Problem, varies: Problem, start_varies: bool) -> str | None:
    """What would make the derivative a wrong number. `varies` is true at each leaf that is differentiated."""
    process = problem.process
    stop = problem.stop
    if problem.has_jumps:
        if Feature.ANNUAL_TERMS in process.features():
            return "a simulation of a treaty with annual terms has no derivatives"
        if Feature.ATOMS in process.features():
            return f"Empirical sizes have no density, which the derivative of a simulation needs. {INSTEAD}"
        if process.claims is not None and process.gains is not None and is_mixed(process.gains):
            return f"a simulation has no derivatives where gains with atoms come beside claims. {INSTEAD}"
        rough = process.has_noise and not is_continuous(process.premium)
    else:
        rough = process.breakpoints().size > 0
    if rough or (isinstance(stop, AzemaYor) and stop.peak_breakpoints().size):
        return f"steps of a diffusion across a break in its coefficients or boundary have no derivative. {INSTEAD}"
    if (
        problem.running.per_jump is not None
        and varies.running.per_jump is not None
        and problem.running.per_jump.may_jump_elsewhere(varies.running.per_jump, arguments=True)
    ):
        return f"per_jump compares more than one surplus with a level, and a simulation would miss that jump. {INSTEAD}"

    # Points stay where they are, unless the surplus flows or something that carries them moves.
    breakpoints = [varies.barrier, *(curve.breaks for curve in _curves(varies))]
    breakpoints += [
        watched for curve, watched in zip(_curves(problem), _curves(varies)) if curve.traced.program.switches
    ]
    if isinstance(stop, Bankruptcy):
        breakpoints += [varies.stop.level, varies.stop.floor, getattr(varies.stop.omega, "breaks", False)]
    else:
        breakpoints += [varies.stop]
    moves = problem.has_jumps or any(jax.tree.leaves(breakpoints)) or (stop.follows_maximum and start_varies)
    for curve, watched in zip(_curves(problem), _curves(varies)):
        is_coefficient = any(curve is other for other in _curves(process))
        if not curve.breaks.size and curve.traced.may_jump_elsewhere(
            watched.traced, arguments=moves or is_coefficient
        ):
            return (
                f"the function {curve!r} may jump at an unknown point, which a simulation's derivative would miss. "
                "Declare where it changes with with_breaks, or write it with jnp.maximum if it is continuous"
            )
    return None
