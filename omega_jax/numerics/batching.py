"""Broadcasting a scalar kernel over arrays of parameters, and loops that stay cheap under `vmap`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, PartitionSpec

from . import placement
from .arrays import as_float, varies
from .function import Function
from .placement import AnyMesh
from .precision import full_precision

Method = TypeVar("Method", bound=Callable[..., Array])


@custom_vmap
def any_lane(flag: Array) -> Array:
    """`any` across every enclosing `vmap` too.

    A loop or branch on it stays one loop or branch under `vmap`, where JAX would otherwise run both
    branches, or copy the whole state of the loop at each turn.
    """
    return jnp.any(flag)


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_lane(flag), False


def stored(unknown: Array, compute: Callable[[], Any]) -> Any:
    """Compute once. On a CPU, XLA would repeat cheap arithmetic inside every expression that uses its result.

    It does not look across a branch, and cannot tell from an `unknown` array that this one is always taken.
    """
    if placement.platform() != "cpu":
        return compute()
    traced_once = jax.jit(lambda: compute(), inline=True)
    first = unknown.ravel()[0]
    blank = traced_once.eval_shape()
    always = any_lane((first != 3) | (first * first != 4))
    return jax.lax.cond(always, traced_once, lambda: jax.tree.map(jnp.zeros_like, blank))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def by_partials(function: Callable[..., Any], arguments: tuple[Array, ...]) -> Any:
    """An elementwise `function`, whose partial derivatives are computed once, however many directions are carried."""
    return function(*arguments)


@functools.partial(by_partials.defjvp, symbolic_zeros=True)
def _by_partials_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    (primals,) = primals
    (tangents,) = tangents
    moving = [place for place, tangent in enumerate(tangents) if varies(tangent)]

    def partial(place: int) -> Any:
        along = lambda x: function(*primals[:place], x, *primals[place + 1 :])  # noqa: E731
        return jax.jvp(along, (primals[place],), (jnp.ones_like(primals[place]),))[1]

    value, partials = stored(primals[0], lambda: (function(*primals), [*map(partial, moving)]))

    def change(*slopes: Array) -> Array:
        return sum((slope * tangents[place] for slope, place in zip(slopes, moving)), jnp.zeros(()))

    return value, jax.tree.map(change, *partials)


class Whole(eqx.Module):
    """A vector that a kernel takes whole, and that is not a batch."""

    array: Array = eqx.field(metadata={"ndim": 1})


def batch_shapes(node: Any, own_axes: int = 0) -> list[tuple[int, ...]]:
    """The batch shape of each leaf: its shape less the axes that its field declares its own."""
    if isinstance(node, Function):
        return [()] * len(jax.tree.leaves(node))
    if isinstance(node, eqx.Module):
        return [
            shape
            for field in dataclasses.fields(node)
            if not field.metadata.get("static")
            for shape in batch_shapes(getattr(node, field.name), field.metadata.get("ndim", 0))
        ]
    if isinstance(node, tuple | list):
        return [shape for child in node for shape in batch_shapes(child, own_axes)]
    return [] if node is None else [jnp.shape(node)[: jnp.ndim(node) - own_axes]]


def _common_shape(shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return jnp.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(sorted({str(shape) for shape in shapes if shape}))
        raise ValueError(f"array arguments and parameters must broadcast, but have shapes {listed}") from None


def batch_shape(tree: Any) -> tuple[int, ...]:
    return _common_shape(batch_shapes(tree))


def tabulate(
    kernel: Callable[..., Any],
    shared: Any,
    points: tuple[Array | None, ...],
    chunk: int | None = None,
    mesh: AnyMesh | None = None,
) -> Any:
    """Apply `kernel(shared, *points)`, written for one set of parameters and arrays that broadcast together.

    The kernel runs once for each element of the batch of `shared`, on all the points which broadcast against
    that element, and `chunk` of these runs go side by side on each device of `mesh`. Each output has the
    leading axes of all those points together.
    """
    leaves, structure = jax.tree.flatten(shared)
    shapes = batch_shapes(shared)
    full = _common_shape([*shapes, *batch_shapes(points)])
    batch = _common_shape([*shapes, (1,) * len(full)])
    order = sorted(range(len(full)), key=lambda axis: batch[axis] == 1)
    runs = math.prod(batch)
    batch_rank = sum(size != 1 for size in batch)

    def by_run(array: Array) -> Array:
        spread = jnp.broadcast_to(array, jnp.broadcast_shapes(array.shape, batch)).transpose(order)
        return spread.reshape(runs, *spread.shape[batch_rank:])

    varying = {
        index: jnp.broadcast_to(leaf, batch + leaf.shape[len(shape) :]).reshape(
            runs, *leaf.shape[len(shape) :]
        )
        for index, (leaf, shape) in enumerate(zip(leaves, shapes))
        if shape
    }

    def run(arguments: tuple[dict[int, Array], Any]) -> Any:
        own, row = arguments
        return kernel(structure.unflatten([own.get(i, leaf) for i, leaf in enumerate(leaves)]), *row)

    point_rank = len(full) - batch_rank
    if not math.prod(full):
        own = {i: jnp.zeros(leaf.shape[1:], leaf.dtype) for i, leaf in varying.items()}
        example = own, jax.tree.map(lambda x: jnp.zeros((1,) * point_rank, x.dtype), points)
        return jax.tree.map(
            lambda x: jnp.zeros(full + x.shape[point_rank:], x.dtype), jax.eval_shape(run, example)
        )
    mapper = _map if mesh is None else functools.partial(_spread, mesh)
    results = mapper(run, (varying, jax.tree.map(by_run, points)), runs, chunk or runs)

    def restore(leaf: Array) -> Array:
        leaf = leaf.reshape((*(full[axis] for axis in order), *leaf.shape[1 + point_rank :]))
        return jnp.moveaxis(leaf, range(len(full)), order)

    return jax.tree.map(restore, results)


def broadcast(
    kernel: Callable[[Any, Array], Any],
    shared: Any,
    points: Array,
    chunk: int | None = None,
    mesh: AnyMesh | None = None,
) -> Any:
    """`tabulate`, for a kernel that takes a vector of points, and whose outputs have a leading entry for each."""

    def on_vector(shared: Any, points: Array) -> Any:
        results = kernel(shared, points.ravel())
        return jax.tree.map(lambda x: x.reshape(points.shape + x.shape[1:]), results)

    return tabulate(on_vector, shared, (points,), chunk, mesh)


def elementwise(method: Method) -> Method:
    """Let a method that is written for one set of parameters broadcast a batch of them against its points."""

    @functools.wraps(method)
    @full_precision
    def broadcasting(self: Any, *arguments: Any, **options: Any) -> Array:
        if not batch_shape(self):
            return method(self, *arguments, **options)
        if given := [*arguments, *options.values()]:
            return broadcast(method, self, as_float(given[0], "the argument"))
        return broadcast(lambda one, _: method(one)[None], self, jnp.zeros(()))

    return cast(Method, broadcasting)


def vmapped_in_chunks(function: Callable[..., Any], chunk: int) -> Callable[..., Any]:
    """The same function. Under `vmap` it takes `chunk` members at a time, which bounds its memory."""
    traced_once = jax.jit(function)
    chunked = custom_vmap(traced_once)

    @chunked.def_vmap
    def in_chunks(size: int, batched: Any, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        varying = {index: leaves[index] for index, flag in enumerate(jax.tree.leaves(batched)) if flag}

        def member(own: dict[int, Array]) -> Any:
            return traced_once(*structure.unflatten([own.get(i, leaf) for i, leaf in enumerate(leaves)]))

        results = _map(member, varying, size, chunk)
        return results, jax.tree.map(lambda _: True, results)

    return chunked


def _spread(mesh: AnyMesh, function: Callable[[Any], Any], arguments: Any, size: int, chunk: int) -> Any:
    """`_map`, with an equal part on each device. Every device, on every host, gets the whole result."""
    each = -(-size // mesh.size)

    def part(arguments: Any) -> Any:
        rows = jnp.minimum(jax.lax.axis_index(mesh.axis_names) * each + jnp.arange(each), size - 1)
        results = _map(function, jax.tree.map(lambda x: x[rows], arguments), each, chunk)
        return jax.tree.map(lambda x: jax.lax.all_gather(x, mesh.axis_names, tiled=True)[:size], results)

    # An abstract mesh is the user's, which is taken from the context.
    own = mesh if isinstance(mesh, Mesh) else None
    whole = PartitionSpec()
    return jax.shard_map(part, mesh=own, in_specs=whole, out_specs=whole, check_vma=False)(arguments)


def _map(function: Callable[[Any], Any], arguments: Any, size: int, chunk: int) -> Any:
    """`lax.map` in chunks, padded so that the function is compiled once."""
    if size == 1:
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], arguments)))
    if size <= chunk:
        return jax.vmap(function)(arguments)
    if chunk == 1:
        return jax.lax.map(jax.checkpoint(function), arguments)
    rows = jnp.minimum(jnp.arange(-(-size // chunk) * chunk), size - 1).reshape(-1, chunk)
    results = jax.lax.map(jax.checkpoint(jax.vmap(function)), jax.tree.map(lambda x: x[rows], arguments))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], results)
