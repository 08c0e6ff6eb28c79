"""From the covariates of a firm to its own process, stop and start."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ...model.covariates import Covariates
from ...model.panel import Panel
from ...model.processes.base import AbstractProcess
from ...model.stops.base import AbstractStop
from ...numerics.arrays import Numbers, as_float
from ..likelihoods.base import DataSummary, Model
from ..parameters import Parameter, check_names, matches, parameters_of, read
from .bases import Basis
from .effects import START, AbstractEffect, Effects, Network, Splines

# The standard deviations of the default priors, in units of the effect.
_SLOPE_DEVIATION = 2.5
_RISE_DEVIATION = 0.35


class Firms(NamedTuple):
    """The model of each firm, from `Fit.firms`. It unpacks into the first three arguments of any question.

    Attributes:
        process: The surplus, with an array for each parameter that depends on covariates.
        stop: What ends the business, likewise.
        start: The reported surplus, plus any effect on the start.
    """

    process: AbstractProcess
    stop: AbstractStop
    start: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """One effect on one parameter: unit · columns @ weights, or unit · network(columns)."""

    parameter: str
    form: AbstractEffect
    bases: tuple[Basis, ...]
    unit: float
    weights: np.ndarray

    @property
    def names(self) -> list[str]:
        if isinstance(self.form, Network):
            return [f"{self.parameter}:network[{index}]" for index in range(len(self.weights))]
        return [f"{self.parameter}:{name}" for basis in self.bases for name in basis.column_names]

    @property
    def units(self) -> np.ndarray:
        """What turns each weight into a step, a rise, or a slope for each unit of its covariate."""
        if isinstance(self.form, Network):
            return np.ones(len(self.weights))
        return np.concatenate([np.full(len(basis.means), self.unit / basis.scale) for basis in self.bases])

    @property
    def precisions(self) -> np.ndarray:
        """Those of the normal prior that is the penalty."""
        if isinstance(self.form, Network):
            return np.full(len(self.weights), self.form.penalty)
        deviations = [_RISE_DEVIATION if b.knots else _SLOPE_DEVIATION for b in self.bases for _ in b.means]
        return self.form.penalty / np.square(deviations)

    def columns(self, covariates: Covariates) -> np.ndarray:
        parts = [basis.columns(_column(covariates, basis.name)) for basis in self.bases]
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return np.concatenate([np.broadcast_to(x, (*shape, x.shape[-1])) for x in parts], axis=-1)

    def effect(self, columns: np.ndarray) -> np.ndarray:
        if not isinstance(self.form, Network):
            return self.unit * (columns @ self.weights)
        rows = columns.reshape(-1, columns.shape[-1])
        outputs = _network(self.form.function, self.weights, rows, slopes=False)
        return self.unit * np.asarray(outputs).reshape(columns.shape[:-1])

    def slopes(self, columns: np.ndarray) -> np.ndarray:
        """Of the effect in the weights, by row of `columns`."""
        if not isinstance(self.form, Network):
            return self.unit * columns
        return self.unit * np.asarray(_network(self.form.function, self.weights, columns, slopes=True))


@eqx.filter_jit
def _network(function: Any, weights: np.ndarray, rows: np.ndarray, *, slopes: bool) -> Array:
    arrays, rest = eqx.partition(function, eqx.is_inexact_array)
    unravel = ravel_pytree(arrays)[1]

    def output(weights: Array, row: Array) -> Array:
        return jnp.reshape(eqx.combine(unravel(weights), rest)(row), ())

    return jax.vmap(jax.grad(output) if slopes else output, (None, 0))(
        jnp.asarray(weights), jnp.asarray(rows)
    )


def _column(covariates: Covariates, name: str) -> Any:
    if name not in covariates:
        given = ", ".join(str(other) for other in covariates if other != "surplus") or "none"
        raise ValueError(f"the covariate {name!r} is missing. Those given are: {given}")
    return covariates[name]


def with_surplus(covariates: Covariates | None, surplus: Numbers) -> dict[str, Any]:
    """The surplus may serve as a covariate too."""
    return {**({} if covariates is None else covariates), "surplus": surplus}


def terms_of(effects: Effects, model: Model, panel: Panel, summary: DataSummary) -> tuple[Term, ...]:
    """The terms at which a search begins."""
    pairs = [
        (parameter, form)
        for parameter, forms in effects.items()
        for form in (forms if isinstance(forms, list | tuple) else [forms])
    ]
    terms = tuple(_term(name, form, _unit(name, model, panel, summary), panel) for name, form in pairs)
    names = [name for term in terms for name in term.names]
    if twice := [name for name in set(names) if names.count(name) > 1]:
        raise ValueError(f"the effects give {min(twice)} twice")
    return terms


def _term(parameter: str, form: Any, unit: float, panel: Panel) -> Term:
    if not isinstance(form, AbstractEffect):
        raise TypeError(f"the effect on {parameter} must be one such as effects.Splines(), not {form!r}")
    if not (names := form.covariates or tuple(panel.covariates)):
        raise ValueError("the panel has no covariates: name them with the covariates option of its reader")
    covariates = with_surplus(panel.covariates, panel.surplus)
    knots = form.knots if isinstance(form, Splines) else None
    bases = tuple(Basis.of(name, _column(covariates, name), panel.bankrupt == 1, knots) for name in names)
    width = sum(len(basis.means) for basis in bases)
    if not isinstance(form, Network):
        return Term(parameter, form, bases, unit, np.zeros(width))
    weights = np.asarray(ravel_pytree(eqx.filter(form.function, eqx.is_inexact_array))[0], float)
    try:
        _network(form.function, weights, np.zeros((1, width)), slopes=False)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"the network for {parameter} must take {width} inputs and give one number"
        ) from error
    return Term(parameter, form, bases, unit, weights)


def _unit(name: str, model: Model, panel: Panel, summary: DataSummary) -> float:
    """A large effect: a factor of e, the spread of the surpluses, or a typical move."""
    spread = float(panel.surplus.std()) or summary.money
    if name == START:
        return spread
    every = parameters_of(model)
    check_names([name], [*every, every[0]._replace(name=START)])
    chosen = [parameter for parameter in every if matches(parameter.name, name)]
    first = chosen[0]
    if first.unit is None:
        raise ValueError(
            f"{name} is inside a function of your own, and so cannot depend on covariates. "
            "Make it a parameter of your own process or stop"
        )
    if first.form is not None:
        raise ValueError(f"the entries of {name} are tied to one another, and so cannot depend on covariates")
    if len({parameter.leaf for parameter in chosen}) > 1:
        raise ValueError(f"{name} stands for several parameters: name one, such as {first.name}")
    if not all(first.range[0] < value < first.range[1] for value in read(model, chosen)):
        raise ValueError(
            f"for {name} to depend on covariates, start it at a finite value inside {first.range}"
        )
    if math.isfinite(first.range[0]):
        return 1.0
    return spread if first.unit == (1, 0) else summary.money ** first.unit[0] * summary.time ** first.unit[1]


def with_weights(terms: Sequence[Term], weights: np.ndarray) -> tuple[Term, ...]:
    parts = np.split(weights, np.cumsum([len(term.weights) for term in terms]))
    return tuple(dataclasses.replace(term, weights=part) for term, part in zip(terms, parts))


def total_effects(terms: Sequence[Term], columns: Sequence[np.ndarray]) -> dict[str, Any]:
    """By parameter."""
    totals: dict[str, Any] = {}
    for term, own in zip(terms, columns):
        totals[term.parameter] = totals.get(term.parameter, 0.0) + term.effect(own)
    return totals


def entries_of(model: Model, name: str) -> tuple[Parameter, ...]:
    """Those of one leaf, which all get the same effect."""
    return tuple(parameter for parameter in parameters_of(model) if matches(parameter.name, name))


@functools.partial(jax.jit, static_argnums=1)
def varied(model: Model, entries: tuple[tuple[Parameter, ...], ...], effects: Sequence[Any]) -> Model:
    """The model with each effect on its entries. The axes of an effect become those of a batch."""
    leaves, structure = jax.tree.flatten(model)
    own_ranks = [leaf.ndim for leaf in leaves]
    for group, effect in zip(entries, effects):
        place = group[0].leaf
        own_shape = leaves[place].shape[leaves[place].ndim - own_ranks[place] :]
        is_chosen = np.isin(np.arange(math.prod(own_shape)), [entry.entry for entry in group])
        shift = jnp.reshape(effect, (*jnp.shape(effect), 1)) * is_chosen.reshape(*[1] * jnp.ndim(effect), -1)
        value, shift = jnp.broadcast_arrays(leaves[place], shift.reshape(jnp.shape(effect) + own_shape))
        leaves[place] = _shifted(value, shift, group[0].range)
    return structure.unflatten(leaves)


def _shifted(value: Array, shift: Array, limits: tuple[float, float]) -> Array:
    if limits == (0.0, 1.0):
        return value / (value + (1 - value) * jnp.exp(-shift))
    return value * jnp.exp(shift) if limits[0] == 0 else value + shift


def firms_of(model: Model, terms: Sequence[Term], surplus: Numbers, covariates: Covariates | None) -> Firms:
    start = as_float(surplus, "surplus")
    if not terms:
        return Firms(model.process, model.stop, start)
    known = with_surplus(covariates, np.asarray(start))
    effects = total_effects(terms, [term.columns(known) for term in terms])
    try:
        start = np.asarray(start) + effects.pop(START, 0.0)
        shape = np.broadcast_shapes(start.shape, *map(np.shape, effects.values()))
    except ValueError:
        raise ValueError("the surplus and the covariates must have one entry for each firm") from None
    entries = tuple(entries_of(model, name) for name in effects)
    process, stop, _ = varied(model, entries, [np.broadcast_to(x, shape) for x in effects.values()])
    return Firms(process, stop, jnp.asarray(np.broadcast_to(start, shape)))
