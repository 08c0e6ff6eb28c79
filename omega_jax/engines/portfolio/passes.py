"""Passes over all the scenarios of a portfolio, a block at a time.

Only each scenario's total loss is kept. What concerns single firms comes from taking the same scenarios again.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...numerics import placement
from ...numerics.arrays import varies, without_derivatives
from ...numerics.batching import broadcast
from ...numerics.compilation import Compiled
from ...numerics.placement import AnyMesh
from ...numerics.precision import full_precision
from ...numerics.source import Source
from ..simulation.derivatives import obstacle_to_derivatives
from ..simulation.lanes import GROUPS
from .book import Book
from .paths import SPANS, Block, Draw, direction_of, simulate
from .tails import Layer


class Layout(NamedTuple):
    """Each of the `GROUPS` has `blocks` of `lanes` scenarios."""

    blocks: int
    lanes: int
    mesh: AnyMesh | None


class Sampling(NamedTuple):
    key: Array
    paths: Array | int
    """In each group."""
    direction: Array
    steps: Array | int


class Scenarios(NamedTuple):
    """The last two axes are the group and the scenario. Any first is for the short steps and the long ones."""

    weights: Array
    losses: Array
    expected: Array
    """The mean loss, given the paths."""


def _by_group(layout: Layout, function: Callable[[Array], Any]) -> Any:
    def kernel(group: Array, _: Array) -> Any:
        return jax.tree.map(lambda x: x[None], function(group))

    return broadcast(kernel, jnp.arange(GROUPS), jnp.zeros(()), 1, layout.mesh)


def _block(layout: Layout, book: Book, sampling: Sampling, group: Array, index: Array) -> Block:
    draw = Draw(Source.of(sampling.key).branch(group), *sampling[1:])
    return simulate(book, draw, index * layout.lanes + jnp.arange(layout.lanes))


def _summed(layout: Layout, function: Callable[[Array, Array], Any]) -> Any:
    """For each group, the sum of `function(group, block)` over its blocks."""

    def of_group(group: Array) -> Any:
        traced_once = jax.jit(lambda index: function(group, index))
        zeros = jax.tree.map(jnp.zeros_like, traced_once.eval_shape(jnp.zeros((), int)))
        return jax.lax.fori_loop(
            0, layout.blocks, lambda k, x: jax.tree.map(jnp.add, x, traced_once(k)), zeros
        )

    return _by_group(layout, of_group)


@functools.partial(Compiled, static_count=1)
@full_precision
def _scenarios(layout: Layout, book: Book, sampling: Sampling) -> tuple[Scenarios, Array]:
    """And the direction that they show to be best. A block with no scenario is skipped."""

    def of_group(group: Array) -> tuple[Scenarios, Array]:
        @jax.jit
        def totals(index: Array) -> tuple[Scenarios, Array]:
            block = _block(layout, book, sampling, group, index)
            sums = (book.losses @ x for x in (block.failures(), block.chances))
            return Scenarios(block.weights, *sums), block.exposed

        def if_needed(index: Array) -> tuple[Scenarios, Array]:
            zeros = jax.tree.map(jnp.zeros_like, totals.eval_shape(index))
            return jax.lax.cond(index * layout.lanes < sampling.paths, totals, lambda _: zeros, index)

        return jax.lax.map(if_needed, jnp.arange(layout.blocks))

    (weights, *losses), exposed = _by_group(layout, of_group)
    weights = weights.reshape(GROUPS, -1)
    found = Scenarios(
        weights / weights.sum(), *(jnp.moveaxis(x, 2, 0).reshape(2, GROUPS, -1) for x in losses)
    )
    direction = direction_of(exposed.sum(axis=(0, 1)))
    return found, jnp.where(direction.any(), direction, sampling.direction)


def scenarios(layout: Layout, book: Book, sampling: Sampling) -> Scenarios:
    return placement.call(functools.partial(_scenarios, layout), book, sampling, mesh=layout.mesh)[0]


def best_direction(layout: Layout, book: Book, key: Array, paths: int) -> Array:
    """From a short run of other scenarios, so that it leaves the estimates unbiased."""
    sampling = Sampling(
        jax.random.fold_in(key, 1), min(paths, max(layout.lanes, paths // 16)), _guess(book), 2 * SPANS
    )
    return placement.call(functools.partial(_scenarios, layout), book, sampling, mesh=layout.mesh)[1]


@jax.jit
def _guess(book: Book) -> Array:
    return direction_of(jnp.tile(book.losses @ book.loadings, (SPANS, 1)))


@functools.partial(Compiled, static_count=1)
@full_precision
def _in_the_tail(layout: Layout, book: Book, sampling: Sampling, layer: Layer) -> tuple[Array, Array]:
    def sums(group: Array, index: Array) -> tuple[Array, Array]:
        block = _block(layout, book, sampling, group, index)
        failures = block.failures()
        shares = layer.slope(book.losses @ failures) * block.weights[None]
        return jnp.einsum("kfs,ks->kf", failures, shares) * book.losses[None], block.weights.sum()

    return _summed(layout, sums)


def losses_in_the_tail(layout: Layout, book: Book, sampling: Sampling, layer: Layer) -> Array:
    """By length of step, firm and group: the firm's part of the mean loss in the scenarios that reach the layer."""
    sums, weights = placement.call(
        functools.partial(_in_the_tail, layout), book, sampling, layer, mesh=layout.mesh
    )
    return jnp.moveaxis(sums, 0, -1) / weights.sum()


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def slopes_of_payment(layout: Layout, steps: int, book: Book, sampling: Sampling, layer: Layer) -> Array:
    """0 for each group, with the derivatives of that group's part of the mean of what the layer pays."""
    return jnp.zeros(GROUPS)


