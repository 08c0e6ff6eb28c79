"""The free parameters of a model, as a vector of unconstrained numbers of order 1."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..model.component import Component, Domain
from ..model.processes.base import AbstractProcess
from ..model.processes.compound_poisson import CompoundPoisson
from ..model.profiles import Curve, Polynomial
from ..model.sizes.generalized_pareto import LEAST_SHAPE, GeneralizedPareto
from ..model.sizes.phase_type import PhaseType
from . import phase_rates
from .likelihoods.base import Model
from .phase_rates import Form
from .size_parameters import held_by_default

_FIXED_BY_DEFAULT = (
    "level", "floor", "ceiling", "omega.breaks", "omega.knots",
    "claims.weights[0]", "gains.weights[0]", "claims.values", "gains.values",
)  # fmt: skip
_FREE_NUMBER = {"domain": Domain.REAL, "unit": None}
# The powers of money and time in what a function returns, by the argument that it fills.
_UNITS_OF_FUNCTIONS = {
    "drift": (1, -1),
    "volatility": (1, -0.5),
    "premium": (1, -1),
    "borrowing_rate": (0, -1),
    "omega": (0, -1),
    "intensity": (0, -1),
    "boundary": (1, 0),
}
_RANGES = {
    Domain.POSITIVE: (0.0, math.inf),
    Domain.NON_NEGATIVE: (0.0, math.inf),
    Domain.FRACTION: (0.0, 1.0),
}


class Parameter(NamedTuple):
    name: str
    leaf: int
    entry: int
    range: tuple[float, float]
    unit: tuple[float, float] | None
    """Its powers of money and time, which are not known in a user's own function."""
    form: Form | None = None
    """How its leaf is restated, where the entries of that are tied to one another."""


def _leaves(component: Component, prefix: str = "") -> Iterator[tuple[str | None, Any]]:
    """The name and the field's metadata of each leaf, in order. A leaf that cannot be fitted has no name."""
    if isinstance(component, Curve):
        for path, _ in jax.tree.leaves_with_path(component.traced.parameters):
            yield prefix + jax.tree_util.keystr(path, simple=True, separator="."), _FREE_NUMBER
        yield from [(None, None)] * (len(component.traced.captured) + 1)
        return
    if isinstance(component, Polynomial):
        unit = _UNITS_OF_FUNCTIONS.get(prefix.removesuffix(".").rpartition(".")[2], (0, 0))
        yield f"{prefix}coefficients", {"domain": Domain.REAL, "unit": unit, "by_power": True}
        return
    if isinstance(component, PhaseType):
        yield f"{prefix}initial", {"domain": Domain.POSITIVE, "unit": (0, 0), "form": phase_rates.ODDS}
        yield f"{prefix}generator", {"domain": Domain.POSITIVE, "unit": (-1, 0), "form": phase_rates.RATES}
        return
    for field in dataclasses.fields(component):
        value = getattr(component, field.name)
        if isinstance(value, Component):
            yield from _leaves(value, f"{prefix}{field.name}.")
        elif isinstance(value, tuple) and value and all(isinstance(part, Component) for part in value):
            for place, part in enumerate(value):
                yield from _leaves(part, f"{prefix}{field.name}[{place}].")
        elif isinstance(component, GeneralizedPareto) and field.name == "shape":
            yield prefix + field.name, {**field.metadata, "range": (LEAST_SHAPE, math.inf)}
        elif "domain" in field.metadata and value is not None:
            yield prefix + field.name, field.metadata
        elif not field.metadata.get("static"):
            yield from [(None, None)] * len(jax.tree.leaves(value))


def _unit(about: Any, entry: int) -> tuple[float, float] | None:
    if about.get("by_power"):
        return about["unit"][0] - entry, about["unit"][1]
    return about["unit"]


def constants_of(component: Component, prefix: str = "") -> Iterator[str]:
    """The numbers in a user's own function that look like parameters, but are compiled into it."""
    if isinstance(component, Curve):
        for path, leaf in jax.tree.leaves_with_path(component.function):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            is_whole = getattr(leaf, "shape", None) == () and jnp.issubdtype(leaf.dtype, jnp.integer)
            if (type(leaf) in (int, float) or is_whole) and not matches(name, "breaks"):
                yield prefix + name
    for name, part in component.parts():
        yield from constants_of(part, f"{prefix}{name}.")


