"""Where a kernel runs: on given devices, under a user's mesh, or inside a user's `shard_map`.

JAX writes into the type of an array how it is spread over a mesh, and a loop must keep its type. No kernel talks to
another device, so here those types are taken off its arguments, and put back on its results.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, ManualAxisType, Mesh, NamedSharding, PartitionSpec

from .arrays import is_traced

AnyMesh: TypeAlias = Mesh | AbstractMesh

_PLATFORM = jax.make_user_context(None)


def platform() -> str:
    """That of the devices for which a kernel is being traced."""
    default = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return _PLATFORM.value or getattr(default, "platform", default) or jax.default_backend()


def compiling_for(mesh: AnyMesh | None) -> contextlib.AbstractContextManager[None]:
    return _PLATFORM(mesh.devices.flat[0].platform) if isinstance(mesh, Mesh) else contextlib.nullcontext()


def users_mesh(arguments: Any) -> AbstractMesh | None:
    """That of `jax.set_mesh` or `shard_map`, or else the one in the types of traced arguments."""
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments) if is_traced(leaf)]
    return next((mesh for mesh in meshes if not mesh.empty), None)


def varying_axes(aval: Any) -> frozenset[str]:
    """The axes of a `shard_map` along which the devices may hold different values."""
    return aval.manual_axis_type.varying


# The identity, with other varying axes in its type. Unlike `pcast` it can remove one, and its transpose sums nothing.
_retype = Primitive("omega_jax_retype")
_retype.def_impl(lambda x, *, axes, mesh: x)
_retype.def_abstract_eval(
    lambda x, *, axes, mesh: x.update(
        sharding=NamedSharding(mesh, x.sharding.spec), manual_axis_type=ManualAxisType(varying=axes)
    )
)
mlir.register_lowering(_retype, lambda context, x, *, axes, mesh: [x])
ad.deflinear2(_retype, lambda cotangent, x, *, axes, mesh: [retyped(cotangent, varying_axes(x.aval))])
batching.defvectorized(_retype)


def retyped(value: Array, axes: frozenset[str]) -> Array:
    if varying_axes(jax.typeof(value)) == axes:
        return value
    return _retype.bind(value, axes=axes, mesh=jax.sharding.get_abstract_mesh())


def on_each_device(function: Callable[..., Any], *arguments: Any) -> Any:
    """Inside `shard_map`, call `function` as if there were no other device."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function(*arguments)
    axes = frozenset().union(*(varying_axes(jax.typeof(leaf)) for leaf in jax.tree.leaves(arguments)))
    if not axes:
        return function(*arguments)

    def untyped(leaf: Array) -> Array:
        # The cast is what adds up the derivatives in an argument that all devices share.
        missing = tuple(axes - varying_axes(jax.typeof(leaf)))
        return retyped(jax.lax.pcast(leaf, missing, to="varying") if missing else leaf, frozenset())

    # A value whose type is untrue must stay inside: in one program, and not be kept for the backward pass.
    @jax.jit
    @jax.checkpoint
    def local(*arguments: Any) -> Any:
        results = function(*jax.tree.map(untyped, arguments))
        return jax.tree.map(functools.partial(retyped, axes=axes), results)

    return local(*arguments)


def call(function: Callable[..., Any], *arguments: Any, mesh: AnyMesh | None = None) -> Any:
    """Call a compiled kernel, which spreads itself over `mesh` if there is one."""
    if isinstance(mesh, Mesh) and not is_traced(arguments) and not mesh.is_multi_process:
        arguments = jax.device_put(arguments, NamedSharding(mesh, PartitionSpec()))
    with compiling_for(mesh):
        around = users_mesh(arguments)
        if around is None or not around.explicit_axes:
            return on_each_device(function, *arguments)
        with jax.sharding.use_abstract_mesh(around):
            left_to_xla = jax.sharding.auto_axes(
                functools.partial(on_each_device, function),
                axes=around.explicit_axes,
                out_sharding=PartitionSpec(),
            )
            return left_to_xla(*arguments)
