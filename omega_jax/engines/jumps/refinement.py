"""Mesh refinement by dual weighted residuals (Becker and Rannacher, 2001).

The error at the starts is the residual of each panel, weighted by the solution of the adjoint equation. So the mesh is
fine only where it must be, and reaches only as far as it must. A value that keeps growing with that reach is infinite.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.problem import Problem
from ...numerics.arrays import divide
from ...numerics.faults import Faults, any_of
from ...numerics.function_parameters import change, has_parameters
from . import asymptotics, basis
from .basis import MODES
from .generator import DiscreteGenerator, discretise, project
from .mesh import Mesh, breakpoints_of, extent_of, locate, refined
from .system import Solver, System, system_on

_MOST_ROUNDS = 60
_ROUGHEST = 1e3  # In tolerances. It is the error of the coarse rule, and the fine one is far better.
_AT_ENDS = basis.tabulate(np.array([0.0, 1.0]))


def _weighed(weight: Array, columns: Array) -> Array:
    blocks = columns.reshape(*weight.shape[:3], -1)
    return -(weight @ blocks).reshape(columns.shape)


def series(system: System, solver: Solver, order: int) -> Array:
    """The Taylor coefficients of the solution in the argument, by order, version, panel and mode."""

    def next_order(load: Array, _: None) -> tuple[Array, Array]:
        solution = solver.solve(load)
        return _weighed(system.weight, solution).astype(load.dtype), solution

    return jax.lax.scan(next_order, system.load[..., None], length=order + 1)[1].reshape(
        order + 1, *system.weight.shape[:3]
    )


def values_at(generator: DiscreteGenerator, solution: Array, points: Array) -> Array:
    panel, place = locate(generator.edges, generator.inside, points)
    values = basis.evaluate(place).T
    return (solution[..., panel, :] * jnp.expand_dims(values, tuple(range(solution.ndim - 2)))).sum(axis=-1)


class Refined(NamedTuple):
    mesh: Mesh
    solution: Array
    """By order, panel and mode."""
    values: Array
    errors: Array
    """Relative, by order and start."""
    interior: Array
    """By order, the largest error that is not due to where the mesh ends."""
    truncation: Array
    infinite: Array
    """By order."""
    faults: Faults


def _roughness(problem: Problem, generator: DiscreteGenerator, influence: Array, solution: Array) -> Array:
    """The relative error that each panel would leave in a derivative in the parameters of a user's function."""
    nodes = generator.nodes
    inside = generator.inside[None, :, None]
    lower, upper = problem.stop.bounds()
    within = jnp.where(inside, nodes, nodes[0, jnp.argmax(generator.inside), 0])
    size = jnp.abs(solution).max(axis=1)[None, :, None]
    unit = problem.process.typical_jump()

    def coefficients(problem: Problem) -> Array:
        killing, source, _, _ = problem.terms(within)
        rows = [killing * size, source, problem.process.premium_at(within) * size / unit]
        if problem.running.per_jump is not None:
            rows += [
                rate * problem.running.per_jump(within, within + way * unit)
                for way, rate, _ in problem.process.streams
            ]
        paid = problem.payoff(nodes, (nodes < lower) | (nodes > upper))
        return jnp.where(inside[None], jnp.stack(rows), paid[None])

    fine, coarse = jax.vmap(project, out_axes=1)(change(coefficients, problem))
    weights = jnp.abs(influence)[None]
    sizes = (weights * jnp.abs(fine)).sum(axis=(1, 2))
    return divide((weights * jnp.abs(fine - coarse)).sum(axis=2), sizes[:, None]).max(axis=0)


