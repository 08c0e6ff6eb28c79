"""Where a traced function may jump, read from its comparisons."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from jax.extend.core import Literal

_COMPARISONS = {"lt", "le", "gt", "ge"}
_ROUNDINGS = {"lt_to", "le_to", "sign", "floor", "ceil", "round", "rem"}


class Switch(NamedTuple):
    """A comparison of two linear functions of the arguments, which is how a level or a band is written."""

    equation: Any
    arguments: frozenset[int]
    """Those that it involves."""


def inner_programs(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        yield from (
            item for item in (value if isinstance(value, tuple) else (value,)) if hasattr(item, "eqns")
        )


def linear_switches(jaxpr: Any, arity: int) -> list[Switch]:
    """The arguments are the last `arity` inputs."""
    linear = {variable: frozenset([index]) for index, variable in enumerate(jaxpr.invars[-arity:])}
    varying, switches = set(linear), []
    for equation in jaxpr.eqns:
        hits = [not isinstance(atom, Literal) and atom in varying for atom in equation.invars]
        if not any(hits):
            continue
        varying.update(equation.outvars)
        inputs = [atom for atom, hit in zip(equation.invars, hits) if hit]
        if not all(atom in linear for atom in inputs) or any(
            variable.aval.shape for variable in equation.outvars
        ):
            continue
        name, arguments = equation.primitive.name, frozenset().union(*(linear[atom] for atom in inputs))
        if name in _COMPARISONS:
            switches.append(Switch(equation, arguments))
        elif (
            name in ("add", "sub", "neg")
            or (name == "mul" and sum(hits) == 1)
            or (name == "div" and not hits[1])
        ):
            linear[equation.outvars[0]] = arguments
    return switches


def has_other_switches(jaxpr: Any, watched: set[Any], known: list[Switch]) -> bool:
    """Whether any other comparison or rounding depends on a watched variable. A custom derivative is trusted."""
    for equation in jaxpr.eqns:
        hits = [not isinstance(atom, Literal) and atom in watched for atom in equation.invars]
        if not any(hits) or any(equation is switch.equation for switch in known):
            continue
        name = equation.primitive.name
        truncates = name == "convert_element_type" and equation.params["new_dtype"].kind != "f"
        if truncates or name in _COMPARISONS | _ROUNDINGS:
            return True
        for inner in () if name.startswith("custom_") else inner_programs(equation):
            body = getattr(inner, "jaxpr", inner)
            seen = hits if name == "jit" else [True] * len(body.invars)
            if has_other_switches(body, {variable for variable, hit in zip(body.invars, seen) if hit}, []):
                return True
        watched.update(equation.outvars)
    return False