def _entries(leaf: jax.Array, form: Form | None) -> dict[int, str]:
    """The end of the name of each entry that is a parameter."""
    if form is not None:
        return form.entries(np.asarray(leaf))
    return {entry: f"[{entry}]" if leaf.ndim else "" for entry in range(leaf.size)}


def parameters_of(model: Model, groups: Sequence[str] = ()) -> list[Parameter]:
    values = jax.tree.leaves(model)
    described = [*_leaves(model.process), *_leaves(model.stop)]
    every = [
        Parameter(
            name + suffix,
            leaf,
            entry,
            about.get("range") or _RANGES.get(about["domain"], (-math.inf, math.inf)),
            _unit(about, entry),
            about.get("form"),
        )
        for leaf, (name, about) in enumerate(described)
        if name is not None
        for entry, suffix in _entries(values[leaf], about.get("form")).items()
    ]
    # A group that starts where it is stopped at once tells nothing.
    process, stop, _ = model.for_engines()
    above = float(stop.bounds()[0]) if groups else 0.0
    limits = max(above, process.state_space[0]), process.state_space[1]
    return every + [
        Parameter(f"start[{name}]", len(described), k, limits, (1, 0)) for k, name in enumerate(groups)
    ]


def matches(name: str, wanted: str) -> bool:
    return name == wanted or name.startswith((f"{wanted}.", f"{wanted}["))


def check_names(wanted: Sequence[str], parameters: Sequence[Parameter], kind: str = "parameter") -> None:
    for name in wanted:
        if not any(matches(parameter.name, name) for parameter in parameters):
            names = ", ".join(dict.fromkeys(parameter.name.split("[")[0] for parameter in parameters))
            raise ValueError(f"the model has no {kind} {name!r}. It has {names}")


def most_specific(name: str, choices: Mapping[str, Any], default: Any = None) -> Any:
    mentions = [wanted for wanted in choices if matches(name, wanted)]
    return choices[max(mentions, key=len)] if mentions else default


def free_parameters(
    model: Model,
    every: list[Parameter],
    resting: Sequence[str],
    fixed: Sequence[str],
    free: Sequence[str],
    bounds: Mapping[str, tuple[float, float]],
) -> tuple[Parameter, ...]:
    check_names([*fixed, *free], every)
    if both := set(fixed) & set(free):
        raise ValueError(f"{both.pop()} cannot be both fixed and free")
    wishes = dict.fromkeys(fixed, False) | dict.fromkeys(free, True)
    chosen = []
    absent = _absent(model.process)
    held = *_FIXED_BY_DEFAULT, *held_by_default(model.process), *absent, *resting
    for parameter, value in zip(every, read(model, every)):
        rests = any(matches(parameter.name, name) for name in held)
        if most_specific(parameter.name, wishes, not rests and (parameter.name, value) != ("baseline", 0)):
            if math.isinf(value):
                raise ValueError(f"to fit {parameter.name}, start it at a finite value")
            if parameter.name in absent:
                raise ValueError(f"to fit {parameter.name}, give CompoundPoisson {absent[parameter.name]}")
            chosen.append(_bounded(parameter, most_specific(parameter.name, bounds)))
    if not chosen:
        raise ValueError("every parameter is fixed, so there is nothing to fit: use log_likelihood")
    check_names(list(bounds), chosen, "free parameter")
    return tuple(chosen)


def _absent(process: AbstractProcess) -> dict[str, str]:
    """The parameters of parts that the process was built without, and what each would need."""
    if not isinstance(process, CompoundPoisson):
        return {}
    parts = (
        ("claim_rate", "claims", process.claims is not None),
        ("gain_rate", "gains", process.gains is not None),
        ("volatility", "a volatility above 0", process.has_noise),
    )
    return {name: need for name, need, is_there in parts if not is_there}


