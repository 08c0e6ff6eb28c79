"""Where a traced function may jump, read from its comparisons."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

from jax.extend.core import Literal, primitives

_COMPARISONS = {"lt", "le", "gt", "ge"}
_ROUNDINGS = {"lt_to", "le_to", "sign", "floor", "ceil", "round", "rem"}
_KINKS = {"abs", "max", "min"}
_MOST_PIECES = 8

Branches = frozenset[tuple[int, int]]
"""The position of each `abs`, `max` or `min` in the program, and which of its two linear branches is taken."""


class _Piece(NamedTuple):
    """One linear piece of a variable."""

    arguments: frozenset[int]
    branches: Branches


_CONSTANT = _Piece(frozenset(), frozenset())


class Switch(NamedTuple):
    """A comparison of two linear functions of the arguments, which is how a level or a band is written.

    One with kinks in it, such as abs(x) < 1, makes a switch for each of its linear pieces.
    """

    equation: Any
    arguments: frozenset[int]
    """Those that it involves."""
    branches: Branches


def inner_programs(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        yield from (
            item for item in (value if isinstance(value, tuple) else (value,)) if hasattr(item, "eqns")
        )


def _combined(operands: list[list[_Piece]]) -> list[_Piece]:
    """The pieces of a linear function of the operands, without those that take both branches of one kink."""
    pieces = (
        _Piece(
            frozenset().union(*(p.arguments for p in choice)),
            frozenset().union(*(p.branches for p in choice)),
        )
        for choice in itertools.product(*operands)
    )
    return [piece for piece in pieces if len(dict(piece.branches)) == len(piece.branches)]


def _is_linear(equation: Any, hits: list[bool]) -> bool:
    name = equation.primitive.name
    if name == "pvary":
        return True
    if name == "convert_element_type":
        return equation.params["new_dtype"].kind == "f"
    return (
        name in ("add", "sub", "neg") or (name == "mul" and sum(hits) == 1) or (name == "div" and not hits[1])
    )


def linear_switches(jaxpr: Any, arity: int, *, kinks: bool = False) -> list[Switch]:
    """The arguments are the last `arity` inputs.

    With `kinks`, each kink that a parameter may move follows as a switch too, since the derivative in that jumps there.
    """
    moving = {*jaxpr.constvars, *jaxpr.invars[:-arity]}
    bends = []
    linear = {
        variable: [_Piece(frozenset([index]), frozenset())]
        for index, variable in enumerate(jaxpr.invars[-arity:])
    }
    varying = set(linear)
    switches = []
    for position, equation in enumerate(jaxpr.eqns):
        hits = [not isinstance(atom, Literal) and atom in varying for atom in equation.invars]
        if any(not isinstance(atom, Literal) and atom in moving for atom in equation.invars):
            moving.update(equation.outvars)
        if not any(hits):
            continue
        varying.update(equation.outvars)
        operands = [linear.get(atom, []) if hit else [_CONSTANT] for atom, hit in zip(equation.invars, hits)]
        if not all(operands) or any(variable.aval.shape for variable in equation.outvars):
            continue
        name = equation.primitive.name
        pieces = []
        if name in _COMPARISONS or name == "sign":
            switches += [Switch(equation, *piece) for piece in _combined(operands) if piece.arguments]
        elif name in _KINKS:
            if kinks and equation.outvars[0] in moving:
                bends += [Switch(equation, *piece) for piece in _combined(operands) if piece.arguments]
            pieces = [
                piece._replace(branches=piece.branches | {(position, branch)})
                for branch in range(2)
                for piece in operands[branch % len(operands)]
            ]
        elif _is_linear(equation, hits):
            pieces = _combined(operands)
        if 0 < len(pieces) <= _MOST_PIECES:
            linear[equation.outvars[0]] = pieces
    return switches + bends


def sides_of(jaxpr: Any, switch: Switch) -> Any:
    """The program that returns what a switch compares, with each kink replaced by the branch that it takes."""
    equations = list(jaxpr.eqns[: next(k for k, eqn in enumerate(jaxpr.eqns) if eqn is switch.equation)])
    for position, branch in switch.branches:
        kink = equations[position]
        mirrors = kink.primitive.name == "abs" and branch
        equations[position] = kink.replace(
            primitive=primitives.neg_p if mirrors else primitives.copy_p,
            invars=[kink.invars[branch % len(kink.invars)]],
            params={},
        )
    needed = {atom for atom in switch.equation.invars if not isinstance(atom, Literal)}
    kept = []
    for equation in reversed(equations):
        if needed.intersection(equation.outvars):
            needed.update(atom for atom in equation.invars if not isinstance(atom, Literal))
            kept.append(equation)
    return jaxpr.replace(eqns=kept[::-1], outvars=switch.equation.invars)


def has_other_switches(
    jaxpr: Any, watched: set[Any], known: list[Switch], *, trusts_rules: bool = False
) -> bool:
    """Whether any other comparison or rounding depends on a watched variable.

    With `trusts_rules`, one inside a function that has a custom derivative does not count.
    """
    for equation in jaxpr.eqns:
        hits = [not isinstance(atom, Literal) and atom in watched for atom in equation.invars]
        if not any(hits) or any(equation is switch.equation for switch in known):
            continue
        name = equation.primitive.name
        truncates = name == "convert_element_type" and equation.params["new_dtype"].kind != "f"
        if truncates or name in _COMPARISONS | _ROUNDINGS:
            return True
        for inner in () if trusts_rules and name.startswith("custom_") else inner_programs(equation):
            body = getattr(inner, "jaxpr", inner)
            seen = hits if name == "jit" else [True] * len(body.invars)
            inputs = {variable for variable, hit in zip(body.invars, seen) if hit}
            if has_other_switches(body, inputs, [], trusts_rules=trusts_rules):
                return True
        watched.update(equation.outvars)
    return False
