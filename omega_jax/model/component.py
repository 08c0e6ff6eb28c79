"""The base of every part of a model: an immutable pytree whose parameters know their valid range."""

import dataclasses
import enum
import functools
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..numerics import faults
from ..numerics.arrays import is_traced
from ..numerics.batching import batch_shape
from ..numerics.faults import Faults


class Domain(enum.Enum):
    REAL = "finite"
    POSITIVE = "positive and finite"
    NON_NEGATIVE = "finite and at least 0"
    FRACTION = "at least 0 and below 1"
    EXTENDED = "a number or infinite"

    def excludes(self, value: Any) -> Any:
        finite = abs(value) < math.inf
        match self:
            case Domain.REAL:
                return ~finite
            case Domain.POSITIVE:
                return ~(finite & (value > 0))
            case Domain.NON_NEGATIVE:
                return ~(finite & (value >= 0))
            case Domain.FRACTION:
                return ~((value >= 0) & (value < 1))
            case Domain.EXTENDED:
                return value != value

    def check(self, value: Any, name: str) -> Faults:
        return faults.bad_input(self.excludes(value), f"{name} must be {self.value}")


def parameter(domain: Domain, *, ndim: int = 0, unit: tuple[float, float] = (1, 0)) -> Any:
    """Declare a numeric field. Axes before its last `ndim` ones make a batch of models.

    `unit` gives the powers of money and time in a parameter of either sign, for scaling it in a fit.
    """
    return eqx.field(metadata={"domain": domain, "ndim": ndim, "unit": unit})


def part() -> Any:
    """Declare a field that holds another component, where it follows a parameter."""
    return eqx.field()


def known(*, show: bool = False) -> Any:
    """Declare a field that is part of the structure, and so is known even under a trace."""
    return eqx.field(static=True, repr=show)


class Component(eqx.Module):
    """Checked when it is built from concrete numbers, and again inside each kernel for traced ones."""

    def __check_init__(self) -> None:
        leaves = jax.tree.leaves(self)
        if any(getattr(leaf, "ndim", 0) for leaf in leaves):
            batch_shape(self)
        if is_traced(leaves):
            return
        for name, domain, value in numeric_fields(self):
            array = np.asarray(value)
            if np.count_nonzero(outside := domain.excludes(array[()])):
                raise ValueError(
                    f"{name} of {type(self).__name__} must be {domain.value}, not {array[outside][0]}"
                )
        if type(self).joint_faults is not Component.joint_faults:
            faults.raise_first(jax.tree.map(np.asarray, self).joint_faults())

    def parts(self) -> Iterator[tuple[str, "Component"]]:
        for field in dataclasses.fields(self):
            if isinstance(value := getattr(self, field.name), Component):
                yield field.name, value

    def joint_faults(self) -> Faults:
        """Rules that tie several parameters together."""
        return {}

    def faults(self) -> Faults:
        """Every rule of this component and its parts, for one model of a batch."""
        own = (
            domain.check(value, f"{name} of {type(self).__name__}")
            for name, domain, value in numeric_fields(self)
        )
        return faults.reduce(
            faults.merge(*own, self.joint_faults(), *(part.faults() for _, part in self.parts()))
        )

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            small = eqx.is_array(value) and not is_traced(value) and value.size <= 12
            return repr(np.asarray(value).tolist() if small else value)

        shown = (field.name for field in dataclasses.fields(self) if field.repr)
        return f"{type(self).__name__}({', '.join(f'{name}={show(getattr(self, name))}' for name in shown)})"


@functools.cache
def _domains(kind: type[Component]) -> dict[str, Domain]:
    return {x.name: x.metadata["domain"] for x in dataclasses.fields(kind) if "domain" in x.metadata}


def numeric_fields(component: Component) -> Iterator[tuple[str, Domain, Any]]:
    for name, domain in _domains(type(component)).items():
        if not isinstance(value := getattr(component, name), Component | None):
            yield name, domain, value