@functools.partial(slopes_of_payment.defjvp, symbolic_zeros=True)
def _with_slopes(layout: Layout, steps: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    book, sampling, layer = without_derivatives(primals, "a simulation has first derivatives only")
    moving = jax.tree.map(varies, tangents[0])
    if book.problem.has_jumps:
        raise NotImplementedError(
            "the loss on a portfolio has derivatives for diffusions, but not with jumps"
        )
    if obstacle := obstacle_to_derivatives(book.problem, moving.problem, moving.starts):
        raise NotImplementedError(obstacle)
    if layer.is_digital and moving.losses:
        raise NotImplementedError(
            "the chance of a loss moves in steps with the exposures: differentiate mean_above"
        )
    program = functools.partial(_gradients, layout, steps)
    gradients = placement.call(program, *eqx.partition(book, moving), sampling, layer, mesh=layout.mesh)
    pairs = zip(jax.tree.leaves(gradients), jax.tree.leaves(eqx.filter(tangents[0], moving)))
    changes = (gradient.reshape(GROUPS, -1) @ tangent.ravel() for gradient, tangent in pairs)
    return jnp.zeros(GROUPS), sum(changes, jnp.zeros(GROUPS))


@functools.partial(jax.jit, static_argnums=(0, 1))
@full_precision
def _gradients(
    layout: Layout, steps: int, moving: Book, fixed: Book, sampling: Sampling, layer: Layer
) -> Book:
    """A firm's chance of failing counts by what its failure adds to the payment, given the fate of the others."""

    def surrogate(moving: Book, group: Array, index: Array) -> tuple[Array, Array]:
        book = eqx.combine(moving, fixed)
        block = _block(layout, book, sampling._replace(steps=steps), group, index)
        failures = block.failures()[0]
        total = book.losses @ failures
        own = book.losses[:, None]
        others = total[None] - own * failures
        short = jax.tree.map(lambda x: x[0], layer)
        added, slope = jax.lax.stop_gradient(
            (short.pays(others + own) - short.pays(others), short.slope(total))
        )
        return block.weights @ ((block.chances[0] * added).sum(axis=0) + slope * total), block.weights.sum()

    gradients, weights = _summed(layout, functools.partial(jax.grad(surrogate, has_aux=True), moving))
    return jax.tree.map(lambda x: x / weights.sum(), gradients)


def layout_for(firms: int, paths: int, mesh: AnyMesh | None) -> Layout:
    """For that many scenarios in each group. A block has as many paths as stay in the cache, or fill an accelerator."""
    with placement.compiling_for(mesh):
        room = 1 << (15 if placement.platform() == "cpu" else 22)
    blocks = -(-paths // max(room // firms, 4))
    return Layout(blocks, -(-paths // blocks), mesh)
