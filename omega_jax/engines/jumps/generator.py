"""The generator on a mesh: upwind fluxes for the premium and the interior penalty (Arnold, 1982) for the noise.

There are two versions of it, on the first axis: a fine one, and a coarse one with another quadrature rule, of which
fewer modes are kept. Their difference measures the error.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.premiums import STICKS
from ...model.problem import Problem
from ...model.sizes.base import AbstractSize
from ...model.sizes.transformed import is_mixed
from ...numerics import faults
from ...numerics.faults import Faults
from ...numerics.quadrature import gauss, lobatto
from . import asymptotics, basis, convolution
from .basis import MODES
from .mesh import Mesh, breakpoints_of, region_of

_NODES, _WEIGHTS = (np.stack(pair) for pair in zip(gauss(15), lobatto(15)))
_VALUES = basis.tabulate(_NODES)
_SLOPES = basis.tabulate(_NODES, 1)
_TESTS = _VALUES * _WEIGHTS[..., None]
AT_ENDS = basis.tabulate(np.array([1.0, 0.0]))
_SLOPE_AT_ENDS = basis.tabulate(np.array([1.0, 0.0]), 1)
_JUMP = AT_ENDS * np.array([[-1.0], [1.0]])


class DiscreteGenerator(NamedTuple):
    """The part of the equations that does not depend on the discount or on the argument of a transform."""

    edges: Array
    inside: Array
    nodes: Array
    """By version, panel and node."""
    shared: Array
    """By panel, panel, mode and mode."""
    own: Array
    """By version, panel, mode and mode."""
    load: Array
    long_run: asymptotics.LongRun
    faults: Faults


def between(values: Array, columns: np.ndarray = _VALUES) -> Array:
    return jnp.einsum("vpq,vqmn->vpmn", values, _TESTS[..., None] * columns[:, :, None])


def project(values: Array) -> Array:
    return jnp.einsum("vpq,vqm->vpm", values, _TESTS)


def _needless_penalty(problem: Problem, premium: Array, width: Array) -> Array:
    """The part of the coupling between two panels that comes from jumps far too small for them to resolve.

    Taking it away leaves plain upwinding by the net drift. Otherwise an error would travel against that drift.
    """
    reach = width / MODES**2
    net = premium
    gross = jnp.abs(premium)
    needed = 0.0
    for direction, rate, size in problem.process.streams:
        nodes, weights = size.rule()
        limited = jnp.minimum(nodes[None], reach[:, None])
        flow = rate * (limited @ weights)
        net = net + direction * flow
        gross = gross + flow
        needed = needed + rate * (limited**2 @ weights) / reach
    return jnp.maximum((gross - jnp.abs(net)) / 2 - needed, 0.0)


def _is_fatal(problem: Problem, direction: int) -> Array:
    """Whether a jump that lands on `point` is stopped there."""
    lower, upper = problem.stop.bounds()
    return problem.running.point <= lower if direction < 0 else problem.running.point >= upper


def _point_masses(problem: Problem) -> tuple[Array, Array]:
    """The surpluses from which a path is stopped just at `point`, by killing or by an atom, and the rates of that."""
    point = problem.running.point
    points = [point[None]]
    rates = [problem.stop.rate(point)[None]]
    for direction, rate, size in problem.process.streams:
        if is_mixed(size):
            sizes, masses = size.atoms()
            points.append(point - direction * sizes)
            rates.append(jnp.where(_is_fatal(problem, direction), rate * masses, 0.0))
    return jnp.concatenate(points), jnp.concatenate(rates)


def _interfaces(problem: Problem, mesh: Mesh, edges: Array, inside: Array) -> tuple[Array, Array, Faults]:
    """What each edge adds for the panels on its left and right: by edge, side, side, mode and mode, and its load."""
    process = problem.process
    at = edges[1:-1]
    widths = jnp.diff(edges)
    sides = jnp.stack([inside[:-1], inside[1:]], axis=1)
    spans = jnp.where(sides, jnp.stack([widths[:-1], widths[1:]], axis=1), 0.0)
    beside = jax.lax.stop_gradient(4 * jnp.finfo(float).eps * jnp.abs(at[:, None]) + 1e-14 * spans)
    premiums = process.premium_at(at[:, None] + np.array([[-1.0, 1.0]]) * beside)
    carried = jnp.where(sides & (premiums * np.array([[1.0, -1.0]]) > 0), premiums, 0.0)

    span = jnp.where(sides.any(axis=1), spans.sum(axis=1), 1.0)[:, None, None]
    slopes = jnp.where(sides[..., None], _SLOPE_AT_ENDS[None] / span, 0.0)
    spread = process.volatility**2 / 2
    plain = sides.all(axis=1) & (mesh.offsets[1:-1] != 0)
    frozen = jax.lax.stop_gradient((problem, premiums[:, 0], jnp.where(plain, spans.min(axis=1), 1.0)))
    penalty = 2 * MODES**2 * spread / span - jnp.where(plain, _needless_penalty(*frozen), 0.0)[:, None, None]
    on_jump = carried[..., None] * AT_ENDS[None] - spread * slopes - penalty * _JUMP[None]
    blocks = on_jump[:, :, None, :, None] * _JUMP[None, None, :, None, :]
    blocks = blocks - spread * _JUMP[None, :, None, :, None] * slopes[:, None, :, None, :]

    shares = jnp.zeros_like(spans)
    if problem.running.point is not None:
        # A unit mass counts for the side from which paths come to it.
        upstream = jnp.where(premiums[:, :1] > 0, np.array([[1.0, 0.0]]), np.array([[0.0, 1.0]]))
        points, masses = _point_masses(problem)
        gaps = jnp.abs(at[:, None] - points[None])
        here = (jnp.arange(len(at))[:, None] == jnp.argmin(gaps, axis=0)[None]) & sides.all(axis=1)[:, None]
        here &= gaps <= 1e-12 * (jnp.abs(at[:, None]) + process.typical_jump())
        mass = jnp.where(here, masses[None], 0.0).sum(axis=1, keepdims=True)
        shares = mass * jnp.where(spread > 0, spans[:, ::-1] / span[:, 0], upstream)
    if problem.barrier is not None:
        # The slope is 1 there, if the surplus can climb to it.
        here = sides[:, 0] & ~sides[:, 1] & (problem.barrier < problem.stop.bounds()[1])
        push = carried[:, 0] * span[:, 0, 0]
        held = -push[:, None, None] * AT_ENDS[None, 0, :, None] * slopes[:, 0, None, :]
        blocks = jnp.where(
            here[:, None, None, None, None], jnp.zeros_like(blocks).at[:, 0, 0].set(held), blocks
        )
        shares = shares.at[:, 0].add(jnp.where(here, spread + push, 0.0))
    gross = jnp.abs(jnp.where(sides, premiums, 0.0)).min(axis=1)
    flow = jax.lax.stop_gradient(sum(rate for _, rate, _ in process.streams) * process.typical_jump())
    stuck = (spread == 0) & (carried[:, 0] > 0) & (carried[:, 1] < 0) & (gross > 1e-9 * flow)
    return blocks, shares[..., None] * AT_ENDS[None], faults.undefined(stuck.any(), STICKS)


def _mean_cost(
    cost: Any, direction: int, size: AbstractSize, tolerance: float, before: Array
) -> tuple[Array, Array]:
    breaks = cost.crossings((before, before), (0.0, direction))
    return size.expectation(lambda y: cost(before, before + direction * y), tolerance, breaks)


def jump_sources(problem: Problem, nodes: Array, inside: Array, tolerance: float) -> tuple[Array, Faults]:
    """What jumps cost in a unit of time, and the density with which they land on `point`."""
    total = jnp.zeros_like(nodes)
    converged = jnp.asarray(True)
    for direction, rate, size in problem.process.streams:
        if problem.running.point is not None:
            fatal = _is_fatal(problem, direction)
            total = total + jnp.where(
                fatal, rate * size.pdf(direction * (problem.running.point - nodes)), 0.0
            )
        if problem.running.per_jump is not None:
            mean = functools.partial(_mean_cost, problem.running.per_jump, direction, size, tolerance)
            values, good = jax.lax.map(jax.vmap(mean), nodes.transpose(1, 0, 2).reshape(len(inside), -1))
            values = values.reshape(len(inside), 2, -1).transpose(1, 0, 2)
            total = total + rate * jnp.where(rate == 0, 0.0, values)
            converged = converged & (good | ~inside[:, None]).all()
    message = "the mean of per_jump could not be integrated: it is NaN, very rough, or nearly infinite"
    return total, faults.inaccurate(~converged, message)


def discretise(problem: Problem, mesh: Mesh, tolerance: float) -> DiscreteGenerator:
    process = problem.process
    edges = mesh.edges(breakpoints_of(problem))
    lower, upper = region_of(problem)
    widths = jnp.diff(edges)
    index = np.arange(len(edges) - 1)
    middles = edges[:-1] + widths / 2
    inside = (widths > 0) & (middles > lower) & (middles < upper)
    # No node is quite on an edge, so each takes the values of its own side. A panel of no width looks outward.
    margin = jax.lax.stop_gradient(
        4 * jnp.finfo(float).eps * jnp.abs(middles)
        + 1e-15 * (widths + (widths == 0) * process.typical_jump())
    )
    inward = jnp.where(
        widths[None, :, None] > 0,
        (1 - 2 * _NODES[:, None]) * ((_NODES == 0) | (_NODES == 1))[:, None],
        np.where(index == 0, -1.0, 1.0)[None, :, None],
    )
    nodes = edges[None, :-1, None] + widths[None, :, None] * _NODES[:, None] + margin[None, :, None] * inward
    inverse = 1 / jnp.where(inside, widths, jnp.inf)

    shared = jnp.zeros((len(index), len(index), MODES, MODES))
    complete = jnp.asarray(True)
    for direction, rate, size in process.streams:
        matrix, had_room = (convolution.downward if direction < 0 else convolution.upward)(
            size, edges, inside
        )
        shared = shared + rate * matrix
        complete = complete & had_room
    blocks, loads, report = _interfaces(problem, mesh, edges, inside)
    pairs = np.stack([index[:-1], index[1:]], axis=1)
    shared = shared.at[pairs[:, :, None], pairs[:, None, :]].add(
        blocks * inverse[pairs][:, :, None, None, None]
    )
    load = jnp.zeros((len(index), MODES)).at[pairs].add(loads) * inverse[:, None]

    within = jnp.where(inside[None, :, None], nodes, middles[jnp.argmax(inside)])
    stiffness = np.einsum("q,qm,qn->mn", _WEIGHTS[0], _SLOPES[0], _SLOPES[0])
    own = between(process.premium_at(within) * inverse[None, :, None], _SLOPES)
    own = own - (process.volatility**2 / 2 * inverse**2)[None, :, None, None] * stiffness[None, None]
    sources, source_report = jump_sources(problem, within, inside, tolerance)
    report |= source_report | faults.inaccurate(
        ~complete, "the sizes span too many orders of magnitude for the solver"
    )
    shared = jnp.where(inside[:, None, None, None], shared, 0.0)
    return DiscreteGenerator(
        edges,
        inside,
        nodes,
        shared,
        own,
        load[None] + project(sources),
        asymptotics.long_run(problem),
        report,
    )