def _assess(
    problem: Problem, mesh: Mesh, points: Array, live: Array, order: int, tolerance: float
) -> tuple[Refined, Array, Array]:
    """The result on a mesh, the error that is due to each panel by order, and each panel's `_roughness`."""
    generator = discretise(problem, mesh, tolerance / 10)
    system = system_on(problem, generator)
    solver = Solver.of(system.matrix)
    solution = series(system, solver, order)
    fine, coarse = solution.swapaxes(0, 1)
    orders = np.arange(order + 1)
    values, rough = values_at(generator, solution, points).swapaxes(0, 1)
    panel, place = locate(generator.edges, generator.inside, points)
    # A value of either sign may pass through 0.
    scale = jnp.maximum(jnp.abs(values), 1e-5 * jnp.abs(fine).max(axis=2)[:, panel])
    shares = jnp.where(live[None] & (scale > 0), 1 / scale, 0.0)
    unresolved = jnp.abs(fine[..., -2:]).sum(axis=2)[:, panel] * shares

    goals = jnp.zeros((len(generator.inside), MODES, order + 1), values.dtype)
    goals = (
        goals.at[panel].add(basis.evaluate(place).T[:, :, None] * shares.T[:, None]).reshape(-1, order + 1)
    )

    def next_adjoint(load: Array, _: None) -> tuple[Array, Array]:
        adjoint = solver.solve(load, adjoint=True)
        return _weighed(system.weight, adjoint), adjoint[0]

    adjoints = jax.lax.scan(next_adjoint, jnp.stack([goals, goals]), length=order + 1)[1]
    # influence[k, n]: how the goal of order k depends on the equations of order n.
    lag = orders[:, None] - orders[None]
    influence = adjoints.swapaxes(1, 2)[np.maximum(lag, 0), orders[:, None]].reshape(order + 1, *fine.shape)

    def summed(terms: Array) -> Array:
        return jnp.where(np.expand_dims(lag >= 0, tuple(range(2, terms.ndim))), terms, 0.0).sum(axis=1)

    def loads_of(terms: Array) -> Array:
        later = -jnp.einsum("pmn,kpn->kpm", system.weight[0], terms[:-1])
        return jnp.concatenate([system.load[0].reshape(1, -1, MODES), later])

    residuals = (coarse.reshape(order + 1, -1) @ system.matrix[0].T).reshape(fine.shape) + loads_of(coarse)
    by_panel = jnp.abs(summed((influence * residuals[None]).sum(axis=3))).at[:, panel].max(unresolved)
    sizes = (jnp.abs(system.matrix[0]) @ jnp.abs(fine).reshape(order + 1, -1).T).T.reshape(fine.shape)
    count = jnp.maximum(live.sum(), 1)
    rounding = (
        4
        * jnp.finfo(float).eps
        * jnp.sqrt(summed(((jnp.abs(influence) * sizes[None]) ** 2).sum(axis=(2, 3))))
        / count
    )
    # Rounding also leaves a false drift, which counts where the premium and the jumps nearly cancel.
    carried = jnp.einsum("pmn,kpn->kpm", generator.own[0], fine)
    rounding += 4e-13 * jnp.abs(summed((influence * carried[None]).sum(axis=(2, 3)))) / count

    # What is assumed beyond an open end may be wrong by as much as the solution varies on the way there.
    index = np.arange(len(generator.inside))
    offsets = mesh.offsets
    pads = jnp.stack([index == 0, (jnp.diff(generator.edges) == 0) & (index > 0)])
    outer = jnp.stack([offsets[:-1] < offsets[0] / 8, offsets[1:] > offsets[-1] / 8])
    outer &= jnp.stack([mesh.anchors[:-1] == mesh.anchors[0], mesh.anchors[1:] == mesh.anchors[-1]])
    beyond = fine[:, np.array([0, -1]), 0]
    variation = jnp.abs((fine @ _AT_ENDS.T)[:, None] - beyond[:, :, None, None]).max(axis=3)
    mismatch = jnp.where(outer[None], variation, 0.0).max(axis=2)
    advection = influence[..., 0] * jnp.diagonal(system.matrix[0])[None, None, ::MODES]
    chance = jnp.abs(jnp.where(pads[None, None], advection[:, :, None], 0.0).sum(axis=3))
    # Where paths come back, all that is missed is what they gather out there.
    gathered = summed((influence * loads_of(fine)[None]).sum(axis=3))
    gathered = jnp.abs(jnp.where((outer & generator.inside[None])[None], gathered[:, None], 0.0).sum(axis=2))
    truncation = jnp.where(system.copies[None], gathered, summed(chance * mismatch[None]))
    truncation = jnp.where(jnp.isinf(jnp.stack(extent_of(problem)))[None], truncation, 0.0)

    interior = jnp.maximum(jnp.abs(values - rough) * shares, unresolved / 2) + rounding[:, None]
    interior = jnp.where(live[None], interior, 0.0)
    errors = jnp.where(live[None], interior + truncation.sum(axis=1)[:, None], 0.0)
    finite = jnp.zeros(order + 1, bool)
    found = Refined(mesh, fine, values, errors, interior.max(axis=1), truncation, finite, system.faults)
    if not has_parameters(problem):
        return found, by_panel, jnp.zeros(len(index))
    return found, by_panel, _roughness(problem, generator, influence[order, 0], fine[0])


