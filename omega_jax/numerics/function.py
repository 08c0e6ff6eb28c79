"""A user's scalar function as a pytree of arrays, safe to pass through `jit`."""

from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import eval_jaxpr
from jax.extend.core import Literal
from jax.typing import ArrayLike

from .arrays import ENABLE_FLOAT64, divide, float_dtype, is_traced
from .switches import has_other_switches, inner_programs, linear_switches


class _Program:
    """A traced function, equal to another that computes the same thing.

    Comparing by content means that writing the same lambda twice compiles once, and that a function whose
    global variables have changed is never served the old compiled code.
    """

    def __init__(self, jaxpr: Any, skeleton: Any, dtype: np.dtype, arity: int) -> None:
        self.switches = linear_switches(jaxpr, arity)
        self.jaxpr, self.skeleton, self.dtype = jaxpr, skeleton, dtype
        self._key = (str(jaxpr), *_hidden_constants(jaxpr))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key

    def __repr__(self) -> str:
        return getattr(self.skeleton, "__name__", type(self.skeleton).__name__)


def _hidden_constants(jaxpr: Any) -> Iterator[Any]:
    """What printing a jaxpr may round or leave out."""
    for atom in (*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)):
        if isinstance(atom, Literal):
            yield np.asarray(atom.val).tobytes()
    for equation in jaxpr.eqns:
        for inner in inner_programs(equation):
            for constant in getattr(inner, "consts", ()):
                yield id(constant) if is_traced(constant) else np.asarray(constant).tobytes()
            yield from _hidden_constants(inner)


class Function(eqx.Module):
    """A function of scalars, applied elementwise to arrays.

    The arrays of a callable pytree become `parameters`, and those it closes over become `captured`.
    """

    parameters: Any
    captured: tuple[Array, ...]
    program: _Program = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], name: str, arity: int = 1) -> None:
        if not callable(function):
            names = "x" if arity == 1 else "before, after"
            hint = f": for a constant, write lambda {names}: {function}" if isinstance(function, Real) else ""
            raise TypeError(f"{name} must be a function, not {function!r}{hint}")
        self.parameters, skeleton = eqx.partition(function, eqx.is_inexact_array)
        dtype = float_dtype()

        def scalar(parameters: Any, *points: Array) -> Array:
            value = jnp.asarray(eqx.combine(parameters, skeleton)(*points))
            if value.size != 1 or jnp.iscomplexobj(value):
                raise TypeError(f"{name} must return one real number, not {value.dtype}{list(value.shape)}")
            return value.reshape(()).astype(dtype)

        try:
            traced = jax.make_jaxpr(scalar)(self.parameters, *[np.zeros((), dtype)] * arity)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"{name} must be written with jax.numpy: use jnp.exp for math.exp or np.exp, "
                "jnp.maximum for max, and jnp.where for if"
            ) from error
        self.captured = tuple(jnp.asarray(constant) for constant in traced.consts)
        self.program = _Program(traced.jaxpr, skeleton, dtype, arity)

    def __call__(self, *points: ArrayLike) -> Array:
        if self.program.dtype != float_dtype():
            raise RuntimeError(f"a model was built before the precision changed. Put {ENABLE_FLOAT64} first")
        leaves = jax.tree.leaves(self.parameters)

        def scalar(*point: Array) -> Array:
            return _run(self.program.jaxpr, self.captured, *leaves, *point)

        arrays = jnp.broadcast_arrays(*(jnp.asarray(point, self.program.dtype) for point in points))
        return jax.vmap(scalar)(*(array.ravel() for array in arrays)).reshape(arrays[0].shape)

    def crossings(self, origin: Sequence[ArrayLike], direction: Sequence[float]) -> Array:
        """For each linear comparison, the t at which origin + t · direction passes it, or 0 if it never does."""
        if not (switches := self.program.switches):
            return jnp.zeros(0)
        jaxpr, dtype = self.program.jaxpr, self.program.dtype
        sides = jaxpr.replace(outvars=[atom for switch in switches for atom in switch.equation.invars])

        def margins(*point: Array) -> Array:
            values = jnp.stack(eval_jaxpr(sides, self.captured, *jax.tree.leaves(self.parameters), *point))
            return values[::2] - values[1::2]

        point, tangent = ([jnp.asarray(x, dtype) for x in xs] for xs in (origin, direction))
        margin, slope = jax.jvp(margins, point, tangent)
        return divide(jnp.where(jnp.isfinite(margin), -margin, 0.0), slope)

    def levels(self, arity: int = 1) -> Array:
        """The points at which one argument alone is compared with something."""
        alone = [index for index, switch in enumerate(self.program.switches) if len(switch.arguments) == 1]
        return self.crossings([0.0] * arity, [1.0] * arity)[np.array(alone, int)]

    def may_jump_elsewhere(self, watched: "Function", *, arguments: bool) -> bool:
        """Than at its `levels`, as its `arguments` change or those of its leaves that are true in `watched`."""
        jaxpr, flags = self.program.jaxpr, [*watched.captured, *jax.tree.leaves(watched.parameters)]
        variables = [*jaxpr.constvars, *jaxpr.invars]
        flags += [arguments] * (len(variables) - len(flags))
        known = [switch for switch in self.program.switches if len(switch.arguments) == 1]
        return has_other_switches(
            jaxpr, {variable for variable, flag in zip(variables, flags) if flag}, known
        )

    def unwrap(self) -> Callable[..., Any]:
        """The user's own callable, holding the current parameters."""
        return eqx.combine(self.parameters, self.program.skeleton)


def _run(jaxpr: Any, captured: tuple[Array, ...], *arguments: Array) -> Array:
    return jnp.asarray(eval_jaxpr(jaxpr, captured, *arguments)[0])
