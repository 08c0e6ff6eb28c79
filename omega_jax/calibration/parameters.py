"""The free parameters of a model, as a vector of unconstrained numbers of order 1."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.component import Component, Domain
from ..model.profiles import Curve

_FIXED_BY_DEFAULT = ("level", "floor", "omega.breaks")


class Parameter(NamedTuple):
    name: str
    leaf: int
    entry: int
    positive: bool
    unit: tuple[float, float]


def _leaves(component: Component, prefix: str = "") -> Iterator[tuple[str | None, Any]]:
    """The name and the field's metadata of each leaf, in order. A leaf that cannot be fitted has no name."""
    for field in dataclasses.fields(component):
        value = getattr(component, field.name)
        if "domain" in field.metadata:
            yield prefix + field.name, field.metadata
        elif isinstance(value, Component):
            yield from _leaves(value, f"{prefix}{field.name}.")
        elif isinstance(component, Curve):
            for path, _ in jax.tree.leaves_with_path(value.parameters):
                yield (
                    prefix + jax.tree_util.keystr(path, simple=True, separator="."),
                    {"domain": Domain.REAL, "unit": (0, 0)},
                )
            yield from [(None, None)] * len(value.captured)


def _matches(name: str, wanted: str) -> bool:
    return name == wanted or name.startswith((f"{wanted}.", f"{wanted}["))


def free_parameters(
    model: tuple[Component, Component], fixed: Sequence[str], free: Sequence[str]
) -> tuple[Parameter, ...]:
    fixed, free = ([names] if isinstance(names, str) else list(names) for names in (fixed, free))
    values = jax.tree.leaves(model)
    every = [
        Parameter(
            name + (f"[{entry}]" if values[leaf].ndim else ""),
            leaf,
            entry,
            about["domain"] in (Domain.POSITIVE, Domain.NON_NEGATIVE),
            about["unit"],
        )
        for leaf, (name, about) in enumerate(pair for part in model for pair in _leaves(part))
        if name is not None
        for entry in range(values[leaf].size)
    ]
    for wanted in (*fixed, *free):
        if not any(_matches(parameter.name, wanted) for parameter in every):
            names = ", ".join(dict.fromkeys(parameter.name.split("[")[0] for parameter in every))
            raise ValueError(f"the model has no parameter {wanted!r}. It has {names}")
        if wanted in fixed and wanted in free:
            raise ValueError(f"{wanted} cannot be both fixed and free")

    def is_free(parameter: Parameter) -> bool:
        value = float(values[parameter.leaf].ravel()[parameter.entry])
        resting = any(_matches(parameter.name, name) for name in _FIXED_BY_DEFAULT) or (
            parameter.name,
            value,
        ) == ("baseline", 0)
        # The most specific mention wins.
        mentions = [
            (len(name), verdict)
            for names, verdict in ((fixed, False), (free, True))
            for name in names
            if _matches(parameter.name, name)
        ]
        chosen = max(mentions)[1] if mentions else not resting
        if chosen and math.isinf(value):
            raise ValueError(f"to fit {parameter.name}, start it at a finite value")
        return chosen

    if not (chosen := tuple(filter(is_free, every))):
        raise ValueError("every parameter is fixed, so there is nothing to fit: use log_likelihood")
    return chosen


def read(model: Any, parameters: tuple[Parameter, ...]) -> np.ndarray:
    leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(model)]
    return np.array([leaves[parameter.leaf][parameter.entry] for parameter in parameters], float)


def write(model: Any, parameters: tuple[Parameter, ...], values: Array) -> Any:
    leaves, structure = jax.tree.flatten(model)
    for leaf in {parameter.leaf for parameter in parameters}:
        sources, entries = np.array([(k, p.entry) for k, p in enumerate(parameters) if p.leaf == leaf]).T
        leaves[leaf] = leaves[leaf].ravel().at[entries].set(values[sources]).reshape(leaves[leaf].shape)
    return structure.unflatten(leaves)


class Coordinates(NamedTuple):
    """Logarithms of positive parameters, and the others in units of a typical move and gap."""

    positive: np.ndarray
    units: np.ndarray

    @staticmethod
    def of(parameters: tuple[Parameter, ...], money: float, time: float) -> "Coordinates":
        units = [money ** parameter.unit[0] * time ** parameter.unit[1] for parameter in parameters]
        return Coordinates(np.array([parameter.positive for parameter in parameters]), np.array(units, float))

    def point(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.positive, np.log(np.maximum(values, 1e-300)), values / self.units)

    def values(self, point: Any) -> Array:
        return jnp.where(self.positive, jnp.exp(jnp.where(self.positive, point, 0.0)), point * self.units)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.positive, values, self.units)
