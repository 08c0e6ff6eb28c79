"""The linear equations on a mesh, with their killing and sources, and their solution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.omega import NEGATIVE_RATE
from ...model.problem import Problem
from ...numerics import faults
from ...numerics.arrays import divide
from ...numerics.faults import Faults
from .basis import MODES
from .generator import AT_ENDS, DiscreteGenerator, between, project

_KEPT = np.arange(MODES) < np.array([[MODES], [MODES - 2]])


class System(NamedTuple):
    """matrix @ h + load = 0, and the matrix falls by `weight` for each unit of the argument."""

    matrix: Array
    load: Array
    weight: Array
    copies: Array
    """For each end, whether the value beyond it is a copy of that on it."""
    faults: Faults


def system_on(problem: Problem, generator: DiscreteGenerator) -> System:
    inside = generator.inside[None, :, None]
    nodes = generator.nodes
    widths = jnp.diff(generator.edges)
    index = np.arange(len(widths))
    lower, upper = problem.stop.bounds()
    stopped = ((nodes < lower) | (nodes > upper))[:1, :, :1]
    capped = ~stopped & ~inside & (False if problem.barrier is None else nodes[:1, :, :1] > problem.barrier)
    remote = ~(inside | stopped | capped)
    some = nodes[0, jnp.argmax(generator.inside), 0]
    killing, source, rate, weight = problem.terms(jnp.where(inside | remote, nodes, some))
    # Beyond the mesh the surplus is taken to stay where it is.
    local = inside | (remote & (killing != 0))
    far_out = jnp.where(generator.long_run.certain, problem.final.at_stop, problem.final.at_escape)
    given = jnp.where(remote, far_out, problem.payoff(nodes, jnp.broadcast_to(stopped, nodes.shape)))
    # Where paths return it is worth about as much as on the edge. Any other value would leave a boundary layer.
    side = (index > 0) * 1
    last = jnp.where(widths > 0, index, 0).max()
    copies = remote & ~local & generator.long_run.reflects[side][None, :, None]
    given = jnp.where(copies, 0.0, given)
    shared = generator.shared.at[index, jnp.where(side, last, 1), 0].add(copies[0, :, :1] * AT_ENDS[1 - side])
    if problem.barrier is not None:
        given = jnp.where(capped, nodes - problem.barrier, given)
        top = jnp.where(generator.inside, index, 0).max()
        shared = shared.at[:, top, 0].add(capped[0] * AT_ENDS[:1])
    own = generator.own - between(jnp.where(local, killing, 1.0))
    load = jnp.where(inside, generator.load, 0.0) + project(jnp.where(local, source, given))

    diagonal = np.eye(len(index))[None, :, None, :, None]
    matrix = shared.transpose(0, 2, 1, 3)[None] + diagonal * own[:, :, :, None, :]
    report = faults.merge(
        generator.faults,
        faults.bad_input((inside & ~(rate >= 0)).any(), NEGATIVE_RATE),
        faults.bad_input(~jnp.isfinite(generator.own).all(), "premium must be finite at every surplus"),
    )
    size = len(index) * MODES
    return System(
        matrix.reshape(2, size, size),
        load.reshape(2, size).astype(matrix.dtype),
        between(jnp.where(local, weight, 0.0)),
        copies[0, np.array([0, -1]), 0],
        report,
    )


class Solver(NamedTuple):
    """The equations in the modes that each version keeps, factorised."""

    matrix: Array
    kept: Array
    scales: Array
    factors: tuple[Array, Array]

    @staticmethod
    def of(matrix: Array) -> "Solver":
        kept = jnp.asarray(np.tile(_KEPT[: len(matrix)], matrix.shape[-1] // MODES))
        matrix = jnp.where(kept[:, :, None] & kept[:, None], matrix, np.eye(matrix.shape[-1])[None])
        frozen = jax.lax.stop_gradient(matrix)
        scales = divide(1.0, jnp.abs(frozen).max(axis=2, keepdims=True), 1.0)
        return Solver(matrix, kept[..., None], scales, jax.scipy.linalg.lu_factor(frozen * scales))

    def solve(self, load: Array, *, adjoint: bool = False) -> Array:
        """h with matrix @ h + load = 0, by version, unknown and column."""
        frozen = jax.lax.stop_gradient(self.matrix)

        def refined(transposed: bool, right: Array) -> Array:
            # Each correction by the residual gives another sixteen orders of magnitude their own digits.
            def correct(_: int, solution: Array) -> Array:
                residual = right - jnp.einsum(
                    "vji,vjc->vic" if transposed else "vij,vjc->vic", frozen, solution
                )
                if transposed:
                    return solution + self.scales * jax.scipy.linalg.lu_solve(self.factors, residual, trans=1)
                return solution + jax.scipy.linalg.lu_solve(self.factors, self.scales * residual)

            return jax.lax.fori_loop(0, 3, correct, jnp.zeros_like(right))

        right = jnp.where(self.kept, -load, 0.0).astype(self.matrix.dtype)
        if adjoint:
            return refined(True, right)
        return jax.lax.custom_linear_solve(
            lambda x: self.matrix @ x, right, lambda _, b: refined(False, b), lambda _, b: refined(True, b)
        )
