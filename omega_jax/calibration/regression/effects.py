"""The forms that the effect of covariates on a parameter may take."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from jax import Array

from ...model.stops.base import AbstractStop
from ...model.stops.local import Bankruptcy
from ...numerics.arrays import as_count

START = "start"


@dataclasses.dataclass(frozen=True, init=False)
class AbstractEffect:
    """It is added to a parameter, to the logarithm of a positive one, or to the log odds of a fraction."""

    covariates: tuple[str, ...]
    penalty: float

    def __init__(self, covariates: Sequence[str], penalty: float) -> None:
        if not all(isinstance(name, str) for name in covariates):
            raise TypeError(f"give the name of each covariate as an argument of its own, not {covariates!r}")
        if len(set(covariates)) < len(covariates):
            raise ValueError(f"a covariate is named twice in {covariates!r}")
        if not 0 <= penalty < math.inf:
            raise ValueError(f"penalty must be finite and at least 0, not {penalty}")
        object.__setattr__(self, "covariates", tuple(covariates))
        object.__setattr__(self, "penalty", float(penalty))


class Linear(AbstractEffect):
    """A slope for each numeric covariate, and a step for each category but the most common.

    Args:
        *covariates: Their names. By default they are all those of the panel.
        penalty: Multiplies the default ridge penalty, which is weak. With 0 there is none.
    """

    def __init__(self, *covariates: str, penalty: float = 1.0) -> None:
        super().__init__(covariates, penalty)


@dataclasses.dataclass(frozen=True, init=False)
class Splines(AbstractEffect):
    """A piecewise-linear curve for each numeric covariate, which is level beyond its knots, and a step for a category.

    The penalty is on the rise from each knot to the next, as in Eilers and Marx (1996).

    Args:
        *covariates: Their names. By default they are all those of the panel.
        knots: How many. They are at quantiles, and closer together where the failures are.
        penalty: Multiplies the default penalty. A larger one gives flatter curves.
    """

    knots: int

    def __init__(self, *covariates: str, knots: int = 7, penalty: float = 1.0) -> None:
        super().__init__(covariates, penalty)
        if as_count(knots, "knots") < 2:
            raise ValueError("knots must be at least 2")
        object.__setattr__(self, "knots", int(knots))


@dataclasses.dataclass(frozen=True, init=False)
class Network(AbstractEffect):
    """A function of your own, whose arrays are fitted.

    Args:
        function: A callable pytree, such as `equinox.nn.MLP`, from a vector to one number. The vector has each
            numeric covariate, standardised, and an indicator for each category but the most common.
        *covariates: Their names. By default they are all those of the panel.
        penalty: Multiplies the default weight decay, which is that of a standard normal prior.
    """

    function: Callable[[Array], Array]

    def __init__(self, function: Callable[[Array], Array], *covariates: str, penalty: float = 1.0) -> None:
        super().__init__(covariates, penalty)
        if not callable(function):
            raise TypeError(f"function must be a callable pytree, such as equinox.nn.MLP, not {function!r}")
        object.__setattr__(self, "function", function)


Effects: TypeAlias = Mapping[str, AbstractEffect | Sequence[AbstractEffect]]
"""By the name of a parameter, or "start"."""


def default_effects(
    stop: AbstractStop,
    covariates: Sequence[str],
    *,
    is_forecast: bool,
    parameters: Sequence[str] | None = None,
    is_linear: bool = False,
    penalty: float = 1.0,
) -> Effects:
    """By default on the start and any baseline, since one solve then serves every firm.

    A forecast takes the surplus as a covariate too. Beside others it may tell much less than it does alone.
    """
    if not covariates:
        return {}
    if parameters is None:
        parameters = [START, "baseline"] if isinstance(stop, Bankruptcy) and stop.baseline > 0 else [START]
    names: list[str] = list(dict.fromkeys([*covariates, "surplus"] if is_forecast else covariates))
    effects = {name: [(Linear if is_linear else Splines)(*names, penalty=penalty)] for name in parameters}
    # A spline is level beyond its knots, and so cannot undo the slope of 1 that the start has in the surplus.
    if START in effects and "surplus" in names and not is_linear:
        effects[START].append(Linear("surplus", penalty=penalty))
    return effects
