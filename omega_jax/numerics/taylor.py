"""Taylor-mode automatic differentiation, by running a jaxpr on power series (Griewank and Walther, 2008).

`jax.experimental.jet` stops at loops, branches and linear solves, and unrolls every product, which is slow
to compile. Here a series is one array, loops carry series, and an operation with no rule of its own is
expanded from its first derivative.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal, Var

from . import series

# Operations whose higher derivatives vanish, given which branch their arguments select.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "max", "min", "clamp", "select_n", "copy", "convert_element_type"),
    *("real", "imag", "conj", "complex", "reduce_sum", "reduce_max", "reduce_min", "cumsum", "sort"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "concatenate", "split", "pad", "tile"),
    *("stack", "unstack", "slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter"),
    "scatter-add",
}
_FLAT = {"stop_gradient", "sign", "floor", "ceil", "round"}
_POWERS = {"sqrt": 0.5, "rsqrt": -0.5}
_CALLS = {"jit", "pjit", "closed_call", "remat2", "checkpoint"}


class _Series(NamedTuple):
    terms: Array


def taylor(function: Callable[[Array], Any], point: Array, order: int) -> Any:
    """The Taylor coefficients 0..order at a scalar `point`, on a new first axis of each float output."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(point)
    return jax.tree.structure(shapes).unflatten(expand_traced(traced, point, order))


def expand_traced(traced: Any, point: Array, order: int) -> list[Array]:
    """`taylor`, for a function that `jax.make_jaxpr` has already traced."""
    line = series.constant(point, order + 1).at[1].set(1)
    return [_terms(output, order + 1) for output in _run(traced, [_Series(line)], order + 1)]


def _expand(function: Callable[..., Any], arguments: Sequence[Any], length: int) -> Any:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*map(_value, arguments))
    outputs = [_terms(output, length) for output in _run(traced, arguments, length)]
    return jax.tree.structure(shapes).unflatten(outputs)


def _is_float(item: Any) -> bool:
    return jnp.issubdtype(jax.typeof(item).dtype, jnp.inexact)


def _value(item: Any) -> Any:
    return item.terms[0] if isinstance(item, _Series) else item


def _terms(item: Any, length: int) -> Array:
    """The coefficients of anything of a float type; anything else as it is."""
    if isinstance(item, _Series):
        return item.terms
    return series.constant(jnp.asarray(item), length) if _is_float(item) else item


def _wrap(terms: Array) -> Any:
    return _Series(terms) if _is_float(terms) else terms


def _run(program: Any, arguments: Sequence[Any], length: int) -> list[Any]:
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(program, "consts", ()), *arguments]))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation, is_expanded in _needed_equations(jaxpr):
        inputs = [read(atom) if is_expanded else _value(read(atom)) for atom in equation.invars]
        values.update(zip(equation.outvars, _apply(equation, inputs, length)))
    return [*map(read, jaxpr.outvars)]


def _needed_equations(jaxpr: Any) -> list[tuple[Any, bool]]:
    """Each equation that the outputs depend on, and whether they depend on its derivatives or on its value alone."""
    needed = {atom for atom in jaxpr.outvars if isinstance(atom, Var)}
    expanded = set(needed)
    equations = []
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            inputs = [atom for atom in equation.invars if isinstance(atom, Var)]
            is_expanded = equation.primitive.name not in _FLAT and bool(
                expanded.intersection(equation.outvars)
            )
            needed.update(inputs)
            expanded.update(inputs if is_expanded else ())
            equations.append((equation, is_expanded))
    return equations[::-1]


def _apply(equation: Any, inputs: list[Any], length: int) -> list[Any]:
    primitive = equation.primitive
    parameters = equation.params
    name = equation.primitive.name
    varying = [index for index, item in enumerate(inputs) if isinstance(item, _Series)]
    terms = [inputs[index].terms for index in varying]

    def operation(*arguments: Array) -> list[Array]:
        given = dict(zip(varying, arguments))
        bound = [given.get(index, item) for index, item in enumerate(inputs)]
        result = primitive.bind(*bound, **primitive.get_bind_params(parameters))
        return list(result) if primitive.multiple_results else [result]

    floats = any(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in equation.outvars)
    if not varying or not floats or name in _FLAT:
        return operation(*(term[0] for term in terms))
    if name in _CALLS:
        return _run(parameters["jaxpr"], inputs, length)
    batched_loop = name == "while" and parameters["cond_jaxpr"].out_avals[0].ndim > 0
    if name in _CONTROL_FLOW and not batched_loop:
        return _CONTROL_FLOW[name](equation, inputs, length)
    if name in ("mul", "dot_general") and len(varying) == 2:
        return [_Series(series.convolve(lambda a, b: operation(a, b)[0], *terms))]
    if name in _LINEAR or name in ("mul", "dot_general") or (name == "div" and varying == [0]):
        return _linear(operation, terms)
    if name == "div":
        aligned = jax.vmap(jnp.broadcast_arrays)(*(_terms(item, length) for item in inputs))
        return [_Series(series.quotient(*aligned))]
    if name in ("exp", "expm1"):
        return [_Series(series.exp(terms[0]).at[0].set(operation(terms[0][0])[0]))]
    if name == "custom_linear_solve":
        return _linear_solve(equation, inputs, length)
    if name in _POWERS:
        return [_Series(series.power(terms[0], _POWERS[name]))]
    if name == "square" or (name == "integer_pow" and parameters["y"] != 0):
        return [_Series(_integer_power(terms[0], parameters.get("y", 2)))]
    if name == "pow" and varying == [0] and isinstance(equation.invars[1], Literal):
        # The derivatives of the general power are 0/0 at 0.
        exponent = float(equation.invars[1].val)
        if exponent in range(1, 21):
            return [_Series(_integer_power(terms[0], int(exponent)))]
    return _from_derivative(operation, terms, length)