def _bounded(parameter: Parameter, bounds: tuple[float, float] | None) -> Parameter:
    if bounds is None:
        return parameter
    if np.shape(bounds) != (2,) or None in bounds:
        raise ValueError(
            f"the bounds of {parameter.name} must be (low, high), with inf for none, not {bounds!r}"
        )
    low = max(float(bounds[0]), parameter.range[0])
    high = min(float(bounds[1]), parameter.range[1])
    if not low < high:
        raise ValueError(f"the bounds {bounds} leave {parameter.name} no room within {parameter.range}")
    return parameter._replace(range=(low, high))


def read(model: Model, parameters: Sequence[Parameter]) -> np.ndarray:
    forms = {parameter.leaf: parameter.form for parameter in parameters}
    leaves = [
        np.ravel(form.restate(np.asarray(leaf)) if (form := forms.get(place)) else leaf)
        for place, leaf in enumerate(jax.tree.leaves(model))
    ]
    return np.array([leaves[parameter.leaf][parameter.entry] for parameter in parameters], float)


def write_on_host(model: Model, parameters: Sequence[Parameter], values: np.ndarray) -> Model:
    """`write` in NumPy, which compiles nothing."""
    leaves, structure = jax.tree.flatten(model)
    for leaf, form in {parameter.leaf: parameter.form for parameter in parameters}.items():
        stated = np.array(form.restate(leaves[leaf]) if form else leaves[leaf])
        for parameter, value in zip(parameters, values):
            if parameter.leaf == leaf:
                stated.flat[parameter.entry] = value
        leaves[leaf] = form.restore(stated) if form else stated
    return structure.unflatten(leaves)


def write(model: Model, parameters: Sequence[Parameter], values: Any) -> Model:
    leaves, structure = jax.tree.flatten(model)
    for leaf, form in {parameter.leaf: parameter.form for parameter in parameters}.items():
        sources, entries = np.array([(k, p.entry) for k, p in enumerate(parameters) if p.leaf == leaf]).T
        stated = form.restate(leaves[leaf]) if form else leaves[leaf]
        stated = jnp.ravel(stated).at[entries].set(values[sources]).reshape(stated.shape)
        leaves[leaf] = form.restore(stated) if form else stated
    return structure.unflatten(leaves)


class Coordinates(NamedTuple):
    """The logarithm of the distance to one bound, the log odds between two, and else units of a typical move."""

    low: np.ndarray
    high: np.ndarray
    units: np.ndarray

    @staticmethod
    def of(parameters: Sequence[Parameter], given: np.ndarray, money: float, time: float) -> "Coordinates":
        units = [
            max(abs(value), 1.0) if p.unit is None else money ** p.unit[0] * time ** p.unit[1]
            for p, value in zip(parameters, given)
        ]
        low, high = np.array([parameter.range for parameter in parameters], float).T
        return Coordinates(low, high, np.array(units, float))

    def point(self, values: np.ndarray) -> np.ndarray:
        """A value on or beyond a bound is taken to be a little inside it."""
        inside = np.minimum(0.01 * (self.high - self.low), 0.01 * self.units)
        above, below = (np.where(gap > 0, gap, inside) for gap in (values - self.low, self.high - values))
        has_low = np.isfinite(self.low)
        has_high = np.isfinite(self.high)
        odds = np.log(np.where(has_low, above, 1.0)) - np.log(np.where(has_high, below, 1.0))
        return np.where(has_low | has_high, odds, values / self.units)

    def values(self, point: Any, xp: Any = np) -> Any:
        has_low = xp.isfinite(self.low)
        has_high = xp.isfinite(self.high)
        low = xp.where(has_low, self.low, 0.0)
        high = xp.where(has_high, self.high, 0.0)
        growth = xp.exp(xp.clip(xp.where(has_low | has_high, point, 0.0), -300.0, 300.0))
        return xp.select(
            [has_low & has_high, has_low, has_high],
            [low + (high - low) / (1 + 1 / growth), low + growth, high - 1 / growth],
            point * self.units,
        )

    def slopes(self, point: np.ndarray) -> np.ndarray:
        return (self.values(point + 1e-5) - self.values(point - 1e-5)) / 2e-5
