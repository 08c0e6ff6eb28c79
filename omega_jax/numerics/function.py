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
from .placement import on_each_device, retyped, varying_axes
from .precision import full_precision
from .switches import Switch, has_other_switches, inner_programs, linear_switches, sides_of

_DEEPEST_RULE = 20


class _Program:
    """A traced function, equal to another that computes the same thing.

    Comparing by content means that writing the same lambda twice compiles once, and that a function whose
    global variables have changed is never served the old compiled code.
    """

    def __init__(self, jaxpr: Any, skeleton: Any, dtype: np.dtype, arity: int, kinks: bool) -> None:
        self.switches = linear_switches(jaxpr, arity, kinks=kinks)
        self.jaxpr = jaxpr
        self.skeleton = skeleton
        self.dtype = dtype
        self.has_switches = has_other_switches(jaxpr, set(jaxpr.invars[-arity:]), [])
        self.has_unread_switches = has_other_switches(jaxpr, set(jaxpr.invars[-arity:]), self.switches)
        self._key = (str(jaxpr), kinks, *_hidden_constants(jaxpr), *_custom_rules(jaxpr, set()))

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


def _custom_rules(jaxpr: Any, seen: set[Any], depth: int = 0) -> Iterator[Any]:
    """The content of each custom derivative, of which a jaxpr prints only the name; and so on for their own."""
    for equation in jaxpr.eqns:
        for inner in inner_programs(equation):
            yield from _custom_rules(inner, seen, depth)
        if not equation.primitive.name.startswith(("custom_jvp", "custom_vjp")) or depth > _DEEPEST_RULE:
            continue
        try:
            rule = _derivative_of(equation)
        except Exception as error:
            # A rule that fails matters only to whoever differentiates it, who then sees the failure.
            yield type(error).__name__, str(error)
            continue
        constants = (id(x) if is_traced(x) else np.asarray(x).tobytes() for x in rule.consts)
        content = (str(rule.jaxpr), *_hidden_constants(rule.jaxpr), *constants)
        yield content
        if content not in seen:
            seen.add(content)
            yield from _custom_rules(rule.jaxpr, seen, depth + 1)


def _derivative_of(equation: Any) -> Any:
    """In reverse mode, which every kind of rule has."""
    inputs = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    fixed = equation.params.get("num_consts", 0)

    def pulled_back(*inputs: Array) -> Any:
        def call(*varying: Array) -> Any:
            primitive = equation.primitive
            return primitive.bind(*inputs[:fixed], *varying, **primitive.get_bind_params(equation.params))

        outputs, pull_back = eqx.filter_vjp(call, *inputs[fixed:])
        return pull_back(eqx.filter(outputs, eqx.is_inexact_array))

    return jax.make_jaxpr(pulled_back)(*inputs)


class Function(eqx.Module):
    """A function of scalars, applied elementwise to arrays.

    The arrays of a callable pytree become `parameters`, and those it closes over become `captured`.
    With `kinks`, its `levels` include each kink that one of those may move.
    """

    parameters: Any
    captured: tuple[Array, ...]
    program: _Program = eqx.field(static=True)

    @full_precision
    def __init__(
        self, function: Callable[..., Any], name: str, arity: int = 1, *, kinks: bool = False
    ) -> None:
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
        self.program = _Program(traced.jaxpr, skeleton, dtype, arity, kinks)

    def __call__(self, *points: ArrayLike) -> Array:
        if self.program.dtype != float_dtype():
            raise RuntimeError(f"a model was built before the precision changed. Put {ENABLE_FLOAT64} first")
        leaves = jax.tree.leaves(self.parameters)

        def scalar(*point: Array) -> Array:
            return _run(self.program.jaxpr, self.captured, *leaves, *point)[0]

        arrays = jnp.broadcast_arrays(*(jnp.asarray(point, self.program.dtype) for point in points))
        return jax.vmap(scalar)(*(array.ravel() for array in arrays)).reshape(arrays[0].shape)

    def crossings(self, origin: Sequence[ArrayLike], direction: Sequence[float]) -> Array:
        """For each linear comparison, the t at which origin + t · direction passes it, or 0 if it never does."""
        if not (switches := self.program.switches):
            return jnp.zeros(0)
        jaxpr = self.program.jaxpr
        dtype = self.program.dtype

        def margin_of(switch: Switch, *point: Array) -> Array:
            inputs = *jax.tree.leaves(self.parameters), *point
            first, *others = _run(sides_of(jaxpr, switch), self.captured, *inputs)
            return jnp.asarray(first - sum(others), dtype)

        def margins(*point: Array) -> Array:
            return jnp.stack([margin_of(switch, *point) for switch in switches])

        point, tangent = ([jnp.asarray(x, dtype) for x in xs] for xs in (origin, direction))
        margin, slope = jax.jvp(margins, point, tangent)
        return divide(jnp.where(jnp.isfinite(margin), -margin, 0.0), slope)

    def levels(self, arity: int = 1) -> Array:
        """The points at which one argument alone is compared with something."""
        alone = [index for index, switch in enumerate(self.program.switches) if len(switch.arguments) == 1]
        return self.crossings([0.0] * arity, [1.0] * arity)[np.array(alone, int)]

    def may_jump_elsewhere(self, watched: "Function", *, arguments: bool) -> bool:
        """Than at its `levels`, as its `arguments` change or those of its leaves that are true in `watched`."""
        jaxpr = self.program.jaxpr
        flags = [*watched.captured, *jax.tree.leaves(watched.parameters)]
        variables = [*jaxpr.constvars, *jaxpr.invars]
        flags += [arguments] * (len(variables) - len(flags))
        known = [switch for switch in self.program.switches if len(switch.arguments) == 1]
        watched_variables = {variable for variable, flag in zip(variables, flags) if flag}
        return has_other_switches(jaxpr, watched_variables, known, trusts_rules=True)

    def feeds_switches(self, *, unread_only: bool) -> "Function":
        """This function with a flag for each leaf: whether a comparison or a rounding depends on it."""
        jaxpr = self.program.jaxpr
        known = self.program.switches if unread_only else []
        count = len(jax.tree.leaves(self.parameters))
        flags = [
            has_other_switches(jaxpr, {leaf}, known) for leaf in (*jaxpr.invars[:count], *jaxpr.constvars)
        ]
        return jax.tree.structure(self).unflatten(flags)

    def unwrap(self) -> Callable[..., Any]:
        """The user's own callable, holding the current parameters."""
        return eqx.combine(self.parameters, self.program.skeleton)


def _run(jaxpr: Any, captured: tuple[Array, ...], *arguments: Array) -> list[Array]:
    """Inside `shard_map` a program has the types with which it was traced, which need not be those of a call."""

    def evaluate(*inputs: Array) -> list[Array]:
        variables = *jaxpr.constvars, *jaxpr.invars
        typed = [retyped(x, varying_axes(variable.aval)) for x, variable in zip(inputs, variables)]
        outputs = eval_jaxpr(jaxpr, typed[: len(captured)], *typed[len(captured) :])
        return [retyped(jnp.asarray(output), frozenset()) for output in outputs]

    return on_each_device(evaluate, *captured, *arguments)