def _integer_power(terms: Array, exponent: int) -> Array:
    product = functools.reduce(functools.partial(series.convolve, jnp.multiply), [terms] * abs(exponent))
    if exponent > 0:
        return product
    return series.quotient(series.constant(jnp.ones_like(terms[0]), len(terms)), product)


def _tangents(operation: Callable[..., list[Array]], primals: Any, tangents: Any) -> list[Array | None]:
    outputs, changes = jax.jvp(operation, tuple(primals), tuple(tangents))
    return [change if _is_float(output) else None for output, change in zip(outputs, changes)]


def _linear(operation: Callable[..., list[Array]], terms: list[Array]) -> list[Any]:
    primals = [term[0] for term in terms]
    tails = jax.vmap(lambda *tail: _tangents(operation, primals, tail))(*(term[1:] for term in terms))
    return [
        head if tail is None else _Series(jnp.concatenate([jnp.asarray(head)[None], tail]))
        for head, tail in zip(operation(*primals), tails)
    ]


def _from_derivative(operation: Callable[..., list[Array]], terms: list[Array], length: int) -> list[Any]:
    """Expand y' = jvp(x, x') to one order less, and integrate."""
    if length == 2:
        return _linear(operation, terms)
    count = len(terms)
    arguments = [*(term[:-1] for term in terms), *map(series.derivative, terms)]
    slopes = _expand(
        lambda *both: _tangents(operation, both[:count], both[count:]), [*map(_Series, arguments)], length - 1
    )
    return [
        head if slope is None else _Series(series.integral(slope, jnp.asarray(head)))
        for head, slope in zip(operation(*(term[0] for term in terms)), slopes)
    ]


def _linear_solve(equation: Any, inputs: list[Any], length: int) -> list[Any]:
    """Solve A(s) x(s) = b(s) by iterative refinement with A(0), each turn of which settles one more order.

    The derivative of a solve holds two solves, so expanding from that would double the work with each order.
    """
    sizes = equation.params["const_lengths"]
    programs = equation.params["jaxprs"]
    matrix = inputs[: sizes.matvec]
    right = [_terms(item, length) for item in inputs[sum(sizes) :]]
    at_zero = [*map(_value, inputs[: sum(sizes)])]

    def solve(*columns: Array) -> list[Array]:
        primitive = equation.primitive
        return primitive.bind(*at_zero, *columns, **primitive.get_bind_params(equation.params))

    def refine(solution: list[Array], order: Array) -> tuple[list[Array], None]:
        products = _run(programs.matvec, [*matrix, *map(_Series, solution)], length)
        residuals = [b[order] - _terms(product, length)[order] for b, product in zip(right, products)]
        return [x.at[order].set(term) for x, term in zip(solution, solve(*residuals))], None

    first = solve(*(b[0] for b in right))
    solution = [series.constant(x, length) for x in first[: len(right)]]
    solution = jax.lax.scan(refine, solution, jnp.arange(1, length))[0]
    return [*map(_Series, solution), *first[len(right) :]]


def _scan(equation: Any, inputs: list[Any], length: int) -> list[Any]:
    body = equation.params["jaxpr"]
    inner = getattr(body, "jaxpr", body)
    # Told apart by rank, since the parameters that count them differ between JAX versions.
    carried = sum(a.aval.ndim == b.aval.ndim for a, b in zip(equation.outvars, inner.outvars))
    whole = sum(a.aval.ndim == b.aval.ndim for a, b in zip(equation.invars, inner.invars))
    constants = inputs[: whole - carried]
    initial = inputs[whole - carried : whole]
    sliced = inputs[whole:]

    def step(carry: list[Array], slices: list[Any]) -> tuple[list[Array], list[Any]]:
        outputs = _run(body, [*constants, *map(_wrap, carry), *slices], length)
        return [_terms(item, length) for item in outputs[:carried]], outputs[carried:]

    def swap(items: list[Any]) -> list[Any]:
        return [_Series(x.terms.swapaxes(0, 1)) if isinstance(x, _Series) else x for x in items]

    final, stacked = jax.lax.scan(
        step,
        [_terms(item, length) for item in initial],
        swap(sliced),
        length=equation.params["length"],
        reverse=equation.params["reverse"],
    )
    return [*map(_wrap, final), *swap(stacked)]


def _while(equation: Any, inputs: list[Any], length: int) -> list[Any]:
    parameters = equation.params
    first = parameters["cond_nconsts"]
    second = parameters["cond_nconsts"] + parameters["body_nconsts"]

    def proceed(carry: list[Array]) -> Array:
        return _run(parameters["cond_jaxpr"], [*inputs[:first], *map(_wrap, carry)], length)[0]

    def step(carry: list[Array]) -> list[Array]:
        outputs = _run(parameters["body_jaxpr"], [*inputs[first:second], *map(_wrap, carry)], length)
        return [_terms(item, length) for item in outputs]

    initial = [_terms(item, length) for item in inputs[second:]]
    return [*map(_wrap, jax.lax.while_loop(proceed, step, initial))]


def _cond(equation: Any, inputs: list[Any], length: int) -> list[Any]:
    def branch(program: Any) -> list[Array]:
        return [_terms(item, length) for item in _run(program, inputs[1:], length)]

    branches = [functools.partial(branch, program) for program in equation.params["branches"]]
    return [*map(_wrap, jax.lax.switch(inputs[0], branches))]


_CONTROL_FLOW = {"scan": _scan, "while": _while, "cond": _cond}
