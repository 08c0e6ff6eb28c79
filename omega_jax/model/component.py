"""The base of every part of a model: an immutable pytree whose parameters know their valid range."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..numerics import faults
from ..numerics.arrays import as_float, is_traced
from ..numerics.batching import batch_shape
from ..numerics.faults import Faults
from ..numerics.function import Function

Tree = TypeVar("Tree")


class Domain(enum.Enum):
    """The valid values of a `parameter`: `REAL`, `POSITIVE`, `NON_NEGATIVE`, `FRACTION` or `EXTENDED`.

    The last takes infinities too.
    """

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
    """Declare a numeric field of a process, a stop or a size. It is checked, differentiated and fitted by its name.

    Args:
        domain: Its valid values. A fit keeps within them.
        ndim: How many axes one value has. Any axes before those make a batch of models.
        unit: Its powers of money and of time, by which a fit scales it.
    """
    return eqx.field(converter=_as_parameter, metadata={"domain": domain, "ndim": ndim, "unit": unit})


def _as_parameter(value: Any) -> Any:
    """So that a class with no `__init__` of its own takes numbers and lists."""
    if isinstance(value, Component | None) or (isinstance(value, jax.Array) and value.dtype.kind == "f"):
        return value
    return as_float(value, "a parameter")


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


def nudged(tree: Tree, size: float = 1e-60) -> Tree:
    """With each float that is exactly 0 replaced by `size`."""

    def nudge(value: Any) -> Any:
        is_real = jnp.issubdtype(jnp.result_type(value), jnp.floating)
        return jnp.where(value == 0, size, value) if is_real else value

    return jax.tree.map(nudge, tree)


def described_by(component: Component, describe: Callable[[], Tree]) -> Tree:
    """What `describe` builds from the parameters of a user's own component. It is NaN where those are not valid."""
    no_batch = (
        f"{type(component).__name__} puts an array of parameters into a function of the surplus, "
        "which takes one model. Use jax.vmap for a batch"
    )
    try:
        description = describe()
    except TypeError as error:
        if batch_shape(component):
            raise TypeError(no_batch) from error
        raise
    nodes = jax.tree.leaves(description, is_leaf=lambda node: isinstance(node, Function))
    inside = [leaf for node in nodes if isinstance(node, Function) for leaf in jax.tree.leaves(node)]
    if (shape := batch_shape(component)) and any(leaf.shape == shape for leaf in inside):
        raise TypeError(no_batch)
    return faults.poison(description, component.faults()) if is_traced(component) else description
