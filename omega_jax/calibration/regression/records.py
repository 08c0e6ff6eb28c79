"""The terms of a regression as plain dicts, for a saved fit."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .bases import Basis
from .effects import AbstractEffect, Linear, Network, Splines
from .predictor import Term

_ACTIVATIONS = {
    name: getattr(jax.nn, name) for name in ("relu", "tanh", "gelu", "silu", "elu", "softplus", "sigmoid")
}
_NO_CODE = (
    "a saved fit holds no code, so its network must be an equinox.nn.MLP with the default final activation and "
    f"biases, and one of these from jax.nn: {', '.join(_ACTIVATIONS)}. Pickle any other fit"
)


def record_of(term: Term) -> dict[str, Any]:
    form = term.form
    settings = {"knots": form.knots} if isinstance(form, Splines) else {}
    return {
        "parameter": term.parameter,
        "form": {"type": type(form).__name__, "penalty": form.penalty, **settings},
        "network": _shape_of(form.function) if isinstance(form, Network) else None,
        "covariates": [dataclasses.asdict(basis) for basis in term.bases],
        "unit": term.unit,
        "weights": term.weights,
    }


def _shape_of(network: Any) -> dict[str, Any]:
    if type(network) is eqx.nn.MLP:
        sizes = {name: getattr(network, name) for name in ("in_size", "out_size", "width_size", "depth")}
        for activation in _ACTIVATIONS:
            shape = sizes | {"activation": activation}
            if eqx.tree_equal(
                *(eqx.filter(x, eqx.is_array, inverse=True) for x in (network, _network(shape)))
            ):
                return shape
    raise ValueError(_NO_CODE)


def _network(shape: dict[str, Any]) -> eqx.nn.MLP:
    return eqx.nn.MLP(**shape | {"activation": _ACTIVATIONS[shape["activation"]]}, key=jax.random.key(0))


def term_from(record: dict[str, Any]) -> Term:
    bases = tuple(map(_basis_from, record["covariates"]))
    weights = np.array(record["weights"], float)
    term = Term(str(record["parameter"]), _form_from(record), bases, float(record["unit"]), weights)
    if not np.isfinite(weights).all() or len(weights) != len(term.names):
        raise ValueError(f"the weights of the effect on {term.parameter} do not suit its covariates")
    return term


def _form_from(record: dict[str, Any]) -> AbstractEffect:
    settings = dict(record["form"])
    kind = settings.pop("type")
    names = [basis["name"] for basis in record["covariates"]]
    if kind == "Network":
        return Network(_network(record["network"]), *names, **settings)
    return {"Linear": Linear, "Splines": Splines}[kind](*names, **settings)


def _basis_from(record: dict[str, Any]) -> Basis:
    return Basis(
        name=str(record["name"]),
        means=np.array(record["means"], float),
        scale=float(record["scale"]),
        labels=tuple(map(str, record["labels"])),
        knots=tuple(map(float, record["knots"])),
        percentiles=tuple(map(float, record["percentiles"])),
        average=float(record["average"]),
    )
