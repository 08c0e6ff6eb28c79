"""Built-in components as plain dicts, for JSON and TOML: a `type`, and the arguments of that class."""

import inspect
import math
from typing import Any

import numpy as np

from . import omega, premiums
from .component import Component
from .processes import other_diffusions
from .processes.compound_poisson import CompoundPoisson
from .processes.diffusions import Brownian
from .profiles import Polynomial
from .sizes import (
    burr,
    empirical,
    gamma,
    generalized_pareto,
    inverse_gaussian,
    mixture,
    phase_type,
    spliced,
    transformed,
    wide_tails,
)
from .stops import local, running_max
from .stops.killing import Killing

_PROCESSES = (
    Brownian,
    CompoundPoisson,
    other_diffusions.Diffusion,
    other_diffusions.GeometricBrownian,
    other_diffusions.OrnsteinUhlenbeck,
    other_diffusions.StochasticReturns,
    other_diffusions.TimeChanged,
)
_STOPS = (
    local.Ruin,
    local.Bankruptcy,
    local.Exit,
    Killing,
    running_max.Drawdown,
    running_max.AzemaYor,
    running_max.TaxedRuin,
)
_SIZES = (
    phase_type.Exponential,
    phase_type.Erlang,
    phase_type.MixedExponential,
    phase_type.PhaseType,
    gamma.Gamma,
    wide_tails.Weibull,
    wide_tails.LogNormal,
    wide_tails.Lomax,
    wide_tails.Pareto,
    generalized_pareto.GeneralizedPareto,
    burr.Burr,
    burr.LogLogistic,
    inverse_gaussian.InverseGaussian,
    mixture.Mixture,
    spliced.Spliced,
    transformed.Shifted,
    transformed.Scaled,
    transformed.Limited,
    empirical.Empirical,
)
_FUNCTIONS = (
    omega.Constant,
    omega.Linear,
    omega.Power,
    omega.Exponential,
    omega.Piecewise,
    omega.Spline,
    premiums.WithInterest,
    premiums.Layered,
    Polynomial,
)
_BY_ROLE = {"process": _PROCESSES, "stop": _STOPS} | dict.fromkeys(
    ("claims", "gains", "components", "body", "tail", "size"), _SIZES
)
_INFINITIES = {"Infinity": math.inf, "-Infinity": -math.inf}


def _arguments(kind: type) -> dict[str, inspect.Parameter]:
    return dict(list(inspect.signature(kind.__init__).parameters.items())[1:])


def describe(component: Component) -> dict[str, Any]:
    kind = type(component)
    if kind not in (*_PROCESSES, *_STOPS, *_SIZES, *_FUNCTIONS):
        raise ValueError(
            f"{component!r} is not built in, so it cannot be saved as JSON. Use Polynomial or omega.Spline for a "
            "function, or save its arrays with equinox.tree_serialise_leaves"
        )
    values = {name: getattr(component, name) for name in _arguments(kind)}
    return {"type": kind.__name__} | {
        name: _plain(value) for name, value in values.items() if value is not None
    }


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    return describe(value) if isinstance(value, Component) else np.asarray(value).tolist()


def build(description: Any, role: str) -> Any:
    """`role` is the name of the argument that it fills, which tells sizes.Exponential from omega.Exponential."""
    kinds = {kind.__name__: kind for kind in _BY_ROLE.get(role, _FUNCTIONS)}
    name = description.get("type") if isinstance(description, dict) else None
    if not isinstance(name, str) or name not in kinds:
        raise ValueError(
            f"{role} needs a type, one of {', '.join(kinds)}" + (f", not {name!r}" if name else "")
        )
    given = {key: value for key, value in description.items() if key != "type"}
    wanted = _arguments(kinds[name])
    if unknown := given.keys() - wanted.keys():
        raise ValueError(f"{name} has no parameter {min(unknown)!r}. It has {', '.join(wanted)}")
    if missing := [key for key, about in wanted.items() if about.default is about.empty and key not in given]:
        raise ValueError(f"{name} needs {' and '.join(missing)}")
    try:
        return kinds[name](**{key: _value(value, key) for key, value in given.items()})
    except TypeError as error:
        raise ValueError(f"in {name}, {error}") from None


def _value(value: Any, role: str) -> Any:
    if isinstance(value, dict):
        return build(value, role)
    if isinstance(value, list) and any(isinstance(each, dict) for each in value):
        return [build(each, role) for each in value]
    return _INFINITIES.get(value, value) if isinstance(value, str) else value