class _Search(NamedTuple):
    found: Refined
    trial: Mesh
    rounds: Array
    sizes: Array
    """By order, the value when the mesh last had to reach further."""
    growths: Array
    """By order, how many times running the value had grown by then."""
    done: Array


def refine(problem: Problem, mesh: Mesh, points: Array, live: Array, order: int, tolerance: float) -> Refined:
    """Refine until the values at the `live` points meet the tolerance, or no more can be done. No derivatives."""
    breakpoints = breakpoints_of(problem)
    unit = problem.process.typical_jump()
    ends = np.array([0, -1])
    steady = 300 * asymptotics.reach(problem, breakpoints[mesh.anchors[ends]] + unit * np.array([-1.0, 1.0]))
    steady = jnp.maximum(steady, 4 * jnp.abs(mesh.offsets[ends]))

    assess = jax.jit(lambda mesh: _assess(problem, mesh, points, live, order, tolerance), inline=True)

    def improve(search: _Search) -> _Search:
        last = search.found
        trial = search.trial
        found, by_panel, roughness = assess(trial)
        errors = found.errors.max(axis=1)
        truncation = found.truncation.sum(axis=1)
        unmet = ~last.infinite & ~(errors <= tolerance)
        # What lies beyond can be judged only once the mesh resolves what lies within.
        resolved = found.interior <= 0.2 * jnp.minimum(truncation, 0.2)
        blamed = resolved & ((found.truncation > 0.01) & (jnp.abs(trial.offsets[ends]) > steady)[None]).any(
            axis=1
        )
        sizes = jnp.where(live[None], jnp.abs(found.values), 0.0).sum(axis=1)
        growths = jnp.where(
            resolved, jnp.where(blamed & (sizes > 1.4 * search.sizes), search.growths + 1, 0), search.growths
        )
        infinite = jnp.cumsum(last.infinite | (growths >= 2)) > 0
        found = found._replace(
            values=jnp.where(last.infinite[:, None], last.values, found.values), infinite=infinite
        )

        unmet &= ~infinite
        at_ends = jnp.where(
            (unmet & (resolved | (found.interior <= tolerance)))[:, None], found.truncation, 0.0
        )
        within = jnp.where((unmet & ~resolved)[:, None], by_panel, 0.0).max(axis=0)
        # Derivatives get the panels that the value leaves free.
        rough = ~unmet.any() & ~infinite.any() & (roughness.max() > _ROUGHEST * tolerance)
        within = jnp.where(rough, roughness, within)
        following = refined(trial, breakpoints, unit, within, at_ends.max(axis=0), tolerance)
        done = ~(unmet.any() | rough) | (following.offsets == trial.offsets).all() | any_of(found.faults)
        return _Search(
            found, following, search.rounds + 1, jnp.where(resolved, sizes, search.sizes), growths, done
        )

    blank = assess.eval_shape(mesh)[0]
    blank = jax.tree.map(jnp.zeros_like, blank)
    zeros = jnp.zeros(order + 1)
    search = _Search(blank, mesh, jnp.asarray(0), zeros + jnp.inf, zeros, jnp.asarray(False))
    return jax.lax.while_loop(lambda s: ~s.done & (s.rounds < _MOST_ROUNDS), improve, search).found
